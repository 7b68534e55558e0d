"""A batch of evaluations on an executor: threads, processes or a cluster."""

import concurrent.futures
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# Evaluates one point, given its id and x. It returns the keywords of `Logbook.tell`, and raises
# only for trouble that is not the solver's.
Evaluator = Callable[[int, np.ndarray], dict[str, Any]]


@dataclass(frozen=True)
class Workers:
    """An executor, and the most evaluations that it may be given at once; None for a whole batch."""

    executor: concurrent.futures.Executor
    limit: int | None

    @staticmethod
    def of(executor: Any) -> "Workers":
        """A user's executor. A Dask client stands for its own."""
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
        return Workers(executor, getattr(executor, "_max_workers", None))

    def evaluate(
        self,
        points: dict[int, np.ndarray],
        evaluator: Evaluator,
        record: Callable[[int, dict[str, Any]], None],
        require_space: Callable[[], None],
    ) -> None:
        """After any trouble nothing more is handed out, but what was handed out is awaited and recorded.

        Only an interrupt cancels a future. Dask's never say that they are running, so to cancel one
        may be to drop an evaluation that is being paid for.
        """
        waiting = list(points)
        pending: dict[concurrent.futures.Future[dict[str, Any]], int] = {}
        trouble: Exception | None = None
        try:
            while pending or (waiting and trouble is None):
                try:
                    if done := [future for future in pending if future.done()]:
                        record(pending.pop(done[0]), _outcome(done[0]))
                        require_space()
                    elif waiting and trouble is None and len(pending) < (self.limit or len(points)):
                        id = waiting.pop(0)
                        pending[self._submit(evaluator, id, points[id])] = id
                    else:
                        concurrent.futures.wait(pending, return_when=concurrent.futures.FIRST_COMPLETED)
                except Exception as error:
                    trouble = trouble or error
        finally:
            for future, id in pending.items():
                if not future.cancel() and future.done() and future.exception() is None:
                    record(id, future.result())
        if trouble is not None:
            raise trouble

    def _submit(self, evaluator: Evaluator, id: int, x: np.ndarray) -> "concurrent.futures.Future[dict[str, Any]]":
        try:
            return self.executor.submit(evaluator, id, x)
        except Exception as error:
            raise _explained(error) from error.__cause__


def _outcome(future: "concurrent.futures.Future[dict[str, Any]]") -> dict[str, Any]:
    try:
        return future.result()
    except Exception as error:
        raise _explained(error) from error.__cause__


def _explained(error: Exception) -> Exception:
    """A ConnectionError if the executor itself is gone; else the same error."""
    is_lost = isinstance(error, concurrent.futures.CancelledError | concurrent.futures.BrokenExecutor)
    if not is_lost and not type(error).__module__.startswith("distributed"):
        return error
    cause = " ".join(str(error).split()) or "the evaluations under way were cancelled"
    return ConnectionError(f"The executor, its scheduler or its workers were lost: {cause.rstrip('.')}.")
