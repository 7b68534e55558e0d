"""One distribution that reaches wherever any of several does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import special
from .chart import knot_position
from .distributions import Distribution
from .joint import NUM_KNOTS, REACH, SPACING, knots

# Newton's method starts within a knot's spacing of the root.
_NEWTON_STEPS = 3


class Envelope(Distribution):
    """Its quantile passes from the least of theirs, in the lower tail, to the greatest, in the upper."""

    values: Float[np.ndarray, " knots"]
    slopes: Float[np.ndarray, " knots"]  # the rise over one spacing

    def __init__(self, quantiles: Float[np.ndarray, "members knots"]) -> None:
        from scipy.special import ndtr

        least, greatest, scores = quantiles.min(axis=0), quantiles.max(axis=0), knots()
        width = greatest - least
        values = np.maximum.accumulate(
            np.where(scores < 0, least + ndtr(scores) * width, greatest - ndtr(-scores) * width)
        )
        padded, rise = np.pad(values, 2, mode="reflect", reflect_type="odd"), np.diff(values)
        slopes = (8 * (padded[3:-1] - padded[1:-3]) - (padded[4:] - padded[:-4])) / 12
        # A cubic piece is monotone if neither end's slope passes three times its rise.
        steepest = 3 * np.minimum(np.append(rise, rise[-1]), np.insert(rise, 0, rise[0]))
        self._set(values=values, slopes=np.clip(slopes, 0, steepest))

    def _cubic(self, knot: Array, fraction: Array) -> Array:
        values, slopes = jnp.asarray(self.values), jnp.asarray(self.slopes)
        return special.hermite(values[knot], slopes[knot], values[knot + 1], slopes[knot + 1], fraction)

    def _from_normal(self, u: Array) -> Array:
        return self._cubic(*knot_position(u))

    def _to_normal(self, x: Array) -> Array:
        knot = jnp.clip(jnp.searchsorted(jnp.asarray(self.values), x) - 1, 0, NUM_KNOTS - 2)
        fraction = jnp.full_like(x, 0.5)
        for _ in range(_NEWTON_STEPS):
            value, slope = jax.jvp(lambda t: self._cubic(knot, t), (fraction,), (jnp.ones_like(x),))
            # At the edge of a bounded support the quantiles no longer differ.
            is_flat = slope <= jnp.finfo(x.dtype).eps * jnp.abs(value) + 1e-30
            fraction = jnp.clip(fraction - jnp.where(is_flat, 0, (value - x) / jnp.where(is_flat, 1, slope)), 0, 1)
        return (knot + fraction) * SPACING - REACH
