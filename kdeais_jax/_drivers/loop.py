"""The host loop turned inside out: it hands out points, and learns each batch once it has been told in full."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from .._jax.compiling import numerics
from .._methods.config import Config
from .._problem import checks as check
from .._problem.problem import Problem, dimension_of
from .._results.outcome import Evaluations
from .logbook import Logbook, Point


class SolverError(ValueError):
    """The limit state gave no answer at any point of the first batch."""


class Loop(ABC):
    """Keeps a state up to date with a logbook. The state is a function of the seed and of the batches.

    The logbook locates points by the inputs of ``charted``, which is ``problem`` unless that has Parameters.
    """

    question: str | None = None  # "curve" or "design"; None for one P_F
    state: Any  # None until a batch has been learnt

    def __init__(self, problem: Problem, charted: Problem, config: Config, seed: int, precision: str) -> None:
        self.problem, self.config, self.book = problem, config, Logbook(charted, check.precision(precision))
        self._num_initial, self.budget = config.sizes(dimension_of(charted))
        self.seed, self.precision = seed_words(seed), precision
        self._forget()

    def ask(self) -> dict[int, np.ndarray]:
        """The points that are still untold, or else a new batch. Empty when the run is over."""
        self.book.require_space()
        if not self.book.untold() and not self.finished:
            with numerics(self.precision):
                self._open_batch()
            self.book.require_space()
        return {point.id: point.x.copy() for point in self.book.untold()}

    @property
    def finished(self) -> bool:
        with numerics(self.precision):
            self._catch_up()
            return not self.book.untold() and self._is_done()

    @property
    @abstractmethod
    def progress(self) -> str:
        """A few words on the answer so far, which cost nothing to work out."""

    @abstractmethod
    def result(self) -> Any:
        """The answer from the batches that are complete so far."""

    def prepare(self) -> None:  # noqa: B027
        """A hint that the solver is busy with the open batch, which leaves time to compile for it."""

    def is_own(self, point: Point) -> bool:
        """Whether it counts against the budget. Those that the user or another question brought do not."""
        return point.role != "earlier" and point.question == self.question

    def close(self) -> None:
        if self.book.journal is not None:
            self.book.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def _is_done(self) -> bool:
        """Whether no further batch is wanted."""

    @abstractmethod
    def _open_batch(self) -> None:
        """Choose the next points, and `_hand_out` them."""

    @abstractmethod
    def _take(self, batch: list[Point]) -> None:
        """Learn a batch that has been told in full."""

    def _forget(self) -> None:
        """Go back to before the first batch."""
        self._revision, self._num_batches, self.state = self.book.revision, 0, None
        self._learnt: list[Point] = []

    def _spent(self) -> int:
        return sum(map(self.is_own, self._learnt))

    def _hand_out(self, role: str, x: np.ndarray, u: np.ndarray) -> None:
        if not (np.isfinite(x).all() and np.isfinite(u).all()):
            raise FloatingPointError("An input overflowed at the next points. Check its parameters, or use float64.")
        entries = [{"x": a.tolist(), "u": b.tolist()} for a, b in zip(x, u, strict=True)]
        self.book.open_batch(role, entries, self.question)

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
            if batch and book.num_components is not None:
                self._take(batch)
            self._num_batches += 1

    def _learnable(self, points: list[Point]) -> np.ndarray:
        """Their outputs, with a sentinel kept finite in the run's precision."""
        largest = float(np.finfo(self.precision).max) / 4
        return np.clip(self.book.outputs(points), -largest, largest)

    def _evaluations(self, points: list[Point]) -> Evaluations:
        return Evaluations(
            x=np.array([point.x for point in points]),
            outputs=self.book.outputs(points),
            size=len(points),
            num_infinite=sum(point.was_infinite for point in points),
        )


def seed_words(seed: Any) -> Any:
    """The words of ``jax.random.key(seed)``."""
    return np.array(divmod(check.whole("seed", seed, 0, 2**63 - 1), 2**32), np.uint32)
