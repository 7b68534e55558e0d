"""A study file as a problem, a config and a solver."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._drivers.estimate import batch_size_for
from .._drivers.loop import SolverError
from .._drivers.search import Search
from .._jax.compiling import numerics
from .._methods.config import Config, overridden
from .._problem import checks as check
from .._problem import distributions
from .._problem.adapters import Truncated
from .._problem.joint import Joint, to_physical
from .._problem.problem import Problem
from .fields import SCORES, Spread
from .schema import Correlation, StudyFile, lowered, read_study
from .solver import Solver

_FAMILIES = {
    family.__name__.lower(): family
    for family in (
        distributions.Normal,
        distributions.LogNormal,
        distributions.Uniform,
        distributions.Gumbel,
        distributions.Weibull,
        distributions.Exponential,
        distributions.Gamma,
        distributions.Beta,
    )
}
# These mean something else as a placeholder or as a column.
_RESERVED = re.compile(r"id|output(_\d+)?|study_dir", re.IGNORECASE)
_WORDS = [
    ("Give rank_correlation in place of correlation", 'Set kind = "rank" under [correlation]'),
    (r"\brank_correlation\b", "the rank correlation"),
    (r"\bfails_(below|above)\b", r"\1"),
    ("write None for no limit", "write -inf or inf for no limit"),
    (r"\blimit_state (returned|must)", r"the solver \1"),
    (r'how they combine: system="series"', 'how they combine under [failure]: system = "series"'),
]


@dataclass(frozen=True)
class Study:
    file: StudyFile
    problem: Problem
    config: Config
    path: Path

    @staticmethod
    def load(path: Path) -> "Study":
        return Study.of(read_study(path), path)

    @staticmethod
    def of(file: StudyFile, path: Path) -> "Study":
        inputs = {}
        for name, entry in file.inputs.items():
            with _blaming(f"{path}: [inputs] {name}"):
                if _RESERVED.fullmatch(name.strip()):
                    raise ValueError("this name is reserved; choose another.")
                inputs[name] = _input(entry)
        with _blaming(str(path)):
            failure, ranked = file.failure, file.correlation is not None and file.correlation.is_ranked
            matrix = _matrix(file.correlation, list(inputs))
            problem = Problem(
                inputs,
                fails_below=_limits(file, "below"),
                fails_above=_limits(file, "above"),
                correlation=None if ranked else matrix,
                rank_correlation=matrix if ranked else None,
                system=failure.system.strip().lower() if isinstance(failure.system, str) else failure.system,
                failed_evaluations=failure.failed_evaluations.strip().lower(),
            )
        with _blaming(f"{path}: [run]"):
            study = Study(file, problem, _config(file), path)
            study.session()
        return study

    def session(self) -> Search:
        """A new one, with no journal yet."""
        return Search(self.problem, self.config, self.file.run.seed, self.file.run.precision)

    def solver(self, folder: Path) -> Solver:
        """The solver, with its evaluations under ``folder``."""
        if self.file.simulator is None:
            raise ValueError(f"{self.path} has no [simulator]. Add one, or use `kdeais ask` and `kdeais tell`.")
        with _blaming(f"{self.path}: [simulator]"):
            return Solver(
                self.file.simulator,
                self.problem.names,
                self.path.absolute().parent,
                folder.absolute(),
                spreads=self.spreads(),
                outputs=self.file.outputs,
            )

    @property
    def units(self) -> dict[str, str | None]:
        """Each named output's unit."""
        return {name: output.unit for name, output in (self.file.outputs or {}).items()}

    def truncation(self, name: str, side: str) -> str:
        """The option that truncates an input on one side."""
        return _truncation(type(self.problem.inputs[name]), side)

    def spreads(self) -> dict[str, Spread]:
        """The values that each input may take in a run."""
        joint = Joint(self.problem.inputs, None)
        with numerics("float64"):
            values = np.asarray(to_physical(joint, np.outer(SCORES, np.ones(len(joint.random)))))
        return {
            name: Spread(tuple(column.tolist()), whole=isinstance(_constant(entry), int))
            for (name, entry), column in zip(self.file.inputs.items(), values.T, strict=True)
        }


