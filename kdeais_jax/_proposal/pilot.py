"""The paper's pilot, thinned by weight so that an iteration predicts only the part that matters.

The pilot is never stored: each row of `SLOTS` points is regenerated from its seed. Each slot
keeps one point of its column, chosen with probability proportional to a generous guess at its
KDE weight, and carries the inverse of that probability. Weighted sums over the slots are then
unbiased for sums over the pilot, under any later surrogate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import _random as random
from .._inputs.special import normal_cdf
from .._surrogate.system import Surrogate

SLOTS = 2048
# The guess widens the surrogate's deviations by this much, for the boundary will move.
_CAUTION = 2.0
# This share of the slots goes to points that look safe, in case they are not.
_FLOOR = 0.15
# A pass ends early once it has met this many failures, two for each of the KDE's centres.
_ENOUGH = 1024


class Pilot(NamedTuple):
    u: Array  # (slots, d)
    weights: Array  # (slots,): sum(weights * f(u)) estimates E_p[f]


def thin_pilot(surrogate: Surrogate, seed: Array, size: Any, thinning_seed: Array) -> Pilot:
    """Pass over the first ``size`` points of the pilot, or as many as give enough failures."""
    shape = (SLOTS, surrogate.chart.dimension)

    def add_row(carry: tuple) -> tuple:
        row, failures, guessed, kept, kept_guess, totals = carry
        u = random.normal(random.branch(seed, row), shape)
        exists = row * SLOTS + jnp.arange(SLOTS, dtype=jnp.int32) < size
        score = surrogate.score(u)
        guess = normal_cdf(-score / _CAUTION) * exists
        guessed += guess.sum()
        guess = (guess + _FLOOR * (guessed + 1) / ((row + 1) * SLOTS)) * exists
        totals += guess
        replace = random.uniform(random.branch(thinning_seed, row), (SLOTS,)) * totals < guess
        failures += jnp.sum(normal_cdf(-score) * exists)
        return (
            row + 1,
            failures,
            guessed,
            jnp.where(replace[:, None], u, kept),
            jnp.where(replace, guess, kept_guess),
            totals,
        )

    start = (jnp.int32(0), jnp.zeros(()), jnp.zeros(()), jnp.zeros(shape), jnp.ones(SLOTS), jnp.zeros(SLOTS))
    rows, _, _, u, guess, totals = jax.lax.while_loop(
        lambda c: (c[0] * SLOTS < size) & (c[1] < _ENOUGH), add_row, start
    )
    return Pilot(u, totals / guess / jnp.clip(rows * SLOTS, 1, jnp.maximum(size, 1)))
