"""[parameters], [curve] and [design]."""

from typing import Any

import jax
import pydantic

from .section import Finite, Section


class Range(Section):
    lower: Finite
    upper: Finite


class CurveTable(Section):
    heading = "curve"

    at: list[Finite] = []
    solve: list[Finite] = []

    @pydantic.field_validator("at", "solve", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        return given if isinstance(given, list) else [given]


class DesignTable(Section):
    heading = "design"

    cost: str
    max_probability: Finite | list[Finite] | dict[str, Finite]

    @property
    def targets(self) -> Any:
        """TOML has no None, so 1 leaves an output free."""
        given = self.max_probability
        return given if isinstance(given, float) else jax.tree.map(lambda one: None if one == 1 else one, given)
