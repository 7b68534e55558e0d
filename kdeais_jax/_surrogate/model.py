"""The GP's hyperparameters, their prior, and the likelihood of padded, masked data.

The GP models the margin, which is negative where the component fails.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.joint import Chart
from .._pytree import Node, one_at_a_time
from .kernel import MixedKernel, dot, factorise, inverse_times, pairwise_squared_distances

# The mean and standard deviation of each hyperparameter's normal prior, after the length scales.
_PRIOR = {
    "log_nugget": (-18.0, 5.0),
    # The rest are learnt by the default method alone. The Matérn terms' weights, against the
    # squared exponential's, stay as high as the data allow.
    "log_ordinary": (-2.0, 4.0),
    "log_kinked": (-4.0, 5.0),
    "log_jumping": (-8.0, 6.0),
    "log_rate": (0.0, 1.0),
    "blend_angle": (math.pi / 4, 1.0),
    "warp_centre": (0.0, 2.0),
    "log_warp_width": (1.0, 1.5),
}
# The log length scales have a deviation of 1 about their mean, which has this one.
_LEVEL_STD = 1.5
# Learnt axes beside the inputs' own. A failure mode that is oblique to the inputs, and the kink
# between two modes, then cost about as few points as they would in one dimension.
_NUM_OBLIQUE = 3
_OBLIQUE_STD = 0.3


class Hyper(Node):
    """The log length scales, the entries of `_PRIOR` and the oblique axes, in one vector."""

    _static = ("dimension",)
    values: Array
    dimension: int

    def __init__(self, values: Any, dimension: int) -> None:
        self._set(values=values, dimension=dimension)

    def __getitem__(self, name: str) -> Array:
        return self.values[self.dimension + list(_PRIOR).index(name)]

    @property
    def flexible(self) -> bool:
        """False for the paper's GP: Matérn 5/2 on standardised x, with no warp."""
        return self.values.shape[-1] > self.dimension + 1

    @property
    def num_axes(self) -> int:
        """The width of what `embed` returns."""
        return self.dimension + max(self.values.shape[-1] - self.dimension - len(_PRIOR), 0) // self.dimension

    def embed(self, coordinates: Array) -> Array:
        """Divide by the length scales, and append the learnt oblique axes."""
        scaled = coordinates * jnp.exp(-self.values[: self.dimension])
        oblique = self.values[self.dimension + len(_PRIOR) :].reshape(self.dimension, -1)
        return jnp.hstack([scaled, dot(coordinates, oblique)]) if oblique.size else scaled

    @property
    def kernel(self) -> MixedKernel:
        if not self.flexible:
            return MixedKernel(None, jnp.asarray(math.sqrt(5)))
        odds = [jnp.exp(self[name]) for name in ("log_ordinary", "log_kinked", "log_jumping")]
        return MixedKernel(jnp.stack([1.0, *odds]) / sum(odds, 1.0), math.sqrt(3) * jnp.exp(self["log_rate"]))

    @property
    def blend(self) -> Array | float:
        """The share of the chart's second coordinate."""
        return jnp.sin(self["blend_angle"]) ** 2 if self.flexible else 0.0

    @property
    def nugget(self) -> Array:
        """The noise variance over the signal's, never below what rounding needs."""
        floor = 2e-6 if self.values.dtype == jnp.float32 else 1e-11 if self.flexible else 1e-8
        return floor + jnp.exp(self["log_nugget"])

    def warp(self, margin: Array) -> tuple[Array, Array]:
        """An increasing map that keeps zero, and its log slope. It spans linear to logarithmic."""
        if not self.flexible:
            return margin, jnp.zeros_like(margin)
        centre, width = self["warp_centre"], jnp.exp(self["log_warp_width"])
        shifted = (margin - centre) / width
        return width * (jnp.arcsinh(shifted) + jnp.arcsinh(centre / width)), -0.5 * jnp.log1p(shifted**2)

    def unwarp(self, value: Array) -> Array:
        if not self.flexible:
            return value
        centre, width = self["warp_centre"], jnp.exp(self["log_warp_width"])
        return centre + width * jnp.sinh(value / width - jnp.arcsinh(centre / width))


