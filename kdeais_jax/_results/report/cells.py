"""The text of those cells of the report's tables that take more than a format."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from ..._problem.distributions import Distribution
from ..._problem.parameters import parameters_in
from ..analysis.marginals import Marginal
from ..analysis.unanswered import Condition
from ..text import digits
from ..text.choices import Choices, Value


def probability(value: float, lower: float, upper: float) -> tuple[str, str]:
    """The estimate and its interval, or else a bound."""
    if not lower:
        return f"below {digits.probability(upper, is_bound=True)}", ""
    estimate, low, high = digits.estimate(value, lower, upper)
    return estimate, f"{low} to {high}"


def index(value: float, lower: float, upper: float) -> tuple[str, str]:
    """The reliability index of a probability, and its interval."""
    least, middle, most = map(index_of, (upper, value, lower))
    if math.isfinite(half := (most - least) / 2):
        return digits.within(middle, half), f"{digits.within(least, half)} to {digits.within(most, half)}"
    return digits.within(middle, 1) if math.isfinite(middle) else "", f"above {least:.1f}" * math.isfinite(least)


def index_of(probability: float) -> float:
    from scipy.special import ndtri

    return -float(ndtri(probability))


def approximation(found: float | None, estimate: float) -> str:
    """FORM's or SORM's probability, and how far it is from the estimate."""
    if found is None:
        return "not defined"
    ratio = found / estimate
    gap = digits.change(ratio - 1) if ratio < 2 else f"{digits.significant(ratio)} times"
    return f"{digits.probability(found)} ({gap})"


def signed(value: float, places: int) -> str:
    return f"{value:+.{places}f}".replace("-", "−") if round(value, places) else f"{0:.{places}f}"


def described(law: Distribution) -> str:
    """Its repr, without Python's habits."""
    text = re.sub(r", \w+=None", "", repr(law))
    for parameter in parameters_in(law):
        text = text.replace(f"={parameter!r}", f"\u00a0=\u00a0{parameter.name}")
    return re.sub(r"=(-?\d[\d.]*(?:e[-+]?\d+)?)", lambda match: f"\u00a0=\u00a0{rounded(float(match[1]), 8)}", text)


def taus(names: Sequence[str], tau: float | list[list[float]]) -> str:
    if not isinstance(tau, list):
        return digits.significant(tau, 3)
    pairs = itertools.combinations(range(len(names)), 2)
    return "; ".join(f"{names[i]}, {names[j]}: {digits.significant(tau[i][j], 3)}" for i, j in pairs)


def input_row(entry: Distribution, law: Marginal | None, choices: Choices | None) -> list[str]:
    """Its distribution, and its quantiles at 5%, 50% and 95%. A constant has no ``law``."""
    if parameters := parameters_in(entry):
        return [described(entry) if law else f"the parameter “{parameters[0].name}”", "", "", ""]
    if law is None:
        return ["constant", "", as_given(choices.values[0] if choices else entry), ""]  # type: ignore[arg-type]
    low, median, high = (input_value(law, choices, x) for x in law.bulk)
    words = choices.words() if choices and repr(entry).startswith("Discrete") else described(entry)
    return [words, "", median, ""] if choices and choices.labels else [words, low, median, high]


def input_value(law: Marginal, choices: Choices | None, number: float) -> str:
    """To a twentieth of the input's deviation, or finer."""
    return digits.within(number, law.spread / 20) if choices is None else as_given(choices.shown(float(number)))


def as_given(value: Value) -> str:
    return value if isinstance(value, str) else digits.exact(value)


def rounded(value: float, count: int = 6) -> str:
    return digits.exact(float(f"{value:.{count}g}"))


def condition(found: Condition) -> str:
    if isinstance(found.value, list):
        return f"{found.input} {' or '.join(map(str, found.value))}"
    edge = digits.bound(found.value, found.side == "below") if isinstance(found.value, float) else found.value
    return f"{found.input} {'at least' if found.side == 'above' else 'at most'} {edge}"


def ids(numbers: Sequence[int]) -> str:
    """With each run of three or more as a range."""
    runs = np.split(np.sort(numbers), np.flatnonzero(np.diff(np.sort(numbers)) > 1) + 1)
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def numbered(word: str, first: int, count: int) -> list[str]:
    return [f"{word} {number}" for number in range(first, first + count)]
