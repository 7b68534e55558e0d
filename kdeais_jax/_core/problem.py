"""What is asked: the inputs, the limit state, and what counts as failure."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .. import _checks as check
from .._inputs.joint import Joint
from .._pytree import Node

# Each component has a GP of its own, so time and memory grow in step with their number.
MAX_COMPONENTS = 64
# How the surrogate reads the region where evaluations fail.
CRASH_READINGS = {"unknown": 0, "failure": 1, "safe": -1}


class Problem(Node):
    """A reliability problem. Distribution parameters and the threshold are its pytree leaves.

    Args:
        inputs: A dict from names to inputs, or a list, whose inputs are named x1, x2, ...
            An input is a distribution, a frozen continuous ``scipy.stats`` one, or a constant.
        limit_state: g. It takes one point, an array in the order of ``inputs``, and returns a
            number, or one number for each component. Ask and tell needs none.
        fails_below: Failure is g < ``fails_below``.
        fails_above: Failure is g > ``fails_above``. Give exactly one of the two; for a system it
            may be a list with a threshold for each component.
        correlation: The inputs' Pearson correlation matrix, imposed by the Nataf transform.
        system: ``"series"`` (any component fails), ``"parallel"`` (all do), or a list of cut
            sets, each a list of component indices from 0.
        failed_evaluations: How to count the region where g gives no answer: ``"unknown"``, so
            that the interval spans both readings, ``"failure"`` or ``"safe"``.
    """

    _static = ("names", "limit_state", "_sign", "system", "failed_evaluations")
    names: tuple[str, ...]
    limit_state: Callable[[Any], Any] | None
    threshold: Any
    system: str | tuple[tuple[int, ...], ...] | None
    failed_evaluations: str
    _sign: float
    _joint: Joint

    def __init__(
        self,
        inputs: Mapping[str, Any] | Iterable[Any],
        limit_state: Callable[[Any], Any] | None = None,
        *,
        fails_below: Any = None,
        fails_above: Any = None,
        correlation: Any = None,
        system: str | Iterable[Iterable[int]] | None = None,
        failed_evaluations: str = "unknown",
        **unknown: Any,
    ) -> None:
        check.known_options("Problem", unknown, ["inputs", "limit_state", *check.keywords(Problem)])
        if isinstance(inputs, str) or not isinstance(inputs, Iterable):
            raise TypeError(f"inputs must be a dict or a list of distributions, not {inputs!r}.")
        named = dict(inputs) if isinstance(inputs, Mapping) else {f"x{i}": v for i, v in enumerate(inputs, 1)}
        if not all(isinstance(name, str) and name.strip() for name in named):
            raise TypeError(f"The names of inputs must be text, and not blank: {list(named)}.")
        if limit_state is not None and not callable(limit_state):
            raise TypeError(f"limit_state must be a function of one point, not {limit_state!r}.")
        if (fails_below is None) == (fails_above is None):
            raise ValueError(
                "Give exactly one of fails_below and fails_above, to say which side of the threshold fails."
            )
        side, threshold = ("fails_below", fails_below) if fails_above is None else ("fails_above", fails_above)
        if system is not None and np.ndim(threshold) == 1:
            threshold = (
                threshold if check.is_traced(threshold) else np.array([check.number(side, t) for t in threshold])
            )
        else:
            threshold = check.number(side, threshold)
        self._set(
            names=tuple(named),
            limit_state=limit_state,
            _sign=1.0 if fails_above is None else -1.0,
            system=_checked_system(system),
            failed_evaluations=check.one_of("failed_evaluations", failed_evaluations, CRASH_READINGS),
            _joint=Joint(named, correlation),
            threshold=threshold,
        )

    @property
    def inputs(self) -> dict[str, Any]:
        """The distributions and constants, by name."""
        return dict(zip(self.names, self._joint.entries, strict=True))

    def __repr__(self) -> str:
        side = "fails_below" if self._sign > 0 else "fails_above"
        return f"Problem(inputs={self.inputs}, {side}={self.threshold}, system={self.system!r})"


def _checked_system(system: Any) -> str | tuple[tuple[int, ...], ...] | None:
    if system is None or isinstance(system, str):
        return system if system is None else check.one_of("system", system, ["series", "parallel"])
    try:
        sets = tuple(tuple(members) for members in system)
    except TypeError:
        sets = ()
    indices = [index for members in sets for index in members]
    if not sets or not all(sets) or not all(isinstance(i, numbers.Integral) and int(i) >= 0 for i in indices):
        raise ValueError(
            'system must be "series", "parallel", or a list of cut sets such as [[0, 1], [2]], each a '
            f"list of component indices from 0; not {system!r}."
        )
    return sets


def dimension_of(problem: Problem) -> int:
    """The number of random inputs."""
    return len(problem._joint.random)


def margins_of(problem: Problem, outputs: Any) -> Any:
    """(points, components) of g to margins, which are negative where a component fails."""
    return problem._sign * (outputs - problem.threshold)


def count_components(problem: Problem, shape: tuple[int, ...]) -> int:
    """The number of components in an output of this shape, if the problem allows it."""
    count = int(np.prod(shape))
    if problem.system is None and count != 1:
        raise ValueError(
            f"limit_state must return one number for one point, but returned shape {shape}. If these "
            'are components, say how they combine: system="series", "parallel" or a list of cut sets.'
        )
    if problem.system is not None and (len(shape) > 1 or not 1 <= count <= MAX_COMPONENTS):
        raise ValueError(f"limit_state must return a flat list of 1 to {MAX_COMPONENTS} components, not shape {shape}.")
    if np.ndim(problem.threshold) == 1 and len(problem.threshold) != count:
        raise ValueError(f"limit_state returned {count} components, but there are {len(problem.threshold)} thresholds.")
    if isinstance(problem.system, tuple) and (last := max(map(max, problem.system))) >= count:
        raise ValueError(f"system names component {last}, but limit_state returned only {count}; indices start at 0.")
    return count


def cut_sets_of(problem: Problem, num_components: int) -> np.ndarray:
    """(cut sets, components): which components belong to which set."""
    if isinstance(problem.system, tuple):
        return np.array([[k in members for k in range(num_components)] for members in problem.system])
    return np.ones((1, num_components), bool) if problem.system == "parallel" else np.eye(num_components, dtype=bool)


def require_problem(problem: Any, *, solved_here: bool = True) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    if solved_here and problem.limit_state is None:
        raise ValueError("The problem has no limit_state. Give it one, or use Session to ask and tell.")
    return problem
