"""One GP given its sites: the likelihood, and predictions on a path tuned for many query points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import tinygp
from jaxtyping import Array, Bool, Float, Scalar
from tinygp.kernels import Kernel

from .._jax.compiling import is_double
from .._jax.linalg import dot
from .._problem.chart import Chart
from .evidence import Cavities, Sites
from .kernels import Anchored, Blend, weighted_sum, with_distances
from .model import Model, Prior
from .solver import InverseFactorSolver

# However small the errors nearby, this share of the stationary variance stays.
_STATIONARY_SHARE = 0.3
# Only past this many rows does skipping a gradient pay for the branch.
_LARGE = 200
# What a factorisation in float32 needs on the diagonal, as a share of it.
_ROUNDING = 2e-6
# An anchor is this much less likely, in the log, for each typical margin that it lies from the limit.
_OFF_LIMIT = 30.0
# Its variance is at least this share of the others', whose rounding it meets, and this many nuggets.
_LEAST_SLACK, _NUGGETS_OF_SLACK = 0.01, 1e3


class Inputs(NamedTuple):
    """The evaluated points, also in both of the chart's coordinates."""

    u: Float[Array, "n d"]
    first: Float[Array, "n d"]
    second: Float[Array, "n d"]

    @staticmethod
    def of(chart: Chart, u: Float[Array, "n d"]) -> "Inputs":
        return Inputs(u=u, first=chart.coordinates(u, 0.0), second=chart.coordinates(u, 1.0))

    def points(self, model: Model) -> Float[Array, "n axes"]:
        return model.axes(self.first + model.axes.blend * (self.second - self.first))


def is_anchored(model: Model) -> bool:
    return not is_double() and isinstance(model.kernel, Blend)


def _kernel(model: Model, anchor: Float[Array, " axes+1"] | None) -> Kernel:
    if anchor is None:
        return model.kernel
    assert isinstance(model.kernel, Blend)
    return Anchored(stationary=model.kernel, point=anchor[:-1], slack=anchor[-1])


def _rounding(variance: Array | float) -> Array | float:
    return 0.0 if is_double() else _ROUNDING * variance


def _anchor(model: Model, u: Array, points: Array, sites: Sites, values: Array) -> Float[Array, " axes+1"]:
    """A likely point near the limit whose value is known, and the slack that this value needs."""
    assert isinstance(model.kernel, Blend)
    is_value = sites.variance == 0
    row = jnp.argmin(jnp.where(is_value, _OFF_LIMIT * jnp.abs(sites.margin) + jnp.sum(u**2, axis=1) / 2, jnp.inf))
    shortfalls = is_value * model.kernel.shortfall(jnp.sum((points - points[row]) ** 2, axis=1))
    share = 2 * values[row] ** 2 / (jnp.sum(is_value * values**2) + 1e-12) + _LEAST_SLACK / (is_value.sum() + 1)
    slack = share * shortfalls.sum() + _NUGGETS_OF_SLACK * model.noise.variance
    return jnp.append(points[row], jnp.where(is_value.sum() > u.shape[1] + 1, jnp.minimum(slack, 1), 1))


