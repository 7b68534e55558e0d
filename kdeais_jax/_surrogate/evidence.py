"""What each evaluation says of the margin, and the Gaussian site that stands for it in the GP.

A value is its own site. For a bound, an interval or a sign, expectation propagation finds the site
(Rasmussen and Williams, 2006, section 3.6).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.pytree import select
from .._problem.special import normal_cdf
from .model import Warp

# Margins are cut off at this many typical sizes, so that their squares stay finite.
LARGEST_MARGIN = 1e9
# All sites move at once, so near neighbours would overshoot with a full step.
_DAMPING = 0.6
# A site keeps this share of its cavity's precision, or the cavity could not be found again by subtraction.
_WEAKEST = 1e-4
# A cavity that misses its bounds by more deviations than this is widened, so that tails never underflow.
_WORST_MISS = 4.0


class Evidence(NamedTuple):
    """The margin lies between two bounds, which are equal for a value and may be infinite."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    used: Bool[Array, " n"]

    @property
    def is_bound(self) -> Bool[Array, " n"]:
        return self.used & (self.lower < self.upper)

    def pinned(self, distances: Float[Array, "n n"], u: Float[Array, "n d"], is_verdict: Bool[Array, ""]) -> Self:
        """With one sign made a value, if there are only signs.

        Signs never settle the function's overall size, and that doubt has no bearing on where it
        is zero. The point is a likely one, far from those of the other sign.
        """
        positive = self.lower >= 0
        opposite = self.used & (self.lower[:, None] != self.lower)
        gaps = jnp.where(opposite, jnp.minimum(distances, 30), 30).min(axis=1)
        best = jnp.argmax(jnp.where(self.used, jnp.log(gaps + 1e-9) - jnp.sum(u**2, axis=1) / 4, -jnp.inf))
        chosen, value = (
            (jnp.arange(len(u)) == best) & is_verdict,
            jnp.where(positive, self.lower + jnp.minimum(1, (self.upper - self.lower) / 2), -1),
        )
        return self._replace(lower=jnp.where(chosen, value, self.lower), upper=jnp.where(chosen, value, self.upper))


class Sites(NamedTuple):
    margin: Float[Array, " n"]
    variance: Float[Array, " n"]  # over the signal's; infinite in a row that is not used
    # What the site counts for when the signal's variance is estimated: 1 for a value. Since the
    # site's variance is relative, this is what makes the likelihood's gradient that of EP.
    weight: Float[Array, " n"]

    def given(self, evidence: Evidence) -> "Sites":
        """Bounds keep the sites that they had, and new ones start vague."""
        is_new = ~((self.variance > 0) & jnp.isfinite(self.variance))
        start = Sites(
            margin=jnp.where(evidence.used, jnp.clip(0, evidence.lower, evidence.upper), 0),
            variance=jnp.where(evidence.used, evidence.is_bound.astype(float), jnp.inf),
            weight=(evidence.used & ~evidence.is_bound).astype(float),
        )
        return select(evidence.is_bound & ~is_new, self, start)


class Truncation(NamedTuple):
    """A standard normal, given that it lies between two bounds."""

    mean: Array
    variance: Array


def truncation(lower: Array, upper: Array) -> Truncation:
    # Mirrored into the lower tail, where the distribution function keeps its digits.
    side = jnp.where(lower > -upper, -1, 1)
    bounds = jnp.clip(jnp.where(side < 0, -jnp.stack([upper, lower]), jnp.stack([lower, upper])), -30, 30)
    (a, b), below = bounds, normal_cdf(bounds)
    at_a, at_b = jnp.exp(-(bounds**2) / 2) / (2 * jnp.pi) ** 0.5 / jnp.maximum(below[1] - below[0], 1e-30)
    mean, variance = at_a - at_b, 1 + a * at_a - b * at_b - (at_a - at_b) ** 2
    is_narrow = b - a < 0.2  # Then the differences cancel, and the density is as good as flat.
    return Truncation(
        mean=side * jnp.where(is_narrow, (a + b) / 2, mean),
        variance=jnp.where(is_narrow, (b - a) ** 2 / 12, variance),
    )


class Cavities(NamedTuple):
    """Each warped margin as all the other sites predict it."""

    mean: Float[Array, " n"]
    std: Float[Array, " n"]


def refined(sites: Sites, evidence: Evidence, cavities: Cavities, warp: Warp, amplitude: Array, is_due: Array) -> Sites:
    """One sweep: each site moves towards that which gives its cavity the moments of the truncated one."""
    # Without the barrier XLA compiles the warp again for each use of its values.
    warped = jax.lax.optimization_barrier(warp(jnp.stack([evidence.lower, evidence.upper, sites.margin])))
    lower, upper = warped[:2] - cavities.mean
    std = jnp.maximum(cavities.std, jnp.maximum(lower, -upper) / _WORST_MISS)
    found = truncation(lower / std, upper / std)
    shrink = jnp.clip(1 - found.variance, _WEAKEST, 1 - 1e-6)
    old, new = (1 - _DAMPING) / sites.variance, _DAMPING * shrink / (1 - shrink) * (amplitude / std) ** 2
    value = (old * warped[2] + new * (cavities.mean + std * found.mean / shrink)) / (old + new)
    variance = 1 / (old + new)
    total = variance + (std / amplitude) ** 2
    moved = Sites(
        margin=jnp.clip(warp.inverse(value), -LARGEST_MARGIN, LARGEST_MARGIN),
        variance=variance,
        weight=1 - variance / total * (1 - ((value - cavities.mean) / amplitude) ** 2 / total),
    )
    return select(is_due & evidence.is_bound & jnp.isfinite(value) & jnp.isfinite(moved.weight), moved, sites)
