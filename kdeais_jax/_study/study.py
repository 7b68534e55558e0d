"""A study file as a problem, a config and a solver."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._drivers.inquiry import CurveSearch, DesignSearch
from .._drivers.loop import Loop
from .._drivers.search import Search
from .._jax.compiling import numerics
from .._methods.config import Config
from .._problem.copula import Copula
from .._problem.family import Box, Family, stated
from .._problem.given import Given
from .._problem.joint import Joint, to_physical
from .._problem.own import apart
from .._problem.parameters import Parameter, parameters_in
from .._problem.problem import Problem, joint_of, limits_of
from .._results.text.choices import Choices, Value, shown
from .._results.text.criterion import listed
from .file.data import read_files
from .file.distributions import constant_of, options_of, truncation
from .file.inputs import Found
from .file.limits import limited_rows, with_limits_read
from .file.parameters import with_parameters_passed
from .file.problem import problem_of
from .file.schema import StudyFile, read_study
from .file.settings import config_of, require_answerable
from .file.words import blaming
from .solver.cost import CostFunction
from .solver.fields import BULK, SCORES, Spread
from .solver.listing import Listing
from .solver.solver import Solver

Cost = Callable[[dict[str, float]], Any] | str


@dataclass(frozen=True)
class Study:
    file: StudyFile
    problem: Problem
    config: Config
    path: Path
    home: Path  # where the user's own files are
    choices: dict[str, Choices]  # of the discrete inputs
    copulas: list[Copula]

    @staticmethod
    def load(path: Path, file: StudyFile | None = None) -> "Study":
        """``file`` is what the path holds, if that has been read already."""
        file, home = file or read_study(path), path.absolute().parent
        with blaming(f"{path}: [simulator]"):
            file = with_parameters_passed(file, home)
        with blaming(str(path)):
            file = with_limits_read(file, home)
        found: dict[str, Found] = {}
        for name, entry in file.inputs.items():
            with blaming(f"{path}: [inputs] {name}"):
                found |= {name: read} if (read := read_files(name, options_of(entry), home)) else {}
        file = file.model_copy(update={"found": found}) if found or file.found else file
        return Study.of(file, path, home)

    @staticmethod
    def of(file: StudyFile, path: Path, home: Path) -> "Study":
        """Every parameter that the solver gets is among the inputs. Of the user's files only a `given` is read."""
        problem, choices, copulas = problem_of(file, path, home)
        with blaming(f"{path}: [run]"):
            study = Study(file, problem, config_of(file), path, home, choices, copulas)
        with blaming(f"{path}: [{'design' if file.design else 'curve' if file.curve else 'run'}]"):
            require_answerable(file)
            study._loop(lambda values: 0.0)
        return study

    def session(self) -> Loop:
        """A new one, with no journal yet."""
        cost = self.cost
        with blaming(f"{self.path}: [design]"):  # All else was tried on loading.
            session = self._loop(cost)
        session.book.form.limited_rows = limited_rows(self.file)
        return session

    def _loop(self, cost: Cost | None) -> Loop:
        design, settings = self.file.design, (self.problem, self.config, self.file.run.seed, self.file.run.precision)
        loop: Loop
        if design is not None:
            assert cost is not None
            loop = DesignSearch(*settings, cost=cost, max_probability=design.targets)
        elif self.file.curve:
            loop = CurveSearch(*settings, verify_at=self.file.curve.at or None if self.config.verify else None)
        else:
            loop = Search(*settings)
        loop.confirms = self.file.run.confirm
        loop.num_workers = self.file.simulator.workers if self.file.simulator else 1
        return loop

    @cached_property
    def cost(self) -> Cost | None:
        """A function of the parameters, or an output's name. None unless this is a design."""
        if self.file.design is None:
            return None
        if (name := self.file.design.cost) in self.units:
            return name
        if name in self.file.parameters:
            return operator.itemgetter(name)
        with blaming(f"{self.path}: [design]"):
            return CostFunction(name, self.file.simulator.python if self.file.simulator else None, self.home)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """In the file's order."""
        found = {parameter.name: parameter for parameter in parameters_in(self.problem)}
        return [found[name] for name in self.file.parameters]

    @cached_property
    def middle(self) -> Problem:
        """The problem with each parameter at the middle of its range."""
        if not self.parameters:
            return self.problem
        return stated(self.problem, self._family.at(np.full(len(self.parameters), 0.5)))

    @cached_property
    def _family(self) -> Family:
        return Family(self.problem)

    def solver(self, folder: Path) -> Solver:
        """The solver, with its evaluations under ``folder``."""
        if self.file.simulator is None:
            raise ValueError(f"{self.path} has no [simulator]. Add one, or use `kdeais ask` and `kdeais tell`.")
        with blaming(f"{self.path}: [simulator]"):
            solver = Solver(
                self.file.simulator,
                list(self.file.inputs),
                self.home,
                folder.absolute(),
                spreads=self.spreads(),
                outputs=self.file.outputs,
                is_single=limits_of(self.problem).is_scalar,
            )
            places = [leaf for leaf in jax.tree.leaves(self.problem) if isinstance(leaf, Parameter)]
            parents = {name for law in self.problem.inputs.values() if isinstance(law, Given) for name in law.names}
            for name in set(solver.unused) - parents:
                if isinstance(entry := self.problem.inputs[name], Parameter) and places.count(entry) == 1:
                    spelt = name.join(self.file.simulator.delimiters)
                    raise ValueError(
                        f"the parameter {entry.name} changes nothing. Write {spelt} in the command or a template, or "
                        f'"{entry.name}" in place of a number in an input or a limit.'
                    )
        return solver

    @property
    def units(self) -> dict[str, str | None]:
        """Each named output's unit."""
        return {name: output.unit for name, output in (self.file.outputs or {}).items()}

    @property
    def excesses(self) -> list[str]:
        """A sentence for each output that is not given as the solver gave it."""
        return [
            f"Here {name} is the excess over its limit: the solver's value "
            + " or ".join(
                f"{side} {f'column {listed(map(str, limit))}' if isinstance(limit, list) else limit}"
                for side, limit in limits.items()
            )
            + " is a failure."
            for name, output in (self.file.outputs or {}).items()
            if (limits := output.input_limits or output.own_limits)
        ]

    @property
    def labels(self) -> dict[str, list[str]]:
        """Of the inputs that have them."""
        return {name: choices.labels for name, choices in self.choices.items() if choices.labels}

    def shown(self, x: Iterable[float]) -> dict[str, Value]:
        """A point as the solver sees it."""
        return shown(self.choices, dict(zip(self.problem.names, map(float, x), strict=True)))

    def truncation(self, name: str, side: str) -> str:
        """The option that truncates an input on one side."""
        return truncation(type(joint_of(self.problem).entries[self.problem.names.index(name)]), side)

    def spreads(self) -> dict[str, Spread]:
        """The values that each input may take in a run.

        One that a parameter moves has its bulk as at the middle of the range, and its tails as far as they ever go.
        """
        values = _quantiles(apart(joint_of(self.middle)))
        if self.parameters:
            tails, moving = np.abs(SCORES) > BULK, np.array(self._family.moving, int)
            values[np.ix_(tails, moving)] = _quantiles(self._family.reference[0])[np.ix_(tails, moving)]
            values.sort(axis=0)
        for column, entry in enumerate(self.problem.inputs.values()):
            if isinstance(entry, Parameter):
                values[:, column] = Box([entry]).values(np.linspace(0, 1, len(SCORES))[:, None])[:, 0]
        spreads = {
            name: Spread(tuple(column.tolist()), isinstance(constant_of(entry), int), self.choices.get(name))
            for (name, entry), column in zip(self.file.inputs.items(), values.T, strict=True)
        }
        for place, field in joint_of(self.middle).fields.items():
            given, found = options_of(self.file.inputs[name := self.problem.names[place]]), self.file.found.get(name)
            with blaming(f"{self.path}: [inputs] {name}"):
                line, columns = str(given.get("format", "{value}")), found.columns if found else {}
                spreads[name] = replace(
                    spreads[name], listing=Listing(name, field, spreads[name], line, given.get("file"), columns)
                )
        return spreads

    def row(self, spreads: dict[str, Spread], moved: dict[str, float]) -> list[float]:
        """The point with each input at its median, but for those that are ``moved``. A field moves as a whole."""
        joint, x = joint_of(self.middle), [moved.get(name, spread.median) for name, spread in spreads.items()]
        for place, field in joint.fields.items():
            name, modes = self.problem.names[place], np.asarray(field.modes)
            score = np.interp(moved[name], spreads[name].values, SCORES) if name in moved else 0.0
            x += (score * modes.sum(axis=0) / np.sum(modes**2, axis=0)).tolist()
            x += joint.entries[len(x) : len(x) + len(field.slots)]
        return x


def _quantiles(joint: Joint) -> np.ndarray:
    with numerics("float64"):
        return np.array(to_physical(joint, np.outer(SCORES, np.ones(len(joint.random)))))
