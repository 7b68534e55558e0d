"""The shape of a solver's scatter: normal, unless the errors of the GP's predictions say otherwise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.pytree import when
from .posterior import Posterior

# Tails are tabulated at these many deviations, and their logs interpolated.
_REACH, NUM_KNOTS = 8.0, 129
# Each error is smoothed by a logistic of this deviation.
_BANDWIDTH = 0.35
# The errors' own shape gets half the weight at this Jarque-Bera statistic, which chance passes once in twenty.
_SIGNIFICANT = 6.0
# A deterministic output is as good as noisy if the nugget is most of its error, and this share of its typical margin.
_ROUGH = 0.03


def _knots() -> Float[np.ndarray, " knots"]:
    """A new array each time: JAX 0.12 remembers the precision in which it first saw one."""
    return np.linspace(-_REACH, _REACH, NUM_KNOTS)


def _normal_tails() -> Float[np.ndarray, " knots"]:
    return np.array([math.erfc(knot / 2**0.5) / 2 for knot in _knots()])


def log_tails(gps: Posterior, has_shape: Bool[Array, " k"]) -> Float[Array, "k 2 knots"]:
    """The log of the chance that the scatter takes away, or adds, more than each knot's number of deviations."""
    normal = jnp.zeros((len(has_shape), 2, 1)) + np.log(_normal_tails())
    return when(has_shape.any(), lambda: jax.vmap(_seen_tails)(gps, has_shape), normal)


def _seen_tails(gp: Posterior, has_shape: Bool[Array, ""]) -> Float[Array, "2 knots"]:
    is_value = (gp.sites.variance == 0) & has_shape
    count, errors = is_value.sum() + 1e-9, jnp.where(is_value, gp.weights / jnp.sqrt(gp.precision) / gp.amplitude, 0)
    errors = jnp.where(is_value, errors - errors.sum() / count, 0)
    errors /= jnp.sqrt(jnp.sum(errors**2) / count + 1e-12)
    statistic = count * ((jnp.sum(errors**3) / count) ** 2 / 6 + (jnp.sum(errors**4) / count - 3) ** 2 / 24)
    share = statistic**2 / (statistic**2 + _SIGNIFICANT**2)
    centres = jnp.stack([-errors, errors])[:, None] * (1 - _BANDWIDTH**2) ** 0.5
    seen = (
        jnp.sum(is_value * jax.nn.sigmoid((centres - _knots()[:, None]) * (np.pi / 3**0.5 / _BANDWIDTH)), axis=2)
        / count
    )
    return jnp.log(share * seen + (1 - share) * _normal_tails() + 1e-30)


def tail_at(table: Float[Array, " knots"], scores: Float[Array, " m"]) -> Float[Array, " m"]:
    position = (jnp.clip(scores, -_REACH, _REACH) + _REACH) * ((NUM_KNOTS - 1) / (2 * _REACH))
    knot = jnp.minimum(position.astype(jnp.int32), NUM_KNOTS - 2)
    return jnp.where(scores < _REACH, jnp.exp(table[knot] + (position - knot) * (table[knot + 1] - table[knot])), 0)


def is_rough(gp: Posterior) -> Bool[Array, ""]:
    """Whether the output jitters on a scale that no evaluations resolve. Monte Carlo would count that as scatter."""
    nugget, is_value = gp.model.noise.variance, gp.sites.variance == 0
    share = jnp.sum(jnp.where(is_value, nugget * gp.precision, 0)) / (is_value.sum() + 1)
    return (share > 0.6) & (gp.amplitude * jnp.sqrt(nugget) > _ROUGH)
