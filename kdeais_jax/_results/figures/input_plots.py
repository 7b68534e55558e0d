"""Pictures of a fitted sample, and of a field at its most likely failure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._problem import fit_figure
from ..analysis import facts
from ..analysis.marginals import marginals
from ..analysis.run import Analysis
from ..analysis.samples import samples_of
from .canvas import BLUE, RED, legend_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More markers than this would hide each other.
_MAX_POINTS = 20_000


def sample(run: Analysis, axes: "Axes", *, place: int, label: str) -> None:
    has_point = facts.is_explained(run) and run.regions and place not in run.joint.fields
    fit_figure.draw(axes, samples_of(run.joint)[place], label, run.regions[0].x[place] if has_point else None)


def field(run: Analysis, axes: "Axes", *, place: int, label: str) -> None:
    points, values = np.asarray(run.joint.fields[place].points), run.regions[0].point[run.names[place]]
    points = points[:, np.ptp(points, axis=0) > 0] if np.ptp(points, axis=0).any() else points[:, :1]
    low, median, high = marginals(run)[place].bulk
    axes.set_title(f"{label} at the design point", parse_math=False)
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.axhspan(low, high, color=BLUE, alpha=0.12, lw=0, label="5% to 95%")
        axes.axhline(median, color=BLUE, lw=1, ls="dashed", label="median")
        axes.plot(points[order, 0], values[order], color=RED, label="most likely failure")
        axes.set_xlabel("position")
        legend_below(axes, axes.get_legend_handles_labels()[0])
        return
    # The values farthest from the median are drawn last, so that a weak spot inside a solid shows through.
    gaps = np.abs(values - median)
    order = np.argsort(gaps)[np.linspace(0, len(gaps) - 1, min(len(gaps), _MAX_POINTS)).astype(int)]
    flat = points[:, :2] if points.shape[1] == 2 else points @ np.array([[1, 0], [0.45, 0.35], [0, 1]])
    style: dict[str, Any] = {
        "cmap": "RdBu",
        "vmin": median - gaps.max(),
        "vmax": median + gaps.max(),
        "lw": 0,
        "rasterized": True,
    }
    dots = axes.scatter(flat[order, 0], flat[order, 1], np.clip(3e4 / len(order), 4, 60), values[order], **style)
    assert axes.figure is not None
    axes.figure.colorbar(dots, ax=axes, shrink=0.85)
    axes.set(aspect="equal", facecolor="#e3e6ea")
    if points.shape[1] == 3:
        axes.set(xticks=[], yticks=[], xlabel="oblique view: x to the right, y away, z up")
