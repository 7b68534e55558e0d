"""Where and when an output that is an array fails."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import facts
from .run import Analysis

# The response is drawn at the first of so many design points that breaks the array's limits.
_SEARCHED_REGIONS = 8


@dataclass(frozen=True)
class Indexing:
    """What an array's rows and columns are called. Only a study knows more than their indices."""

    name: str = "index"
    labels: np.ndarray | None = None
    is_ordered: bool = True  # as times are, and nodes are not
    columns: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        """The labels, if they are text."""
        return self.labels.tolist() if self.labels is not None and self.labels.dtype.kind == "U" else []

    def rows(self, count: int) -> np.ndarray:
        """Where each is drawn."""
        return np.arange(count) if self.labels is None or self.names else self.labels

    def column(self, index: Sequence[Any]) -> str:
        """Of the axes after the first."""
        if len(index) == 1 and index[0] < len(self.columns) > 1:
            return self.columns[index[0]]
        return f"[:, {', '.join(map(str, index))}]" if index else ""

    def words(self, index: Sequence[int]) -> str:
        if self.labels is None:
            return f"[{', '.join(map(str, index))}]"
        label = self.labels[index[0]]
        row = f"{self.name} {label:{'' if isinstance(label, str) else '.6g' if label % 1 else '.0f'}}"
        return ", ".join(filter(None, [row, self.column(index[1:])]))


@dataclass(frozen=True)
class CriticalEntry:
    index: tuple[int, ...]
    label: str
    probability: float  # of a breach at this entry
    covered: float  # the share of the array's failures in which this entry breaks, or one that is listed before it


def critical_entries(run: Analysis, output: int, indexing: Indexing) -> list[CriticalEntry]:
    """Each adds the most that it can to the failures that those before it cover."""
    maps, found = run.probability_maps(output), []
    for flat, covered in maps.critical:
        index = tuple(map(int, np.unravel_index(flat, maps.own.shape)))
        found.append(CriticalEntry(index, indexing.words(index), float(maps.own[index]), covered))
    return found


def deciding_region(run: Analysis, output: int) -> int | None:
    """The largest failure region in which this output breaks a limit."""
    name = run.labels[output]
    for number, region in enumerate(run.regions[:_SEARCHED_REGIONS] if facts.is_explained(run) else ()):
        if any(breach.output == name for breach in facts.broken_at(run, region)):
            return number
    return None
