"""One function for each command. Each imports only what it needs, and returns the exit code."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .exit_codes import CONVERGED, NOT_CONVERGED, TARGET_NOT_MET, TROUBLE


def _warn(message: str) -> None:
    over_the_bar = "\r\x1b[K" * (sys.stderr.isatty() and "tqdm" in sys.modules)
    print(f"{over_the_bar}kdeais: {message}", file=sys.stderr)


def demo(arguments: Namespace) -> int:
    import jax

    from .. import benchmarks
    from .._drivers.estimate import estimate
    from .._jax.pytree import replaced
    from .._results.figures import canvas
    from .._results.result import analysis_of
    from .._results.text import summary
    from .methods import config_for

    benchmark, config = benchmarks.get(arguments.name), config_for(arguments.method, arguments.budget)
    if arguments.plot is not None:
        canvas.require_writable(arguments.plot)
    limit_state: Any = benchmark.problem.limit_state
    problem = replaced(benchmark.problem, limit_state=jax.jit(limit_state))
    result = estimate(problem, config=config, seed=arguments.seed)
    run = analysis_of(result)
    if arguments.json:
        print(json.dumps(summary.headline(run) | {"name": benchmark.name, "reference": benchmark.reference}, indent=2))
    else:
        print(f"{'Benchmark':<21}{benchmark.name}\n{summary.text(run, benchmark.reference)}")
    return _plot(result, arguments.plot)


def replicate(arguments: Namespace) -> int:
    from .._results.figures import canvas
    from .methods import as_dict, compare

    if arguments.plot is not None:
        canvas.require_writable(arguments.plot)
    comparison, reference = compare(arguments, _warn)
    about = {"name": arguments.name, "reference": reference}
    print(json.dumps(about | as_dict(comparison), indent=2) if arguments.json else comparison)
    return _plot(comparison, arguments.plot)


def _plot(answer: Any, path: Path | None) -> int:
    try:
        if path is not None:
            answer.plot(path)
    except Exception as error:  # The answer stands, whatever the picture's trouble.
        _warn(f"The plot could not be saved: {error}")
        return TROUBLE
    return CONVERGED


def device(arguments: Namespace) -> int:
    from .device import compare_with_cpu

    found = compare_with_cpu(arguments.precision)
    lines = (f"{name:<24}{value}" for name, value in found.items())
    print(json.dumps(found, indent=2) if arguments.json else "\n".join(lines))
    return CONVERGED if found["agrees"] else NOT_CONVERGED


def init(arguments: Namespace) -> int:
    study = arguments.study
    study = study / "study.toml" if study.is_dir() or not study.suffix else study
    if study.exists():
        raise ValueError(f"{study} exists already. Name another file.")
    study.parent.mkdir(parents=True, exist_ok=True)
    here = Path(__file__).resolve().parent
    # A wheel carries a copy of the example's solver, and a checkout has the example itself.
    solver = next(filter(Path.exists, [here / "starter_solver.txt", here.parents[1] / "examples" / "bar" / "bar.py"]))
    for path, source in [(study, here / "starter.toml"), (study.with_name("bar.py"), solver)]:
        if not path.exists():
            path.write_bytes(source.read_bytes())
            print(f"Wrote {path}")
    print(f"Next: kdeais check {study}")
    return CONVERGED


def _study(arguments: Namespace) -> tuple[Any, Any, Any]:
    """The module of actions, the study and its folder. A malformed file is refused before JAX loads."""
    from .._study.file.schema import read_study

    file = read_study(arguments.study)
    from .._study import actions
    from .._study.store.folder import default_folder
    from .._study.study import Study

    return actions, Study.load(arguments.study, file), arguments.out or default_folder(arguments.study)


def _show(standing: Any, arguments: Namespace) -> int:
    print(json.dumps(standing.as_dict(), indent=2, ensure_ascii=False) if arguments.json else standing)
    if standing.meets_target is False:
        return TARGET_NOT_MET
    return NOT_CONVERGED if standing.finished and not standing.is_complete else CONVERGED


def check(arguments: Namespace) -> int:
    _, study, folder = _study(arguments)
    from .._study import checking

    checking.check(study, folder, print, _warn, arguments.each_input)
    return CONVERGED


def run(arguments: Namespace) -> int:
    actions, study, folder = _study(arguments)
    code = _show(actions.run(study, folder, arguments.same_solver, _warn, arguments.retry_failed), arguments)
    if not arguments.json:
        print(f"Report: {folder / 'report.html'}")
    return code


def ask(arguments: Namespace) -> int:
    actions, study, folder = _study(arguments)
    table, count = actions.ask(study, folder, _warn)
    print(table, end="")
    if not count:
        _warn(f"The study is finished; see `kdeais status {folder}`.")
    return CONVERGED


def tell(arguments: Namespace) -> int:
    actions, study, folder = _study(arguments)
    return _show(actions.tell(study, folder, arguments.results), arguments)


def _standing(arguments: Namespace) -> tuple[Any, Any]:
    from .._study.standing import Standing
    from .._study.store.folder import default_folder, inspected

    folder = default_folder(arguments.folder) if arguments.folder.is_file() else arguments.folder
    return Standing(inspected(folder), folder), folder


def status(arguments: Namespace) -> int:
    _show(_standing(arguments)[0], arguments)
    return CONVERGED


def report(arguments: Namespace) -> int:
    standing, folder = _standing(arguments)
    from .._study.report.page import render
    from .._study.store.folder import write_atomically

    write_atomically(folder / "report.html", render(standing))
    print(folder / "report.html")
    return CONVERGED
