"""One GP's parts, each with named hyperparameters, and their prior. The GP models a margin."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int
from tinygp.kernels import Kernel

from .._jax.arrays import Array, Scalar, xp
from .._jax.compiling import is_double
from .._jax.linalg import dot
from .kernels import Blend, Structured

# From this many inputs on, the kernel has trends beside its stationary part.
MANY_INPUTS = 8
# From this many on, a probe lies dozens of deviations out, and gets a nugget of its own. With 20 that gains nothing.
_REMOTE_INPUTS = 50
# The log length scales have a deviation of 1 about their mean, which has this one.
_LEVEL_STD = 1.5
# Learnt axes beside the inputs' own. A failure mode that is oblique to the inputs, and the kink
# between two modes, then cost about as few points as they would in one dimension.
_NUM_OBLIQUE = 3
# Many inputs can have many modes, and get up to this many axes, as far as so many numbers go.
_MOST_OBLIQUE, _MOST_NUMBERS = 8, 180
# With many inputs, an oblique axis could be bent through any data until there are this many points for each of its
# numbers, beyond the first few.
_POINTS_PER_NUMBER, _FEW_NUMBERS = 2.0, 20
# The prior mean of the log nugget of an output that is known to be noisy.
_NOISY = -6.0
# The log width of a warp that is as good as linear.
_UNWARPED = 6.0
# Far from the data, the log of the noise's variance strays no further than this from that at the medians.
_NOISE_RANGE = 7.0
# The prior deviation of a hyperparameter that is held at its mean.
HELD = 1e-9


class Axes(eqx.Module):
    """From the chart's coordinates to the kernel's."""

    log_lengths: Float[Array, " d"]
    oblique: Float[Array, "d oblique"] | None = None
    blend_angle: Scalar | float | None = None
    keeps_coordinates: bool = eqx.field(static=True, default=False)  # after the axes, for a kernel's trends

    @property
    def blend(self) -> Scalar | float:
        """The share of the chart's second coordinate."""
        return 0.0 if self.blend_angle is None else jnp.sin(self.blend_angle) ** 2

    def __call__(self, coordinates: Float[Array, "m d"]) -> Float[Array, "m axes"]:
        scaled = coordinates * jnp.exp(-self.log_lengths)
        if self.oblique is None:
            return scaled
        return jnp.hstack([scaled, dot(coordinates, self.oblique), *[coordinates] * self.keeps_coordinates])

    @property
    def size(self) -> int:
        num_oblique = 0 if self.oblique is None else self.oblique.shape[1]
        return len(self.log_lengths) * (1 + self.keeps_coordinates) + num_oblique


class Warp(eqx.Module):
    """An increasing map of the margin that keeps zero. This one changes nothing."""

    def __call__(self, margin: Array) -> Array:
        return margin

    def log_slope(self, margin: Array) -> Array:
        return xp.zeros_like(margin)

    def inverse(self, value: Array) -> Array:
        return value


class AsinhWarp(Warp):
    """It spans linear to logarithmic."""

    centre: Scalar | float
    log_width: Scalar | float

    def __call__(self, margin: Array) -> Array:
        width = xp.exp(self.log_width)
        return width * (xp.arcsinh((margin - self.centre) / width) + xp.arcsinh(self.centre / width))

    def log_slope(self, margin: Array) -> Array:
        return -0.5 * xp.log1p(((margin - self.centre) * xp.exp(-self.log_width)) ** 2)

    def inverse(self, value: Array) -> Array:
        width = xp.exp(self.log_width)
        return self.centre + width * xp.sinh(value / width - xp.arcsinh(self.centre / width))


class Noise(eqx.Module):
    """The nugget: the variance that no neighbour explains, over the signal's."""

    log_variance: Scalar | float
    least: float = eqx.field(static=True)  # what rounding needs in float64
    # How the log of the noise's variance changes with each input's score, and with its size.
    trends: Float[Array, "2 d"] | None = None
    # A probe far out in every input would have the last word on a trend that holds only nearer in.
    log_remote: Scalar | float | None = None

    def at(self, u: Float[Array, "m d"]) -> Float[Array, " m"]:
        if self.trends is None:
            return xp.full(len(u), self.variance)
        change = xp.sum(u * self.trends[0] + (xp.sqrt(1 + u**2) - 1) * self.trends[1], axis=1)
        variance = self.variance * xp.exp(xp.clip(change, -_NOISE_RANGE, _NOISE_RANGE))
        if self.log_remote is None:
            return variance
        # The square of a radius that no failure of any probability passes.
        usual = u.shape[1] + 6 * (2 * u.shape[1]) ** 0.5 + 25
        return variance + xp.exp(self.log_remote) * xp.maximum(xp.sum(u**2, axis=1) / usual - 1, 0) ** 2

    @property
    def variance(self) -> Scalar:
        return self.least + xp.exp(self.log_variance)


class Model(eqx.Module):
    axes: Axes
    kernel: Kernel
    warp: Warp
    noise: Noise
    # Without a fitted level the prior mean is the limit, so far from the data either sign is as likely.
    fits_level: bool = eqx.field(static=True)
    # Whether the variance is scaled by the errors of predictions, or taken as it comes.
    is_calibrated: bool = eqx.field(static=True)


