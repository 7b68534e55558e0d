"""The numbers that [curve] asks to have read off the curve."""

from dataclasses import dataclass

from ..._results.curve import Curve
from ..file.questions import CurveTable
from ..file.words import in_study_words


@dataclass(frozen=True)
class CurveValue:
    """P_F at a value of the parameter."""

    value: float
    probability: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Solution:
    """The value of the parameter at a P_F, or the ``trouble`` that there is none, or more than one."""

    probability: float
    value: float | None = None
    interval: tuple[float, float] | None = None
    trouble: str | None = None


@dataclass(frozen=True)
class Readings:
    name: str  # of the parameter
    at: list[CurveValue]
    solutions: list[Solution]

    @staticmethod
    def of(curve: Curve, asked: CurveTable) -> "Readings":
        at = [CurveValue(value, curve.probability(value), curve.interval(value)) for value in asked.at]
        return Readings(curve.parameter.name, at, [_solved(curve, probability) for probability in asked.solve])

    def lines(self) -> list[str]:
        lines = []
        for found in self.at:
            lower, upper = found.interval
            figures = f"{found.probability:.3e} ({lower:.3e} to {upper:.3e})" if lower else f"below {upper:.2e}"
            lines.append(f"At {self.name} = {found.value:g}, P_F is {figures}.")
        for one in self.solutions:
            place = one.interval and f"{one.value:.5g} ({one.interval[0]:.5g} to {one.interval[1]:.5g})"
            lines.append(one.trouble or f"P_F is {one.probability:g} at {self.name} = {place}.")
        return lines


def _solved(curve: Curve, probability: float) -> Solution:
    try:
        with in_study_words():
            return Solution(probability, curve.solve(probability), curve.solve_interval(probability))
    except ValueError as error:
        return Solution(probability, trouble=str(error))
