"""Text and numbers as users' tools really write them."""

import codecs
import math
import re
from pathlib import Path

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "cp936", "cp850", "mac_roman")
# Fortran writes 1.5D+03, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_TRUTHS = {"true": 1.0, ".true.": 1.0, "false": 0.0, ".false.": 0.0}
_VERDICT = re.compile(r"pass(ed)?|fail(ed|s|ure)?|ok|safe|unsafe|yes|no|[tfyn]", re.IGNORECASE)
_TAIL_BYTES = 2**16
_NOT_FINITE = re.compile(r"[+-]?(nan(\(\w*\))?|inf(inity)?|1\.#(inf|ind|qnan)\d*)", re.IGNORECASE)


def read_bytes(path: Path, limit: int) -> bytes:
    """The file, unless it is past ``limit`` bytes. A pipe is read no further than that."""
    try:
        with open(path, "rb") as file:
            data = b"" if path.stat().st_size > limit else file.read(limit + 1)
            too_large = max(path.stat().st_size, len(data)) > limit
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if too_large:
        raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MB.")
    return data


def unicode_encoding(data: bytes) -> str | None:
    """The Unicode encoding of the bytes, or None if they are in some code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(data: bytes, code_page: str = CODE_PAGES[0]) -> str:
    """Text with plain newlines. ``code_page`` applies if the bytes are not Unicode."""
    text = data.decode(unicode_encoding(data) or code_page, errors="replace")
    return re.sub(r"\r*\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def parse_number(text: str) -> float | None:
    """A number with a decimal point; NaN for any spelling of NaN or infinity; else None."""
    text = text.strip().replace("\u2212", "-")
    if (match := _NUMBER.fullmatch(text)) and ("." in text or not match[3]):  # 100-200 is a range.
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return math.nan if _NOT_FINITE.fullmatch(text) else None


def parse_output(text: str) -> float | None:
    """A number, or true as 1 and false as 0."""
    return _TRUTHS.get(text.strip().lower(), parse_number(text))


def why_not_a_number(text: str) -> str | None:
    """The cause, where the text shows it."""
    if re.search(r"\*{2,}|^#{2,}$", text):
        return "it overflowed the field that it was printed in, so widen that"
    if _VERDICT.fullmatch(text):
        return "a verdict must be 1 or 0, or true or false, with a limit such as above = 0.5 to say which one fails"
    return None


def end_of(path: Path, size: int) -> str:
    """The text of the whole lines among its last bytes."""
    with open(path, "rb") as file:
        start = max(path.stat().st_size - size, 0)
        file.seek(start - start % 4)
        text = decode(file.read())
    return text.partition("\n")[2] if start else text


def tail(path: Path) -> list[str]:
    """The last lines that are not blank."""
    return [line for line in end_of(path, _TAIL_BYTES).split("\n") if line.strip()]


def is_name(label: str) -> bool:
    """Such as B1, J-12 or 3-4, and not a number that is missing or spoilt."""
    return bool(re.search(r"^[^#]*[^\W\d_]|\d[-:_/]\d", label)) and parse_output(label.replace(",", ".")) is None
