"""Pictures of a result. Each function draws one panel. Names are the user's, so none is parsed as mathematics."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..analysis import facts, unanswered
from ..analysis.arrays import Indexing
from ..analysis.marginals import DiscreteMarginal, choices_of, marginals
from ..analysis.run import Analysis
from ..text.choices import MAX_LISTED, Choices
from ..text.criterion import Units, breaches, titled
from . import array_plots, canvas, input_plots
from .canvas import BLUE, COLOURS, DASHES, GREY, INK, PALE, RED, legend_below

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_TINT, _MARKERS = 0.2, "x^sDv"
_MAX_BARS, _MAX_STRIPS, _MAX_LINES, _MAX_LABEL = 15, 8, 8, 30
_MAX_CUTS = 3
# The strips tell this many causes apart; the rest share a marker.
_MARKED_CAUSES = 4
_GRID = 160
# An interval that reaches this many times the estimate is drawn on a logarithmic scale.
_WIDE_INTERVAL = 5
# Margins that span more than this many times their median are drawn on a scale that turns logarithmic.
_WIDE_SPAN = 300


def overview(run: Analysis) -> "Figure":
    panels: list[canvas.Panel] = [partial(convergence, run)]
    if has_boundary(run):
        choices = choices_of(run)
        panels.append(partial(boundary, run, choices, {}, 0, with_proposal=len(run.joint.random) == 2 and not choices))
    if facts.is_explained(run):
        fields = list(run.joint.fields)[:_MAX_CUTS] if run.regions else []
        panels += [partial(input_plots.field, run, place=place, label=run.names[place]) for place in fields]
        panels.append(partial(importances, run))
        for output in sorted(run.shapes, key=lambda k: -run.component_shares[k])[:_MAX_CUTS]:
            panels += array_plots.panels(run, output, Indexing(), {})
    return canvas.figure_of(panels, (4.6, 4.2))


def has_boundary(run: Analysis) -> bool:
    """With no failure to go by, nothing says which two inputs to draw."""
    if run.joint.fields and len(run.joint.axes) - len(run.joint.fields) < 2:
        return False
    return facts.is_explained(run) or (run.has_surrogate and len(run.joint.random) <= 2)


def boundary_panels(run: Analysis, choices: Mapping[str, Choices], units: Units) -> list[canvas.Panel]:
    """Among more than two inputs, a cut through each of the main design points."""
    count = min(max(len(run.regions), 1), _MAX_CUTS) if len(run.joint.random) > 2 else 1
    return [partial(boundary, run, choices, units, i) for i in range(count)]


def convergence(run: Analysis, axes: "Axes") -> None:
    history, final = run.outcome.history, run.outcome.answer.probability
    counts = history["num_evaluations"]
    if "lower" in history:
        axes.fill_between(counts, history["lower"], history["upper"], color=BLUE, alpha=0.2, lw=0, label="95% interval")
    if "mis" in history:
        axes.plot(counts, history["mis"], color=GREY, label="MIS")
    axes.plot(counts, history["probability"], ".-", color=BLUE, label="MF-MIS" if "mis" in history else "estimate")
    lower, upper = run.outcome.answer.interval
    axes.ticklabel_format(axis="y", scilimits=(-2, 2))
    if upper > _WIDE_INTERVAL * final > 0:
        axes.set(yscale="log", ylim=(max(lower, final / 30) / 3, min(3 * upper, 1.2)))
    elif final > 0:
        axes.set_ylim(0, min(max(2 * final, 1.1 * upper), 1.02))
    axes.set(xlabel="evaluations", ylabel="failure probability", title="Convergence")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False, loc="best")


def leading_inputs(run: Analysis) -> list[int]:
    """The columns of the two random inputs that matter most, in their own order."""
    random = [i for i in run.joint.axes if i not in run.joint.fields]
    return random if len(random) <= 2 else sorted(sorted(random, key=lambda i: -run.importances[run.names[i]])[:2])


def boundary(
    run: Analysis,
    choices: Mapping[str, Choices],
    units: Units,
    region: int,
    axes: "Axes",
    *,
    with_proposal: bool = False,
) -> None:
    """The surrogate's failure domain over the leading inputs. The others stay at a region's design point."""
    if len(run.joint.random) == 1:
        return _along_one_input(run, axes, units, choices)
    columns, is_whole = leading_inputs(run), len(run.joint.random) == 2
    points = np.array([found.x for found in run.regions] if facts.is_explained(run) else [])
    held = points[region] if len(points) else facts.medians(run)
    shown = np.vstack([run.outcome.evaluations.x, *points]) if is_whole else held[None]
    sides, values = _sides(run, columns, shown)
    grid = np.tile(held, (_GRID, _GRID, 1))
    grid[..., columns] = np.stack(np.meshgrid(*values), axis=-1)

    keys = _shade(run, axes, sides, grid)
    if with_proposal:
        density = np.nan_to_num(run.density(run.fitted.proposal, grid), posinf=0)
        shades = np.sqrt(density / max(density.max(), 1e-300))
        axes.contourf(*sides, shades, np.linspace(0.05, 1, 9), cmap="Blues", vmax=1.4, zorder=0)
    keys += _limit_lines(run, axes, sides, grid, units)
    if is_whole:
        keys += _evaluations(run, axes, run.outcome.evaluations.x[:, columns])
    keys += axes.plot(*facts.medians(run)[columns], "+", color=BLUE, ms=10, mew=1.8, zorder=4, label="medians")
    if len(points):
        marked = (points if is_whole else held[None])[:, columns].T
        keys += axes.plot(*marked, "*", color="gold", mec=INK, ms=12, zorder=4, label="design point")
    place = f"design point {region + 1}" if len(points) else "the medians"
    axes.set_title("Boundary and proposal" if with_proposal else "Boundary" if is_whole else f"Others as at {place}")
    axes.set(xlim=sides[0][[0, -1]], ylim=sides[1][[0, -1]])
    for axis, column, taken in zip((axes.xaxis, axes.yaxis), columns, values, strict=True):
        _name_axis(axis, run.names[column], taken, choices.get(run.names[column]))
    legend_below(axes, keys)


def _sides(
    run: Analysis, columns: list[int], shown: Float[np.ndarray, "m inputs"]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Places along each column that span its bulk and reach past the points to be shown, and its value at each."""
    sides, laws = [], marginals(run)
    for i in columns:
        scores = laws[i].scores(shown[:, i])
        low, high = laws[i].at([min(scores.min() - 1, -3.5), max(scores.max() + 1, 3.5)])
        sides.append(np.linspace(*laws[i].span(low, high), _GRID))
    return sides, [laws[i].nearest(side) for i, side in zip(columns, sides, strict=True)]


