"""An array whose rows have labels, such as nodes or times, and how to put it on the rows of another."""

import re
from typing import NamedTuple

import numpy as np

# Rows with such a name are things, between which there is nothing to interpolate.
_THINGS = re.compile(
    r"node|elem|cell|label|member|joint|junction|vertex|^(grid|bar|beam|pipe|bus)s?$"
    r"|(^(n|e|el|point)?|[ _.])(id|no|nr)\b",
    re.IGNORECASE,
)
# Whole numbers are taken for such things too, unless they have one of these names.
_PLACES = re.compile(
    r"time|freq|step|iter|cycle|\bage|year|day|hour|dist|depth|height|pos|angle|speed|rpm|temp|^[tfxyzs]\b",
    re.IGNORECASE,
)
# A history may end a step before the others, within these shares of their span. A coarser step is one that failed.
_SHORTFALL = 0.02, 0.05


class Rows(NamedTuple):
    name: str  # of the column that labels them
    labels: np.ndarray  # (rows,), numbers or text

    @property
    def is_axis(self) -> bool:
        """Whether the labels are places along something, such as times."""
        if is_text(self.labels) or _THINGS.search(self.name):
            return False
        return len(self.labels) > 1 and bool(np.all(np.diff(self.labels) >= 0))

    @property
    def extent(self) -> tuple[float, int]:
        return float(np.ptp(self.labels)) if self.is_axis else 0.0, len(self.labels)


class Labelled(NamedTuple):
    rows: Rows
    values: np.ndarray  # (rows, ...)

    def on(self, rows: Rows, below: np.ndarray | float, above: np.ndarray | float) -> np.ndarray:
        """The values on other rows. The limits are those of these rows. Raises ValueError if some cannot be matched."""
        own, wanted = self.rows.labels, rows.labels
        if is_text(own) != is_text(wanted):
            raise ValueError(f"has {'text' if is_text(own) else 'only numbers'} in {rows.name}, unlike the rows wanted")
        if np.array_equal(own, wanted):
            return self.values
        if np.array_equal(np.sort(own), np.sort(wanted)):
            return self.values[np.argsort(own, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]]
        are_axes = self.rows.is_axis and rows.is_axis
        if not (are_axes and (_PLACES.search(rows.name) or np.any(np.r_[own, wanted] % 1))):
            lacking, extra = np.setdiff1d(wanted, own), np.setdiff1d(own, wanted)
            fault, form = f"{len(own)} rows, not {len(wanted)}", "" if is_text(own) else ".10g"
            name = "the label" if rows.name.lstrip("-").isdigit() else rows.name
            fault += f", and lacks {name} {lacking[0]:{form}}" if lacking.size else ""
            raise ValueError(f"has {fault}" + (f", and has {name} {extra[0]:{form}}" if extra.size else ""))
        least, most = np.multiply(_SHORTFALL, np.ptp(wanted))
        step = max(least, np.median(np.diff(own)), np.median(np.diff(wanted)))
        if own[-1] < wanted[-1] - min(step, most) or own[0] > wanted[0] + step:
            raise ValueError(
                f"covers {rows.name} only from {own[0]:.6g} to {own[-1]:.6g}, not {wanted[0]:.6g} to {wanted[-1]:.6g}"
            )
        shape = (len(wanted), *self.values.shape[1:])
        columns = (a.reshape(len(a), -1).T for a in (self.values, *(np.broadcast_to(b, shape) for b in (below, above))))
        return np.transpose([_resampled(own, wanted, *column) for column in zip(*columns, strict=True)]).reshape(shape)


def is_text(labels: np.ndarray) -> bool:
    return labels.dtype.kind == "U"


def lacks_a_label(labels: np.ndarray) -> bool:
    return not np.all(labels != "" if is_text(labels) else np.isfinite(labels))


def _resampled(
    own: np.ndarray, wanted: np.ndarray, values: np.ndarray, below: np.ndarray, above: np.ndarray
) -> np.ndarray:
    """Linear interpolation, but each turning point moves to the nearest row if it is worse than what is there."""
    result, steps = np.interp(wanted, own, values), np.diff(values)
    turns = np.flatnonzero(np.r_[True, ~(steps[:-1] * steps[1:] > 0), True])
    rows = np.searchsorted((wanted[:-1] + wanted[1:]) / 2, own[turns])
    rows, candidates = np.r_[np.arange(len(wanted)), rows], np.r_[result, values[turns]]
    margins = np.minimum(candidates - below[rows], above[rows] - candidates)
    order = np.lexsort((margins, rows))  # Stable, and NaN comes last.
    return candidates[order[np.unique(rows[order], return_index=True)[1]]]
