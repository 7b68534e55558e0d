"""Pictures of a result. Matplotlib loads on first use, and its global state is left alone."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._problem import checks as check
from .._problem.joint import to_physical
from .analysis import Analysis

Panel = Callable[[Analysis, Any], None]
_BLUE, _RED, _GREY = "#1f5fa8", "#c8372d", "#6b7480"
_MAX_BARS = 15
_GRID = 200


def figure_of(run: Analysis, panels: Sequence[Panel]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6 * len(panels), 3.7), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        axes.spines[["top", "right"]].set_visible(False)
        panel(run, axes)
    return figure


def require_writable(path: Path) -> None:
    """Refuse, before a run, a picture that could not be saved after it."""
    from matplotlib.backend_bases import FigureCanvasBase

    check.one_of("The plot's file type", path.suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes())
    if not path.absolute().parent.is_dir():
        raise ValueError(f"The plot's folder {path.parent} does not exist.")


def overview(run: Analysis) -> Any:
    explained = run.has_surrogate and run.outcome.answer.probability > 0
    return figure_of(run, [convergence, *[boundary] * has_boundary(run), *[importances] * explained])


def has_boundary(run: Analysis) -> bool:
    return run.has_surrogate and len(run.joint.random) == 2


def convergence(run: Analysis, axes: Any) -> None:
    history, final = run.outcome.history, run.outcome.answer.probability
    counts = history["num_evaluations"]
    if "lower" in history:
        axes.fill_between(
            counts, history["lower"], history["upper"], color=_BLUE, alpha=0.2, lw=0, label="95% interval"
        )
    if "mis" in history:
        axes.plot(counts, history["mis"], color=_GREY, label="MIS")
    axes.plot(counts, history["probability"], ".-", color=_BLUE, label="MF-MIS" if "mis" in history else "estimate")
    if final > 0:
        axes.set_ylim(0, min(max(2 * final, 1.1 * run.outcome.answer.interval.upper), 1.02))
    axes.set(xlabel="evaluations", ylabel="failure probability", title="Convergence")
    axes.ticklabel_format(axis="y", scilimits=(-2, 2))
    axes.legend(frameon=False, loc="lower right")


def boundary(run: Analysis, axes: Any) -> None:
    """The learnt boundary, the proposal's density in shades, and the evaluated points."""
    joint, x = run.joint, run.outcome.evaluations.x
    columns = joint.random
    with run.numerics():
        bulk = np.asarray(to_physical(joint, np.array([[-3.0, -3.0], [3.0, 3.0]])))
    corners = np.vstack([x, bulk])[:, columns]
    sides = [np.linspace(low, high, _GRID) for low, high in zip(corners.min(0), corners.max(0), strict=True)]
    grid = np.tile(bulk[0], (_GRID, _GRID, 1))
    grid[..., columns] = np.stack(np.meshgrid(*sides), axis=-1)
    density, soft = np.nan_to_num(run.density(run.fitted.proposal, grid), posinf=0), run.soft_failure(grid)
    axes.contourf(
        *sides, np.sqrt(density / max(density.max(), 1e-300)), np.linspace(0.05, 1, 9), cmap="Blues", vmax=1.4
    )
    if np.nanmin(soft) < 0.5 < np.nanmax(soft):
        axes.contour(*sides, soft, [0.5], colors=_RED, linewidths=1.2)
    silent = run.outcome.unanswered
    failing = (run.soft_failure(x) > 0.5) & ~silent
    kinds = [(~failing & ~silent, "o", "#222222", "safe"), (failing, "o", _RED, "fails")]
    for shown, marker, colour, label in kinds + [(silent, "x", _GREY, "no answer")] * bool(silent.any()):
        axes.scatter(*x[shown][:, columns].T, s=10, marker=marker, color=colour, label=label, clip_on=False, zorder=3)
    axes.set_title("Boundary and proposal")
    axes.set_xlabel(run.names[columns[0]], parse_math=False)
    axes.set_ylabel(run.names[columns[1]], parse_math=False)
    axes.legend(
        fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0, borderaxespad=0
    )


def importances(run: Analysis, axes: Any) -> None:
    names, shares = zip(*sorted(run.importances.items(), key=lambda item: item[1])[-_MAX_BARS:], strict=True)
    axes.bar_label(
        axes.barh(range(len(names)), shares, 0.6, color=_BLUE), [f"{share:.0%}" for share in shares], padding=3
    )
    axes.set_yticks(range(len(names)), [name[:30] for name in names], parse_math=False)
    axes.set(xlim=(0, 1.1), xticks=[], title="Importance")


def cross_validation(run: Analysis, axes: Any) -> None:
    actual, predicted, _ = run.leave_one_out
    axes.axline((actual.mean(), actual.mean()), slope=1, color=_GREY, lw=0.8)
    for component in range(actual.shape[1]):
        axes.plot(actual[:, component], predicted[:, component], ".")
    axes.set(xlabel="solver", ylabel="surrogate, without that point", title="Leave one out")


def standardised_errors(run: Analysis, axes: Any) -> None:
    errors = run.leave_one_out.errors
    axes.axhspan(-2, 2, color=_BLUE, alpha=0.1, lw=0)
    axes.plot(np.arange(1, len(errors) + 1), errors, ".")
    axes.set(xlabel="evaluation", ylabel="error / deviation", title=f"{np.mean(np.abs(errors) <= 2):.0%} within 2")
