"""What the command line does with a study: run, ask and tell."""

import concurrent.futures
import contextlib
import json
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .._drivers.estimate import drive
from .._drivers.executors import Workers
from .._drivers.logbook import Logbook
from .._drivers.loop import SolverError
from .._drivers.search import Search
from .folder import EVALUATIONS, REPORT, RESULT, opened, write_atomically, write_provenance
from .report import render
from .schema import Simulator
from .standing import Standing
from .study import Study
from .tables import Row, as_csv, read_results


def run(study: Study, folder: Path, same_solver: bool, warn: Callable[[str], None]) -> Standing:
    solver = study.solver(folder / EVALUATIONS)
    assert study.file.simulator is not None
    for warning in solver.warnings:
        warn(warning)
    with opened(study, folder, solver.fingerprint, same_solver) as session:
        write_provenance(folder, study, solver)
        solver.resume()
        with _workers(study.file.simulator) as workers:
            try:
                drive(session, solver, workers, progress=None)
            except KeyboardInterrupt:
                solver.cancel()
                raise
            except SolverError as error:
                raise SolverError(f"{error}\n{solver.advice(str(error))}") from None
            except ConnectionError as error:
                raise ConnectionError(f"{error} Finished evaluations are kept; the same command resumes.") from None
        return publish(session, folder)


def publish(session: Search, folder: Path) -> Standing:
    """Write result.json and report.html, if the study is finished."""
    standing = Standing(session, folder)
    if standing.finished:
        write_atomically(folder / RESULT, json.dumps(standing.as_dict(), indent=2, ensure_ascii=False) + "\n")
        write_atomically(folder / REPORT, render(standing))
    return standing


@contextlib.contextmanager
def _workers(settings: Simulator) -> Iterator[Workers]:
    """However large a cluster is, it gets no more solvers at once than the study has licences for."""
    if settings.scheduler is None:
        with concurrent.futures.ThreadPoolExecutor(settings.workers) as pool:
            yield Workers(pool, settings.workers)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            'scheduler needs Dask: install this package with its extra, as pip install ".[dask]".'
        ) from None
    client = Client(settings.scheduler, set_as_default=False)
    try:
        yield Workers(client.get_executor(pure=False), settings.workers)
    finally:
        logging.disable(logging.ERROR)  # A client that is looking for its scheduler logs a traceback as it closes.
        try:
            client.close()
        finally:
            logging.disable(logging.NOTSET)


def ask(study: Study, folder: Path) -> tuple[str, int]:
    """The outstanding points as CSV, with a blank column for each named output, and their number."""
    with opened(study, folder, None) as session:
        points = session.ask()
    rows = [[id, *x.tolist(), *[""] * len(study.units)] for id, x in points.items()]
    return as_csv(["id", *study.problem.names, *study.units], rows), len(points)


def tell(study: Study, folder: Path, results: Path) -> Standing:
    """Record a file of results: all of it, or none if any row is wrong."""
    rows = [row for row in read_results(results, study.problem.names, study.units) if row.output is not None]
    if not rows:
        raise ValueError(f"{results} has no row with an output.")
    with opened(study, folder, None) as session:
        for target in (session.book.rehearsal(), session.book):
            _enter(rows, target, results)
        session.book.require_space()
        return publish(session, folder)


def _enter(rows: list[Row], book: Logbook, source: Path) -> None:
    problem = book.problem
    constants = {name: value for name, value in problem.inputs.items() if isinstance(value, float)}
    earlier = []
    for row in rows:
        try:
            if row.id is not None:
                _require_same_point(row, book)
                book.tell(row.id, row.output, "reported as failed")
                continue
            values = constants | {name: value for name, (value, _) in row.inputs.items()}
            if missing := [name for name in problem.names if name not in values]:
                raise ValueError(f"with no id a row needs every input, but this lacks {', '.join(missing)}.")
            earlier.append([values[name] for name in problem.names])
            book.as_output(row.output)
        except ValueError as error:
            raise ValueError(f"{source}, line {row.line}: {error} Nothing was recorded.") from None
    if earlier:
        book.add_earlier(np.array(earlier), [row.output for row in rows if row.id is None])


def _require_same_point(row: Row, book: Logbook) -> None:
    """Catch a sheet that was sorted by one column alone, or that belongs to another study."""
    if row.id not in book.points:
        return
    asked = dict(zip(book.problem.names, book.points[row.id].x, strict=True))
    for name, (value, last_digit) in row.inputs.items():
        if abs(value - asked[name]) > last_digit + 1e-3 * abs(asked[name]):
            raise ValueError(
                f"point {row.id} was asked with {name} = {asked[name]:.8g}, not {value:.8g}. If that is "
                "what was really run, give the row without an id."
            )
