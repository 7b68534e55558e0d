"""A solver's listing, cut into cells and into blocks of rows under their headings. It may have any separator."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..cells import bare, key_of
from ..text import parse_output

# In the order in which they are preferred. None is blanks.
_DELIMITERS = (";", "|", "\t", ",", None)
_SAMPLED_LINES = 400
_PLAIN = re.compile(r"[-+\d.eE \t]*\d[-+\d.eE \t]*")
_NUMBERLIKE = re.compile(r"[-+\u2212]?[.,]?\d[-+\d.,eEdDqQ]*|\*{3,}|#{3,}|#[A-Z/0]+[!?]")
MISSING = re.compile(r"|-+|#?n/?a|null|none", re.IGNORECASE)
# Fortran leaves no blank before a sign if the number fills its field, nor beside the stars of one that overflows it.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=[+-]\d*\.\d|\*{3})|(?<=\*{3})(?=[-\d])")
_QUOTED = re.compile(r'(?<![^,;\t\n])"[^",;\t\n](?:[^"]|"")*"(?![^,;\t\n])')
# As CalculiX has it: displacements (vx,vy,vz) for set ...
LISTED = re.compile(r"\w \(([^(),]+(?:,[^(),]+)+)\) ?for ")
# Nastran and ANSYS start a page so. The first character of each line is then for the printer.
_NEW_PAGE = re.compile(r"\n1( .*\bPAGE +\d+ *\n|\s+\*{5} ANSYS)")


class TextRow(NamedTuple):
    number: int
    cells: list[str]
    form: tuple[bool, ...]  # which cells are numbers


@dataclass
class Block:
    """Rows of one form, and the lines of text before them."""

    heading: list[str] = field(default_factory=list)
    rows: list[TextRow] = field(default_factory=list)


def blocks_of(lines: list[str], delimiter: str | None) -> list[Block]:
    blocks, width = [Block()], 0
    for number, line in enumerate(lines, 1):
        cells, block = _cells(line, delimiter), blocks[-1]
        form = (True,) * len(cells) if delimiter is None and _PLAIN.fullmatch(line) else _form(cells)
        if form[-2:] == (True, False) and block.heading and LISTED.search(block.heading[-1]) and form[0]:
            cells, form = cells[:-1], form[:-1]  # CalculiX names the local axes, as it does for every shell.
        is_as_wide, width = len(cells) == width, len(cells) if line.strip() else width
        if _is_row(cells, form) or (is_as_wide and _is_spoilt(cells, form, block, delimiter)):
            block.rows.append(TextRow(number, cells, form))
        elif any(re.search(r"[^-=+*_|\s]", cell) for cell in cells):
            blocks += [Block()] * bool(block.rows)
            blocks[-1].heading.append(line)
    return [block for block in blocks if block.rows]


def lines_of(text: str) -> list[str]:
    """A cell in quotes may span several. Blank ones make up for that, so that the rest keep their numbers."""
    if _NEW_PAGE.search("\n" + text):
        text = re.sub(r"(?m)^[01](?=  | ?$)", " ", text)
    lines = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n")
    return [part for line in lines for part in [line.replace("\r", " "), *[""] * line.count("\r")]]


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # OpenFOAM puts a vector in brackets.
        return _RUN_TOGETHER.sub(" ", line).replace("(", " ").replace(")", " ").split()
    line = line.strip().strip("|") if delimiter == "|" else line.replace("\0", "")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    cells = [cell.strip() for cell in cells or line.split(delimiter)]
    # SPICE ends a row with a tab.
    return cells[:-1] if delimiter == "\t" and cells[-1:] == [""] else cells


def _form(cells: list[str]) -> tuple[bool, ...]:
    return tuple(
        bool(_NUMBERLIKE.fullmatch(cell) or MISSING.fullmatch(cell) or _is_number(bare(cell))) for cell in cells
    )


def _is_number(cell: str) -> bool:
    return bool(_NUMBERLIKE.fullmatch(cell)) or parse_output(cell) is not None


def _is_row(cells: list[str], form: tuple[bool, ...]) -> bool:
    """At least half of it is numbers, or it starts with one and has another. It is no comment."""
    count = sum(is_number and any(map(str.isdigit, cell)) for cell, is_number in zip(cells, form, strict=True))
    if not count:
        return all(form[1:]) and any(cell.lower().lstrip("+-") in ("nan", "inf", "infinity") for cell in cells)
    filled = sum(map(bool, cells))
    is_mostly = 2 * (sum(form) - len(cells) + filled) >= filled or (form[0] and count > 1) or (form[-1] and filled < 5)
    return is_mostly and (form[0] or not cells[0].startswith(("#", "%", "!", "//", "**")))


def _is_spoilt(cells: list[str], form: tuple[bool, ...], block: Block, delimiter: str | None) -> bool:
    """Of a line as wide as the last: whether it is a row with words for its numbers, as a table with text may have."""
    above = block.rows[-1].form if block.rows else ()
    if len(cells) < 2:  # Stars that are no wider than a field are no banner.
        return len(above) == 1 and bool(re.fullmatch(r"\*{3,25}", "".join(cells)))
    if form == above and not all(above):
        return True
    if form[0] and re.search(r"\d", cells[0]):
        return delimiter is not None or not all(above)
    numbers = (cell for cell, is_number in zip(cells, above, strict=False) if is_number)
    return delimiter is not None and not all(above) and any(re.search(r"(?<!\w)\d+[.,]\d", cell) for cell in numbers)


def delimiter_of(lines: list[str], mark: str | None) -> str | None:
    """The one under which most lines are rows, and most of their cells numbers."""
    sample = [line for line in lines[:: len(lines) // _SAMPLED_LINES + 1] if line.strip()]

    def score(delimiter: str | None) -> float:
        split = [_cells(line, delimiter) for line in sample if delimiter is None or delimiter in line]
        forms = [(cells, _form(cells)) for cells in split]
        # Cells such as "1.5," or "0,1.5" show that a comma separates.
        wrong = re.compile(r",$|,.*,|\..*,.*\.|^[^.]*,\d*\.(?!\d*$)" if delimiter is None else r"(?!)")
        shares = [sum(form) / len(form) for cells, form in forms if _is_row(cells, form) and not wrong.search(cells[0])]
        return sum(min(share, 0.6) for share in shares)

    return max((one for one in _DELIMITERS if one != "," or mark != ","), key=score)


def namings(line: str, delimiter: str | None, width: int) -> Iterator[list[str]]:
    line = re.sub(r"^\s*(#+|%|!|//|VARIABLES\s*=)", "", line)
    if listed := LISTED.search(line):
        names = list(map(key_of, listed[1].split(",")))
        names = ["node"] * (width > len(names) and not re.search("elem|node", names[0])) + names
        yield from [names] * (len(names) == width)
        return
    words = re.findall(r'"[^"]*"|[^\s"]+(?: +(?:\([^()]*\)|\[[^][]*\]))?', line)
    ways = [_cells(line, delimiter)] if delimiter else []
    for names in [*ways, words, re.split(r"\s{2,}|\t", line.strip()), line.split(",")]:
        if len(names) == width:
            yield [key_of(name.strip().strip('",')) for name in names]
            return