def prior(dimension: int, flexible: bool) -> tuple[np.ndarray, np.ndarray]:
    """The prior's means and standard deviations."""
    scales = [(math.log(2 * math.sqrt(dimension)), 1.0)] * dimension
    oblique = [(0.0, _OBLIQUE_STD / math.sqrt(dimension))] * (dimension * min(_NUM_OBLIQUE, dimension - 1))
    mean, std = np.array(scales + ([*_PRIOR.values(), *oblique] if flexible else [_PRIOR["log_nugget"]])).T
    return mean, std


def prior_penalty(hyper: Hyper) -> Array:
    """Minus the log prior. The length scales share a level, which is freer than their spread."""
    mean, std = prior(hyper.dimension, hyper.flexible)
    covariance = np.diag(std**2)
    covariance[: hyper.dimension, : hyper.dimension] += _LEVEL_STD**2
    offset = hyper.values - mean
    return jnp.sum(offset[:, None] * np.linalg.inv(covariance) * offset) / 2


class Training(NamedTuple):
    """One component's data. Rows that are not ``used`` hold zeros and have no effect."""

    coordinates: tuple[Array, Array]  # each (n, d): the chart's two
    margin: Array  # (n,)
    used: Array  # (n,)

    @staticmethod
    def of(chart: Chart, u: Array, margin: Array, used: Array) -> "Training":
        u = jnp.where(used[:, None], u, 0)
        return Training((chart.coordinates(u, 0.0), chart.coordinates(u, 1.0)), jnp.where(used, margin, 0), used)

    def points(self, hyper: Hyper) -> Array:
        first, second = self.coordinates
        return hyper.embed(first + hyper.blend * (second - first))

    def covariance(self, hyper: Hyper) -> Array:
        """Unused rows get the identity, which leaves the others' Cholesky factor as it is."""
        matrix = hyper.kernel.profile(pairwise_squared_distances(self.points(hyper)))
        diagonal = jnp.where(self.used, 1 + hyper.nugget, 1)
        return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, matrix * (self.used[:, None] & self.used))


class Solution(NamedTuple):
    """The linear algebra of one fit, with the constant mean and the variance profiled out."""

    inverse_factor: Array  # L^-1, with zeros in unused rows
    level: Array
    variance: Array
    weights: Array  # K^-1 (y - level)
    loss: Array  # minus the log likelihood of the warped values


def solve(hyper: Hyper, training: Training, covariance: Array, values: Array) -> Solution:
    used = training.used.astype(values.dtype)
    factor = one_at_a_time(factorise, hyper.kernel, training.points(hyper), hyper.nugget, covariance)
    inverse = inverse_times(factor, used)
    white, ones = dot(inverse, values), dot(inverse, used)
    # The default's prior mean is the threshold, so far from the data either sign is as likely.
    level = jnp.zeros(()) if hyper.flexible else dot(ones, white) / jnp.maximum(dot(ones, ones), 1e-30)
    white -= level * ones
    count = jnp.maximum(used.sum(), 1)
    # The floor keeps a constant function's likelihood finite.
    variance = dot(white, white) / count + 1e-12
    loss = count / 2 * jnp.log(variance) + jnp.sum(jnp.log(jnp.diag(factor)))
    return Solution(inverse, level, variance, dot(white, inverse), loss)


def solution_and_gradient(hyper: Hyper, training: Training, wanted: Array) -> tuple[Solution, Array]:
    """The loss here is minus the hyperparameters' log posterior; infinite if the Cholesky fails.

    The gradient in the covariance is known, (K^-1 - a a' / s^2) / 2, and costs a third of what
    differentiating through the factorisation would.
    """

    def ingredients(hyper: Hyper) -> tuple[Array, Array, Array]:
        values, log_slopes = hyper.warp(training.margin)
        return training.covariance(hyper), values, prior_penalty(hyper) - jnp.sum(log_slopes * training.used)

    (covariance, values, penalty), pull_back = jax.vjp(ingredients, hyper)
    solution = solve(hyper, training, covariance, values)

    def differentiate() -> Array:
        scaled = solution.weights / solution.variance
        precision = dot(solution.inverse_factor.T, solution.inverse_factor)
        return pull_back(((precision - jnp.outer(solution.weights, scaled)) / 2, scaled, jnp.ones_like(penalty)))[
            0
        ].values

    # Only for a large GP does skipping the gradient pay for the branch.
    large = len(covariance) > 200
    gradient = jax.lax.cond(wanted, differentiate, lambda: 0 * hyper.values) if large else differentiate()
    loss = solution.loss + penalty
    return solution._replace(loss=jnp.where(jnp.isfinite(loss), loss, jnp.inf)), gradient
