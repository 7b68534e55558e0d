"""A study file's inputs, their dependence and its limits as a `Problem`."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._problem import checks as check
from ..._problem.copula import Copula
from ..._problem.field import RandomField
from ..._problem.parameters import Parameter
from ..._problem.problem import Problem
from ..._results.text.choices import Choices
from .copulas import copula_of
from .distributions import input_of
from .limits import limit_of
from .outputs import limiting
from .parameters import Parameters, resolved
from .schema import StudyFile
from .words import blaming

# These mean something else as a placeholder or as a column.
_RESERVED = re.compile(r"id|output(_\d+)?|study_dir", re.IGNORECASE)


def problem_of(file: StudyFile, path: Path, home: Path) -> tuple[Problem, dict[str, Choices], list[Copula]]:
    """With the choices of its discrete inputs, and its copulas."""
    failure, ranked = file.failure, file.correlation is not None and file.correlation.is_ranked
    with blaming(str(path)):
        matrix, kind = _matrix(file), "rank" if ranked else "pearson"
    parameters, inputs, choices = {}, {}, dict[str, Choices]()
    for name, ends in file.parameters.items():
        with blaming(f"{path}: [parameters] {name}"):
            if _RESERVED.fullmatch(name.strip()) or name in ("inf", "-inf"):
                raise ValueError("this name is reserved; choose another.")
            parameters[name] = Parameter(name, lower=ends.lower, upper=ends.upper)
    for i, (name, entry) in enumerate(file.inputs.items()):
        with blaming(f"{path}: [inputs] {name}"):
            if _RESERVED.fullmatch(name.strip()):
                raise ValueError("this name is reserved; choose another.")
            is_correlated = matrix is not None and i < len(matrix) and np.count_nonzero(matrix[i]) > 1
            is_coupled = any(name in table.inputs for table in file.copula)
            order = kind if is_correlated else "rank" if is_coupled else None
            inputs[name], found = input_of(entry, order, parameters, file.found.get(name), home)
            choices |= {name: found} if found else {}
    for name in limiting(file.outputs):
        with blaming(f"{path}: [outputs]"):
            law = inputs[check.one_of("An input that is a limit", name, inputs)]
            if isinstance(law, RandomField) or (name in choices and choices[name].labels):
                raise ValueError(f"{name} is a limit, so it must be one number, and no field or label.")
    copulas = []
    for table in file.copula:
        with blaming(f"{path}: [[copula]] of {', '.join(table.inputs)}"):
            copulas.append(copula_of(table, file, inputs, parameters))
            inputs |= copulas[-1]
    with blaming(str(path)):
        problem = Problem(
            inputs,
            fails_below=_limits(file, "below", parameters),
            fails_above=_limits(file, "above", parameters),
            correlation=None if ranked else matrix,
            rank_correlation=matrix if ranked else None,
            system=_system(file),
            failed_evaluations=failure.failed_evaluations.strip().lower(),
        )
    with blaming(f"{path}: [failure]"):
        for name in failure.characteristic:
            check.one_of("An input in characteristic", name, [n for n in inputs if not isinstance(inputs[n], float)])
    return problem, choices, copulas


def _limits(file: StudyFile, side: str, parameters: Parameters) -> Any:
    if file.outputs:
        return {
            name: limit_of(name, output, side, parameters) for name, output in file.outputs.items() if output.has_limit
        }
    return jax.tree.map(lambda limit: resolved(f"[failure] {side}", limit, parameters), getattr(file.failure, side))


def _system(file: StudyFile) -> Any:
    """A number in a cut set counts all of the file's outputs, but the problem has none for a cost."""
    if isinstance(system := file.failure.system, str):
        return system.strip().lower()
    names = dict[Any, str](enumerate(file.outputs or ()))
    if system and not all(output.has_limit for output in (file.outputs or {}).values()):
        return [[names.get(member, member) for member in members] for members in system]
    return system


def _matrix(file: StudyFile) -> Any:
    correlation, names = file.correlation, list(file.inputs)
    if correlation is None:
        return None
    if correlation.pairs is None:
        # It needs no rows for the parameters that follow the file's own inputs.
        from scipy.linalg import block_diag

        given = correlation.matrix or []
        extra = names[len(given) :] if all(len(row) == len(given) for row in given) else []
        return block_diag(given, np.eye(len(extra))) if extra and set(extra) <= set(file.parameters) else given
    matrix, seen = np.eye(len(names)), set()
    for *pair, value in correlation.pairs:
        i, j = sorted(names.index(check.one_of("A name in [correlation]", name, names)) for name in pair)
        if i == j or (i, j) in seen:
            raise ValueError(f"[correlation] pairs {names[i]} with {'itself' if i == j else names[j] + ' twice'}.")
        seen.add((i, j))
        matrix[i, j] = matrix[j, i] = value
    return matrix
