"""The default method's stopping rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from .._estimators.band import Assessment
from .batches import UNPROVEN, Candidates

# The surrogate's share of the tolerance; the rest is left for integrating it.
_SURROGATE_SHARE = 0.94
# Where crashes leave a gap between two readings, each is refined to this share of the gap.
_GAP_SHARE = 0.1
# The run stops after this many narrow intervals in a row, so that a batch has tested the first.
_STREAK = 2


class Standing(NamedTuple):
    streak: Int[Array, ""]  # iterations in a row with a narrow interval
    errors: tuple[Scalar, Scalar]  # the surrogate's half-width under the readings with most and least failure

    def judged(self, high: Assessment, low: Assessment, tolerance: Scalar, is_tested: Bool[Array, ""]) -> "Standing":
        """``is_tested`` once a failure has been seen, and a batch has been predicted."""
        gap = high.probability - low.probability
        allowed = jnp.maximum(_SURROGATE_SHARE * tolerance * low.probability - gap, _GAP_SHARE * gap)
        narrow = (jnp.maximum(high.error, low.error) <= allowed) & (tolerance > 0) & (high.probability > 0) & is_tested
        return Standing(streak=jnp.where(narrow, self.streak + 1, 0), errors=(high.error, low.error))

    def is_finished(self, candidates: Candidates) -> Bool[Array, ""]:
        return (self.streak >= _STREAK) & (candidates.num_probes == 0) & (candidates.unproven <= UNPROVEN)
