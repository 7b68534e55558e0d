"""The columns of a table as solvers write it: with titles, units, repeated headers, totals and other tables."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..._problem import checks as check
from ..cells import bare, decimal_mark_of, places_of, with_point
from ..text import is_name, parse_output, why_not_a_number
from .blocks import LISTED, MISSING, Block, TextRow, blocks_of, delimiter_of, lines_of, namings

Column = str | int

_DECIMAL = re.compile(r"(?<![\w.])\d*[.,]\d|\d[eEdD][+-]\d")
# Text between the rows of one table. A header's own digits, as in u1, do not make it so.
_REMARK = re.compile(
    r"(?<!\w)\d|[:=!]|\b(warning|note|page|restart\w*|continued|load case|converg\w+|writ(ing|ten))\b", re.IGNORECASE
)
# As Nastran names a table: D I S P L A C E M E N T
_SPACED = re.compile(r"([A-Z] ){6}")
_TOTALS = r"(grand |sub-?)?total[es]?|sum(me|a)?|somme|gesamt|max(imum)?|min(imum)?|mean|average|avg|rms"
_CAPTIONS = rf"{_TOTALS}|peak|value|warning|version|step|time|frequency|load|inc(rement)?|iter(ation)?|residual"
# A line that has numbers and is plainly no row.
_CAPTION = re.compile(rf"[:=!]|\b({_CAPTIONS})\b", re.IGNORECASE)
_CAPTION_LABEL = re.compile(rf"\W*((?P<total>{_TOTALS})\b\D*|({_CAPTIONS})\W*)", re.IGNORECASE)
_REMEDY = "A pattern can pick out the rows"


class TextTable:
    """Every method raises ValueError with a cause that can follow the file's name."""

    def __init__(self, text: str, mark: str | None = None, num_old_lines: int = 0) -> None:
        lines, self._mark, self._num_old_lines = lines_of(text), mark, num_old_lines
        self._delimiter = delimiter_of(lines, mark)
        self._blocks = blocks_of(lines, self._delimiter)
        self._doubtful = self._take_header_of_numbers(lines) if self._blocks else None

    def each(self, columns: Sequence[Column] | None, *along: Column) -> list[np.ndarray]:
        """A number counts from 1, or from the end if it is negative. None takes them all, as one array.

        The labels in the column ``along`` come last, and may be text.
        """
        if not self._blocks:
            raise ValueError("has no rows of numbers")
        names = [column for column in (*(columns or ()), *along) if isinstance(column, str)]
        if self._doubtful and not names:
            raise ValueError(
                f"may have a header of numbers in line {self._doubtful.number}. If so, give the column's name, as "
                f'column = "{self._doubtful.cells[-1]}". If that is a row, write a line of names above it'
            )
        rows, header = self._under(names[0]) if names else (self._only_table(), [])
        if not (rows := [row for row in rows if row.number > self._num_old_lines]):
            raise ValueError("has no new rows")
        width = len(rows[0].cells)
        indices = [_index(column, header, width) for column in columns or range(1, width + 1)]
        if self._delimiter == "," and self._mark is None and not names and width > 1:
            cells = (cell for row in rows for cell in row.cells)
            if not any("." in cell for cell in cells) and not self._headers(self._blocks[0], width):
                raise ValueError('has commas that could lie in one number or two; set decimal_mark to "," or "."')
        found = [self._numbers(rows, index) for index in indices]
        found += [self._labels(rows, _index(column, header, width)) for column in along]
        return found if columns or width == 1 else [np.squeeze(np.transpose(found))]

    def _take_header_of_numbers(self, lines: list[str]) -> TextRow | None:
        """Such as time,101,102, or pandas' 0,1,2 and ,0,1. It is returned if it could as well be a row."""
        block = self._blocks[0]
        first, *others = block.rows
        width, corner = len(first.cells), first.cells[0]
        if not others or self._headers(block, width):
            return None
        is_counting = first.cells == list(map(str, range(width))) and width > 1 + (self._delimiter is None)
        is_doubtful = is_counting or (not corner and bool(others[0].cells[0]))
        is_named = first.form != others[0].form and others[0].form[0] and not re.search(r"\d", corner)
        is_named = is_named and not _DECIMAL.search(" ".join(first.cells))
        if len(others[0].cells) != width or not (is_doubtful or is_named):
            return None
        block.heading.append(lines[first.number - 1])
        block.rows = [row for row in others if row.cells != first.cells] or others
        return first if is_doubtful and first.form == others[0].form else None

    def _under(self, name: str) -> tuple[list[TextRow], list[str]]:
        """The rows under each header that has this name, and the first such header."""
        blocks, header, is_ours = list[Block](), list[str](), False
        for block in self._blocks:
            headers = self._headers(block)
            if own := next((one for one in headers if places_of(name, one)), None):
                if header and (own != header or len({_subject(blocks[0]), _subject(block)} - {""}) > 1):
                    raise ValueError(f"has {name} in two different tables, the second at line {block.rows[0].number}")
                header, is_ours = own, True
            elif is_ours:
                is_as_wide = len(_usual_form(block.rows)) == len(header)
                is_remark = not (is_as_wide or _titles(block) or any(row.form[0] for row in block.rows))
                if is_remark or (blocks[0].rows[-1].form[0] and all(map(_is_summary, block.rows))):
                    continue
                is_other = not is_as_wide or any(map(LISTED.search, block.heading))
                is_ours = not is_other and not any(set(one) & set(header) for one in headers)
                if is_ours and not _titles(block) <= set().union(*map(_titles, blocks)):
                    line = block.rows[0].number
                    raise ValueError(f"may start another table at line {line}, or go on with {name}. {_REMEDY}")
            blocks += [block] * is_ours
        if not header:
            known = [cell for block in self._blocks for one in self._headers(block) for cell in one if cell]
            hint = check.suggestion(name, dict.fromkeys(known)).rstrip(".") if known else ""
            raise ValueError(f"has no column {name!r}. {hint or 'No header fits its rows, so give a number'}")
        return _of_one_form(blocks), header

    def _only_table(self) -> list[TextRow]:
        form = _usual_form([row for block in self._blocks for row in block.rows])
        first, *others = (k for k, block in enumerate(self._blocks) if any(row.form == form for row in block.rows))
        known = set().union(*map(_titles, self._blocks[: first + 1]))
        for block in (self._blocks[k] for k in others):
            if not _titles(block) <= known:
                raise ValueError(f"starts another table at line {block.rows[0].number}, so give the column's name")
        return _of_one_form(self._blocks)

    def _headers(self, block: Block, width: int | None = None) -> list[list[str]]:
        """Each way in which a line of its heading names as many columns as its rows have."""
        width = width or len(_usual_form(block.rows))
        return [names for line in block.heading for names in namings(line, self._delimiter, width)]

    def _labels(self, rows: list[TextRow], index: int) -> np.ndarray:
        cells = [row.cells[index] for row in rows]
        if any(map(is_name, cells)):
            return np.array([cell.strip('"') for cell in cells])
        return self._numbers(rows, index)

    def _numbers(self, rows: list[TextRow], index: int) -> np.ndarray:
        cells = [row.cells[index] for row in rows]
        joined, has_commas = "".join(cells), any("," in "".join(row.cells) for row in rows)
        if self._mark != "," and not has_commas and "_" not in joined and joined.isascii():
            try:
                return np.array(cells, float)
            except ValueError:
                pass
        cells = list(map(bare, cells))
        mark = self._mark or decimal_mark_of([bare(c) for row in rows for c in row.cells], self._delimiter or " ")
        values = []
        for row, cell in zip(rows, cells, strict=True):
            plain = with_point(cell, mark)
            value = math.nan if MISSING.fullmatch(cell) else parse_output(plain or "")
            if value is None:
                why = "its decimal mark is not clear; set decimal_mark" if plain is None else why_not_a_number(cell)
                raise ValueError(f"has {cell[:50]!r} in line {row.number}, which is no number{f': {why}' * bool(why)}")
            values.append(value)
        return np.array(values)


