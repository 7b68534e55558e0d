"""[outputs.NAME]: where an output is read, and its limits."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal

import pydantic
from pydantic import StrictInt

from ..._problem import checks as check
from .section import Finite, Section, require_pattern

Column = StrictInt | str
TAKES = ("all", "last", "first", "max", "min", "peak")


class LimitTable(Section):
    """A limit for each entry: in a file beside the study, or in another column of the output's own file.

    Or one that is an input, which a study file gives by its name alone.
    """

    input: str | None = None
    file: str | None = None
    column: Column | list[Column] | None = None
    decimal_mark: Literal[".", ","] | None = None
    # What `Study.load` finds in the file, so that a study's folder needs none of the user's.
    values: list[Any] | None = None
    labels: list[float] | list[str] | None = None
    digest: str | None = None

    @pydantic.model_validator(mode="after")
    def _names_a_place(self) -> "LimitTable":
        if (self.file is None and self.column is None and self.values is None) == (self.input is None):
            raise ValueError('needs a file, a column or both, as { file = "limits.csv", column = "allowed" }')
        _require_columns(self.column)
        return self

    @property
    def is_own_column(self) -> bool:
        return self.file is None and self.values is None and self.input is None


class OutputSection(Section):
    heading = "outputs.NAME"

    pattern: str | None = None
    file: str | None = None
    column: Column | list[Column] | None = None
    take: str | None = None
    along: Column | None = None
    equivalent: Literal["mises"] | None = None
    unit: str | None = None
    below: Finite | str | LimitTable | None = None  # Text names a parameter or an input.
    above: Finite | str | LimitTable | None = None

    @pydantic.field_validator("take")
    @classmethod
    def _known_take(cls, take: str | None) -> str | None:
        return take and check.one_of("is wrong: it", take.strip().lower(), TAKES)

    @pydantic.field_validator("below", "above", mode="before")
    @classmethod
    def _as_table(cls, given: Any) -> Any:
        given = {"values": given} if isinstance(given, list) else given
        if not isinstance(given, dict):
            return given
        try:
            return LimitTable.model_validate(given)
        except pydantic.ValidationError as invalid:
            raise ValueError(invalid.errors()[0]["msg"].removeprefix("Value error, ")) from None

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> "OutputSection":
        require_pattern("a pattern", self.pattern)
        _require_columns(self.column)
        _require_columns(self.along)
        if self.pattern is not None and self.column is not None:
            raise ValueError("has both a pattern and a column. Keep one")
        if self.pattern and self.along is not None:
            found = re.compile(self.pattern)
            if self.along not in [*found.groupindex, *range(1, found.groups + 1)] or found.groups < 2:
                raise ValueError("has along, which must be the name or number of one of its pattern's several groups")
        if self.own_limits and self.pattern:
            raise ValueError("has a limit in a column, but a pattern has none. Give the limit a file")
        if self.own_limits and any(limit and not isinstance(limit, float) for limit in self._other_limits):
            raise ValueError("has one limit in a column of its own file, so the other must be one too, or a number")
        if self.own_limits and self.take in ("min", "peak"):
            raise ValueError('has a limit in a column, so it is its excess over that. Take "max" or "all"')
        if self.equivalent and self.pattern is None and self.column is None:
            raise ValueError("has equivalent, so it needs a column or a pattern that gives the six components")
        if self.input_limits and any(isinstance(limit, LimitTable | str) for limit in self._other_limits):
            raise ValueError("has one limit that is an input, so the other must be one too, or a number")
        return self

    @property
    def columns(self) -> list[Column] | None:
        return listed(self.column)

    @property
    def own_limits(self) -> dict[str, list[Column] | float]:
        """Those of which one is a column of the output's own file."""
        return self._varying(lambda table: listed(table.column) if table.is_own_column else None)

    @property
    def input_limits(self) -> dict[str, str | float]:
        """Those of which one is an input."""
        return self._varying(lambda table: table.input)

    def _varying(self, source: Callable[[LimitTable], Any]) -> dict[str, Any]:
        """By side, if one has such a ``source``. It differs between evaluations, so each gives its excess over them."""
        sides = {"below": self.below, "above": self.above}
        found = {
            side: source(limit) for side, limit in sides.items() if isinstance(limit, LimitTable) and source(limit)
        }
        return {side: limit for side, limit in sides.items() if isinstance(limit, float) and found} | found

    @property
    def _other_limits(self) -> list[Any]:
        return [
            getattr(self, side) for side in ("below", "above") if side not in (self.own_limits or self.input_limits)
        ]

    @property
    def has_limit(self) -> bool:
        return self.below is not None or self.above is not None


def listed(column: Column | list[Column] | None) -> list[Column] | None:
    return column if column is None or isinstance(column, list) else [column]


def _require_columns(column: Column | list[Column] | None) -> None:
    if column == [] or 0 in (listed(column) or ()):
        raise ValueError("needs a column's name or its number, which counts from 1, or from -1 for the last")


def limiting(outputs: Mapping[str, OutputSection] | None) -> set[str]:
    """The inputs that are limits."""
    limits = (limit for output in (outputs or {}).values() for limit in output.input_limits.values())
    return {limit for limit in limits if isinstance(limit, str)}
