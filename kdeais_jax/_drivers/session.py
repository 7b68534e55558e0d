"""Ask and tell: the host loop turned inside out. `estimate` and the command line run on it."""

import functools
import os
from typing import Any, Self

import jax
import numpy as np

from .. import _checks as check
from .._compile import numerics, rehearse
from .._core import conclusion, engine
from .._core.config import Config, overridden
from .._core.problem import Problem, dimension_of, require_problem
from .._core.result import Evaluations, Result
from .._core.state import State
from .._inputs.joint import chart_of, to_physical
from .journal import Journal
from .logbook import Logbook, Point


class SolverError(ValueError):
    """The limit state gave no answer at any point of the first batch."""


class Session:
    """Hand out points and take their outputs, in any order and at any later time.

    The state is a function of the seed and of the batches, so reopening a journal replays them
    and goes on as if nothing had happened. The arguments are those of `estimate`.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        config: Config | None = None,
        budget: int | None = None,
        tolerance: float | None = None,
        batch_size: int | None = None,
        verify: int | None = None,
        seed: int = 0,
        journal: str | os.PathLike[str] | None = None,
        precision: str = "float64",
    ) -> None:
        self._problem = require_problem(problem, solved_here=False)
        self._config = overridden(config, budget=budget, tolerance=tolerance, batch_size=batch_size, verify=verify)
        self._num_initial, self._budget = self._config.sizes(dimension_of(problem))
        self._seed = seed_words(seed)
        self._precision = check.one_of("precision", precision, ["float64", "float32"])
        self._book = Logbook(problem, precision)
        self._forget()
        if journal is not None:
            self._book.attach(Journal(journal, problem.names, None))

    def ask(self) -> dict[int, np.ndarray]:
        """The points to evaluate next, by id: those still untold, or else a new batch.

        Empty when the run is over.
        """
        self._book.require_space()
        if not self._book.untold() and not self.finished:
            with numerics(self._precision):
                self._open_batch()
            self._book.require_space()
        return {point.id: point.x.copy() for point in self._book.untold()}

    def tell(self, id: int, output: Any, *, error: str | None = None) -> None:
        """Give g for an asked point. None or NaN, with an optional ``error``, is a failed evaluation.

        Telling the same again changes nothing.
        """
        self._book.tell(id, output, error)
        self._book.require_space()

    def add(self, x: Any, outputs: Any) -> None:
        """Bring earlier evaluations: (points, inputs) and g there. They do not use the budget.

        Those that the session already has are skipped.
        """
        x = np.asarray(x, dtype=float)
        if x.ndim != 2 or x.shape[1] != len(self._problem.names) or len(x) != len(outputs) or not np.isfinite(x).all():
            raise ValueError(f"x must be finite, with {len(self._problem.names)} columns and a row for each output.")
        self._book.add_earlier(x, outputs)
        self._book.require_space()

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to ask for."""
        with numerics(self._precision):
            self._catch_up()
        return not self._book.untold() and self._is_over() and len(self._verifying) >= self._config.verify

    def result(self) -> Result:
        """The answer from the batches that are complete so far."""
        with numerics(self._precision):
            self._catch_up()
            if self._state is None:
                raise ValueError("There is no result until the first batch has been told in full.")
            answer, fitted, term = self._concluded()
            verifying = self._verifying if len(self._verifying) >= self._config.verify else []
            if verifying:
                u, outputs = np.array([point.u for point in verifying]), self._book.outputs(verifying)
                answer = conclusion.checked(
                    self._problem, answer, self._state.surrogate, fitted.proposal, term, u, outputs
                )
            elif self._config.verify:
                answer = answer._replace(converged=False)
            answer, fitted = jax.device_get((answer, fitted))
        points = self._learnt + self._verifying
        evaluations = Evaluations(np.array([point.x for point in points]), self._book.outputs(points), len(points))
        return Result(self._problem, self._config, answer, evaluations, fitted)

    def close(self) -> None:
        """Release the journal."""
        if self._book.journal is not None:
            self._book.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _forget(self) -> None:
        """Go back to before the first batch."""
        self._revision, self._num_batches = self._book.revision, 0
        self._learnt: list[Point] = []
        self._verifying: list[Point] = []
        self._state: State | None = None
        self._conclusion: Any = None

    def _spent(self) -> int:
        return sum(point.role != "earlier" for point in self._learnt)

    def _is_over(self) -> bool:
        return self._state is not None and (bool(self._state.finished) or self._spent() >= self._budget)

    def _concluded(self) -> Any:
        assert self._state is not None
        if self._conclusion is None:
            conclude = functools.partial(conclusion.conclude, self._problem, self._config, self._state, self._seed)
            rehearse(conclude)
            self._conclusion = conclude()
        return self._conclusion

    def _verification_points(self) -> np.ndarray:
        """Those that are still to be evaluated."""
        u = conclusion.verification_points(self._concluded()[1].proposal, self._seed, self._config.verify)
        return np.asarray(u)[len(self._verifying) :]

    def _next_points(self) -> np.ndarray:
        """What the method would evaluate now."""
        # Earlier evaluations stand in for part of the default's first batch.
        starting = self._config.method == "default" and not self._spent() and len(self._learnt) < self._num_initial
        if self._state is None or starting:
            u = np.asarray(engine.first_batch(self._problem, self._config, self._seed))[len(self._learnt) :]
        else:
            u = np.asarray(engine.propose(self._config, self._state, self._seed))
        return u[: max(self._budget - self._spent(), 0)]

    def _open_batch(self) -> None:
        if not self._book.batches:
            rehearse(lambda: (to_physical(self._problem._joint, self._next_points()), chart_of(self._problem._joint)))
        role, u = ("verify", self._verification_points()) if self._is_over() else ("search", self._next_points())
        x = np.asarray(to_physical(self._problem._joint, u))
        if not np.isfinite(x).all():
            raise FloatingPointError("An input overflowed at the next points. Check its parameters, or use float64.")
        self._book.open_batch(role, [{"x": a.tolist(), "u": b.tolist()} for a, b in zip(x, u, strict=True)])

    def _catch_up(self) -> None:
        """Learn from each batch that is complete, in order."""
        book = self._book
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
        wanted = batch[0].role == "verify" and self._is_over() and self._config.verify > 0
        return wanted and _starts(self._verification_points(), batch)

    def _learn(self, batch: list[Point]) -> None:
        problem, config = self._problem, self._config
        drawn = config.method == "paper" and _starts(self._next_points(), batch)
        u, outputs = np.array([point.u for point in batch]), self._book.outputs(batch)
        count = len(self._learnt) + len(batch)
        budget = self._budget + len(self._learnt) - self._spent()
        state = engine.with_room(problem, config, self._state, self._seed, outputs, count, budget)

        def observe() -> State:
            return engine.observe(problem, config, state, u, outputs, self._seed, count, drawn)

        if state is not self._state:  # New shapes, so new code.
            rehearse(lambda: engine.propose(config, observe(), self._seed))
        self._state = jax.block_until_ready(observe())
        self._learnt, self._verifying, self._conclusion = self._learnt + batch, [], None


def seed_words(seed: Any) -> Any:
    """The words of ``jax.random.key(seed)``."""
    return np.array(divmod(check.whole("seed", seed, 0, 2**63 - 1), 2**32), np.uint32)


def _starts(u: np.ndarray, batch: list[Point]) -> bool:
    """Whether the batch is the first rows of ``u``."""
    return len(batch) <= len(u) and np.allclose(u[: len(batch)], np.array([point.u for point in batch]), atol=1e-9)