class Prior(NamedTuple):
    """Independent normals, one for each hyperparameter."""

    mean: Model
    std: Model

    def with_level(self) -> "Prior":
        """For an array, most of whose entries lie far from their limits."""
        return Prior(*(replace(model, fits_level=True) for model in self))

    def given(self, is_noisy: Bool[Array, ""], is_additive: Bool[Array, ""], count: Int[Array, ""]) -> "Prior":
        """For one output, of which there are ``count`` evaluations. Only real noise is heteroscedastic."""
        if self.std.noise.trends is None:
            return self

        def chosen(model: Model, condition: Array, part: Callable[[Any], Any], value: float) -> Model:
            return eqx.tree_at(part, model, replace_fn=lambda leaf: jnp.where(condition, value, leaf))

        mean = chosen(self.mean, is_noisy, lambda model: model.noise.log_variance, _NOISY)
        mean = chosen(mean, is_additive, lambda model: model.warp.log_width, _UNWARPED)
        std = chosen(self.std, is_additive, lambda model: model.warp.log_width, 1e-2)
        std = chosen(std, is_additive | ~is_noisy, lambda model: model.noise.trends, HELD)
        if (oblique := std.axes.oblique) is not None and oblique.size > _FEW_NUMBERS and std.axes.keeps_coordinates:
            numbers = len(oblique) * np.arange(1, oblique.shape[1] + 1)
            is_free = count >= _POINTS_PER_NUMBER * (numbers - _FEW_NUMBERS)
            std = eqx.tree_at(lambda model: model.axes.oblique, std, jnp.where(is_free, oblique, HELD))
        return Prior(mean=mean, std=std)

    def penalty(self, model: Model) -> Scalar:
        """Minus the log density. The length scales also share a level, which is freer than their spread."""
        scores = (ravel_pytree(model)[0] - ravel_pytree(self.mean)[0]) / ravel_pytree(self.std)[0]
        lengths = model.axes.log_lengths - self.mean.axes.log_lengths
        return (jnp.sum(scores**2) - lengths.sum() ** 2 / (len(lengths) + _LEVEL_STD**-2)) / 2


def plain_prior(dimension: int, kernel: Kernel) -> Prior:
    """A textbook GP: ``kernel`` on standardised x with a length scale for each input, and a constant mean."""

    def model(log_length: float, kernel: Kernel, log_nugget: float) -> Model:
        axes, noise = Axes(log_lengths=np.full(dimension, log_length)), Noise(log_variance=log_nugget, least=1e-11)
        return Model(axes=axes, kernel=kernel, warp=Warp(), noise=noise, fits_level=True, is_calibrated=False)

    # It interpolates. Even a small nugget, with long length scales, would round off a kinked peak and the failures
    # in it. Only float32 needs a free one.
    log_nugget, nugget_std = (-25.0, 0.1) if is_double() else (-18.0, 5.0)
    return Prior(
        mean=model(math.log(2 * math.sqrt(dimension)), kernel, log_nugget),
        std=model(1.0, jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), kernel), nugget_std),
    )


def flexible_prior(dimension: int) -> Prior:
    """A GP whose likelihood also chooses its smoothness, x or log x, oblique axes and a warp."""
    most = max(_NUM_OBLIQUE, min(_MOST_OBLIQUE, _MOST_NUMBERS // dimension) * (dimension >= MANY_INPUTS))
    each, oblique = np.ones(dimension), np.ones((dimension, min(most, dimension - 1)))
    mean = Model(
        axes=Axes(log_lengths=each * math.log(2 * dimension**0.5), oblique=0 * oblique, blend_angle=math.pi / 4),
        # The rough terms' odds stay as high as the data allow.
        kernel=Blend(log_ordinary=-2.0, log_kinked=-4.0, log_jumping=-8.0, log_rate=0.0),
        warp=AsinhWarp(centre=0.0, log_width=1.0),
        noise=Noise(log_variance=-18.0, least=1e-11, trends=np.zeros((2, dimension))),
        fits_level=False,
        is_calibrated=True,
    )
    std = Model(
        axes=Axes(log_lengths=each, oblique=oblique * 0.3 / dimension**0.5, blend_angle=1.0),
        kernel=Blend(log_ordinary=4.0, log_kinked=5.0, log_jumping=6.0, log_rate=1.0),
        warp=AsinhWarp(centre=2.0, log_width=1.5),
        noise=Noise(log_variance=5.0, least=1e-11, trends=np.outer([0.8, 0.4], each) / dimension**0.5),
        fits_level=False,
        is_calibrated=True,
    )
    if dimension >= MANY_INPUTS:
        mean, std = _with_trends(mean, log_odds=-2.0), _with_trends(std, log_odds=8.0)
    if dimension >= _REMOTE_INPUTS:
        mean = replace(mean, noise=replace(mean.noise, log_remote=-8.0))
        std = replace(std, noise=replace(std.noise, log_remote=6.0))
    return Prior(mean=mean, std=std)


def _with_trends(model: Model, log_odds: float) -> Model:
    assert isinstance(model.kernel, Blend)
    pair = np.full(2, log_odds)
    kernel = Structured(
        stationary=model.kernel,
        log_constant=log_odds,
        log_linear=pair,
        log_square=pair,
        log_bent=pair,
        dimension=len(model.axes.log_lengths),
    )
    return replace(model, axes=replace(model.axes, keeps_coordinates=True), kernel=kernel)
