"""What the command line does with a study: run, check, ask and tell."""

import concurrent.futures
import contextlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._drivers.estimate import drive
from .._drivers.logbook import Logbook
from .._drivers.search import Search, SolverError
from .._jax.compiling import numerics
from .._problem.joint import describe_marginals, to_physical
from .._problem.problem import joint_of, limits_of
from .folder import EVALUATIONS, Standing, opened, write_atomically
from .report import render
from .schema import Simulator
from .solver import Solver
from .study import Study
from .tables import Row, as_csv, read_results


def run(study: Study, folder: Path, same_solver: bool, warn: Callable[[str], None]) -> Standing:
    solver = _solver(study, folder / EVALUATIONS, warn)
    assert study.file.simulator is not None
    with opened(study, folder, solver.fingerprint, same_solver) as session:
        solver.resume()
        with _executor(study.file.simulator) as executor:
            try:
                drive(session, solver, executor, progress=None)
            except KeyboardInterrupt:
                solver.cancel()
                raise
            except SolverError as error:
                raise SolverError(f"{error}\n{_where_it_ran(solver)}") from None
        return publish(session, folder)


def publish(session: Search, folder: Path) -> Standing:
    """Write result.json and report.html, if the study is finished."""
    standing = Standing(session)
    if standing.finished:
        write_atomically(folder / "result.json", json.dumps(standing.as_dict(), indent=2, ensure_ascii=False) + "\n")
        write_atomically(folder / "report.html", render(standing))
    return standing


def _solver(study: Study, folder: Path, warn: Callable[[str], None]) -> Solver:
    solver = study.solver(folder)
    if solver.unused:
        warn(f"Neither the command nor a template passes {', '.join(solver.unused)} to the solver.")
    return solver


def _where_it_ran(solver: Solver) -> str:
    return (
        f"Each evaluation runs in a new folder under {solver.folder}, with its logs. Name your own files as "
        f"{{study_dir}}/NAME."
    )


@contextlib.contextmanager
def _executor(settings: Simulator) -> Iterator[Any]:
    if settings.scheduler is None:
        with concurrent.futures.ThreadPoolExecutor(settings.workers) as pool:
            yield pool
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            'scheduler needs Dask: install this package with its extra, as pip install ".[dask]".'
        ) from None
    with Client(settings.scheduler, set_as_default=False) as client:
        yield client.get_executor(pure=False)


def check(study: Study, folder: Path, say: Callable[[str], None], warn: Callable[[str], None]) -> None:
    """Describe the inputs, and run the solver once, at their medians."""
    problem = study.problem
    with numerics("float64"):
        figures = dict(zip(joint_of(problem).random, np.asarray(describe_marginals(joint_of(problem))), strict=True))
        median = np.asarray(to_physical(joint_of(problem), np.zeros(len(figures))))
    width = max(5, *map(len, problem.names))
    say(
        f"{'Input':<{width}}"
        + "".join(f"{title:>12}" for title in ("mean", "std", "0.1%", "5%", "median", "95%", "99.9%"))
    )
    for i, name in enumerate(problem.names):
        cells = [f"{value:.5g}" for value in figures[i]] if i in figures else [f"{median[i]:.5g}", "constant"]
        say(f"{name:<{width}}" + "".join(f"{cell:>12}" for cell in cells))
    if study.file.simulator is None:
        say("\nThere is no [simulator], so this study is for `kdeais ask` and `kdeais tell`.")
        return
    solver = _solver(study, folder / "checks" / str(time.time_ns()), warn)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        try:
            outcome = pool.submit(solver, 0, median).result()
        except KeyboardInterrupt:
            solver.cancel()
            raise
    if outcome["output"] is None:
        raise SolverError(f"The solver failed at the medians: {outcome['error']}\n{_where_it_ran(solver)}")
    output: Any = Logbook(problem, "float64").as_output(outcome["output"])
    verdicts = np.where(limits_of(problem).breached(output), "fails", "safe")
    values = ", ".join(f"{value:.8g} ({verdict})" for value, verdict in zip(output, verdicts, strict=True))
    say(f"\nAt the medians the solver gave {values} in {outcome['seconds']:.2f} s.")


def ask(study: Study, folder: Path) -> tuple[str, int]:
    """The outstanding points as CSV, and their number."""
    with opened(study, folder, None) as session:
        points = session.ask()
    return as_csv(["id", *study.problem.names], [[id, *x.tolist()] for id, x in points.items()]), len(points)


def tell(study: Study, folder: Path, results: Path) -> Standing:
    """Record a file of results: all of it, or none if any row is wrong."""
    rows = [row for row in read_results(results, study.problem.names) if row.output is not None]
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
