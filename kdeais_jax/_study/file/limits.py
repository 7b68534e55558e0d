"""The limits under [outputs.NAME] as the problem takes them. Those of an array may come from a file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._drivers.labelled import Rows, lacks_a_label
from ..solver.arrays import arrays_in, is_table
from ..solver.columns import TextTable
from ..solver.files import existing, file_digest
from ..solver.outputs import joined
from ..solver.written import MAX_OUTPUT_BYTES
from ..text import decode, read_bytes
from .outputs import Column, LimitTable, OutputSection, listed
from .parameters import Parameters, resolved
from .schema import StudyFile

SIDES = ("below", "above")


def with_limits_read(file: StudyFile, home: Path) -> StudyFile:
    """The study with the numbers of each file of limits in it."""
    outputs = {}
    for name, output in (file.outputs or {}).items():
        tables = {side: table for side, table in _tables(output).items() if table.file}
        read = {side: _read(f"[outputs.{name}] {side}", table, output, home) for side, table in tables.items()}
        if len({str(table.labels) for table in read.values()}) > 1:
            raise ValueError(f"[outputs.{name}] has limits below and above on different rows.")
        outputs[name] = output.model_copy(update=read)
    return file.model_copy(update={"outputs": outputs}) if outputs else file


def limit_of(name: str, output: OutputSection, side: str, parameters: Parameters) -> Any:
    """An output with a limit in a column of its own, or in an input, is read as its excess over its limits."""
    limit = getattr(output, side)
    if output.own_limits or output.input_limits:
        return 0.0 if side == "above" else None
    if not isinstance(limit, LimitTable):
        return resolved(f"[outputs.{name}] {side}", limit, parameters)
    try:
        values = np.array(limit.values, float)
    except (TypeError, ValueError):
        raise ValueError(f"[outputs.{name}] {side} must be numbers, in lists of one length.") from None
    values = np.where(np.isnan(values), -np.inf if side == "below" else np.inf, values)
    # A file's one column holds for each of the output's columns or groups.
    count = re.compile(output.pattern).groups - (output.along is not None) if output.pattern else 0
    has_several = max(count, len(output.columns or ())) > 1 and not output.equivalent
    is_by_row = values.ndim > 0 and len(values) > 1 and (values.ndim > 1 or not has_several)
    if is_by_row and _along(output) and not limit.labels:
        raise ValueError(
            f"[outputs.{name}] {side} is a list, which does not say which {output.along} each limit is for, and along "
            'lets the rows come in any order. Put the limits and their labels in a file, as { file = "limits.csv", '
            'column = "allowed" }. For a limit on each component, the same in every row, write [[1, 2, 3]].'
        )
    return values[:, None] if limit.file and values.ndim == 1 and has_several else values


def limited_rows(file: StudyFile) -> dict[str, Rows]:
    """Of the outputs whose limits have labels."""
    return {
        name: Rows(str(output.along), np.array(table.labels))
        for name, output in (file.outputs or {}).items()
        for table in _tables(output).values()
        if table.labels
    }


def limit_digests(file: StudyFile) -> dict[str, str]:
    """Of each file of limits, as it was read."""
    tables = (table for output in (file.outputs or {}).values() for table in _tables(output).values())
    return {table.file: table.digest for table in tables if table.file and table.digest}


def _along(output: OutputSection) -> list[Column]:
    return [] if output.along is None or output.take not in (None, "all") else [output.along]


def _tables(output: OutputSection) -> dict[str, LimitTable]:
    return {side: limit for side in SIDES if isinstance(limit := getattr(output, side), LimitTable)}


def _read(where: str, table: LimitTable, output: OutputSection, home: Path) -> LimitTable:
    path, columns, along = existing(table.file or "", home), listed(table.column), _along(output)
    text = decode(read_bytes(path, MAX_OUTPUT_BYTES)) if is_table(path.name) else None
    try:
        whole = arrays_in(path) if text is None else TextTable(text, table.decimal_mark)
        if along and columns is None:
            raise ValueError(f"must have a column for {output.along}, so the limit needs its column too")
        arrays = whole.each(columns, *along)
        labels = arrays.pop() if along else np.array([])
        values = joined(arrays)
        if columns is None and text is not None and values.ndim > 1 and len(output.columns or ()) == 1:
            raise ValueError(f"has {values.shape[1]} columns, so column must say which holds the limit")
        if np.isnan(values).any() or lacks_a_label(labels):
            raise ValueError("has a cell with no number. Write inf, or -inf, where there is no limit")
        if (values == (np.inf if where.endswith("below") else -np.inf)).any():
            raise ValueError("has an infinity that every value would break")
    except ValueError as fault:
        raise ValueError(f"{where}: {path.name} {fault}.") from None
    finite = np.where(np.isinf(values), None, values)  # type: ignore[call-overload]  # JSON has no infinity.
    found = {"values": finite.tolist(), "labels": labels.tolist() or None, "digest": file_digest(path)}
    return table.model_copy(update=found)
