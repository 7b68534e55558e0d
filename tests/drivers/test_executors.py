"""A batch on an executor: how many run at once, and what is kept when there is trouble."""

import concurrent.futures
import threading
import time

import pytest

from kdeais_jax._drivers.executors import Workers

POINTS = dict.fromkeys(range(1, 7))


class NeverRunning(concurrent.futures.Executor):
    """Like Dask's: its futures can be cancelled while their work goes on."""

    def __init__(self):
        self.futures = []

    def submit(self, function, *arguments):
        def work():
            try:
                future.set_result(function(*arguments))
            except OSError as error:
                future.set_exception(error)

        self.futures.append(future := concurrent.futures.Future())
        threading.Thread(target=work).start()
        return future


def first_fails(id, x):
    time.sleep(0.1 if id == 1 else 0.4)
    if id == 1:
        raise OSError("the disk is full")
    return {"output": id}


@pytest.mark.parametrize("limit", [1, 3, None])
def test_after_trouble_what_is_under_way_is_recorded_and_no_more_starts(limit):
    executor, recorded = NeverRunning(), {}
    with pytest.raises(OSError, match="disk is full"):
        Workers(executor, limit).evaluate(POINTS, first_fails, recorded.__setitem__, lambda: None)
    assert len(executor.futures) == (limit or 6)
    assert sorted(recorded) == list(range(2, (limit or 6) + 1))


@pytest.mark.parametrize("error", [concurrent.futures.CancelledError(), concurrent.futures.BrokenExecutor("it died")])
def test_a_lost_executor_says_so(error):
    def evaluator(id, x):
        raise error

    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.raises(ConnectionError, match="were lost"):
        Workers.of(pool).evaluate(POINTS, evaluator, print, lambda: None)