def _name_axis(axis: "Axis", name: str, taken: np.ndarray, choices: Choices | None) -> None:
    """A discrete input has a tick at each of the values ``taken``, or at some of them."""
    axis.set_label_text(name, parse_math=False)
    if choices:
        ticks = np.unique(taken)
        ticks = ticks if choices.labels else ticks[:: -(-len(ticks) // MAX_LISTED)]
        words = [str(choices.shown(tick))[:_MAX_LABEL] for tick in ticks.tolist()]
        is_crowded = axis is axis.axes.xaxis and len(words) * max(map(len, words)) > _MAX_LABEL
        axis.set_ticks(ticks, words, parse_math=False, rotation=30 * is_crowded)


def _shade(run: Analysis, axes: "Axes", sides: list[np.ndarray], grid: np.ndarray) -> list["Artist"]:
    from matplotlib.patches import Patch

    keys: list[Artist] = []
    soft = np.nan_to_num(run.soft_failure(grid))
    if soft.max() > 0.5:
        axes.contourf(*sides, soft, [0.5, 2], colors=RED, alpha=_TINT)
        keys.append(Patch(color=RED, alpha=_TINT, lw=0, label="failure"))
    silent = unanswered.in_region(run, np.nan_to_num(facts.normal(run, grid.reshape(-1, grid.shape[-1]))))
    if silent.any():
        hatched = axes.contourf(*sides, silent.reshape(soft.shape), [0.5, 2], colors="none", hatches=["///"])
        hatched.set(edgecolor=GREY, linewidth=0)
        keys.append(Patch(fill=False, hatch="///", color=GREY, lw=0, label="no answer expected"))
    return keys


def _limit_lines(
    run: Analysis, axes: "Axes", sides: list[np.ndarray], grid: np.ndarray, units: Units
) -> list["Artist"]:
    margins = np.moveaxis(facts.limit_margins(run, run.predict(grid)[0]), -1, 0)
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(DASHES))
    keys: list[Artist] = []
    for breach, margin, (colour, dashes) in zip(breaches(run.limits, run.num_outputs), margins, styles, strict=False):
        if (margin < 0).any() and (margin > 0).any():
            axes.contour(*sides, margin, [0], colors=colour, linestyles=dashes, linewidths=1.4)
            keys += axes.plot([], [], color=colour, ls=dashes, label=breach.words(units))
    return keys[:_MAX_LINES]


def _evaluations(run: Analysis, axes: "Axes", points: Float[np.ndarray, "n 2"]) -> list["Artist"]:
    """Those of a design are left out if they were made with other values of its parameters."""
    silent, fixed = run.outcome.unanswered, run.joint.constants
    here = np.isclose(run.outcome.evaluations.x, facts.medians(run), rtol=1e-5, atol=0)[:, fixed].all(axis=1)
    failing = run.limits.fail(run.outcome.evaluations.outputs) & ~silent
    kinds = [(~failing & ~silent, "o", INK, "safe"), (failing, "s", RED, "failed"), (silent, "x", GREY, "no answer")]
    return [
        axes.scatter(
            points[shown, 0], points[shown, 1], s=9, marker=marker, color=colour, label=f"evaluation: {label}", zorder=3
        )
        for kind, marker, colour, label in kinds
        if (shown := kind & here).any()
    ]


def _along_one_input(run: Analysis, axes: "Axes", units: Units, choices: Mapping[str, Choices]) -> None:
    """With one random input the boundary is a few points, so draw the output that matters most against it."""
    (column,), x, outputs = run.joint.random, run.outcome.evaluations.x, run.outcome.evaluations.outputs
    k = int(np.argmax(run.component_shares))
    name = run.labels[k]
    line = np.tile(facts.medians(run), (_GRID, 1))
    (side,), (line[:, column],) = _sides(run, [column], x)
    fails, height = run.soft_failure(line) > 0.5, axes.get_xaxis_transform()
    keys: list[Artist] = [
        axes.fill_between(side, 0, 1, list(fails), color=RED, alpha=_TINT, lw=0, transform=height, label="failure")
    ]
    keys += axes.plot(side, run.predict(line)[0][:, k], color=BLUE, label="surrogate")
    for breach, dashes in zip(breaches(run.limits, run.num_outputs), itertools.cycle(DASHES)):
        if breach.output == name:
            keys.append(axes.axhline(breach.limit, color=RED, ls=dashes, label=breach.words(units)))
    # One with no answer has no height, and stands on the lowest limit.
    heights = np.where(run.outcome.unanswered, np.broadcast_to(run.limits.threshold, run.num_outputs)[k], outputs[:, k])
    keys += _evaluations(run, axes, np.column_stack([x[:, column], heights]))
    axes.set_title("Boundary")
    _name_axis(axes.xaxis, run.names[column], line[:, column], choices.get(run.names[column]))
    axes.set_ylabel(titled(name, units.get(name)), parse_math=False)
    legend_below(axes, keys)


def importances(run: Analysis, axes: "Axes") -> None:
    random = [(run.names[i], run.importances[run.names[i]]) for i in run.joint.axes]
    random += [("solver's noise", run.noise_share)] * (run.noise_share > 0)
    names, shares = zip(*sorted(random, key=lambda item: item[1])[-_MAX_BARS:], strict=True)
    axes.bar_label(
        axes.barh(range(len(names)), shares, 0.6, color=BLUE), [f"{share:.0%}" for share in shares], padding=3
    )
    axes.set_yticks(range(len(names)), [name[:_MAX_LABEL] for name in names], parse_math=False)
    axes.set(xlim=(0, 1.1), xticks=[], title="Importance")


def cross_validation(run: Analysis, axes: "Axes", *, output: int, units: Units) -> None:
    name, table = run.labels[output], run.leave_one_out
    actual, predicted = table.actual[:, output], table.predicted[:, output]
    limits = [value for k, _, value in run.limits.each(run.num_outputs) if k == output]
    distances = np.abs(actual - limits[0])
    if distances.max() > _WIDE_SPAN * (width := max(np.median(distances), abs(limits[0]))) > 0:
        axes.set_xscale("asinh", linear_width=width)
        axes.set_yscale("asinh", linear_width=width)
    ends = [min(actual.min(), *limits), max(actual.max(), *limits)]
    axes.plot(ends, ends, color=GREY, lw=0.8)
    for value in limits:
        axes.axvline(value, color=RED, lw=0.8, ls="dashed")
        axes.axhline(value, color=RED, lw=0.8, ls="dashed")
    axes.plot(actual, predicted, ".", color=BLUE)
    axes.set_title(titled(name, units.get(name)), parse_math=False, weight="bold")
    axes.set(xlabel="solver", ylabel="surrogate, without that point")


def standardised_errors(run: Analysis, axes: "Axes", *, output: int) -> None:
    errors = run.leave_one_out.errors[facts.measured(run, output), output]
    axes.axhspan(-2, 2, color=BLUE, alpha=0.1, lw=0)
    axes.plot(np.arange(1, len(errors) + 1), errors, ".", color=BLUE)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="evaluations, in order", ylabel="error / deviation")
    name = run.labels[output]
    axes.set_title(f"{name[:_MAX_LABEL]}: {np.mean(np.abs(errors) <= 2):.0%} within 2", parse_math=False)


