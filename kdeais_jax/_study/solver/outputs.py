"""A solver's outputs, read from the files that it left: where each one is, and which of its numbers to take."""

import contextlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._drivers.labelled import Labelled, Rows, lacks_a_label
from ..._problem import checks as check
from ..file.outputs import Column, OutputSection
from ..file.simulator import Simulator
from ..text import is_name
from . import printed
from .arrays import Arrays, arrays_in, holds_only_arrays, is_mesh, is_table, meshio
from .columns import TextTable
from .files import require_inside
from .supervisor import STDOUT
from .written import Written, title

FUNCTION_OUTPUT = "output.txt"
_TAIL_BYTES = 2**16
# Lines of numbers at a file's end are a history if there are this many.
_HISTORY = 3
# The range of the numbers that are not taken is of no more than this many, evenly spread.
_MAX_RANGED = 100_000
_CHOICES = {"column", "take", "along", "equivalent"}

Value = float | np.ndarray | Labelled


@dataclass(frozen=True)
class Reading:
    """One output, and what `kdeais check` says of it."""

    value: Value
    file: str
    text: str  # that it was read from, or where in the file it stands
    count: int = 1  # of the numbers that it was taken from
    range: tuple[float, float] | None = None  # of those, if there are several
    is_last_by_default: bool = False
    unit: str = ""  # the short word that follows the number


@dataclass(frozen=True)
class _Source:
    """A place that holds numbers: those of the outputs ``names``, in order, or all if none is named."""

    file: str
    pattern: str | None
    names: tuple[str, ...]
    is_whole: bool = field(default=False, compare=False)  # a table or a file of arrays, and not printed text


