"""`kdeais check`: what can be learnt about a study for the price of one evaluation."""

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._drivers.answers import Form, labelled_in
from .._drivers.loop import SolverError
from .._jax.compiling import numerics
from .._problem.family import Box
from .._problem.given import Given
from .._problem.joint import describe_marginals
from .._problem.own import apart
from .._problem.parameters import Parameter, parameters_in
from .._problem.problem import joint_of, limits_of
from .._results.analysis.samples import samples_of
from .._results.report.cells import ids
from .._results.text.choices import MAX_LISTED
from .._results.text.criterion import listed, with_unit
from . import trial
from .cluster.workers import job_script
from .file.copulas import unstated
from .file.limits import limited_rows
from .file.words import in_study_words
from .solver.fields import SCORES, Spread
from .solver.outputs import Reading, named
from .solver.solver import Solver
from .store.maps import indexing_of
from .study import Study

# An input that changes sign within this many deviations of its median is meant to.
_CENTRED = 1.5


def check(
    study: Study, folder: Path, say: Callable[[str], None], warn: Callable[[str], None], each_input: bool = False
) -> None:
    """Describe the inputs, and run the solver once, at their medians and the middle of each parameter's range."""
    spreads = study.spreads()
    if study.parameters:
        say(f"{_question(study)}\n")
    say("\n\n".join([_inputs_table(study, spreads), *_origins(study)]))
    groups = [[study.problem.names[place] for place in group] for group in joint_of(study.problem).groups]
    for warning in [*_changes_of_sign(study, spreads), *unstated(study.file, groups)]:
        warn(warning)
    if study.file.simulator is None:
        if study.units:
            say(f"\n{_outputs_table(study, None)}")
        say("\nThere is no [simulator], so this study is for `kdeais ask` and `kdeais tell`.")
        return
    if study.file.cluster is not None:
        script = job_script(study.file, study.home, folder)
        say(f"\nA run submits jobs like this one. The check itself runs the solver here.\n\n{script.rstrip()}")
    solver = study.solver(folder / "checks" / str(time.time_ns()))
    for warning in solver.warnings:
        warn(warning)
    medians = study.row(spreads, {})
    lines = [f"Its version: {solver.version}"] * bool(solver.version)
    if lines := [*lines, *solver.adapter.shown(0, dict(zip(solver.names, solver.shown(medians), strict=True)))]:
        say("\n".join(["", *lines]))
    ((found, seconds),) = trial.run(solver, [medians], 1)
    if found.error is not None:
        raise SolverError(f"The solver failed at the medians: {found.error}\n{solver.advice(found.error)}")
    for line in found.signs.get("errors", ()):
        warn(f"The solver's logs say {line!r}. If that means that it has no answer, set error_pattern.")
    limits, returned = limits_of(study.middle), named(list(study.units), [one.value for one in found.readings])
    form = Form(limits)
    form.limited_rows = limited_rows(study.file)
    form.rows = {name: array.rows for name, array in labelled_in(returned).items()}
    with in_study_words():
        answer = form.answer(returned)
    if (output := answer.values) is None:
        raise SolverError(f"The solver failed at the medians: {answer.why_not}")
    labels = list(study.units) or limits.labels(len(found.readings))
    if study.file.simulator.writes_answer:
        say("\n".join(["", *trial.read_from(labels, found.readings)]))
    say(f"\n{_outputs_table(study, output)}")
    for line in study.excesses:
        say(line)
    for k, array in answer.arrays.items():
        name, margins = limits.labels(len(output))[k], limits.of_entries(k, array, array.shape).nearest
        place = [int(i) for i in np.unravel_index(np.nanargmin(margins), array.shape)]
        shown = "the margin of its worst entry" if k in limits.bounds else "its worst entry"
        where = indexing_of(study.file, form, name).words(place)
        say(f"{name} is an array of shape {array.shape}. Shown is {shown}: {array[*place]:.8g} at {where}.")
    if isinstance(study.cost, str) and study.cost not in limits.labels(len(output)):
        cost = with_unit(f"{returned[study.cost]:.8g}", study.units[study.cost])
        say(f"\nThe cost, {study.cost}, is {cost}.")
    verdict = "fails" if limits.fail(output[None])[0] else "safe"
    say(f"\nThe solver answered at the medians ({verdict}) in {seconds:.2f} s.")
    if each_input:
        _each_input(
            study,
            solver,
            spreads,
            dict(zip(labels, found.readings, strict=True)),
            study.file.simulator.workers,
            say,
            warn,
        )


def _each_input(
    study: Study,
    solver: Solver,
    spreads: dict[str, Spread],
    before: dict[str, Reading],
    workers: int,
    say: Callable[[str], None],
    warn: Callable[[str], None],
) -> None:
    moves, medians = trial.moved(spreads), {name: spread.median for name, spread in spreads.items()}
    points = [study.row(spreads, {name: value}) for name, value in moves.items()]
    rows, troubles = [["Input", "from", "to", *before]], []
    for (name, value), (found, _) in zip(moves.items(), trial.run(solver, points, workers, 1), strict=True):
        ends = [spreads[name].shown(end) for end in (medians[name], value)]
        changes = [trial.change(*pair) for pair in zip(before.values(), found.readings, strict=False)]
        cells = ["other rows" if step is None else f"{step:+.5g}" if step else "none" for step in changes]
        rows.append([name, *(end if isinstance(end, str) else f"{end:.5g}" for end in ends), *(cells or ["failed"])])
        if found.error is not None:
            troubles.append(f"The solver failed with {name} = {rows[-1][2]}: {found.error}")
        elif all(step == 0 for step in changes):
            troubles.append(f"{name} moves no output at the medians. Make sure that the solver reads it.")
    say("\nThe change in each output as one input moves from its median:\n")
    say(_table(rows, width=2 + max(len(cell) for row in rows for cell in row[1:])))
    for trouble in troubles:
        warn(trouble)