def unanswered_strips(
    run: Analysis,
    axes: "Axes",
    *,
    causes: Sequence[unanswered.Cause],
    ids: Sequence[int],
    choices: Mapping[str, Choices],
) -> None:
    """A strip for each input, with each cause on a line of its own. ``ids`` name the run's evaluations."""
    x, silent = run.outcome.evaluations.x, run.outcome.unanswered
    members = [np.flatnonzero(np.isin(ids, cause.evaluations)).tolist() for cause in causes]
    groups = [(f"cause {number}", rows) for number, rows in enumerate(members[:_MARKED_CAUSES], 1)]
    if rest := [row for row in np.flatnonzero(silent).tolist() if not any(row in rows for _, rows in groups)]:
        groups.append(("other causes" if groups else "no answer", rest))
    laws = marginals(run)
    scores = np.array([law.scores(x[:, i]) for i, law in laws.items()])
    usual = scores[:, ~silent].mean(axis=1)
    apart = sum(np.abs(np.sum(scores[:, rows] - usual[:, None], axis=1)) for _, rows in groups)
    order = np.argsort(-apart)[:_MAX_STRIPS]
    styles = zip(f".{_MARKERS}", (PALE, *COLOURS), strict=True)
    kinds = list(zip([("answered", np.flatnonzero(~silent).tolist()), *groups], styles, strict=False))
    keys: list[Artist] = []
    for offset, ((label, rows), (marker, colour)) in zip(np.linspace(-0.27, 0.27, len(kinds)), kinds, strict=True):
        heights = np.repeat(np.arange(len(order)) + offset, len(rows))
        keys += axes.plot(scores[order][:, rows].ravel(), heights, marker, color=colour, ms=3.5, label=label)
    columns = [list(laws)[i] for i in order]
    for row, column in enumerate(columns):
        law, taken = laws[column], np.unique(x[:, column]).tolist()
        if isinstance(law, DiscreteMarginal) and len(taken) <= MAX_LISTED:
            for number in taken:
                word = f" {choices[run.names[column]].shown(number)}"[:_MAX_LABEL]
                axes.text(float(law.scores(number)), row, word, va="center", size="x-small", parse_math=False)
    for row in range(0, len(order), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f1f3f6", lw=0, zorder=0)
    axes.set_yticks(range(len(order)), [run.names[i][:_MAX_LABEL] for i in columns], parse_math=False)
    axes.set(ylim=(len(order) - 0.5, -0.5), xlabel="normal score: deviations from the median")
    axes.legend(handles=keys, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0)


def strips_height(run: Analysis) -> float:
    return 0.7 + 0.36 * max(min(len(run.joint.axes), _MAX_STRIPS), 3)
