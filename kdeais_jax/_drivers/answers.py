"""What a solver returned, as a number for each output and the arrays beside them. Every answer has the first's form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._problem.limits import Limits
from .labelled import Labelled, Rows

# Limits that change along an axis are met only at their own rows, which must be nearly as fine as the solver's.
_FINER = 2


class ShapeError(ValueError):
    """An array has another shape than before. That is a fault of the problem's statement, not of one point."""


class Answer(NamedTuple):
    values: np.ndarray | None  # (components,), in which an array has its worst entry; None for no answer
    arrays: dict[int, np.ndarray]  # by output
    others: dict[str, float]  # named outputs that have no limit
    why_not: str = ""

    def agrees(self, other: "Answer", tolerance: float) -> bool:
        if self.values is None or other.values is None:
            return self.values is other.values
        pairs = [(self.values, other.values), *((array, other.arrays[k]) for k, array in self.arrays.items())]
        return all(np.allclose(a, b, tolerance, 0, equal_nan=True) for a, b in pairs)


class Form:
    """The outputs' limits, and what the answers so far have fixed.

    Attributes:
        rows: By an output's name, the rows that its labelled arrays are put on.
        limited_rows: Those that the limits have fixed.
    """

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.num_components: int | None = None
        self.shapes: dict[int, tuple[int, ...]] = {}
        self.rows: dict[str, Rows] = {}
        self.limited_rows: dict[str, Rows] = {}

    def forget(self) -> None:
        self.num_components, self.shapes, self.rows = None, {}, {}

    def fix(self, answer: Answer) -> None:
        if answer.values is not None:
            self.num_components, self.shapes = len(answer.values), {k: a.shape for k, a in answer.arrays.items()}

    def rows_of(self, name: str) -> Rows | None:
        return self.limited_rows.get(name) or self.rows.get(name)

    def answer(self, returned: Any) -> Answer:
        """Raises TypeError or ValueError for one of the wrong form."""
        if returned is None:
            return Answer(None, {}, {}, "no output")
        try:
            aligned = returned | self._aligned(returned) if labelled_in(returned) else returned
        except ValueError as fault:
            return Answer(None, {}, {}, str(fault))
        try:
            values, arrays = self.limits.split(aligned)
        except ValueError:
            if not _stands_for_none(self.limits.in_order(aligned)):
                raise
            values, arrays = np.array([np.nan]), {}
        if not np.isfinite(values := np.asarray(values)).all():
            return Answer(None, {}, {}, _why_not(returned, values, arrays, self.limits))
        if self.num_components not in (None, len(values)):
            raise ValueError(f"limit_state returned {len(values)} components, after {self.num_components} before.")
        for k, name in enumerate(self.limits.labels(len(values)) if self.num_components else ()):
            if (shape := np.shape(arrays.get(k, 0))) != self.shapes.get(k, ()):
                raise ShapeError(
                    f"The array {name} has shape {shape}, after {self.shapes.get(k, ())} before. Put it on one grid, "
                    "or return NaN for a run that ends early. In a study file, along matches rows by label or by time."
                )
        return Answer(values, arrays, self._others(returned))

    def stored(self, returned: Any, answer: Answer) -> Any:
        """What a journal keeps: whole arrays, since the worst entry depends on the limits, and labelled ones as given.

        Named outputs are stored by name, so that they may be listed in another order later. Those that have no limit
        are kept too: a later question may limit or minimise one.
        """
        limits, names = self.limits, self.limits.names or ()
        if labelled_in(returned):
            numbers = {name: float(returned[name]) for name in names if _is_number(returned[name])}
            arrays = {name: returned[name] for name in names if isinstance(returned[name], Labelled | np.ndarray)}
            return numbers | arrays | self._others(returned) if len(numbers | arrays) == len(names) else None
        if answer.values is None:
            return None
        parts = [answer.arrays.get(k, value) for k, value in enumerate(answer.values.tolist())]
        if names:
            return dict(zip(names, parts, strict=True)) | answer.others
        return parts[0] if answer.arrays and not limits.is_listed and (limits.is_scalar or limits.bounds) else parts

    def _others(self, returned: Any) -> dict[str, float]:
        return {
            name: float(value)
            for name, value in (returned.items() if isinstance(returned, Mapping) else ())
            if isinstance(name, str) and name not in (self.limits.names or ()) and _is_number(value)
        }

    def _aligned(self, returned: Mapping[str, Any]) -> dict[str, np.ndarray]:
        names, aligned = self.limits.names or (), {}
        for name, array in labelled_in(returned).items():
            rows = self.rows_of(name) or array.rows
            try:
                if name in self.limited_rows and rows.is_axis:
                    _require_limits_along(array.rows.labels, rows)
                aligned[name] = array.on(rows, *self.limits.ends(names.index(name))) if name in names else array.values
            except ValueError as fault:
                raise ValueError(f"{name} {fault}") from None
        return aligned


def _require_limits_along(own: np.ndarray, rows: Rows) -> None:
    first, second, *_ = places = rows.labels
    if own.min() < 2 * first - second or own.max() > 2 * places[-1] - places[-2]:
        raise ValueError(
            f"covers {rows.name} from {own.min():.6g} to {own.max():.6g}, and its limits only from {first:.6g} to "
            f"{places[-1]:.6g}. Give them more rows, with an infinity where there is no limit"
        )
    if len(own) > _FINER * len(places):
        raise ValueError(f"has {len(own)} rows, and its limits only {len(places)}. Give them at least half as many")


def labelled_in(returned: Any) -> dict[str, Labelled]:
    items = returned.items() if isinstance(returned, Mapping) else ()
    return {name: value for name, value in items if isinstance(value, Labelled)}


def _stands_for_none(parts: Any) -> bool:
    """One NaN or infinity may stand for all the outputs, or for a whole array."""
    parts = parts if isinstance(parts, list | tuple) else [parts]
    return any(np.ndim(part) == 0 and np.asarray(part).dtype.kind == "f" and not np.isfinite(part) for part in parts)


def _why_not(returned: Any, values: np.ndarray, arrays: dict[int, np.ndarray], limits: Limits) -> str:
    for k, array in arrays.items():
        if not np.isfinite(values[k]):
            kind, count = ("inf", np.isinf(array).sum()) if np.isinf(values[k]) else ("nan", np.isnan(array).sum())
            return f"the output was {kind} at {count} of the {array.size} entries of {limits.labels(len(values))[k]}"
    return f"the output was {values if arrays else returned}"


def _is_number(value: Any) -> bool:
    is_scalar = isinstance(value, int | float) or (getattr(value, "shape", None) == () and value.dtype.kind in "biuf")
    return is_scalar and abs(value) < 1e308
