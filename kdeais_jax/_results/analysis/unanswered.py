"""The evaluations that gave no answer: how they count, what they are of P_F, where and why they happen."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._estimators.integration import integrate
from ..._jax.compiling import compiled
from ..._surrogate.system import Surrogate
from ..text.choices import Choices, Value
from .run import Analysis

# The readings are quoted to two digits, which this relative error and a quarter of a million points at most allow.
_PRECISION, _MAX_REPLICATES = 0.01, 64
_SEED = np.array([0x9E3779B9, 2], np.uint32)
# A place is named only if chance would line the points up so well less often than this.
_CHANCE = 0.01
_MAX_CONDITIONS = 2
# Numbers differ from one evaluation to the next, except those that say which error it is.
_NUMBER = re.compile(
    r"(?P<kept>\b(?:code|signal|error|errno|status)\W{1,3}\d+(?![\d.]))|0x[\da-f]+|[-+]?\d[\d.]*(?:[ed][-+]?\d+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Condition:
    input: str
    side: str  # "below" or "above", which include the value itself; or "among" a list of labels
    value: Value | list[Value]


@dataclass(frozen=True)
class Place:
    """Conditions that all the points of a group meet, and how many evaluations that answered meet them too."""

    conditions: list[Condition]
    num_answered: int


@dataclass(frozen=True)
class Cause:
    message: str  # the first of the group, whole; the others differ from it in their numbers alone
    evaluations: list[int]
    where: Place | None


@dataclass(frozen=True)
class Counting:
    counted_as: str  # "unknown", "failure" or "safe"
    has_region: bool  # if not, they are taken for chance and left out, however they were to count
    share: float | None  # of the estimate, that lies in their region
    probability_if_failures: float | None
    probability_if_safe: float | None
    where: Place | None


def counting(run: Analysis, choices: Mapping[str, Choices] | None = None) -> Counting | None:
    """None if every evaluation gave an answer."""
    silent, x = run.outcome.unanswered, run.outcome.evaluations.x
    if not silent.any():
        return None
    share = most = least = None
    if run.has_crash_region:
        with run.numerics():
            most, own, least = (
                float(integrate(reading, run.fitted.mixture, _SEED, _PRECISION, _MAX_REPLICATES).value)
                for reading in (run.surrogate.reading(1), run.surrogate, run.surrogate.reading(-1))
            )
        share = min(max(1 - least / own, 0.0), 1.0) if own > 0 else None
    return Counting(
        counted_as=run.outcome.problem.failed_evaluations,
        has_region=run.has_crash_region,
        share=share,
        probability_if_failures=most,
        probability_if_safe=least,
        where=place_of(run.names, x[silent], x[~silent], choices),
    )


def in_region(run: Analysis, u: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, " m"]:
    """Whether the surrogate expects no answer at each point."""
    if not run.has_crash_region:
        return np.zeros(len(u), bool)
    with run.numerics():
        return np.asarray(_readings_differ(run.surrogate.reading(1), run.surrogate.reading(-1), u))


@compiled()
def _readings_differ(as_failures: Surrogate, as_safe: Surrogate, u: Array) -> Bool[Array, " m"]:
    return (as_failures.mean(u) < 0) & (as_safe.mean(u) >= 0)


def causes(
    names: Sequence[str],
    ids: Sequence[int],
    messages: Sequence[str],
    x: Float[np.ndarray, "silent inputs"],
    answered: Float[np.ndarray, "answered inputs"],
    choices: Mapping[str, Choices] | None = None,
) -> list[Cause]:
    """Group the messages, the commonest first."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, message in enumerate(messages):
        lines = _NUMBER.sub(lambda match: match["kept"] or "#", message).splitlines()
        # A log may repeat a line any number of times, as for each iteration.
        gist = tuple(line for line, _ in itertools.groupby(" ".join(line.split()) for line in lines))
        groups.setdefault(gist, []).append(row)
    return [
        Cause(
            message=messages[rows[0]],
            evaluations=[ids[i] for i in rows],
            where=place_of(names, x[rows], answered, choices),
        )
        for rows in sorted(groups.values(), key=len, reverse=True)
    ]


def place_of(
    names: Sequence[str],
    group: Float[np.ndarray, "group inputs"],
    others: Float[np.ndarray, "others inputs"],
    choices: Mapping[str, Choices] | None = None,
) -> Place | None:
    """The conditions on an input or two that hold all of ``group``, and shut out the most of ``others``."""
    options = [
        option
        for i, name in enumerate(names)
        for option in _conditions(name, group[:, i], others[:, i], (choices or {}).get(name))
    ]
    conditions, left, size = list[Condition](), np.ones(len(others), bool), len(group)
    while len(conditions) < _MAX_CONDITIONS and left.any():
        condition, inside, num_alike = min(options, key=lambda option: np.sum(option[1] & left))
        before, after = int(left.sum()), int(np.sum(inside & left))
        if len(options) * num_alike * math.comb(size + after, size) / math.comb(size + before, size) > _CHANCE:
            break
        conditions.append(condition)
        left &= inside
    return Place(conditions=conditions, num_answered=int(left.sum())) if conditions else None


def _conditions(
    name: str, group: np.ndarray, others: np.ndarray, choices: Choices | None
) -> list[tuple[Condition, Bool[np.ndarray, " others"], int]]:
    """Each that the whole group meets, with the others that meet it, and how many like it might have been found."""
    if choices and choices.labels:
        held = [choices.shown(number) for number in np.unique(group).tolist()]
        return [(Condition(name, "among", held), np.isin(others, group), math.comb(len(choices.values), len(held)))]
    low, high = (choices.shown(end) if choices else end for end in (float(group.min()), float(group.max())))
    return [
        (Condition(name, "above", low), others >= group.min(), 1),
        (Condition(name, "below", high), others <= group.max(), 1),
    ]
