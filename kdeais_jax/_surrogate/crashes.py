"""Where the solver gives no answer: a GP classifier, fitted by expectation propagation.

Its latent function is negative where runs crash, so it joins the system as one more component.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from .._pytree import one_at_a_time
from .kernel import dot, inverse_times, squared_distances

# The evidence chooses among these: (weight of the linear kernel, weight of the curved one, its
# length scale over sqrt(d), label noise). They run from a flat boundary to islands; the last
# has no pattern in space, as when a licence server drops runs at random.
_CANDIDATES = (
    (1.0, 1e-4, 3.0, 1e-3),
    (1.0, 0.3, 2.0, 1e-3),
    (0.1, 1.0, 0.7, 1e-2),
    (1.0, 1e-4, 3.0, 0.7),
    (0.0, 0.0, 1.0, 1.0),
)
# A lone crash is taken for a region until points near it say otherwise: calling it chance could
# hide real probability.
_LOG_PRIOR = (0.0, 0.0, -1.0, -4.0, -3.0)
_SWEEPS = 40
_DAMPING = 0.4


class CrashModel(NamedTuple):
    settings: Array  # (4,) a row of the candidates
    u: Array  # (n, d)
    inverse_factor: Array  # (n + 1, n)
    weights: Array  # (n,)

    def mean_and_std(self, u: Array) -> tuple[Array, Array]:
        cross = _kernel(self.settings, u, self.u)
        linear, curved = self.settings[:2]
        prior = 1 + linear * jnp.sum(u**2, 1) / 9 + curved
        variance = prior - jnp.sum(dot(cross, self.inverse_factor.T) ** 2, axis=1)
        # With no pattern there is no region, however many runs crash.
        mean = jnp.where(linear > 0, dot(cross, self.weights), 1e3)
        return mean, jnp.sqrt(jnp.maximum(variance, 1e-10))

    def correlation(self, u: Array) -> Array:
        white = dot(_kernel(self.settings, u, self.u), self.inverse_factor.T)
        covariance = _kernel(self.settings, u, u) - dot(white, white.T)
        scale = jnp.maximum(jnp.diag(covariance), 1e-10) ** -0.5
        return jnp.clip(covariance * jnp.outer(scale, scale), -1, 1)


def _kernel(settings: Array, a: Array, b: Array) -> Array:
    """The linear term's scale puts a typical boundary three standard deviations out."""
    linear, curved, length, _ = settings
    return 1 + linear * dot(a, b.T) / 9 + curved * jnp.exp(-squared_distances(a, b) / (2 * length**2 * a.shape[1]))


def _propagate(settings: Array, u: Array, labels: Array) -> tuple[CrashModel, Array]:
    """Parallel EP with a probit likelihood (Rasmussen and Williams, 2006, section 3.6)."""
    covariance, noise = _kernel(settings, u, u), settings[3] ** 2
    used = labels != 0

    def sweep(_: int, carry: tuple) -> tuple:
        precision, shift = carry[0]
        root = jnp.sqrt(precision)
        factor = one_at_a_time(jnp.linalg.cholesky, jnp.eye(len(u)) + root[:, None] * covariance * root)
        inverse = inverse_times(factor, root)
        white = dot(inverse, shift / precision)
        weights = dot(white, inverse)
        # The cavity is the leave-one-out prediction of each site's pseudo-observation.
        diagonal = jnp.sum(inverse**2, axis=0)
        mean = shift / precision - weights / diagonal
        variance = jnp.maximum(1 / diagonal - 1 / precision, 1e-9)
        spread = jnp.sqrt(variance + noise)
        z = labels * mean / spread
        log_mass = log_ndtr(z)
        hazard = jnp.exp(jax.scipy.stats.norm.logpdf(z) - log_mass)
        shrink = jnp.clip(hazard * (z + hazard) * variance / spread**2, 0, 0.99)
        new_precision = jnp.where(used, shrink / (variance * (1 - shrink)), 0) + 1e-5
        new_mean = mean + labels * variance * hazard / spread
        new_shift = jnp.where(used, new_mean * (new_precision + 1 / variance) - mean / variance, 0)
        site_terms = log_mass + jnp.log(precision / diagonal) / 2 + weights**2 / diagonal / 2
        evidence = jnp.sum(site_terms * used) - jnp.sum(jnp.log(jnp.diag(factor)) * used) - dot(white, white) / 2
        sites = (precision + _DAMPING * (new_precision - precision), shift + _DAMPING * (new_shift - shift))
        return sites, CrashModel(settings, u, inverse, weights), evidence

    zeros = jnp.zeros(len(u))
    start = ((zeros + 1e-5, zeros), CrashModel(settings, u, jnp.zeros_like(covariance), zeros), zeros.sum())
    _, model, evidence = jax.lax.fori_loop(0, _SWEEPS, sweep, start)

    # Labels never settle the function's overall size, and that doubt has no bearing on its sign.
    # Conditioning on a mean over the likeliest answered points removes it.
    log_likely = jnp.where(labels > 0, -jnp.sum(u**2, axis=1) / 2, -1e30)
    anchor = jax.nn.softmax(log_likely) * (jnp.maximum(dot(covariance, model.weights), 0) + 1e-6)
    row = anchor - dot(dot(model.inverse_factor, dot(covariance, anchor)), model.inverse_factor)
    row /= jnp.sqrt(jnp.maximum(dot(row, dot(covariance, anchor)), 1e-20))
    return model._replace(inverse_factor=jnp.vstack([model.inverse_factor, row])), evidence


def blank_crashes(capacity: int, dimension: int, dtype: Any) -> CrashModel:
    parts: Any = (np.zeros(shape, dtype) for shape in [(capacity, dimension), (capacity + 1, capacity), capacity])
    return CrashModel(np.array(_CANDIDATES[-1], dtype), *parts)  # type: ignore[arg-type]


def fit_crashes(u: Array, answered: Array, crashed: Array) -> CrashModel:
    labels = answered.astype(u.dtype) - crashed
    models, evidence = jax.lax.map(lambda settings: _propagate(settings, u, labels), jnp.array(_CANDIDATES))
    best = jnp.where(crashed.any(), jnp.nanargmax(evidence + jnp.array(_LOG_PRIOR)), len(_CANDIDATES) - 1)
    return jax.tree.map(lambda leaf: leaf[best], models)
