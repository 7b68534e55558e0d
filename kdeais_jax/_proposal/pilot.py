"""The paper's pilot, thinned by weight so that an iteration predicts only the part that matters.

The pilot is never stored: each row of `SLOTS` points is regenerated from its seed. Each slot
keeps one point of its column, chosen with probability proportional to a generous guess at its
KDE weight, and carries the inverse of that probability. Weighted sums over the slots are then
unbiased for sums over the pilot, under any later surrogate.

This is done twice. A cheap GP keeps one row from each group of rows, and the full one chooses
among those. The cheap one alone would doubt so much that few failures were left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._jax import random
from .._problem.special import normal_cdf
from .._surrogate.system import CAUTION, Surrogate
from .mixture import Sample

SLOTS = 2048
# This share of the slots goes to points that look safe, in case they are not.
_FLOOR = 0.15
# A pass ends early once it has met this many failures, two for each of the KDE's centres.
_ENOUGH = 1024
# A group ends when its guesses add up to this in a slot, so that a failure seldom has a rival.
_CROWDING = 0.4
_LONGEST_GROUP = 64


class _Slots(NamedTuple):
    u: Float[Array, "slots d"]
    guess: Float[Array, " slots"]  # at the point that is kept
    total: Float[Array, " slots"]  # of the guesses at all those offered
    guessed: Scalar  # the same over all slots, without the floor
    offered: Scalar

    @property
    def counts(self) -> Array:
        """How many points of the pilot each one stands for."""
        return self.total / self.guess

    def offer(self, u: Array, counts: Array, score: Array, seed: Array) -> "_Slots":
        guess = normal_cdf(-score / CAUTION)
        guessed, offered = self.guessed + jnp.sum(counts * guess), self.offered + counts.sum()
        guess += _FLOOR * (guessed + 1) / offered
        total = self.total + counts * guess
        taken = random.uniform(seed, (SLOTS,)) * total < counts * guess
        return _Slots(
            u=jnp.where(taken[:, None], u, self.u),
            guess=jnp.where(taken, guess, self.guess),
            total=total,
            guessed=guessed,
            offered=offered,
        )


def thin_pilot(cheap: Surrogate, full: Surrogate, seed: Array, size: Array, thinning_seed: Array) -> Sample:
    """Pass over the first ``size`` points of the pilot, or as many as give enough failures."""
    shape, zero = (SLOTS, full.chart.dimension), jnp.zeros(())
    empty = _Slots(u=jnp.zeros(shape), guess=jnp.ones(SLOTS), total=jnp.zeros(SLOTS), guessed=zero, offered=zero)

    def add_row(carry: tuple[Array, _Slots]) -> tuple[Array, _Slots]:
        row, group = carry
        u = random.normal(random.branch(seed, row), shape)
        exists = row * SLOTS + jnp.arange(SLOTS, dtype=jnp.int32) < size
        return row + 1, group.offer(u, exists.astype(float), cheap.score(u), random.branch(thinning_seed, row))

    def has_room(carry: tuple[Array, _Slots]) -> Array:
        row, group = carry
        return (row * SLOTS < size) & (group.guessed < _CROWDING * SLOTS) & (group.offered < _LONGEST_GROUP * SLOTS)

    def add_group(carry: tuple[Array, _Slots, Array]) -> tuple[Array, _Slots, Array]:
        row, slots, failures = carry
        row, group = jax.lax.while_loop(has_room, add_row, (row, empty))
        score = full.score(group.u)
        slots = slots.offer(group.u, group.counts, score, random.branch(thinning_seed, -row))
        return row, slots, failures + jnp.sum(group.counts * normal_cdf(-score))

    start = (jnp.int32(0), empty, jnp.zeros(()))
    rows, slots, _ = jax.lax.while_loop(lambda c: (c[0] * SLOTS < size) & (c[2] < _ENOUGH), add_group, start)
    return Sample(u=slots.u, weights=slots.counts / jnp.clip(rows * SLOTS, 1, jnp.maximum(size, 1)))