class Posterior(NamedTuple):
    """Means and deviations are of the warped margin, which has the margin's sign."""

    model: Model
    sites: Sites
    solver: InverseFactorSolver
    weights: Float[Array, " n"]  # K^-1 (y - level)
    level: Scalar
    amplitude: Scalar  # the prior standard deviation
    precision: Float[Array, " n"]  # the diagonal of K^-1
    anchor: Float[Array, " axes+1"] | None = None  # the point and the slack of an `Anchored` kernel

    @property
    def kernel(self) -> Kernel:
        return _kernel(self.model, self.anchor)

    def locate(self, chart: Chart, u: Float[Array, "m d"]) -> Float[Array, "m axes"]:
        return self.model.axes(chart.coordinates(u, self.model.axes.blend))

    def mean(self, points: Float[Array, "m axes"]) -> Float[Array, " m"]:
        return self.level + weighted_sum(self.kernel, points, self.solver.X, self.weights)

    def mean_and_std(
        self, points: Float[Array, "m axes"], is_noisy: Bool[Array, ""]
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The nugget is part of the doubt, unless it is the solver's own scatter."""
        (cross, distances), prior = with_distances(self.kernel, points, self.solver.X), self.kernel(points)
        variance = jnp.maximum(prior - self.solver.explained(cross), 0) + self._nugget(prior, is_noisy)
        if self.model.is_calibrated:
            variance *= jnp.where(is_noisy, 1, self._local_error_ratio(distances))
        return self.level + dot(cross, self.weights), self.amplitude * jnp.sqrt(variance)

    def has_seen(self, points: Float[Array, "m axes"]) -> Bool[Array, " m"]:
        """Whether each point is one of the data, but for rounding."""
        count, used = len(self.model.axes.log_lengths), jnp.isfinite(self.sites.variance)
        seen = self.solver.X[:, :count]
        slack = 1e-6 * jnp.abs(seen).max(axis=0)
        return jnp.any(jnp.all(jnp.abs(points[:, None, :count] - seen) <= slack, axis=2) & used, axis=1)

    def _nugget(self, prior: Float[Array, " m"], is_noisy: Bool[Array, ""]) -> Array:
        return (self.model.noise.variance + _rounding(prior)) * jnp.where(is_noisy, 1e-4, 1)

    def _local_error_ratio(self, distances: Float[Array, "m n"]) -> Float[Array, " m"]:
        """Scale the variance by the leave-one-out errors nearby, where those are of values.

        A stationary GP is too sure beside a kink and too unsure away from it.
        """
        used = jnp.isfinite(self.sites.variance).astype(distances.dtype)
        surprise = jnp.where(self.sites.variance == 0, (self.weights / self.amplitude) ** 2 / self.precision, used)
        closeness = 1 / (distances + 1e-12) ** 2
        total = jnp.maximum(dot(closeness, used), 1e-30)
        return _STATIONARY_SHARE + (1 - _STATIONARY_SHARE) * dot(closeness, surprise) / total

    def correlation(self, points: Float[Array, "m axes"], is_noisy: Bool[Array, ""]) -> Float[Array, "m m"]:
        """The posterior correlation of the doubt at ``points``."""
        covariance = self.solver.condition(self.kernel, points, tinygp.noise.Diagonal(jnp.zeros(len(points))))
        scale = (jnp.maximum(jnp.diag(covariance), 0) + self._nugget(self.kernel(points), is_noisy)) ** -0.5
        return jnp.where(jnp.eye(len(points), dtype=bool), 1, jnp.clip(covariance * jnp.outer(scale, scale), -1, 1))

    def cavities(self) -> Cavities:
        """Leave one out."""
        least = (self.model.noise.variance + _rounding(1.0)) * 1e-2
        variance = jnp.maximum(1 / self.precision - self.sites.variance, least)
        return Cavities(
            mean=self.model.warp(self.sites.margin) - self.weights / self.precision,
            std=self.amplitude * jnp.sqrt(variance),
        )


class Ingredients(NamedTuple):
    """All that the likelihood needs of the hyperparameters."""

    points: Float[Array, "n axes"]
    covariance: Float[Array, "n n"]
    noise: Float[Array, " n"]
    values: Float[Array, " n"]
    log_jacobian: Scalar
    anchor: Float[Array, " axes+1"] | None

    @staticmethod
    def of(model: Model, inputs: Inputs, sites: Sites) -> "Ingredients":
        points, values = inputs.points(model), model.warp(sites.margin)
        anchor = _anchor(model, inputs.u, points, sites, values) if is_anchored(model) else None
        kernel = _kernel(model, anchor)
        prior = kernel(points)
        noise = model.noise.at(inputs.u) + _rounding(prior) + sites.variance
        return Ingredients(
            points=points,
            covariance=jnp.where(jnp.eye(len(points), dtype=bool), prior + noise, kernel(points, points)),
            noise=noise,
            values=values,
            anchor=anchor,
            log_jacobian=dot(sites.weight, model.warp.log_slope(sites.margin)),
        )


def condition(model: Model, sites: Sites, parts: Ingredients) -> tuple[Posterior, Scalar]:
    """The posterior, and minus the log likelihood. The level and the amplitude are at their best."""
    process = tinygp.GaussianProcess(
        _kernel(model, parts.anchor),
        parts.points,
        diag=parts.noise,
        solver=InverseFactorSolver,
        covariance_value=parts.covariance,
    )
    solver, level = process.solver, jnp.zeros(())
    assert isinstance(solver, InverseFactorSolver)
    white = solver.solve_triangular(parts.values)
    if model.fits_level:
        ones = solver.solve_triangular(jnp.ones_like(white))
        level = dot(ones, white) / jnp.maximum(dot(ones, ones), 1e-30)
        white -= level * ones
    count = jnp.maximum(sites.weight.sum(), 1)
    # The floor keeps a constant function's likelihood finite.
    variance = dot(white, white) / count + 1e-12
    posterior = Posterior(
        model=model,
        sites=sites,
        solver=solver,
        weights=solver.solve_triangular(white, transpose=True),
        level=level,
        amplitude=jnp.sqrt(variance),
        precision=solver.precision(),
        anchor=parts.anchor,
    )
    return posterior, count / 2 * (1 + jnp.log(variance)) + solver.normalization() - parts.log_jacobian


def loss_and_gradient(
    model: Model, prior: Prior, inputs: Inputs, sites: Sites, wanted: Bool[Array, ""]
) -> tuple[Posterior, Scalar, Model]:
    """The loss is minus the hyperparameters' log posterior; infinite if the Cholesky fails.

    The gradient in the covariance is known, (K^-1 - a a' / s^2) / 2, and costs a third of what
    differentiating through the factorisation would. It may be skipped unless it is ``wanted``.
    """
    (parts, penalty), pull_back = jax.vjp(lambda m: (Ingredients.of(m, inputs, sites), prior.penalty(m)), model)
    posterior, loss = condition(model, sites, parts)

    def differentiate() -> Model:
        scaled = posterior.weights / posterior.amplitude**2
        by_part = Ingredients(
            points=jnp.zeros_like(parts.points),
            covariance=(posterior.solver.inverse() - jnp.outer(posterior.weights, scaled)) / 2,
            noise=jnp.zeros_like(scaled),
            values=scaled,
            anchor=jax.tree.map(jnp.zeros_like, parts.anchor),
            log_jacobian=-jnp.ones_like(penalty),
        )
        return pull_back((by_part, jnp.ones_like(penalty)))[0]

    is_large = len(parts.points) > _LARGE
    gradient = jax.lax.cond(wanted, differentiate, lambda: model) if is_large else differentiate()
    return posterior, jnp.where(jnp.isfinite(loss + penalty), loss + penalty, jnp.inf), gradient