def _titles(block: Block) -> set[str]:
    """The lines of its heading that say what its rows are, and so would be the same above more of them."""
    lines = (listed[1] if (listed := LISTED.search(line)) else line for line in block.heading)
    return {" ".join(line.split()) for line in lines if not _REMARK.search(line)}


def _subject(block: Block) -> str:
    return max(filter(_SPACED.search, _titles(block)), default="")


def _is_summary(row: TextRow) -> bool:
    """As ANSYS ends a table: a line of the nodes with the largest values, and one of those values."""
    return row.cells[0].isalpha() and bool(_CAPTION.search(row.cells[0]) or not _DECIMAL.search(" ".join(row.cells)))


def _without_totals(rows: list[TextRow]) -> list[TextRow]:
    """Of rows with text for labels. Among B1 and B2 a Total is no member, but among words it may be what is wanted."""
    labels = [next(filter(None, row.cells), "") for row in rows]
    captions = list(map(_CAPTION_LABEL.fullmatch, labels))
    if all(captions):
        return rows
    are_members = all(caption or re.search(r"\d", label) for label, caption in zip(labels, captions, strict=True))
    for row, caption in zip(rows, captions, strict=True):
        if caption and not (caption["total"] and are_members):
            raise ValueError(f"has {caption[0]!r} in line {row.number}, which may be a row or not. {_REMEDY}")
    return [row for row, caption in zip(rows, captions, strict=True) if not caption]


