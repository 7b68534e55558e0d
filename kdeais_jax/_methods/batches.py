"""The default method's choice of a batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._estimators.band import Assessment
from .._jax import random
from .._jax.compiling import compiled
from .._jax.pytree import select
from .._proposal import selection
from .._surrogate.data import Data
from .._surrogate.system import Surrogate
from .state import Zeros

# Probes are needed until no more than this share of the places where a mode could hide is unvisited.
_UNSEEN = 0.003
# A failure is a surprise if the surrogate had it this many deviations on the safe side.
_SURPRISE = 2.0


class Candidates(NamedTuple):
    informative: Float[Array, "batch d"]
    is_informative: Bool[Array, " batch"]
    probes: Float[Array, "batch d"]
    num_probes: Int[Array, ""]  # how many of them are needed
    outlier: Float[Array, " d"]
    beta: Scalar  # the reliability index, kept in a sane range
    explored: Scalar  # the sum of batch_size * eta_n so far
    num_exploring: Int[Array, ""]  # points that this sum grants the next batch


def blank_candidates(size: int, dimension: int, zeros: Zeros) -> Candidates:
    return Candidates(
        informative=zeros(size, dimension),
        is_informative=zeros(size) > 0,
        probes=zeros(size, dimension),
        num_probes=zeros().astype("int32"),
        outlier=zeros(dimension),
        beta=zeros(),
        explored=zeros(),
        num_exploring=zeros().astype("int32"),
    )


def shortlist(
    previous: Candidates,
    surrogate: Surrogate,
    data: Data,
    high: Assessment,
    low: Assessment,
    outlier: Float[Array, " d"],
    exploration: Scalar,
    seed: Array,
) -> Candidates:
    """``high`` and ``low`` assess the readings with most and least failure, and ``exploration`` is eta_n."""
    size, failed = len(previous.informative), data.failed(surrogate)
    index = jnp.clip(-jax.scipy.special.ndtri(jnp.clip(low.expected, 1e-15, 0.5)), 1.5, 8)
    kinds = jnp.stack(
        [data.answered & ~failed, failed | data.crashed, failed & data.answered & (data.foreseen > _SURPRISE)]
    )
    probes, unseen = selection.probes(surrogate, data.u, kinds, index, random.branch(seed, 2), size)
    wider = select(low.error > high.error, low, high)
    informative, is_informative = selection.most_informative(wider.band, wider.correlation, size)
    explored = previous.explored + size * exploration
    return Candidates(
        informative=informative,
        # With no doubt left anywhere and no failure seen, only exploring can teach anything.
        is_informative=is_informative & (failed.any() | (high.expected > 1e-30)),
        probes=probes,
        num_probes=jnp.sum(unseen > _UNSEEN, dtype=jnp.int32),
        outlier=outlier,
        beta=index,
        explored=explored,
        num_exploring=(jnp.floor(explored + 1e-3) - jnp.floor(previous.explored + 1e-3)).astype(jnp.int32),
    )


@compiled()
def assemble(
    found: Candidates, streak: Array, particles: Array, surrogate: Surrogate, data: Data, seed: Array
) -> Float[Array, "batch d"]:
    """Exploration takes its share of the batch, and half or more once the interval is narrow."""
    size = len(found.informative)
    exploring = jnp.maximum(found.num_exploring, jnp.maximum(found.num_probes, size // 2) * (streak > 0))
    remote = selection.near_misses(surrogate, data.u, data.evaluated, particles, found.beta, seed, size)
    slot = jnp.arange(size)
    elsewhere = jnp.where((slot < found.num_probes)[:, None], found.probes, remote[slot - found.num_probes])
    settling = (slot >= exploring) & found.is_informative[slot - exploring]
    batch = jnp.where(settling[:, None], found.informative[slot - exploring], elsewhere)
    spare = (slot == size - 1) & (slot > exploring) & (streak > 0)
    return jnp.where(spare[:, None], found.outlier, batch)
