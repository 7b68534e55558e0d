"""The evaluations that gave no answer: how they count, what they are of P_F, where and why they happen."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Bool, Float

from .._estimators.integration import integrate
from .._jax.compiling import compiled
from .._surrogate.system import Surrogate
from .analysis import Analysis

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
    side: str  # "below" or "above"; the value itself is included
    value: float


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


def has_region(run: Analysis) -> bool:
    surrogate = run.fitted.surrogate
    return bool(surrogate.models_crashes and surrogate.crashes_have_region)


def counting(run: Analysis) -> Counting | None:
    """None if every evaluation gave an answer."""
    silent, x = run.outcome.unanswered, run.outcome.evaluations.x
    if not silent.any():
        return None
    share = most = least = None
    if has_region(run):
        with run.numerics():
            most, own, least = (
                float(integrate(reading, run.fitted.mixture, _SEED, _PRECISION, _MAX_REPLICATES).value)
                for reading in (run.surrogate.reading(1), run.surrogate, run.surrogate.reading(-1))
            )
        share = min(max(1 - least / own, 0.0), 1.0) if own > 0 else None
    return Counting(
        counted_as=run.outcome.problem.failed_evaluations,
        has_region=has_region(run),
        share=share,
        probability_if_failures=most,
        probability_if_safe=least,
        where=place_of(run.names, x[silent], x[~silent]),
    )


def in_region(run: Analysis, u: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, " m"]:
    """Whether the surrogate expects no answer at each point."""
    if not has_region(run):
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
) -> list[Cause]:
    """Group the messages, the commonest first."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, message in enumerate(messages):
        lines = _NUMBER.sub(lambda match: match["kept"] or "#", message).splitlines()
        # A log may repeat a line any number of times, as for each iteration.
        gist = tuple(line for line, _ in itertools.groupby(" ".join(line.split()) for line in lines))
        groups.setdefault(gist, []).append(row)
    return [
        Cause(message=messages[rows[0]], evaluations=[ids[i] for i in rows], where=place_of(names, x[rows], answered))
        for rows in sorted(groups.values(), key=len, reverse=True)
    ]


def place_of(
    names: Sequence[str], group: Float[np.ndarray, "group inputs"], others: Float[np.ndarray, "others inputs"]
) -> Place | None:
    """The bounds on an input or two that hold all of ``group``, and shut out the most of ``others``."""
    conditions: list[Condition] = []
    # An upper bound on x is a lower bound on -x.
    edges, others = np.hstack([group, -group]).min(axis=0), np.hstack([others, -others])
    while len(conditions) < _MAX_CONDITIONS and len(others):
        inside = others >= edges
        best = int(inside.sum(axis=0).argmin())
        size, left = len(group), int(inside[:, best].sum())
        if len(edges) * math.comb(size + left, size) / math.comb(size + len(others), size) > _CHANCE:
            break
        is_upper, column = divmod(best, len(names))
        value = float(-edges[best] if is_upper else edges[best])
        conditions.append(Condition(input=names[column], side="below" if is_upper else "above", value=value))
        others = others[inside[:, best]]
    return Place(conditions=conditions, num_answered=len(others)) if conditions else None
