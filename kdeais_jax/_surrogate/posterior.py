"""One GP's posterior, on a path tuned for many query points."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.joint import Chart
from .kernel import dot, squared_distances
from .model import Hyper, Solution, Training

# However small the errors nearby, this share of the stationary variance stays.
_STATIONARY_SHARE = 0.3
# Rows of the inverse factor in one product. With fewer, the products are too small to be fast.
_BLOCK = 128


class Posterior(NamedTuple):
    """Means and deviations are of the warped margin, which has the margin's sign."""

    hyper: Hyper
    points: Array  # (n, d), divided by the length scales
    used: Array  # (n,)
    inverse_factor: Array  # (n, n)
    weights: Array  # (n,)
    level: Array
    amplitude: Array  # the prior standard deviation
    surprise: Array | None  # (n,) squared leave-one-out errors, standardised

    def locate(self, chart: Chart, u: Array) -> Array:
        return self.hyper.embed(chart.coordinates(u, self.hyper.blend))

    def mean(self, points: Array) -> Array:
        cross = self.hyper.kernel.profile(squared_distances(points, self.points))
        return self.level + dot(cross, self.weights)

    def mean_and_std(self, points: Array) -> tuple[Array, Array]:
        distances = squared_distances(points, self.points)
        cross = self.hyper.kernel.profile(distances)
        # The factor is triangular, so a product by blocks skips most of its zeros.
        edges = np.linspace(0, len(self.points), np.clip(len(self.points) // _BLOCK, 1, 6) + 1).astype(int)
        explained = sum(
            jnp.sum(jnp.square(dot(cross[:, :end], self.inverse_factor[start:end, :end].T)), axis=1)
            for start, end in itertools.pairwise(edges)
        )
        variance = jnp.maximum(1 - explained, 0) + self.hyper.nugget
        if self.surprise is not None:
            variance *= self._local_error_ratio(distances)
        return self.level + dot(cross, self.weights), self.amplitude * jnp.sqrt(variance)

    def _local_error_ratio(self, distances: Array) -> Array:
        """Scale the variance by the leave-one-out errors nearby.

        A stationary GP is too sure beside a kink and too unsure away from it.
        """
        assert self.surprise is not None
        closeness = 1 / (distances + 1e-12) ** 2
        total = jnp.maximum(dot(closeness, self.used.astype(distances.dtype)), 1e-30)
        return _STATIONARY_SHARE + (1 - _STATIONARY_SHARE) * dot(closeness, self.surprise) / total

    def correlation(self, points: Array) -> Array:
        """The posterior correlation of the values at ``points``, noise included."""
        kernel = self.hyper.kernel
        white = dot(kernel.profile(squared_distances(points, self.points)), self.inverse_factor.T)
        covariance = kernel.profile(squared_distances(points, points)) - dot(white, white.T)
        scale = (jnp.maximum(1 - jnp.sum(white**2, 1), 0) + self.hyper.nugget) ** -0.5
        return jnp.where(jnp.eye(len(points), dtype=bool), 1, jnp.clip(covariance * jnp.outer(scale, scale), -1, 1))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each value's error when predicted from the others, and that prediction's deviation."""
        precision = jnp.where(self.used, jnp.sum(self.inverse_factor**2, axis=0), 1)
        return self.weights / precision, self.amplitude / jnp.sqrt(precision)


def condition(hyper: Hyper, training: Training, solution: Solution) -> Posterior:
    posterior = Posterior(
        hyper,
        training.points(hyper),
        training.used,
        solution.inverse_factor,
        solution.weights,
        solution.level,
        jnp.sqrt(solution.variance),
        None,
    )
    if not hyper.flexible:
        return posterior
    error, std = posterior.leave_one_out()
    return posterior._replace(surprise=(error / std) ** 2)
