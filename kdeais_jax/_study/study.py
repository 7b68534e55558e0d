"""A study file as a problem, a config and a solver."""

import contextlib
import re
from collections.abc import Iterable, Iterator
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
from .._problem.joint import Joint, to_physical
from .._problem.problem import Problem
from .._results.choices import Choices, Value, shown
from .fields import SCORES, Spread
from .inputs import constant_of, input_of, truncation
from .schema import Correlation, StudyFile, read_study
from .solver import Solver

# These mean something else as a placeholder or as a column.
_RESERVED = re.compile(r"id|output(_\d+)?|study_dir", re.IGNORECASE)
_WORDS = [
    ("Give rank_correlation in place of correlation", 'Set kind = "rank" under [correlation]'),
    (r"\brank_correlation\b", "the rank correlation"),
    (r"\bfails_(below|above)\b", r"\1"),
    ("write None for no limit", "write -inf or inf for no limit"),
    (r"\bDiscrete's (values|probabilities)", r"\1"),
    (r"\bDiscrete has\b", "it has"),
    (r"\blimit_state (returned|must)", r"the solver \1"),
    (r'how they combine: system="series"', 'how they combine under [failure]: system = "series"'),
]


@dataclass(frozen=True)
class Study:
    file: StudyFile
    problem: Problem
    config: Config
    path: Path
    choices: dict[str, Choices]  # of the discrete inputs

    @staticmethod
    def load(path: Path) -> "Study":
        return Study.of(read_study(path), path)

    @staticmethod
    def of(file: StudyFile, path: Path) -> "Study":
        failure, ranked = file.failure, file.correlation is not None and file.correlation.is_ranked
        with _blaming(str(path)):
            matrix = _matrix(file.correlation, list(file.inputs))
        inputs, choices = {}, {}
        for i, (name, entry) in enumerate(file.inputs.items()):
            with _blaming(f"{path}: [inputs] {name}"):
                if _RESERVED.fullmatch(name.strip()):
                    raise ValueError("this name is reserved; choose another.")
                is_correlated = matrix is not None and i < len(matrix) and np.count_nonzero(matrix[i]) > 1
                inputs[name], found = input_of(entry, ("rank" if ranked else "pearson") if is_correlated else None)
                choices |= {name: found} if found else {}
        with _blaming(str(path)):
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
            study = Study(file, problem, _config(file), path, choices)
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

    @property
    def labels(self) -> dict[str, list[str]]:
        """Of the inputs that have them."""
        return {name: choices.labels for name, choices in self.choices.items() if choices.labels}

    def shown(self, x: Iterable[float]) -> dict[str, Value]:
        """A point as the solver sees it."""
        return shown(self.choices, dict(zip(self.problem.names, map(float, x), strict=True)))

    def truncation(self, name: str, side: str) -> str:
        """The option that truncates an input on one side."""
        return truncation(type(self.problem.inputs[name]), side)

    def spreads(self) -> dict[str, Spread]:
        """The values that each input may take in a run."""
        joint = Joint(self.problem.inputs, None)
        with numerics("float64"):
            values = np.asarray(to_physical(joint, np.outer(SCORES, np.ones(len(joint.random)))))
        return {
            name: Spread(tuple(column.tolist()), isinstance(constant_of(entry), int), self.choices.get(name))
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
