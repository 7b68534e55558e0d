"""The default method's stopping rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from .._estimators.band import Assessment
from .._proposal import levels
from .._surrogate.data import Data
from .._surrogate.system import Surrogate
from .batches import MOST_REPEATS, UNPROVEN, Candidates

# The surrogate's share of the tolerance; the rest is left for integrating it.
_SURROGATE_SHARE = 0.94
# Where crashes leave a gap between two readings, each is refined to this share of the gap.
_GAP_SHARE = 0.1
# The run stops after this many narrow intervals in a row, so that a batch has tested the first.
STREAK = 2
# A running estimate whose own relative error is past this says nothing of the surrogate's.
_NOISY_SAMPLE = 0.5
# Outputs that the others predict to this share of the typical margin have no scatter to speak of.
_SMOOTH = 0.03


class Standing(NamedTuple):
    streak: Int[Array, ""]  # iterations in a row with a narrow interval
    errors: tuple[Scalar, Scalar]  # the surrogate's half-width under the readings with most and least failure

    def judged(self, high: Assessment, low: Assessment, tolerance: Scalar, is_tested: Bool[Array, ""]) -> "Standing":
        """``is_tested`` once a failure has been seen, and a batch has been predicted."""
        gap = high.probability - low.probability
        allowed = jnp.maximum(_SURROGATE_SHARE * tolerance * low.probability - gap, _GAP_SHARE * gap)
        narrow = (jnp.maximum(high.error, low.error) <= allowed) & (tolerance > 0) & (high.probability > 0) & is_tested
        narrow &= high.noise < _NOISY_SAMPLE * high.probability
        return Standing(streak=jnp.where(narrow, self.streak + 1, 0), errors=(high.error, low.error))

    def is_finished(self, candidates: Candidates) -> Bool[Array, ""]:
        is_explored = (candidates.num_probes == 0) & (candidates.unproven <= UNPROVEN) & ~candidates.has_untried
        return (self.streak >= STREAK) & is_explored


def knows_every_point(surrogate: Surrogate, data: Data) -> Bool[Array, ""] | bool:
    """Whether all inputs are discrete, each point has been evaluated, and a second time would say nothing new."""
    if not surrogate.chart.is_finite:
        return False
    kinds, gps = surrogate.kinds, surrogate.posteriors
    is_smooth = (jnp.abs(gps.weights / gps.precision).max(axis=1) < _SMOOTH) & ~kinds.has_bounds
    is_settled = ~kinds.is_noisy & (is_smooth | kinds.is_repeatable | (kinds.num_repeats >= MOST_REPEATS))
    return levels.is_exhausted(surrogate.chart, data.u, data.evaluated) & is_settled[: data.margins.shape[1]].all()
