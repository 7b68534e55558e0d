"""The chart: the smooth coordinates in which the surrogate sees the inputs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.compiling import compiled
from .joint import NUM_KNOTS, REACH, SPACING, Joint, correlate, knots


def knot_position(scores: Array) -> tuple[Array, Array]:
    """The knot below each score, and how far the score is towards the next."""
    position = jnp.clip(scores, -REACH, REACH) / SPACING
    knot = jnp.minimum(jnp.floor(position), NUM_KNOTS // 2 - 1)
    return knot.astype(jnp.int32) + NUM_KNOTS // 2, position - knot


class Chart(NamedTuple):
    """Two standardised coordinates for each input, as cubic tables over its normal score.

    The first is x itself. The second is log x for a positive input, which makes power laws
    linear, and else tames a heavy tail. Tables make every family of distribution equally cheap,
    and let problems with the same number of inputs share compiled code.
    """

    factor: Float[Array, "d d"] | None
    tables: Float[Array, "d knots 2 4"]  # of each coordinate, the cubic from each knot to the next

    @property
    def dimension(self) -> int:
        return self.tables.shape[-4]

    def coordinates(self, u: Float[Array, "m d"], blend: Array | float = 0.0) -> Float[Array, "m d"]:
        """``1 - blend`` of the first coordinate and ``blend`` of the second."""
        knot, fraction = knot_position(correlate(self.factor, u))
        rows = knot + (NUM_KNOTS - 1) * np.arange(self.dimension, dtype=np.int32)
        cubics = self.tables.reshape(-1, 2, 4).at[rows].get(mode="promise_in_bounds")
        a, b, c, d = (cubics[..., 0, k] + blend * (cubics[..., 1, k] - cubics[..., 0, k]) for k in range(4))
        return a + fraction * (b + fraction * (c + fraction * d))


@compiled()
def chart_of(joint: Joint) -> Chart:
    scores = jnp.outer(knots(), jnp.ones(len(joint.random)))
    x = joint.by_column("from_normal", scores)
    middle, step = NUM_KNOTS // 2, round(1 / SPACING)

    def standardised(values: Array) -> Array:
        # Quantiles, since a heavy tail may have no moments.
        return (values - values[middle]) / ((values[middle + step] - values[middle - step]) / 2)

    plain = jnp.clip(standardised(x), -1e12, 1e12)
    tamed = jnp.where(x[0] > 0, jnp.log(x / x[middle]), jnp.where(plain[-1] - plain[0] > 2 * REACH, scores, plain))
    values = jnp.stack([plain, standardised(tamed)]).transpose(0, 2, 1)
    padded = jnp.pad(values, ((0, 0), (0, 0), (2, 2)), mode="reflect", reflect_type="odd")
    slopes = (8 * (padded[..., 3:-1] - padded[..., 1:-3]) - (padded[..., 4:] - padded[..., :-4])) / 12
    rise, start, end = jnp.diff(values), slopes[..., :-1], slopes[..., 1:]
    cubics = jnp.stack([values[..., :-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise], axis=-1)
    return Chart(factor=joint.factor(), tables=cubics.transpose(1, 2, 0, 3))
