"""Work out what kind of output the solver gives, and so what each evaluation says of the margin.

A value that others repeat exactly, or one of absurd size, is no measure of the margin: it says only
on which side of the limits the point lies. A value on a grid says in which cell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._jax.linalg import pairwise_squared_distances
from .evidence import LARGEST_MARGIN, Evidence

# A value this many typical sizes from the limit is a sentinel, even the first time. So is one
# that is the second factor beyond all the others.
_SENTINEL, _LONE_SENTINEL = 1e6, 50.0
# A plateau within this factor of the values beside it is a clip, beyond which the margin goes on.
_CLIP_REACH = 4.0
# Values lie on a grid if the few closest to the limit, as far as so many steps, are this near to whole steps.
_GRID_LEVELS, _GRID_STEPS, _GRID_SLACK = 8, 200, 1e-3
# There is a jump if the output is this much steeper across the limit than on either side.
_JUMP = 5.0
# Two answers at one point differ if by more than this share of the typical margin.
_REPEATABLE = 1e-3


class Kind(NamedTuple):
    """What the evaluations so far show of one output. The GP models ``(margin - shift) / unit``."""

    unit: Scalar  # the typical distance to the nearer limit
    shift: Scalar  # puts zero midway between two rounded values
    width: Scalar  # the largest safe margin, as the GP has it
    step: Scalar  # between rounded values, or 0
    is_verdict: Bool[Array, ""]  # only the side of the limit is used
    is_clipped: Bool[Array, ""]
    has_plateau: Bool[Array, ""]  # or a sentinel
    has_bounds: Bool[Array, ""]  # some evaluations bound the margin on one side only
    has_jump: Bool[Array, ""]
    is_noisy: Bool[Array, ""]  # one point has given two answers
    is_repeatable: Bool[Array, ""]  # one point has given the same value twice
    num_repeats: Int[Array, ""]


class Pairs(NamedTuple):
    """How the answered points lie to each other."""

    used: Bool[Array, " n"]
    distances: Float[Array, "n n"]  # infinite on the diagonal, and for a point that is not used
    # Whether equal outputs would be news. At mirror images, or with an input in common, they are none.
    unrelated: Bool[Array, "n n"]

    @staticmethod
    def of(coordinates: Float[Array, "n d"], is_discrete: Bool[Array, " d"] | None = None) -> "Pairs":
        """Of all the rows. To have a discrete input in common is no relation."""
        equal, reach = coordinates[:, None] == coordinates, jnp.abs(coordinates).max(axis=1)
        shared = jnp.sum(equal, axis=2, dtype=jnp.int32)
        distances = jnp.where(
            shared == coordinates.shape[1], 0, jnp.sqrt(pairwise_squared_distances(coordinates)) + 1e-9
        )
        related = shared > 0 if is_discrete is None else jnp.any(equal & ~is_discrete, axis=2)
        unrelated = ~related & (jnp.abs(reach[:, None] - reach) > 1e-4)
        return Pairs(used=jnp.ones(len(reach), bool), distances=distances, unrelated=unrelated)

    def among(self, used: Bool[Array, " n"]) -> "Pairs":
        counted = used[:, None] & used & ~jnp.eye(len(used), dtype=bool)
        distances = jnp.where(counted, self.distances, jnp.inf)
        return Pairs(used=used, distances=distances, unrelated=counted & self.unrelated)


def read(margin: Float[Array, " n"], width: Scalar, pairs: Pairs, num_first: int) -> tuple[Kind, Evidence]:
    """The typical size is that of the first ``num_first`` values, since later ones crowd the limit."""
    used, order = pairs.used, jnp.arange(len(margin))
    margin = jnp.where(used, jnp.clip(margin, -jnp.finfo(margin.dtype).max / 4, jnp.finfo(margin.dtype).max / 4), 0)
    gaps = jnp.abs(margin[:, None] - margin)
    equal = (gaps == 0) & used
    is_first = used & ~(equal & (order[:, None] > order)).any(axis=1)
    is_end = (margin == jnp.where(used, margin, jnp.inf).min()) | (margin == jnp.where(used, margin, -jnp.inf).max())
    tied = used & (equal & (equal & pairs.unrelated).any(axis=1)).any(axis=1) & ((equal.sum(axis=1) > 2) | is_end)

    near = jnp.minimum(jnp.abs(margin), jnp.abs(margin - width))

    def typical(counted: Array) -> Scalar:
        counted &= (jnp.cumsum(counted) <= num_first) & (near != 0)
        return jnp.exp(jnp.sum(jnp.log(jnp.where(counted, near, 1))) / jnp.maximum(counted.sum(), 1))

    lesser = used & (near < near.max(where=used, initial=0))
    absurd = (near / _SENTINEL > typical(used & ~tied)) & (used & ~tied & (near != 0)).any()
    absurd |= (near / _LONE_SENTINEL > near.max(where=lesser, initial=0)) & ((lesser & is_first).sum() > 3)
    closest = is_first & (jnp.sum(is_first & (near < near[:, None]), axis=1) < _GRID_LEVELS)
    step, shift, width = _grid(margin, width, gaps, closest & ~absurd, tied)
    flat = used & (absurd | (tied & ((step == 0) | is_end)))
    valued = used & ~flat
    unit = typical(jnp.where(valued.any(), valued, used & ~absurd))
    scaled, width, half = (
        jnp.clip((margin - shift) / unit, -LARGEST_MARGIN, LARGEST_MARGIN),
        width / unit,
        step / unit / 2,
    )

    zone = (scaled > width).astype(jnp.int32) - (scaled < 0)
    zone_lower = jnp.where(zone < 0, -jnp.inf, jnp.where(zone > 0, width, 0))
    zone_upper = jnp.where(zone < 0, 0, jnp.where(zone > 0, jnp.inf, width))
    least, most = jnp.where(valued, scaled, jnp.inf).min(), jnp.where(valued, scaled, -jnp.inf).max()
    capped = flat & (scaled > most) & (scaled <= _CLIP_REACH * most) & jnp.isinf(zone_upper)
    floored = flat & (scaled < least) & (scaled >= _CLIP_REACH * jnp.minimum(least, -0.01)) & jnp.isinf(zone_lower)

    # A plateau counts as lying on the limit, so that it is a jump only if the values stop short of that.
    rises = jnp.where(
        flat[:, None], jnp.minimum(jnp.abs(scaled), jnp.abs(scaled - width)), jnp.abs(scaled[:, None] - scaled)
    )
    slopes = jnp.where(valued & (pairs.distances > 0), (rises - 2 * half) / pairs.distances, 0)
    across = zone[:, None] != zone
    steep = _JUMP * jnp.where(~across & valued[:, None], slopes, 0).max()
    jumps = jnp.where(across, slopes, 0).max(axis=1) > jnp.where(valued.sum() >= num_first, steep, jnp.inf)

    twice = pairs.distances == 0
    is_repeat = (twice & (order[:, None] > order)).any(axis=1)
    is_noisy = jnp.any(twice & ((gaps > _REPEATABLE * unit) | across))
    # Values help only if they lead to the limit: not if a plateau cuts them off, or is the other of two,
    # nor while they are a few failures, which say nothing of how safe the plateau is.
    is_stalled = (flat & (scaled <= least) & jnp.isinf(width)).any() & ~(used & (zone != 0)).any()
    is_two_valued = flat.any() & (is_first.sum() <= 2) & (used & across).any(axis=1)[jnp.argmax(used)]
    is_sparse = flat.any() & ~(valued & (zone == 0)).any() & (valued.sum() < num_first // 2)
    is_verdict = ~valued.any() | is_sparse | is_two_valued | is_stalled | ((jumps & flat).any() & ~is_noisy)
    is_value, is_clip = valued & ~is_verdict, (capped | floored) & ~is_verdict
    evidence = Evidence(
        lower=jnp.where(is_value | (is_clip & capped), scaled - half, zone_lower),
        upper=jnp.where(is_value | (is_clip & floored), scaled + half, zone_upper),
        # The same answer again is no news, and would only say that the nugget is zero.
        used=used & (is_noisy | ~is_repeat),
    )
    kind = Kind(
        unit=unit,
        shift=shift,
        width=width,
        step=step,
        is_verdict=is_verdict,
        is_clipped=(capped | floored).any() & (step == 0),
        has_plateau=(flat & ~capped & ~floored).any(),
        has_bounds=flat.any() | is_verdict,
        has_jump=jumps.any() & ~is_noisy,
        is_noisy=is_noisy,
        is_repeatable=jnp.any(twice & valued) & (step == 0) & ~is_noisy,
        num_repeats=is_repeat.sum(dtype=jnp.int32),
    )
    return kind, evidence


def _grid(
    margin: Float[Array, " n"],
    width: Scalar,
    gaps: Float[Array, "n n"],
    levels: Bool[Array, " n"],
    tied: Bool[Array, " n"],
) -> tuple[Scalar, Scalar, Scalar]:
    """The step between rounded values, or 0; and the margin's shift and width once the limits lie between steps."""
    step = jnp.where(levels[:, None] & levels & (gaps > 0), gaps, jnp.inf).min()
    nearest = margin[jnp.argmin(jnp.where(levels, jnp.minimum(jnp.abs(margin), jnp.abs(margin - width)), jnp.inf))]
    steps = (margin - nearest) / step
    near = levels & (jnp.abs(steps) < _GRID_STEPS)
    is_grid = jnp.all(~near | (jnp.abs(steps - jnp.round(steps)) < _GRID_SLACK)) & (
        near.sum() + (near & tied).any() > 3
    )
    # A value on a limit is safe.
    shift = nearest - step * (jnp.floor(nearest / step + _GRID_SLACK) + 0.5)
    top = nearest + step * (jnp.floor((width - nearest) / step + _GRID_SLACK) + 0.5)
    return jnp.where(is_grid, step, 0), jnp.where(is_grid, shift, 0), jnp.where(is_grid, top - shift, width)
