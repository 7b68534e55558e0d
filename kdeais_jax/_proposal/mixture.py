"""A defensive Gaussian mixture fitted to particles: the density that integrates the surrogate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._jax import random
from .._jax.compiling import compiled
from .._jax.linalg import dot, one_at_a_time, squared_distances
from .._jax.pytree import in_chunks
from .sampling import lattice, log_normal_density

# A fitted Gaussian is lighter-tailed than p across a boundary. Its twin with unit covariance
# keeps the weights' variance finite, and one wide Gaussian looks everywhere else.
_TWIN_SHARE = 0.15
_WIDE_SHARE = 0.1
_CLUSTER_STEPS = 3
# Past this many inputs, rotating each point for every cluster beats fetching a matrix for each point.
_GATHERED_AXES = 24
# Variances grow by this over d, which fills the gaps between clusters at a cost that d leaves alone.
_WIDENING = 0.8
# A cluster may be a single point. This keeps rounding from choosing its axes.
_RIDGE = 1e-6
# Rebalancing keeps this much of the old shares, so that no component loses its defence.
_KEPT_SHARE = 0.1


class Sample(NamedTuple):
    """Points with weights. For a sample of p, sum(weights * f(u)) estimates E_p[f]."""

    u: Float[Array, "m d"]
    weights: Float[Array, " m"]


class Mixture(NamedTuple):
    shares: Float[Array, " 2*k+1"]  # the clusters, their twins, the wide one
    means: Float[Array, "k d"]
    axes: Float[Array, "k d d"]  # principal axes in columns, narrowest first
    stds: Float[Array, "k d"]
    wide_std: Scalar

    def log_density(self, u: Float[Array, "m d"]) -> Float[Array, " m"]:
        return in_chunks(self._log_density, u, 1024)

    def _log_density(self, u: Float[Array, "m d"]) -> Float[Array, " m"]:
        densities, log_unit = self.by_component(u)
        return jnp.log(dot(self.shares, densities)) + log_unit

    def by_component(self, u: Float[Array, "m d"]) -> tuple[Float[Array, "components m"], Float[Array, " m"]]:
        """Densities, in a unit for each point whose log comes second."""
        count, dimension = self.means.shape
        whiten = self.axes / self.stds[:, None, :]
        offsets = jnp.sum(self.means[:, :, None] * whiten, axis=1).T
        white = dot(whiten.transpose(2, 0, 1).reshape(-1, dimension), u.T).reshape(dimension, count, -1)
        exponents = jnp.concatenate(
            [
                jnp.sum((white - offsets[:, :, None]) ** 2, axis=0) + 2 * jnp.log(self.stds).sum(1)[:, None],
                squared_distances(self.means, u),
                jnp.sum(u**2, 1)[None] / self.wide_std**2 + 2 * dimension * jnp.log(self.wide_std),
            ]
        )
        least = exponents.min(axis=0)
        return jnp.exp((least - exponents) / 2), -(least + dimension * math.log(2 * math.pi)) / 2

    def transform(self, uniform: Float[Array, "m d+1"]) -> Float[Array, "m d"]:
        """Map the (d + 1)-cube to the mixture. The first coordinate picks the component."""
        count, dimension = self.means.shape
        component = jnp.sum(uniform[:, :1] >= jnp.cumsum(self.shares)[:-1], axis=1)
        cluster = component % count
        normal = random.normal_quantile(uniform[:, 1:])
        scaled = normal * jnp.where(component[:, None] < count, self.stds[cluster], 1)
        if dimension <= _GATHERED_AXES:
            local = self.means[cluster] + jnp.sum(self.axes[cluster] * scaled[:, None, :], axis=2)
        else:
            local = self.means[cluster] + dot(scaled, self.axes.transpose(0, 2, 1))[cluster, jnp.arange(len(cluster))]
        return jnp.where(component[:, None] == 2 * count, self.wide_std * normal, local)

    def sample(self, seed: Array, size: int) -> Float[Array, "size d"]:
        return self.transform(random.uniform(seed, (size, self.means.shape[1] + 1)))


def _num_clusters(dimension: int) -> int:
    """In many dimensions the particles cannot support many covariances."""
    return 12 if dimension <= 3 else 8 if dimension <= 8 else 4


def blank_mixture(dimension: int, zeros: Callable[..., Array]) -> Mixture:
    count = _num_clusters(dimension)
    rows, axes = zeros(count, dimension), zeros(count, dimension, dimension)
    return Mixture(shares=zeros(2 * count + 1), means=rows, axes=axes, stds=rows, wide_std=zeros())


@compiled("size")
def weighted_sample(mixture: Mixture, seed: Array, size: int) -> Sample:
    """An unbiased sample of p, evenly spread under the mixture."""
    u = mixture.transform(lattice(seed, size, mixture.means.shape[1] + 1))
    return Sample(u=u, weights=jnp.exp(log_normal_density(u) - mixture.log_density(u)) / size)


@compiled()
def fit_mixture(u: Float[Array, "m d"], weights: Float[Array, " m"]) -> Mixture:
    """Cluster weighted points by k-means, from the most separated of them.

    That start gives each outlying group a cluster of its own, however little it weighs.
    """
    size, dimension = u.shape
    count = _num_clusters(dimension)
    weights = weights / weights.sum()
    alive = weights > 1e-3 / size

    def next_centre(gaps: Array, _: None) -> tuple[Array, Array]:
        centre = u[jnp.argmax(jnp.where(alive, gaps, -1))]
        return jnp.minimum(gaps, jnp.sum((u - centre) ** 2, axis=1)), centre

    def regroup(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = carry[0]
        members = jax.nn.one_hot(jnp.argmin(squared_distances(u, centres), axis=1), count, axis=0) * weights
        mass = members.sum(1)[:, None]
        return jnp.where(mass > 0, dot(members, u) / jnp.maximum(mass, 1e-30), centres), members

    centres = jax.lax.scan(next_centre, 1e6 + jnp.sum(u**2, axis=1), length=count)[1]
    means, members = jax.lax.fori_loop(0, _CLUSTER_STEPS, regroup, (centres, jnp.zeros((count, size))))

    mass = members.sum(1) + 1e-20
    deviations = u - means[:, None]
    scatter = dot((deviations * members[:, :, None]).transpose(0, 2, 1), deviations)
    covariances = scatter / mass[:, None, None] + _RIDGE * np.minimum.outer(*[np.arange(1.0, dimension + 1)] * 2)
    variances, axes = jax.vmap(lambda matrix: one_at_a_time(jnp.linalg.eigh, matrix))(covariances)
    # Particles repeat their ancestors, so about one in three counts. A cluster with few of
    # them takes the typical cluster's variance in every direction.
    effective = (mass**2 / (jnp.sum(members**2, axis=1) + 1e-30) / 3)[:, None]
    typical = dot(mass, variances.mean(1))
    trust = effective / (effective + dimension / 2)
    variances = (1 + _WIDENING / dimension) * (trust * jnp.maximum(variances, 0) + (1 - trust) * typical) + 1e-8

    shares = 0.85 * mass / mass.sum() + 0.15 / count
    shares = jnp.concatenate([(1 - _TWIN_SHARE - _WIDE_SHARE) * shares, _TWIN_SHARE * shares, jnp.array([_WIDE_SHARE])])
    wide_std = jnp.sqrt(jnp.maximum(dot(weights, jnp.mean(u**2, axis=1)), 1))
    return Mixture(shares=shares, means=means, axes=axes, stds=jnp.sqrt(variances), wide_std=wide_std)


def rebalanced(mixture: Mixture, u: Float[Array, "m d"]) -> Mixture:
    """Move the shares towards least variance, given points ``u`` from the integrand."""
    densities, log_unit = mixture.by_component(u)
    log_ratio = log_normal_density(u) - log_unit
    ratio = jnp.exp(log_ratio - log_ratio.max())

    def improve(_: int, shares: Array) -> Array:
        shares *= jnp.sqrt(dot(densities, ratio / dot(shares, densities) ** 2))
        return (1 - _KEPT_SHARE) * shares / shares.sum() + _KEPT_SHARE * mixture.shares

    return mixture._replace(shares=jax.lax.fori_loop(0, 8, improve, mixture.shares))
