"""``{name}`` and ``{name:format}`` in commands and input decks. Other braces stay as they are."""

import difflib
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from .._problem import checks as check

_SHELL_WORDS = re.compile(r"\|\|?|&&?|;|\d?>>?.*|<")
_LOOKS_LIKE_ONE = re.compile(r"(?<![$\w{])\{\s*([^\W\d]\w*)\s*(?::[^{}\s]*)?\}")


class Placeholders:
    def __init__(self, names: Sequence[str]) -> None:
        self._examples: dict[str, Any] = dict.fromkeys(names, 1.0) | {"study_dir": "", "id": 1}
        choices = "|".join(map(re.escape, sorted(self._examples, key=len, reverse=True)))
        self._pattern = re.compile(rf"\{{({choices})(?::([^{{}}\n]*))?\}}")

    def fill(self, text: str, values: Mapping[str, Any]) -> str:
        """With no format a number has every digit."""
        return self._pattern.sub(lambda match: format(values[match[1]], match[2] or ""), text)

    def used_in(self, text: str, where: str, *, strict: bool) -> set[str]:
        """Check the text. Unless ``strict``, an unknown name passes if it is like no known one."""
        for match in self._pattern.finditer(text):
            try:
                format(self._examples[match[1]], match[2] or "")
            except ValueError:
                raise ValueError(
                    f"{match[0]} in {where} has no valid format; one such is {{{match[1]}:.6e}}."
                ) from None
        lowered = [name.lower() for name in self._examples]
        for match in _LOOKS_LIKE_ONE.finditer(self._pattern.sub("", text)):
            if strict or difflib.get_close_matches(match[1].lower(), lowered, cutoff=0.8):
                raise ValueError(f"{match[0]} in {where} names no input. {check.suggestion(match[1], self._examples)}")
        return {match[1] for match in self._pattern.finditer(text)}

    def split(self, command: str) -> list[str]:
        """Words as a shell would find them, but a placeholder is never split, nor a backslash eaten."""
        hidden = self._pattern.sub(lambda match: match[0].encode().hex().join("\0\0"), command)
        lexer = shlex.shlex(hidden, posix=True)
        lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
        try:
            words = list(lexer)
        except ValueError:
            raise ValueError("command has a quote that is never closed.") from None
        for word in filter(_SHELL_WORDS.fullmatch, words):
            raise ValueError(f"command has {word!r}, but no shell runs it. Put those steps in a script, and call that.")
        return [re.sub("\0([0-9a-f]+)\0", lambda match: bytes.fromhex(match[1]).decode(), word) for word in words]
