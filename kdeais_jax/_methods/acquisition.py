"""The default method's acquisition: which points make the next batch.

Three rules fill it. Variance reduction settles the band where the sign is uncertain. Exploration looks for failures
that the GP has not seen. And one slot may check a point: deep in the failure region, at an untried value, or again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._estimators.band import Assessment
from .._jax import random
from .._jax.arrays import Array, Scalar, like, ndtr, ndtri, select, when, xp
from .._jax.compiling import strung
from .._proposal import levels, selection
from .._surrogate.data import Data, first_size
from .._surrogate.model import MANY_INPUTS
from .._surrogate.system import Surrogate
from .state import Zeros

# Probes are needed until no more than this share of the places where a mode could hide is unvisited.
_UNSEEN = 0.003
# The least mode that probes look for holds about this share of P_F. It is allowed for while the second share of its
# hiding places is unvisited, and with more of them, one as likely as all that is known.
HIDDEN_MODE, _WIDE_OPEN = 0.35, 0.1
# Modes are looked for between these reliability indices.
_INDICES = (1.5, 8)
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


class Check(NamedTuple):
    """For the batch's last slot."""

    point: Float[Array, " d"]  # with the untried value, or deep in the unproven share, or one to evaluate again
    is_due: Bool[Array, ""]
    unproven: Scalar  # the share of P_F that lies deeper than any failure seen
    has_untried: Bool[Array, ""]  # whether a discrete input has a value that could matter, and was never evaluated


class Candidates(NamedTuple):
    informative: Float[Array, "batch d"]
    is_informative: Bool[Array, " batch"]
    probes: Float[Array, "batch d"]
    num_probes: Int[Array, ""]  # how many of them are needed
    unseen: Scalar  # the share of the places where a mode could hide that are unvisited
    check: Check
    beta: Scalar  # see `search_index`
    explored: Scalar  # the sum of batch_size * eta_n so far
    num_exploring: Int[Array, ""]  # points of the next batch that go to exploring


def blank_candidates(size: int, dimension: int, zeros: Zeros) -> Candidates:
    return Candidates(
        informative=zeros(size, dimension),
        is_informative=zeros(size) > 0,
        probes=zeros(size, dimension),
        num_probes=zeros().astype("int32"),
        unseen=zeros(),
        check=Check(point=zeros(dimension), is_due=zeros() > 0, unproven=zeros(), has_untried=zeros() > 0),
        beta=zeros(),
        explored=zeros(),
        num_exploring=zeros().astype("int32"),
    )


def search_index(probability: Scalar) -> Scalar:
    """The reliability index at which to look for modes of this probability."""
    return xp.clip(-ndtri(xp.clip(probability, 1e-15, 0.5)), *_INDICES)


def hidden_share(unseen: Scalar) -> Scalar:
    """What a mode that has not been found may add to P_F."""
    return xp.minimum(HIDDEN_MODE * unseen / _WIDE_OPEN, 1)


def hidden_probability(found: Candidates) -> Scalar:
    """That of a mode just too far out for the probes."""
    return ndtr(-found.beta - selection.BEYOND)


