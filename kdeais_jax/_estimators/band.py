"""The surrogate's error in P_F, from the band where it is unsure of the sign.

With s = sqrt(pi (1 - pi)), Gebelein's inequality bounds the posterior variance of P_F by the
double integral of s(u) s(v) |rho(u, v)| under p, where rho is the GP's posterior correlation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._jax import random
from .._jax.compiling import compiled
from .._problem.special import normal_cdf
from .._proposal.mixture import Sample
from .._proposal.sampling import resample
from .._surrogate.system import Surrogate

BAND_SIZE = 192
# Where the GP is right, the bound is about 1.6 true deviations, so 1.2 would do for 95%. The
# rest is for where it is not: at kinks its errors share a sign.
_BOUNDS_PER_HALF_WIDTH = 1.5


class Interval(NamedTuple):
    lower: Scalar
    upper: Scalar


class Assessment(NamedTuple):
    probability: Scalar  # P(mean < 0) on this sample
    noise: Scalar  # its standard error, were the points independent
    expected: Scalar  # E_p[pi]
    error: Scalar  # the 95% half-width due to the surrogate
    scores: Float[Array, " m"]  # z at each point of the sample
    band: Float[Array, "b d"]  # points from p s, the best density for the error that remains
    correlation: Float[Array, "b b"]  # of the margin there


@compiled("size")
def assess(surrogate: Surrogate, sample: Sample, seed: Array, size: int) -> Assessment:
    u, weights = sample
    mean, std = surrogate.components(u)
    scores = mean / std
    score = surrogate.combine(scores)
    tail = normal_cdf(-jnp.abs(score))
    doubt = weights * jnp.sqrt(tail * (1 - tail))
    # The second term takes over only if no point is in doubt, and then favours the nearest.
    chosen = resample(doubt + 1e-9 * weights / (1 + jnp.minimum(score**2, 1e6)) ** 2, size, random.uniform(seed))
    correlation = surrogate.correlation(u[chosen], scores[:, chosen])
    failing = jnp.where(score < 0, weights, 0)
    probability = failing.sum()
    # Rounded outputs shift the whole boundary one way, by an amount that no further point settles.
    rounded = jnp.sum(jnp.where(surrogate.combine(mean + surrogate.rounding[:, None]) >= 0, failing, 0))
    shares = failing / jnp.maximum(probability, 1e-35)
    return Assessment(
        probability=probability,
        noise=probability * jnp.sqrt(jnp.maximum(jnp.sum(shares**2) - 1 / len(u), 0)),
        expected=jnp.sum(weights * jnp.where(score < 0, 1 - tail, tail)),
        error=_BOUNDS_PER_HALF_WIDTH * doubt.sum() * jnp.sqrt(jnp.mean(jnp.abs(correlation))) + rounded,
        scores=score,
        band=u[chosen],
        correlation=correlation,
    )


def interval_about(probability: Array, half_width: Array) -> Interval:
    """Symmetric in log P_F, so that a wide interval stays above zero."""
    upper = probability + half_width
    return Interval(lower=probability * (probability / jnp.maximum(upper, 1e-35)), upper=jnp.minimum(upper, 1))


def blind_bound(count: Array | int) -> Array | float:
    """The 95% upper bound on P_F after this many draws from p, of which none failed."""
    return 1 - 0.05 ** (1 / count)
