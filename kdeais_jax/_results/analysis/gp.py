"""All that the analysis reads of the GP's insides."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import xp
from ..._jax.compiling import strung
from ..._methods.conclusion import Fitted
from ..._problem.chart import chart_of
from ..._problem.joint import Joint
from ..._surrogate.learning import restored
from ..._surrogate.model import Warp
from ..._surrogate.system import Surrogate
from ..._surrogate.views import forecast


class Traits(NamedTuple):
    """What each output was found to be."""

    is_binary: Bool[np.ndarray, " outputs"]  # only the side of the limit is modelled
    is_censored: Bool[np.ndarray, " outputs"]  # some evaluations only bound it
    is_clipped: Bool[np.ndarray, " outputs"]
    has_plateau: Bool[np.ndarray, " outputs"]
    is_rounded: Bool[np.ndarray, " outputs"]
    has_jump: Bool[np.ndarray, " outputs"]
    is_noisy: Bool[np.ndarray, " outputs"]
    is_repeatable: Bool[np.ndarray, " outputs"]  # a point has given one value twice, so any noise is only roughness


def surrogate_of(fitted: Fitted, joint: Joint) -> Surrogate:
    return jax.block_until_ready(restored(fitted.surrogate, chart_of(joint), fitted.data.u))


def traits(fitted: Fitted, num_outputs: int) -> Traits:
    kinds = jax.tree.map(lambda column: np.asarray(column)[:num_outputs], fitted.surrogate.kinds)
    return Traits(
        is_binary=kinds.is_binary,
        is_censored=kinds.has_bounds,
        is_clipped=kinds.is_clipped,
        has_plateau=kinds.has_plateau,
        is_rounded=kinds.step > 0,
        has_jump=kinds.has_jump,
        is_noisy=kinds.is_noisy,
        is_repeatable=kinds.is_repeatable,
    )


def roughness(fitted: Fitted, output: int) -> float:
    """The median leave-one-out error of a number's warped margin, over that margin's deviation."""
    gp = fitted.surrogate.outputs[output].gp
    is_value = np.asarray(gp.sites.variance) == 0
    if is_value.sum() < 2:
        return 0.0
    errors, values = np.asarray(gp.weights / gp.precision), np.asarray(gp.model.warp(gp.sites.margin))
    return float(np.median(np.abs(errors[is_value])) / (values[is_value].std() or 1))


def learnt_rows(fitted: Fitted) -> Bool[np.ndarray, " n"]:
    """Of the padded data."""
    return np.logical_and.reduce([np.isfinite(output.gp.sites.variance) for output in fitted.surrogate.outputs])


@strung()
def margins(surrogate: Surrogate, u: Float[Array, "m d"]) -> Float[Array, "m k 2"]:
    """Each margin and its deviation, in the solver's units."""
    low, middle, high = forecast(surrogate, u, 1.0)
    return xp.stack([middle, (high - low) / 2], axis=-1)


@strung()
def log_noise(surrogate: Surrogate, u: Float[Array, "m d"]) -> Float[Array, "k m"]:
    """Of the noise's deviation, in the solver's units but for a constant. An array has none."""
    rows = zip(surrogate.components, surrogate.latent_means(u), strict=True)
    warps = [(output.gp.model.warp if output.entries is None else Warp(), mean) for output, mean in rows]
    return xp.log(surrogate.noise(u)) - xp.stack([warp.log_slope(warp.inverse(mean)) for warp, mean in warps])


@strung()
def cross_validate(surrogate: Surrogate) -> tuple[Float[Array, "n k"], Float[Array, "n k"]]:
    """Each margin as the other points predict it, and the error of that over its deviation."""
    margins, errors = zip(*(output.left_out() for output in surrogate.components), strict=True)
    return xp.stack(margins, axis=1), xp.stack(errors, axis=1)