def _wider(high: Assessment, low: Assessment, data: Data, size: int) -> Assessment:
    """Crashes can be so uncertain that the failures themselves would never get a batch, so those take turns."""
    takes_turn = (data.size // size % 2 == 0) & (low.error > _NEGLECTED * low.probability)
    return high if high is low else select((low.error > high.error) | takes_turn, low, high)


def check_for(
    surrogate: Surrogate, data: Data, high: Assessment, low: Assessment, u: Float[Array, "m d"], size: int
) -> Check:
    depths, wider = xp.where(data.failed(surrogate), surrogate.mean_at_data(), np.inf), _wider(high, low, data, size)
    unproven, deep = selection.unproven(data.u, depths, u, high.means, high.failing)
    repeat, has_untried = _repeat(surrogate, data, wider), xp.asarray(False)
    if surrogate.chart.steps is not None:
        least = _LEVEL_SHARE * low.probability
        has_untried, trial = levels.untried(surrogate.chart, data.u, data.evaluated, wider.band[0], least)
        deep = xp.where(has_untried, trial, deep)
    is_due = (repeat >= 0) | has_untried | ((unproven > UNPROVEN) & (high.error < high.probability))
    return Check(xp.where(repeat >= 0, data.u[repeat], deep), is_due, unproven, has_untried)


def shortlist(
    previous: Candidates,
    surrogate: Surrogate,
    data: Data,
    assessments: tuple[Assessment, Assessment],
    check: Check,
    exploration: Scalar,
    is_settled: Array,
    room: Scalar | float,
    seed: Array,
) -> Candidates:
    """``assessments`` are under the readings with most and least failure. ``exploration`` is eta_n.

    If P_F has ``room`` to grow before it meets a target, probes look only for modes that would fill it.
    """
    (high, low), size, failed = assessments, len(previous.informative), data.failed(surrogate)
    # Passes alone point nowhere, so the search then goes outwards, slowly.
    is_lost = ~failed.any() & ~surrogate.any_output(lambda kind: ~kind.is_binary)
    outwards = xp.clip(1 + (data.size / data.u.shape[1]) ** 0.5 / 1.5, *_INDICES)
    index = xp.where(is_lost, outwards, search_index(xp.where(room > 0, room, low.expected)))
    wider = _wider(high, low, data, size)
    informative, is_informative = selection.most_informative(wider.band, wider.correlation, wider.blur, size)
    # Under noise the best points lie at the band's edges only if the model is exactly right.
    # Points spread as the band is average out whatever it has wrong.
    spread = ((xp.arange(size) + random.uniform(random.branch(seed, 4))) * len(wider.band) / size).astype(np.int32)
    is_noisy = surrogate.any_output(lambda kind: kind.is_noisy) & (wider.blur[spread] > 1)
    informative, is_informative = (
        xp.where(is_noisy[:, None], wider.band[spread], informative),
        is_informative | is_noisy,
    )
    explored = previous.explored + size * exploration
    num_exploring = (xp.floor(explored + 1e-3) - xp.floor(previous.explored + 1e-3)).astype(np.int32)
    if data.u.shape[1] >= MANY_INPUTS:
        # The band may never settle, so probes go ahead once they narrow the interval more.
        hidden = xp.minimum(hidden_share(previous.unseen), HIDDEN_MODE) * high.probability
        is_wider = hidden > xp.maximum(high.error, _SLIGHT * high.probability)
        num_exploring = xp.maximum(num_exploring, is_wider * ((size + 1) // 2))
    # With no uncertainty left anywhere and no failure seen, only exploring can teach anything.
    is_informative = is_informative & (failed.any() | (high.expected > 1e-30)) & ~is_lost
    explores = is_settled | (num_exploring > 0) | ~is_informative.all() | (previous.beta == 0)
    kept = previous.probes, previous.num_probes, previous.unseen
    probes, num_probes, unseen = when(
        explores, lambda: like(hiding_places(surrogate, data, index, seed, size), kept), kept
    )
    return Candidates(
        informative=informative,
        is_informative=is_informative,
        probes=probes,
        num_probes=num_probes,
        unseen=unseen,
        check=check,
        beta=index,
        explored=explored,
        num_exploring=num_exploring,
    )


def hiding_places(
    surrogate: Surrogate, data: Data, index: Scalar, seed: Array, size: int
) -> tuple[Float[Array, "size d"], Int[Array, ""], Scalar]:
    """Probes for modes about as likely as this reliability index, how many are needed, and the share unvisited."""
    failed = data.failed(surrogate) & data.answered
    # A run that was lost by chance shows nothing of its place.
    in_region = data.crashed & surrogate.crashes_have_region
    outcomes = xp.stack([data.answered & ~failed, failed | in_region, failed & (data.foreseen > 0)])
    probes, unseen = selection.probes(surrogate, data.u, outcomes, index, random.branch(seed, 2), size)
    return probes, xp.sum(unseen > _UNSEEN, dtype=np.int32), unseen[0]


def _repeat(surrogate: Surrogate, data: Data, found: Assessment) -> Int[Array, ""]:
    """The row to evaluate again, or -1. That tells chance from a rough output, or from a region of crashes.

    A value settles that at once. Binary and rounded values can agree by chance, so they get several tries.
    """
    kinds, (count, dimension) = surrogate.kinds, data.u.shape
    spent, tries = data.size - first_size(dimension), kinds.num_repeats.max()
    is_slow = (found.error * spent > _SLOW * found.probability) & (spent >= _PATIENCE * (1 + tries))
    is_open = ~kinds.is_noisy & ~kinds.is_repeatable & (xp.arange(len(kinds.unit)) < data.margins.shape[1])
    is_open = is_open & surrogate.table(lambda output: output.entries is None)
    is_value = surrogate.table(lambda output: (output.gp.sites.variance == 0) & ~output.kind.is_binary)
    appeal = 10 * xp.sum(is_value & is_open[:, None], axis=0) - xp.minimum(xp.abs(data.foreseen), 5)
    recent = data.answered & (xp.arange(count) >= data.size - _PATIENCE)
    row = xp.argmax(xp.where(recent, appeal, -np.inf)).astype(np.int32)
    is_due = is_slow & is_open.any() & (tries < MOST_REPEATS) & data.failed(surrogate).any() & recent.any()
    retries = kinds.num_repeats[-1] - kinds.num_repeats[0]
    may_be_chance = (
        surrogate.crashes_have_region & ~kinds.is_noisy[-1] & (retries < 2) & (spent >= _PATIENCE * (1 + retries))
    )
    likeliest_crash = xp.argmin(xp.where(data.crashed, xp.sum(data.u**2, axis=1), np.inf)).astype(np.int32)
    return xp.where(may_be_chance, likeliest_crash, xp.where(is_due, row, -1))


@strung()
def assemble(
    found: Candidates, is_settled: Array, particles: Array, surrogate: Surrogate, data: Data, seed: Array
) -> Float[Array, "batch d"]:
    """Exploration takes its share of the batch, and half or more once the interval is narrow."""
    size = len(found.informative)
    exploring = xp.maximum(found.num_exploring, xp.maximum(found.num_probes, size // 2) * is_settled)
    slot = xp.arange(size)
    settling = (slot >= exploring) & found.is_informative[xp.maximum(slot - exploring, 0)]
    remote = when(
        xp.any(~settling & (slot >= found.num_probes)),
        lambda: like(
            selection.near_misses(surrogate, data.u, data.evaluated, particles, found.beta, seed, size), found.probes
        ),
        found.probes,
    )
    elsewhere = xp.where((slot < found.num_probes)[:, None], found.probes, remote[slot - found.num_probes])
    batch = xp.where(settling[:, None], found.informative[xp.maximum(slot - exploring, 0)], elsewhere)
    return xp.where(((slot == size - 1) & found.check.is_due)[:, None], found.check.point, batch)