def _usual_form(rows: list[TextRow]) -> tuple[bool, ...]:
    """The commonest, where a title such as "Step 1" counts for less than a row that is all numbers."""
    counts = Counter(row.form for row in rows)
    return max(counts, key=lambda form: (counts[form] * (sum(form) / len(form)) ** 2, len(form)))


def _of_one_form(blocks: list[Block]) -> list[TextRow]:
    """Titles and totals are left out. A row that is broken is not, since it might have been the worst."""
    lines = [row for block in blocks for row in block.rows]
    form = _usual_form(lines)
    first, last = (next(row.number for row in order if row.form == form) for order in (lines, lines[::-1]))
    start = next(block.rows[0].number for block in blocks if block.rows[-1].number >= first)
    rows = []
    for row in lines:
        if row.form == form:
            rows.append(row)
            continue
        text, is_as_wide = " ".join(row.cells), len(row.form) == len(form)
        # A first cell with a digit in it is a label or a spoilt number, where "Total" is a word.
        is_numbered = bool(re.search(r"\d", row.cells[0]))
        has_data = row.number >= start and _DECIMAL.search(text) and not _CAPTION.search(text)
        is_alike = row.form[0] == form[0] or (is_as_wide and is_numbered and (len(form) > 2 or has_data or row.form[0]))
        holds_a_row = is_as_wide or (len(row.form) > len(form) and (is_numbered or sum(row.form) >= sum(form)))
        if is_alike and is_as_wide and (row.number > first or len(form) > 2 or has_data):
            rows.append(row)
        elif is_alike and row.number > first and 2 * sum(row.form) > len(row.form):
            raise ValueError(f"has {len(row.form)} cells in line {row.number}, after {len(form)} before")
        elif has_data and holds_a_row and row.number < last + 2 * (is_numbered or is_as_wide):
            cause = f"has {text[:80]!r} in line {row.number}, which is like neither its rows nor a title"
            raise ValueError(f"{cause}. {_REMEDY}")
    return rows if form[0] else _without_totals(rows)


def _index(column: Column, header: list[str], width: int) -> int:
    if isinstance(column, int):
        if abs(column) > width:
            raise ValueError(f"has {width} columns, so no column {column}")
        return column - 1 if column > 0 else column
    places = places_of(column, header)
    if len(places) != 1:
        hint = "" if places else f". {check.suggestion(column, filter(None, header))}".rstrip(".")
        raise ValueError(f"has {len(places) or 'no'} column{'s' * bool(places)} {column!r}{hint}")
    return places[0]