def _question(study: Study) -> str:
    """Also tries the cost all over the box."""
    study.session()
    names, design = list(study.file.parameters), study.file.design
    middle = dict(zip(names, Box(study.parameters).values(np.full(len(names), 0.5)).tolist(), strict=True))
    places = {f"the input {name}": entry for name, entry in study.problem.inputs.items()}
    rows, lines = [["Parameter", "lower", "middle", "upper"]], []
    for parameter in study.parameters:
        rows.append(
            [parameter.name, *(f"{value:.5g}" for value in (parameter.lower, middle[parameter.name], parameter.upper))]
        )
        uses = [
            "the solver's point" if isinstance(entry, Parameter) else place
            for place, entry in (places | {"a limit": limits_of(study.problem)}).items()
            if parameter in parameters_in(entry)
        ]
        lines.append(f"{parameter.name} stands in {listed(uses)}.")
    if design is None:
        lines.append(f"The study finds P_F against {names[0]}.")
    else:
        lines.append(f"The study finds the least {design.cost} with P_F at most {design.max_probability}.")
    if callable(study.cost):
        lines.append(f"The cost at the middle is {study.cost(middle):.8g}.")
    return "\n".join([_table(rows, width=12), "", *lines, "All below is with each parameter at its middle."])


def _inputs_table(study: Study, spreads: dict[str, Spread]) -> str:
    joint = apart(joint_of(study.middle))
    with numerics("float64"):
        figures = dict(zip(joint.random, np.asarray(describe_marginals(joint)), strict=True))
    rows, lines = [["Input", "mean", "std", "0.1%", "5%", "median", "95%", "99.9%"]], []
    for i, (name, spread) in enumerate(spreads.items()):
        if i not in figures:
            rows.append([name, f"{spread.median:.5g}", "constant" if spread.is_constant else "parameter"])
        elif name not in study.labels:
            shown = np.where(np.abs(figures[i]) < 1e-12 * np.ptp(figures[i][2:]), 0, figures[i])  # A mean of 1e-17.
            rows.append([name, *(f"{value:.5g}" for value in shown)])
        if spread.choices and (name in study.labels or len(spread.choices.values) <= MAX_LISTED):
            lines.append(f"{name} is {spread.choices.words()}.")
        if name in study.labels:
            lines[-1] += f" At the medians it is {spread.shown(spread.median)}."
    return "\n\n".join(filter(None, [_table(rows, width=12) * (len(rows) > 1), "\n".join(lines)]))


def _origins(study: Study) -> Iterator[str]:
    """Each fit, field and dependence."""
    joint, names = joint_of(study.problem), study.problem.names
    for place, law in samples_of(joint).items():
        found, lines = study.file.found[names[place]], [f"{names[place]}: {law}"]
        for what, numbers in (("Blank", found.blank), ("Left out as units, totals or remarks", found.skipped)):
            lines += [f"  {what}: line{'s' * (len(numbers) > 1)} {ids(numbers)[:200]}"] if numbers else []
        yield "\n".join(lines)
    for place, field in joint.fields.items():
        yield (
            f"{names[place]} is a field on {len(field.modes):,} points, with terms = {field.terms}, which leave out "
            f"{100 * field.left_out:.2g}% of its variance."
        )
    for place in joint.givens:
        yield f"{names[place]} is given {listed(joint.entries[place].names)}. Its row above is over all their values."
    for copula in study.copulas:
        yield f"{listed(copula)}: {copula.dependence}"


def _outputs_table(study: Study, output: np.ndarray | None) -> str:
    """Each output's limits, and its value if there is one."""
    limits = limits_of(study.middle)
    count = len(limits.names or () if output is None else output)
    sides = {(limit.output, limit.side): limit.value for limit in limits.each(count)}
    rows = [["Output", "fails below", "fails above", *["at the medians"] * (output is not None)]]
    for k, name in enumerate(limits.labels(count)):
        unit = f" {study.units[name]}" if study.units.get(name) else ""
        rows.append(
            [name, *(f"{sides[k, side]:.8g}{unit}" if (k, side) in sides else "" for side in ("below", "above"))]
        )
        if output is not None:
            rows[-1].append(f"{output[k]:.8g}{unit} ({'fails' if limits.breached(output)[k] else 'safe'})")
    return _table(rows, width=2 + max(len(cell) for row in rows for cell in row[1:]))


def _table(rows: Sequence[Sequence[str]], width: int) -> str:
    first = max(len(row[0]) for row in rows)
    return "\n".join((name.ljust(first) + "".join(c.rjust(width) for c in cells)).rstrip() for name, *cells in rows)


def _changes_of_sign(study: Study, spreads: dict[str, Spread]) -> Iterator[str]:
    """A run looks far into the tails, where a normal thickness is negative."""
    for name, spread in spreads.items():
        scores = np.abs(SCORES[np.array(spread.values) * spread.median < 0])
        entry = study.problem.inputs[name]
        if scores.size and not (spread.choices or isinstance(entry, Parameter | Given)) and scores.min() > _CENTRED:
            where = f"about {scores.min():.2g} standard deviations from its median"
            where = "in its tail, at some values of the parameters" if parameters_in(entry) else where
            sign, side = ("negative", "lower") if spread.median > 0 else ("positive", "upper")
            yield (
                f"{name} turns {sign} {where}, where a run may look. If the solver cannot take that, truncate it "
                f"with {study.truncation(name, side)} = 0."
            )