class Reader:
    def __init__(
        self, settings: Simulator, outputs: Mapping[str, OutputSection] | None, is_single: bool = False
    ) -> None:
        self._mark, self._is_returned = settings.decimal_mark, settings.kind != "command"
        self._outputs, self._is_single = dict(outputs or {}), is_single
        file = FUNCTION_OUTPUT if self._is_returned else settings.output_file or STDOUT
        self._default = (file, settings.output_pattern)
        self._sources = [] if outputs else [_Source(*self._default, (), self._is_of_arrays(file))]
        shared: dict[str, tuple[str, ...]] = {}
        for name, output in self._outputs.items():
            file = output.file or self._default[0]
            if output.pattern is not None:
                self._sources.append(_Source(file, output.pattern, (name,)))
            elif (output.columns or self._is_of_arrays(file)) and not self._is_returned:
                self._sources.append(_Source(file, None, (name,), is_whole=True))
            else:
                shared[file] = (*shared.get(file, ()), name)
        self._sources += [_Source(file, self._default[1], names) for file, names in shared.items()]
        for file in self.files:
            require_inside("the output file", file, ", or it could hold another evaluation's result")
            if re.search(r"\{(?!id(:0?\d*d?)?\})[^{}]*\}", file):
                raise ValueError(f"the output file {file} may have {{id}} and * in its name, but no other placeholder.")
            if is_mesh(file) and any(source.is_whole for source in self._sources if source.file == file):
                meshio()

    def _is_of_arrays(self, file: str) -> bool:
        """A pattern reads even a mesh's file as text."""
        return holds_only_arrays(file) and self._default[1] is None

    @property
    def files(self) -> set[str]:
        return {source.file for source in self._sources}

    @property
    def description(self) -> str:
        """All that decides which numbers are read. An option that is not set adds nothing."""
        places = [[s.names, s.file, s.pattern] for s in sorted(self._sources, key=lambda s: s.names) if s.names]
        choices = {
            name: chosen
            for name, output in sorted(self._outputs.items())
            if (
                chosen := output.model_dump(include=_CHOICES, exclude_none=True)
                | output.own_limits
                | output.input_limits
            )
            and chosen != ({"take": "last"} if output.pattern or self._default[1] else {})
        }
        return json.dumps([*self._default, *places, *filter(None, [self._mark, choices])])

    def read(self, folder: Path) -> list[Value]:
        return [reading.value for reading in self.readings(Written(folder))]

    def readings(self, written: Written) -> list[Reading]:
        """In the study's order. Raises ValueError, with the cause, if one is missing."""
        found: dict[str, Reading] = {}
        for source in self._sources:
            subject = f" for {', '.join(source.names)}" if source.names else ""
            try:
                readings = self._readings(source, written, written.find(source.file))
            except ValueError as fault:
                raise ValueError(f"no output{subject}: {fault}") from None
            for reading in readings:
                values = reading.value.values if isinstance(reading.value, Labelled) else reading.value
                if not np.isfinite(values).any():
                    raise ValueError(f"the output{subject} was {_not_finite(reading)}")
            if not source.names:
                return readings
            found |= zip(source.names, readings, strict=True)
        return [found[name] for name in self._outputs]

    def against(self, point: Mapping[str, Any], readings: list[Reading]) -> list[Reading]:
        """With each input that is a limit taken off."""

        def shifted(reading: Reading, output: OutputSection) -> Reading:
            ends = reading.range and tuple(sorted(excess(end, output, point) for end in reading.range))
            text = reading.text + ", as von Mises's stress" * bool(output.equivalent)
            text += ", as its excess over its limit" * bool(output.input_limits)
            return replace(reading, value=excess(reading.value, output, point), range=ends, text=text)

        return list(map(shifted, readings, self._outputs.values())) if self._outputs else readings

    def _readings(self, source: _Source, written: Written, file: str) -> list[Reading]:
        outputs = [self._outputs[name] for name in source.names] or [OutputSection()]
        if self._is_returned:
            return self._returned(written.text(file), source.names, file)
        if source.is_whole or (source.pattern is None and any(o.take or o.along for o in outputs)):
            with _in_file(title(file)):
                if is_table(file):
                    whole: TextTable | Arrays = TextTable(written.text(file), self._mark, written.num_old_lines(file))
                else:
                    whole = arrays_in(written.folder / file)
                if len(outputs) > 1:  # They take its columns in order.
                    outputs = [output.model_copy(update={"column": k}) for k, output in enumerate(outputs, 1)]
                return [_from_columns(whole, output, file) for output in outputs]
        if source.pattern is None:
            return self._last_line(source, written, file)
        return self._matched(source, written, file, outputs)

    def _last_line(self, source: _Source, written: Written, file: str) -> list[Reading]:
        old = written.num_old_lines(file)
        text = written.text(file) if old else written.end_of(file, _TAIL_BYTES) or written.text(file)
        if not (lines := [line for line in text.split("\n")[old:] if line.strip()]):
            raise ValueError(f"{title(file)} is empty")
        hint = f"{'a pattern' if source.names else 'output_pattern'} can pick one out"
        rows = [self._counted(lines[-1], source, file, hint)]
        with contextlib.suppress(ValueError):
            for line in lines[-2::-1]:
                if len(row := printed.numbers_in(line, self._mark, "", "")) != len(rows[0]):
                    break
                rows.append(row)
        history = np.array(rows[::-1] if len(rows) >= _HISTORY else rows[:1])
        return [_taken(column, None, OutputSection(), file, lines[-1].strip()) for column in history.T]

    def _matched(self, source: _Source, written: Written, file: str, outputs: list[OutputSection]) -> list[Reading]:
        where, text = title(file), written.text(file).split("\n", written.num_old_lines(file))[-1]
        option = "its pattern" if source.names and source.pattern != self._default[1] else "output_pattern"
        needs_all = any(_take(output, "last") != "last" or output.along for output in outputs)
        matches = printed.matches_in(text, source.pattern or "", where, option, needs_all=needs_all)
        along, is_array = outputs[0].along, len(outputs) == 1 and _take(outputs[0], "last") == "all"
        is_array |= len(outputs) == 1 and bool(outputs[0].equivalent)
        axis = None if along is None else matches[0].re.groupindex.get(str(along), along)
        hint = f"{'a pattern' if source.names else option} can pick one out"

        names = [] if axis is None else [(match[int(axis)] or "").strip() for match in matches]
        is_named = any(map(is_name, names))

        def row_of(match: re.Match[str]) -> list[float]:
            groups = printed.groups_of(match, self._mark, where, option)
            text = "" if axis is None else groups.pop(int(axis), "")
            label = [] if axis is None or is_named else printed.numbers_in(text, self._mark, where, hint)
            return label + self._counted(" ".join(groups.values()), source, file, hint, any_count=is_array)

        rows = [row_of(matches[-1])]
        for match in matches[-2::-1] if needs_all else matches[-2 :: -1 - len(matches) // _MAX_RANGED]:
            try:
                if len(row := row_of(match)) != len(rows[0]):
                    raise ValueError(f"the matches of {option} in {where} have {len(row)} numbers and {len(rows[0])}")
                rows.append(row)
            except ValueError:
                if needs_all:
                    raise
        table = np.array(rows[::-1])
        labels = None if axis is None else Rows(str(along), np.array(names) if is_named else table[:, 0])
        table = table[:, axis is not None and not is_named :]
        if is_array:
            with _in_file(where):
                values = _equivalent(table[:, 0] if table.shape[1] == 1 else table, outputs[0])
            return [
                _taken(
                    values,
                    labels,
                    outputs[0],
                    file,
                    f"{len(table)} matches, the last in {printed.line_of(matches[-1])!r}",
                )
            ]
        readings = []
        for column, output in zip(table.T, outputs if source.names else outputs * table.shape[1], strict=True):
            match = matches[_chosen(column, _take(output, "last"))] if needs_all else matches[-1]
            reading = _taken(column, labels, output, file, printed.line_of(match))
            readings.append(replace(reading, unit=printed.unit_after(match) * (table.shape[1] == 1)))
        return readings

    def _counted(self, text: str, source: _Source, file: str, hint: str, any_count: bool = False) -> list[float]:
        numbers = printed.numbers_in(text, self._mark, title(file), hint)
        if source.names and not any_count and len(numbers) != len(source.names):
            raise ValueError(
                f"{text.strip()[:200]!r} in {title(file)} has {len(numbers)} numbers, not {len(source.names)}"
            )
        if self._is_single and len(numbers) > 1:
            raise ValueError(
                f"{text.strip()[:200]!r} in {title(file)} has {len(numbers)} numbers, not one. If it is a row of a "
                "history, give an [outputs.NAME] table a column or a pattern with one group, and take. If they are "
                'components, say how they combine under [failure]: system = "series" or "parallel"'
            )
        return numbers

    def _returned(self, text: str, names: tuple[str, ...], file: str) -> list[Reading]:
        """A line of numbers, or JSON: outputs by name or in a list, each a number, a line of them, or a list."""
        where = "what the function returned"

        def parsed(value: Any) -> Any:
            if not isinstance(value, str):
                return list(map(parsed, value)) if isinstance(value, list) else math.nan if value is None else value
            numbers = printed.numbers_in(value, ".", where, "return numbers")
            return numbers[0] if len(numbers) == 1 else numbers

        returned = json.loads(text) if text.startswith(("{", "[")) else text
        if isinstance(returned, dict) and not names:
            raise ValueError(f"the function returned {', '.join(returned)} by name; give each an [outputs.NAME] table")
        if not isinstance(returned, dict):
            values = parsed(returned)
            items = values if isinstance(values, list) and len(names) != 1 else [values]
            if names and len(items) != len(names):
                raise ValueError(f"{text.strip()[:200]!r} in {where} has {len(items)} numbers, not {len(names)}")
            if not names:
                items = [values] if any(isinstance(item, list) for item in items) else items
                return [
                    _taken(Arrays({"": item}).each(None)[0], None, OutputSection(), file, where, "all")
                    for item in items
                ]
            returned = dict(zip(names, items, strict=True))
        readings = []
        for name in names:
            output = self._outputs[name]
            if output.columns is None and name not in returned:
                raise ValueError(f"the function returned no {name!r}. {check.suggestion(name, returned)}")
            output = output.model_copy(update={"column": output.column or name})
            own = [c for limit in output.own_limits.values() if isinstance(limit, list) for c in limit]
            wanted = [*(output.columns or ()), output.along, *own]
            labels = str(returned.get(output.along, "")).split()
            texts = {str(output.along): labels} if any(map(is_name, labels)) else {}
            with _in_file(where):
                numbers = {key: parsed(value) for key, value in returned.items() if key in wanted and key not in texts}
                arrays = Arrays(returned | numbers | texts)
                readings.append(_from_columns(arrays, output, file))
        return readings


def named(names: Sequence[str], values: list[Value]) -> Any:
    """By name if there are names, since a design's cost may be among them. One NaN may stand for all."""
    if len(names) == len(values):
        return dict(zip(names, values, strict=True))
    return values[0] if len(values) == 1 and isinstance(values[0], np.ndarray) else values


def from_file(path: Path, name: str, output: OutputSection, settings: Simulator | None) -> Value:
    """An output in a file that the user names, whole unless the study takes a part."""
    take = output.take or (None if output.pattern else "all")
    plain = Simulator(command="", decimal_mark=settings.decimal_mark if settings else None)
    return Reader(plain, {name: output.model_copy(update={"file": path.name, "take": take})}).read(path.parent)[0]


def joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Several columns as one array."""
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"has columns of shapes {', '.join(str(array.shape) for array in arrays)}")
    return arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=-1)


@contextlib.contextmanager
def _in_file(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as fault:
        raise ValueError(f"{name} {fault}") from None


def _from_columns(whole: TextTable | Arrays, output: OutputSection, file: str) -> Reading:
    columns: list[Column] | None = output.columns
    labels = None
    if output.along is not None:
        if columns is None:
            raise ValueError(f"has rows along {output.along}, so column must say which holds the output")
        *arrays, along = whole.each(columns, output.along)
        if along.ndim != 1 or along.shape != arrays[0].shape[:1] or lacks_a_label(along):
            raise ValueError(f"needs one label in {output.along} for each row of {columns[0]}")
        labels = Rows(str(output.along), along)
    else:
        arrays = whole.each(columns)
    values = _equivalent(joined(arrays), output)
    if columns is None and isinstance(whole, TextTable) and values.ndim > 1 and output.take != "all":
        raise ValueError(f"has {values.shape[1]} columns, so column must say which holds the output")
    bounds = {}
    for side, limit in output.own_limits.items():
        bound = joined(whole.each([*(columns or ()), *limit])[-len(limit) :]) if isinstance(limit, list) else limit
        bounds[side] = np.reshape(bound, np.shape(bound) + (1,) * (values.ndim - np.ndim(bound)))
    text = f"column {', '.join(map(str, columns))}" if columns else "all of it"
    return _taken(_past(values, bounds) if bounds else values, labels, output, file, text, "all")


def _equivalent(values: np.ndarray, output: OutputSection) -> np.ndarray:
    """Von Mises's stress, if it is asked for. The order of the three shears does not matter."""
    if output.equivalent is None:
        return values
    if values.shape[-1:] != (6,):
        raise ValueError(
            f"gives an array of shape {values.shape}, but mises needs six components: xx, yy, zz, then shears"
        )
    normal, shear = values[..., :3], values[..., 3:]
    return np.sqrt(np.sum((normal - np.roll(normal, 1, axis=-1)) ** 2 / 2 + 3 * shear**2, axis=-1))


def excess(value: Any, output: OutputSection, point: Mapping[str, Any]) -> Any:
    """If an input is its limit, by how much an output is past its limits at this point. Else the output itself."""
    if not output.input_limits:
        return value
    if isinstance(value, Labelled):
        return Labelled(value.rows, excess(value.values, output, point))
    limits = {side: point[limit] if isinstance(limit, str) else limit for side, limit in output.input_limits.items()}
    found = _past(value, limits)
    return found if found.ndim else float(found)


def _past(values: Any, limits: Mapping[str, Any]) -> np.ndarray:
    return np.max([values - limit if side == "above" else limit - values for side, limit in limits.items()], axis=0)


def _take(output: OutputSection, default: str) -> str:
    return output.take or ("all" if output.along is not None or output.equivalent else default)


def _chosen(values: np.ndarray, take: str) -> int:
    """Where in the flattened values the one to take is. NaN wins, since it might have been the worst."""
    if take in ("first", "last", "all"):
        return 0 if take == "first" else -1
    return int(np.argmax({"max": values, "min": -values, "peak": np.abs(values)}[take]))


def _taken(
    values: np.ndarray, labels: Rows | None, output: OutputSection, file: str, text: str, default: str = "last"
) -> Reading:
    take, finite = _take(output, default), values[np.isfinite(values)]
    if not values.size:
        raise ValueError("is empty")
    value: Value
    if take == "all":
        value = Labelled(labels, values) if labels else values.item() if values.size == 1 else values
    elif take in ("first", "last") and values.ndim > 1:
        value = values[_chosen(values, take)]
    else:
        value = float(values.flat[_chosen(values, take)])
        value = abs(value) if take == "peak" else value
    extent = (float(finite.min()), float(finite.max())) if values.size > 1 and finite.size else None
    return Reading(value, file, text, values.size, extent, output.take is None and take == "last")


def _not_finite(reading: Reading) -> str:
    """As the solver spelt it."""
    word = re.search(r"[+-]?(\b(nan|inf(inity)?)\b|1\.#\w+)", reading.text, re.IGNORECASE)
    return word[0] if word else f"{reading.value}" if isinstance(reading.value, float) else "not finite anywhere"
