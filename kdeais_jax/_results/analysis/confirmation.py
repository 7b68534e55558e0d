"""Runs of the solver at the medians and at the main design points, beside what the surrogate said of them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from . import facts
from .run import Analysis

MEDIANS = "medians"
# The design points that are run: at most so many, of regions that hold this share of P_F.
_MAX_POINTS, _MAIN_SHARE = 4, 0.1
# A run disagrees if it is off by more than so many deviations, and this share of the output's spread.
_DEVIATIONS, _NEGLIGIBLE = 4.0, 0.01


@dataclass(frozen=True)
class CheckedOutput:
    solver: float | None  # None if it gave no answer
    predicted: float
    deviation: float
    agrees: bool | None  # None if there is no answer, or no value that the surrogate models


@dataclass(frozen=True)
class Confirmation:
    place: str
    id: int
    folder: str | None
    outputs: dict[str, CheckedOutput]

    @property
    def values(self) -> np.ndarray | None:
        """The solver's."""
        values = [one.solver for one in self.outputs.values()]
        return None if None in values else np.array(values)

    @property
    def warnings(self) -> list[str]:
        where = f"At {'the ' * (self.place == MEDIANS)}{self.place} the solver gave"
        if self.values is None:
            return [f"{where} no answer."]
        return [
            f"{where} {name} = {one.solver:.5g}, where the surrogate said {one.predicted:.5g}."
            for name, one in self.outputs.items()
            if one.agrees is False
        ]


def places(run: Analysis) -> dict[str, Float[np.ndarray, " d"]]:
    """Each point's u, by its name."""
    regions = run.regions[:_MAX_POINTS] if facts.is_explained(run) else []
    main = [u for region, u in zip(regions, run.design_points, strict=False) if region.share >= _MAIN_SHARE]
    found = {f"design point {k}": u for k, u in enumerate(main or run.design_points[: bool(regions)], 1) if u.any()}
    return {MEDIANS: np.zeros(run.fitted.data.u.shape[1])} | found


def compared(run: Analysis, x: np.ndarray, outputs: np.ndarray | None) -> dict[str, CheckedOutput]:
    (means, stds), seen, found = run.predict(x), run.outcome.evaluations.outputs, {}
    for k, name in enumerate(run.labels):
        value, agrees = None if outputs is None else float(outputs[k]), None
        is_flat = run.traits.is_binary[k] or (run.traits.is_censored[k] and np.any(seen[:, k] == value))
        if value is not None and not is_flat:
            values = np.unique(seen[np.isfinite(seen[:, k]), k])
            spread = np.median(np.abs(values - np.median(values)))
            step = np.diff(values).min(initial=spread) if run.traits.is_rounded[k] else 0
            gap = value - means[k]
            if k in run.shapes and not run.limits.bounds_of(k):  # In a near tie the worst entry may be on either side.
                low, high = run.limits.ends(k)
                gap = min(value - low, high - value) - min(means[k] - low, high - means[k])
            agrees = bool(abs(gap) <= max(_DEVIATIONS * stds[k], _NEGLIGIBLE * spread, step))
        found[name] = CheckedOutput(solver=value, predicted=float(means[k]), deviation=float(stds[k]), agrees=agrees)
    return found
