"""What counts as failure, by name and in words."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._problem.limits import Limits
from ..._problem.parameters import Parameter
from . import digits

Units = Mapping[str, str]  # of the outputs that have one, by name


@dataclass(frozen=True)
class Breach:
    """One way to break a limit."""

    output: str
    side: str  # "below" or "above"; or "beyond", for an array whose entries have limits of their own
    limit: float  # or a Parameter

    def words(self, units: Units) -> str:
        if self.side == "beyond":
            return f"{self.output} beyond its limits"
        if isinstance(self.limit, Parameter):
            return f"{self.output} {self.side} the parameter “{self.limit.name}”"
        return f"{self.output} {self.side} {with_unit(digits.exact(self.limit), units.get(self.output))}"


def breaches(limits: Limits, num_outputs: int) -> list[Breach]:
    """In the order of `Limits.each`."""
    names = limits.labels(num_outputs)
    return [
        Breach(names[k], "beyond" if limits.bounds_of(k) else side, value)
        for k, side, value in limits.each(num_outputs)
    ]


def criterion(limits: Limits, num_outputs: int, units: Units, arrays: Container[int] = ()) -> str:
    names, every = limits.labels(num_outputs), breaches(limits, num_outputs)

    def clause(name: str) -> str:
        sides = [breach.words(units).removeprefix(f"{name} ") for breach in every if breach.output == name]
        subject = "any entry of " * (names.index(name) in arrays) + ("the output" if names == ["output"] else name)
        return f"{subject} is {' or '.join(sides)}"

    def all_of(clauses: list[str]) -> str:
        return clauses[0] if len(clauses) == 1 else f"{'both' if len(clauses) == 2 else 'at once'} {listed(clauses)}"

    sets = [all_of([clause(names[k]) for k in np.flatnonzero(row)]) for row in limits.cut_sets(num_outputs)]
    return f"It is a failure if {'; or if '.join(sets)}."


def with_unit(number: str, unit: str | None) -> str:
    return f"{number} {unit}" if unit else number


def titled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
