"""The host loop turned inside out. `Session`, `estimate` and the command line run on it."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from .._jax.compiling import numerics, rehearse
from .._methods import conclusion, step
from .._methods.config import Config, method_of
from .._methods.state import State
from .._problem import checks as check
from .._problem.chart import chart_of
from .._problem.discrete import is_discrete
from .._problem.joint import as_allowed, to_physical
from .._problem.problem import Problem, dimension_of, joint_of
from .._results.outcome import Evaluations, Findings, Outcome
from .._results.result import Result
from .logbook import Logbook, Point


class SolverError(ValueError):
    """The limit state gave no answer at any point of the first batch."""


class Search:
    """Keeps a state up to date with a logbook. The state is a function of the seed and of the batches."""

    def __init__(self, problem: Problem, config: Config, seed: int, precision: str) -> None:
        self.problem, self.config, self.book = problem, config, Logbook(problem, check.precision(precision))
        self._num_initial, self.budget = config.sizes(dimension_of(problem))
        self._seed, self._precision = seed_words(seed), precision
        self._forget()

    def ask(self) -> dict[int, np.ndarray]:
        """The points that are still untold, or else a new batch. Empty when the run is over."""
        self.book.require_space()
        if not self.book.untold() and not self.finished:
            with numerics(self._precision):
                self._open_batch()
            self.book.require_space()
        return {point.id: point.x.copy() for point in self.book.untold()}

    @property
    def finished(self) -> bool:
        with numerics(self._precision):
            self._catch_up()
        return not self.book.untold() and self._is_over() and len(self._verifying) >= self.config.verify

    def result(self) -> Result:
        with numerics(self._precision):
            self._catch_up()
            if self.state is None:
                raise ValueError("There is no result until the first batch has been told in full.")
            answer, fitted = self._concluded()
            if self._verifying and len(self._verifying) >= self.config.verify:
                u, outputs = np.array([point.u for point in self._verifying]), self._learnable(self._verifying)
                answer = conclusion.checked(self.problem, answer, self.state, fitted.proposal, u, outputs)
            elif self.config.verify:
                answer = answer._replace(converged=False)
            answer, fitted = jax.device_get((answer, fitted))
        points = self._learnt + self._verifying
        evaluations = Evaluations(
            x=np.array([p.x for p in points]),
            outputs=self.book.outputs(points),
            size=len(points),
            num_infinite=sum(point.was_infinite for point in points),
        )
        return Result(
            outcome_for(self.problem, self.config, Findings(answer=answer, evaluations=evaluations, fitted=fitted))
        )

    def close(self) -> None:
        if self.book.journal is not None:
            self.book.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _forget(self) -> None:
        """Go back to before the first batch."""
        self._revision, self._num_batches = self.book.revision, 0
        self._learnt: list[Point] = []
        self._verifying: list[Point] = []
        self.state: State | None = None
        self._conclusion: tuple[conclusion.Answer, conclusion.Fitted] | None = None

    def _spent(self) -> int:
        return sum(point.role != "earlier" for point in self._learnt)

    def _is_over(self) -> bool:
        return self.state is not None and (bool(self.state.finished) or self._spent() >= self.budget)

    def _concluded(self) -> tuple[conclusion.Answer, conclusion.Fitted]:
        state = self.state
        assert state is not None
        if self._conclusion is None:
            rehearse(lambda: conclusion.conclude(self.problem, self.config, state, self._seed), state)
            self._conclusion = conclusion.conclude(self.problem, self.config, state, self._seed)
        return self._conclusion

    def _verification_points(self) -> np.ndarray:
        """Those that are still to be evaluated."""
        u = conclusion.verification_points(self._concluded()[1].proposal, self._seed, self.config.verify)
        return np.asarray(u)[len(self._verifying) :]

    def _next_points(self) -> np.ndarray:
        """What the method would evaluate now."""
        # Earlier evaluations stand in for part of the first batch, unless it must be drawn.
        starting = not method_of(self.config).draws and not self._spent() and len(self._learnt) < self._num_initial
        if self.state is None or starting:
            u = np.asarray(step.first_batch(self.problem, self.config, self._seed))[len(self._learnt) :]
        else:
            u = np.asarray(step.propose(self.config, self.state, self._seed))
        return u[: max(self.budget - self._spent(), 0)]

    def _open_batch(self) -> None:
        joint = joint_of(self.problem)
        if not self.book.batches:
            rehearse(lambda: (to_physical(joint, self._next_points()), chart_of(joint)), joint)
        role, u = ("verify", self._verification_points()) if self._is_over() else ("search", self._next_points())
        x = as_allowed(joint, np.asarray(to_physical(joint, u)))
        if not np.isfinite(x).all():
            raise FloatingPointError("An input overflowed at the next points. Check its parameters, or use float64.")
        rows = range(len(x)) if role == "verify" else self._worth_evaluating(x, u)
        self.book.open_batch(role, [{"x": x[row].tolist(), "u": u[row].tolist()} for row in rows])

    def _worth_evaluating(self, x: np.ndarray, u: np.ndarray) -> Sequence[int]:
        """The rows of a batch, less the known points that pad it when discrete inputs leave too few new ones."""
        is_noisy = self.state is not None and np.any(self.state.surrogate.kinds.is_noisy)
        if is_noisy or method_of(self.config).draws or not all(map(is_discrete, joint_of(self.problem).marginals)):
            return range(len(x))
        known = {tuple(point.x) for point in self._learnt}
        new = {tuple(point): row for row, point in enumerate(x) if tuple(point) not in known}
        # Only the last row can be a repeat made on purpose, to look for scatter.
        is_meant = any(np.array_equal(np.asarray(point.u), u[-1]) for point in self._learnt)
        return [*new.values(), *[len(x) - 1] * (is_meant or not new)]

    def _catch_up(self) -> None:
        """Learn from each batch that is complete, in order."""
        book = self.book
        if self._revision != book.revision:
            self._forget()
        for batch in book.batches[self._num_batches :]:
            if not all(point.told for point in batch):
                return
            if batch and book.num_components is None and batch[0].role != "earlier":
                book.discard()
                raise SolverError(
                    f"All {len(batch)} evaluations of the first batch failed. The first "
                    f"said:\n{batch[0].details['error']}"
                )
            if batch and self._is_verification(batch):
                self._verifying += batch
            elif batch and book.num_components is not None:
                # The verification of an earlier state is of use as plain data.
                self._learn(self._verifying + batch)
            self._num_batches += 1

    def _is_verification(self, batch: list[Point]) -> bool:
        wanted = batch[0].role == "verify" and self._is_over() and self.config.verify > 0
        return wanted and _starts(self._verification_points(), batch)

    def _learnable(self, points: list[Point]) -> np.ndarray:
        """Their outputs, with a sentinel kept finite in the run's precision."""
        largest = float(np.finfo(self._precision).max) / 4
        return np.clip(self.book.outputs(points), -largest, largest)

    def _learn(self, batch: list[Point]) -> None:
        problem, config = self.problem, self.config
        is_own = method_of(config).draws and _starts(self._next_points(), batch)
        u, outputs = np.array([point.u for point in batch]), self._learnable(batch)
        count = len(self._learnt) + len(batch)
        budget = self.budget + len(self._learnt) - self._spent()
        state = step.with_room(problem, config, self.state, self._seed, outputs, count, budget)

        def observe() -> State:
            return step.observe(problem, config, state, u, outputs, self._seed, count, is_own)

        if state is not self.state:  # New shapes, so new code.
            rehearse(lambda: step.propose(config, observe(), self._seed), state)
        self.state = jax.block_until_ready(observe())
        self._learnt, self._verifying, self._conclusion = self._learnt + batch, [], None


def outcome_for(problem: Problem, config: Config, findings: Findings) -> Outcome:
    stops = method_of(config).stops
    return Outcome(problem=problem, findings=findings, tolerance=config.tolerance, method=config.method, stops=stops)


def seed_words(seed: Any) -> Any:
    """The words of ``jax.random.key(seed)``."""
    return np.array(divmod(check.whole("seed", seed, 0, 2**63 - 1), 2**32), np.uint32)


def _starts(u: np.ndarray, batch: list[Point]) -> bool:
    """Whether the batch is the first rows of ``u``."""
    return len(batch) <= len(u) and np.allclose(u[: len(batch)], np.array([point.u for point in batch]), atol=1e-9)