@contextlib.contextmanager
def in_study_words() -> Iterator[None]:
    """Give a message of the Python interface the names that a study file has for things."""
    try:
        yield
    except SolverError:
        raise  # These are the solver's own words.
    except (TypeError, ValueError) as error:
        if len(error.args) == 1:
            for pattern, words in _WORDS:
                error.args = (re.sub(pattern, words, str(error)),)
        raise


@contextlib.contextmanager
def _blaming(where: str) -> Iterator[None]:
    try:
        with in_study_words():
            yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None


def _limits(file: StudyFile, side: str) -> Any:
    if file.outputs:
        return {name: getattr(output, side) for name, output in file.outputs.items()}
    return getattr(file.failure, side)


def _constant(entry: Any) -> Any:
    """A constant as it was written."""
    return lowered(entry).get("value") if isinstance(entry, dict) else entry


def _input(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return check.number(
            'An input that is not a table such as { distribution = "normal", mean = 0, std = 1 }', entry
        )
    parameters = lowered(entry)
    if not isinstance(kind := parameters.pop("distribution", None), str):
        raise ValueError(
            f"needs a distribution, one of {', '.join(_FAMILIES)}; it has {', '.join(entry) or 'nothing'}."
        )
    kind = kind.strip().lower()
    if kind == "constant":
        check.known_options("A constant", parameters, ["value"])
        return check.number("value", parameters.get("value"))
    if kind.startswith("scipy."):
        family = _scipy_family(kind.rpartition(".")[2])
    else:
        family = _FAMILIES[check.one_of("distribution", re.sub(r"[-_ ]", "", kind), [*_FAMILIES, "constant"])]
    bounds = {side: parameters.pop(_truncation(family, side), None) for side in ("lower", "upper")}
    law = family(**parameters)
    return law if bounds == {"lower": None, "upper": None} else Truncated(law, **bounds)


def _truncation(family: Any, side: str) -> str:
    return f"truncated_{side}" if family in (distributions.Uniform, distributions.Beta) else side


def _scipy_family(name: str) -> Any:
    import scipy.stats

    names = [key for key, value in vars(scipy.stats).items() if isinstance(value, scipy.stats.rv_continuous)]
    family = getattr(scipy.stats, check.one_of("SciPy's distribution", name, names))
    shapes = (family.shapes or "").replace(",", " ").split()

    def frozen(**parameters: Any) -> Any:
        check.known_options(f"scipy.{name}", parameters, [*(shape.lower() for shape in shapes), "loc", "scale"])
        values = [check.number(shape, parameters.pop(shape.lower(), None), allow_infinite=True) for shape in shapes]
        return family(*values, **parameters)

    return frozen


def _matrix(correlation: Correlation | None, names: list[str]) -> Any:
    if correlation is None or correlation.pairs is None:
        return correlation and correlation.matrix
    matrix, seen = np.eye(len(names)), set()
    for *pair, value in correlation.pairs:
        i, j = sorted(names.index(check.one_of("A name in [correlation]", name, names)) for name in pair)
        if i == j or (i, j) in seen:
            raise ValueError(f"[correlation] pairs {names[i]} with {'itself' if i == j else names[j] + ' twice'}.")
        seen.add((i, j))
        matrix[i, j] = matrix[j, i] = value
    return matrix


def _config(file: StudyFile) -> Config:
    settings = file.run.model_dump(exclude_none=True, exclude={"method", "seed", "precision"})
    workers = file.simulator.workers if file.simulator else 1
    if check.one_of("method", file.run.method.strip().lower(), ["default", "paper"]) == "default":
        for name in settings.keys() & {"alpha", "bandwidth", "pilot_size"}:
            raise ValueError(f'{name} applies only with method = "paper".')
        return Config(**{"batch_size": batch_size_for(workers), **settings})
    if "budget" in settings and "num_iterations" in settings:
        raise ValueError("Give budget or num_iterations, not both.")
    outer = {name: settings.pop(name, None) for name in ("budget", "tolerance")}
    return overridden(Config.paper(**{"batch_size": max(5, workers), **settings}), **outer)
