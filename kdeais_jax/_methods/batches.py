"""The default method's choice of a batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._estimators.band import Assessment
from .._jax import random
from .._jax.compiling import compiled
from .._jax.pytree import select
from .._proposal import levels, selection
from .._surrogate.data import Data, first_size
from .._surrogate.model import MANY_INPUTS
from .._surrogate.system import Surrogate
from .state import Zeros

# Probes are needed until no more than this share of the places where a mode could hide is unvisited.
_UNSEEN = 0.003
# A mode that probes look for holds about this share of P_F. It is allowed for in full while the
# second share of its hiding places is unvisited.
_HIDDEN_MODE, _WIDE_OPEN = 0.35, 0.1
# An allowance for it under this share of P_F can wait until the interval is narrow.
_SLIGHT = 0.05
# A deep check is needed while more than this share of P_F is unproven.
UNPROVEN = 0.08
# The reading with least failure gets every other batch while its relative error is past this.
_NEGLECTED = 0.1
# A failure is a surprise if the surrogate had it this many deviations on the safe side.
SURPRISE = 2.0
# Progress is slow if the relative half-width times the evaluations since the first batch is past this.
_SLOW = 3.0
# Evaluations between two repeats of a point, and the most that are made.
_PATIENCE, MOST_REPEATS = 12, 10
# A discrete input's value must be tried if its probability is past this share of P_F.
_LEVEL_SHARE = 0.01


class Candidates(NamedTuple):
    informative: Float[Array, "batch d"]
    is_informative: Bool[Array, " batch"]
    probes: Float[Array, "batch d"]
    num_probes: Int[Array, ""]  # how many of them are needed
    unseen: Scalar  # the share of the places where a mode could hide that are unvisited
    outlier: Float[Array, " d"]
    unproven: Scalar  # the share of P_F that lies deeper than any failure seen
    has_untried: Bool[Array, ""]  # whether a discrete input has a value that could matter, and was never evaluated
    check: Float[Array, " d"]  # a point with that value, or deep in that share, or one to evaluate again
    is_check_due: Bool[Array, ""]
    beta: Scalar  # the reliability index, kept in a sane range
    explored: Scalar  # the sum of batch_size * eta_n so far
    num_exploring: Int[Array, ""]  # points of the next batch that go to exploring


def blank_candidates(size: int, dimension: int, zeros: Zeros) -> Candidates:
    return Candidates(
        informative=zeros(size, dimension),
        is_informative=zeros(size) > 0,
        probes=zeros(size, dimension),
        num_probes=zeros().astype("int32"),
        unseen=zeros(),
        outlier=zeros(dimension),
        unproven=zeros(),
        has_untried=zeros() > 0,
        check=zeros(dimension),
        is_check_due=zeros() > 0,
        beta=zeros(),
        explored=zeros(),
        num_exploring=zeros().astype("int32"),
    )


def hidden_share(unseen: Scalar) -> Scalar:
    """What a mode that has not been found may add to P_F."""
    return _HIDDEN_MODE * jnp.minimum(unseen / _WIDE_OPEN, 1)


def shortlist(
    previous: Candidates,
    surrogate: Surrogate,
    data: Data,
    high: Assessment,
    low: Assessment,
    u: Float[Array, "m d"],
    exploration: Scalar,
    seed: Array,
) -> Candidates:
    """``high`` and ``low`` assess ``u`` under the readings with most and least failure. ``exploration`` is eta_n."""
    size, failed = len(previous.informative), data.failed(surrogate)
    # Verdicts that all pass point nowhere, so the search then goes outwards, slowly.
    is_lost = ~failed.any() & surrogate.kinds.is_verdict[: data.margins.shape[1]].all()
    index = -jax.scipy.special.ndtri(jnp.clip(low.expected, 1e-15, 0.5))
    index = jnp.clip(jnp.where(is_lost, 1 + (data.size / data.u.shape[1]) ** 0.5 / 1.5, index), 1.5, 8)
    probes, num_probes, unseen = hiding_places(surrogate, data, index, seed, size)
    # Crashes can leave so much doubt that the failures themselves would never get a batch.
    takes_turn = (data.size // size % 2 == 0) & (low.error > _NEGLECTED * low.probability)
    wider = select((low.error > high.error) | takes_turn, low, high)
    informative, is_informative = selection.most_informative(wider.band, wider.correlation, wider.blur, size)
    # Under scatter the best points lie at the band's edges only if the model is exactly right.
    # Points spread as the band is average out whatever it has wrong.
    spread = ((jnp.arange(size) + random.uniform(random.branch(seed, 4))) * len(wider.band) / size).astype(jnp.int32)
    scatters = surrogate.kinds.is_noisy[: data.margins.shape[1]].any() & (wider.blur[spread] > 1)
    informative, is_informative = (
        jnp.where(scatters[:, None], wider.band[spread], informative),
        is_informative | scatters,
    )
    depths = jnp.where(failed, surrogate.mean_at_data(), jnp.inf)
    unproven, deep = selection.unproven(data.u, depths, u, high.means, high.failing)
    repeat = _repeat(surrogate, data, wider)
    has_untried = jnp.bool_(False)
    if surrogate.chart.steps is not None:
        least = _LEVEL_SHARE * low.probability
        has_untried, trial = levels.untried(surrogate.chart, data.u, data.evaluated, wider.band[0], least)
        deep = jnp.where(has_untried, trial, deep)
    explored = previous.explored + size * exploration
    num_exploring = (jnp.floor(explored + 1e-3) - jnp.floor(previous.explored + 1e-3)).astype(jnp.int32)
    if u.shape[1] >= MANY_INPUTS:  # The band may never settle, so probes go ahead once they narrow the interval more.
        is_wider = hidden_share(unseen) * high.probability > jnp.maximum(high.error, _SLIGHT * high.probability)
        num_exploring = jnp.maximum(num_exploring, is_wider * ((size + 1) // 2))
    return Candidates(
        informative=informative,
        # With no doubt left anywhere and no failure seen, only exploring can teach anything.
        is_informative=is_informative & (failed.any() | (high.expected > 1e-30)) & ~is_lost,
        probes=probes,
        num_probes=num_probes,
        unseen=unseen,
        outlier=selection.outlier(data.u, failed, u, high.plausible),
        unproven=unproven,
        has_untried=has_untried,
        check=jnp.where(repeat >= 0, data.u[repeat], deep),
        is_check_due=(repeat >= 0) | has_untried | ((unproven > UNPROVEN) & (high.error < high.probability)),
        beta=index,
        explored=explored,
        num_exploring=num_exploring,
    )


def hiding_places(
    surrogate: Surrogate, data: Data, index: Scalar, seed: Array, size: int
) -> tuple[Float[Array, "size d"], Int[Array, ""], Scalar]:
    """Probes for modes about as likely as this reliability index, how many are needed, and the share unvisited."""
    failed = data.failed(surrogate)
    kinds = jnp.stack(
        [data.answered & ~failed, failed | data.crashed, failed & data.answered & (data.foreseen > SURPRISE)]
    )
    probes, unseen = selection.probes(surrogate, data.u, kinds, index, random.branch(seed, 2), size)
    return probes, jnp.sum(unseen > _UNSEEN, dtype=jnp.int32), unseen[0]


def _repeat(surrogate: Surrogate, data: Data, found: Assessment) -> Int[Array, ""]:
    """The row to evaluate again, or -1. That tells chance from a rough output, or from a region of crashes.

    A value settles that at once. Verdicts and rounded values can agree by chance, so they get several tries.
    """
    kinds, (count, dimension) = surrogate.kinds, data.u.shape
    spent, tries = data.size - first_size(dimension), kinds.num_repeats.max()
    is_slow = (found.error * spent > _SLOW * found.probability) & (spent >= _PATIENCE * (1 + tries))
    is_open = ~kinds.is_noisy & ~kinds.is_repeatable & (jnp.arange(len(kinds.unit)) < data.margins.shape[1])
    is_value = (surrogate.posteriors.sites.variance == 0) & ~kinds.is_verdict[:, None]
    appeal = 10 * jnp.sum(is_value & is_open[:, None], axis=0) - jnp.minimum(jnp.abs(data.foreseen), 5)
    recent = data.answered & (jnp.arange(count) >= data.size - _PATIENCE)
    row = jnp.argmax(jnp.where(recent, appeal, -jnp.inf)).astype(jnp.int32)
    is_due = is_slow & is_open.any() & (tries < MOST_REPEATS) & data.failed(surrogate).any() & recent.any()
    retries = kinds.num_repeats[-1] - kinds.num_repeats[0]
    may_be_chance = (
        surrogate.crashes_have_region & ~kinds.is_noisy[-1] & (retries < 2) & (spent >= _PATIENCE * (1 + retries))
    )
    likeliest_crash = jnp.argmin(jnp.where(data.crashed, jnp.sum(data.u**2, axis=1), jnp.inf)).astype(jnp.int32)
    return jnp.where(may_be_chance, likeliest_crash, jnp.where(is_due, row, -1))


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
    batch = jnp.where(spare[:, None], found.outlier, batch)
    return jnp.where(((slot == size - 1) & found.is_check_due)[:, None], found.check, batch)
