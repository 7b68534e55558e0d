"""Pictures of an output that is an array: its probability map, and its response at a design point."""

import itertools
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.arrays import Indexing, deciding_region
from ..analysis.run import Analysis
from ..text.criterion import Units, titled
from . import canvas
from .canvas import BLUE, COLOURS, GREY, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more columns than this a map is an image, and not a line for each.
_MAX_LINES = 4
# A map shows so many decades below its largest entry. Its sample resolves no more.
_DECADES = 4
# Up to so many rows get markers; past the second number a picture is stored as pixels.
_FEW_ROWS, _MANY_ROWS = 60, 1000
# An image has at most so many cells along an axis, each with the largest of its entries.
_MAX_CELLS = 300
# So many rows' names fit under a picture.
_MAX_NAMES = 20


def panels(run: Analysis, output: int, indexing: Indexing, units: Units) -> list[canvas.Panel]:
    found: list[canvas.Panel] = [partial(probability_map, run, output=output, indexing=indexing)]
    if (region := deciding_region(run, output)) is not None:
        found.append(partial(response, run, output=output, indexing=indexing, units=units, region=region))
    return found


def probability_map(run: Analysis, axes: "Axes", *, output: int, indexing: Indexing) -> None:
    maps, name = run.probability_maps(output), run.labels[output]
    own = maps.own.reshape(len(maps.own), -1)
    rows, shown = indexing.rows(len(own)), np.flatnonzero(own.max(axis=0) > own.max() / 10**_DECADES)
    axes.set_title(f"Where {name} fails", parse_math=False)
    _name_rows(axes, indexing)
    if len(shown) > _MAX_LINES:
        return _image(axes, rows, own)
    so_far, style = maps.cumulative.reshape(own.shape), _style(indexing, len(rows))
    keys: list[Any] = []
    for column, colour in zip(shown.tolist(), itertools.cycle((BLUE, *COLOURS))):
        label = indexing.column(np.unravel_index(column, maps.own.shape[1:])) or "each entry alone"
        keys += axes.plot(
            rows, np.where(own[:, column] > 0, own[:, column], np.nan), color=colour, label=label, **style
        )
        if indexing.is_ordered:
            axes.plot(rows, np.where(so_far[:, column] > 0, so_far[:, column], np.nan), color=colour, ls="dashed", lw=1)
    if indexing.is_ordered:
        keys += axes.plot([], [], color=GREY, ls="dashed", lw=1, label="cumulative")
    top = (so_far if indexing.is_ordered else own).max() or 1
    bottom = max(own[own > 0].min(initial=top) / 2, own.max() / 10**_DECADES)
    axes.set(yscale="log", ylim=(bottom, min(2 * top, 1.2)), ylabel="probability of a breach")
    axes.update_datalim([(rows.min(), top), (rows.max(), top)])  # Most entries may have no probability to draw.
    axes.autoscale(axis="x")
    canvas.legend_below(axes, keys)


def _image(axes: "Axes", rows: np.ndarray, own: np.ndarray) -> None:
    from matplotlib.colors import LogNorm

    order = np.argsort(rows, kind="stable")
    starts = [np.arange(0, size, -(-size // _MAX_CELLS)) for size in own.shape]
    cells = np.maximum.reduceat(np.maximum.reduceat(own[order], starts[0], axis=0), starts[1], axis=1)
    scale = LogNorm(own.max() / 10**_DECADES, own.max())
    image = axes.pcolormesh(rows[order][starts[0]], starts[1], cells.T, norm=scale, cmap="Reds", rasterized=True)
    assert axes.figure is not None
    axes.figure.colorbar(image, ax=axes, label="probability of a breach")
    axes.set_ylabel("column")
    axes.locator_params(axis="y", integer=True)


def response(run: Analysis, axes: "Axes", *, output: int, indexing: Indexing, units: Units, region: int) -> None:
    """Along the first axis, through the entry that is the worst there."""
    point, name = run.design_points[region], run.labels[output]
    (values, usual), (deviations, _) = run.predict_array(output, np.array([point, 0 * point]))
    low, high = (np.broadcast_to(limit, values.shape) for limit in run.limits.ends(output))
    with np.errstate(all="ignore"):  # The worst has gone the largest part of its way from the medians to a limit.
        gone = np.fmax((values - usual) / (high - usual), (usual - values) / (usual - low))
    column: Any = np.unravel_index(np.argmax(np.nan_to_num(gone)), values.shape)[1:]
    rows, cut, style = indexing.rows(len(values)), (slice(None), *column), _style(indexing, len(values))
    keys: list[Any] = axes.plot(rows, usual[cut], color=GREY, label="at the medians", **style)
    keys += axes.plot(rows, values[cut], color=BLUE, label=f"at design point {region + 1}", **style)
    if indexing.is_ordered:
        band = values[cut] - 2 * deviations[cut], values[cut] + 2 * deviations[cut]
        axes.fill_between(rows, *band, color=BLUE, alpha=0.2, lw=0, rasterized=style["rasterized"])
    # A limit far beyond the response would flatten it.
    least, most = np.nanmin([values[cut], usual[cut]]), np.nanmax([values[cut], usual[cut]])
    order, reach = np.argsort(rows, kind="stable"), 2 * (most - least)
    for limit in (low[cut][order], high[cut][order]):
        limit = np.where((limit >= least - reach) & (limit <= most + reach), limit, np.nan)
        alone = np.isfinite(limit) & ~np.isfinite(np.r_[limit[1:], np.nan]) & ~np.isfinite(np.r_[np.nan, limit[:-1]])
        line = {"drawstyle": "steps-mid", "marker": "_", "markevery": alone, "rasterized": style["rasterized"]}
        drawn = axes.plot(rows[order], limit, color=RED, lw=1, label="limit", **line)
    title = f"{name} {indexing.column(column)}".strip()
    axes.set_title("Its likeliest failure")
    _name_rows(axes, indexing)
    axes.set_ylabel(titled(title, units.get(name)), parse_math=False)
    canvas.legend_below(axes, keys + drawn)


def _name_rows(axes: "Axes", indexing: Indexing) -> None:
    axes.set_xlabel(indexing.name, parse_math=False)
    if names := indexing.names:
        step = -(-len(names) // _MAX_NAMES)
        axes.set_xticks(range(0, len(names), step), names[::step], rotation="vertical", parse_math=False)


def _style(indexing: Indexing, count: int) -> dict[str, Any]:
    """Nodes and members have no line between them."""
    return {
        "ls": "solid" if indexing.is_ordered else "none",
        "lw": 1.1,
        "marker": "." if count <= _FEW_ROWS or not indexing.is_ordered else "none",
        "ms": 2 if count > _MANY_ROWS else 4,
        "rasterized": count > _MANY_ROWS,
    }
