"""The default method: particles on the surrogate, batches aimed at the band, a stopping rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import _random as random
from .._compile import compiled
from .._estimators.band import BAND_SIZE, Assessment, assess, interval_about
from .._inputs.special import normal_cdf
from .._proposal import selection
from .._proposal.kde import NUM_CENTRES, Kde, exploration_share
from .._proposal.mixture import Mixture, fit_mixture, weighted_sample
from .._proposal.particles import plausible_failures
from .._proposal.sampling import latin_hypercube, resample
from .._proposal.tuning import Settings, descend, survey
from .._pytree import select
from .._surrogate.system import Surrogate
from .config import Config
from .state import Data, State

FLEXIBLE = True
ESTIMATES = ("probability", "lower", "upper")

# Points of the running importance sample, for each particle.
_SAMPLE_RATIO = 8
# Particles follow the surrogate with its deviations this much wider, to reach what it doubts.
_CAUTION = 2.0
# The first batch is this much wider than p, since failure lies in the tails.
_FIRST_SPREAD = 2.0
# The surrogate's share of the tolerance; the rest is left for integrating it.
_SURROGATE_SHARE = 0.94
# Where crashes leave a gap between two readings, each is refined to this share of the gap.
_GAP_SHARE = 0.1
# The run stops after this many narrow intervals in a row, so that a batch has tested the first,
_STREAK = 2
# and once no more than this share of the places where a mode could hide is unvisited.
_UNSEEN = 0.003
# A failure is a surprise if the surrogate had it this many deviations on the safe side.
_SURPRISE = 2.0
_TUNING_STEPS = 5


class Plan(NamedTuple):
    """Candidates for the next batch, and what the stopping rule remembers."""

    informative: Array  # (batch, d)
    is_informative: Array  # (batch,)
    probes: Array  # (batch, d)
    num_probes: Array  # how many of them are needed
    outlier: Array  # (d,)
    beta: Array  # the reliability index, kept in a sane range
    streak: Array  # iterations in a row with a narrow interval
    explored: Array  # the sum of batch_size * eta_n so far
    num_exploring: Array  # points that this sum grants the next batch
    errors: tuple[Array, Array]  # the surrogate's half-width under the first and last reading


class Memory(NamedTuple):
    plan: Plan
    particles: Array  # carried over, so that a region once found is not lost by chance
    proposal: Kde | None
    settings: Settings | None


def blank(config: Config, dimension: int, capacity: int, seed: Array, zeros: Any) -> Memory:
    points, none = zeros(config.batch_size, dimension), zeros().astype("int32")
    plan = Plan(
        points,
        zeros(config.batch_size) > 0,
        points,
        none,
        zeros(dimension),
        zeros(),
        none,
        zeros(),
        none,
        (zeros(), zeros()),
    )
    particles = zeros(256 if dimension <= 4 else 512, dimension)
    if not config.tune:
        return Memory(plan, particles, None, None)
    kde = Kde(zeros(NUM_CENTRES, dimension), zeros(NUM_CENTRES), zeros(dimension), zeros())
    return Memory(plan, particles, kde, Settings(zeros() + 0.9, zeros() + 0.3, zeros() + 0.1))


@compiled("size", "dimension")
def first_batch(seed: Array, size: int, dimension: int) -> Array:
    return _FIRST_SPREAD * latin_hypercube(seed, size, dimension)


def propose(config: Config, state: State, seed: Array) -> Array:
    return _assemble(state.memory.plan, state.memory.particles, state.surrogate, state.data, seed)


@compiled()
def _assemble(plan: Plan, particles: Array, surrogate: Surrogate, data: Data, seed: Array) -> Array:
    """Exploration takes its share of the batch, and half or more once the interval is narrow."""
    size = len(plan.informative)
    exploring = jnp.maximum(plan.num_exploring, jnp.maximum(plan.num_probes, size // 2) * (plan.streak > 0))
    remote = selection.near_misses(surrogate, data.u, data.evaluated, particles, plan.beta, seed, size)
    slot = jnp.arange(size)
    elsewhere = jnp.where((slot < plan.num_probes)[:, None], plan.probes, remote[slot - plan.num_probes])
    settling = (slot >= exploring) & plan.is_informative[slot - exploring]
    batch = jnp.where(settling[:, None], plan.informative[slot - exploring], elsewhere)
    spare = (slot == size - 1) & (slot > exploring) & (plan.streak > 0)
    return jnp.where(spare[:, None], plan.outlier, batch)


def update(
    config: Config, state: State, readings: tuple[int, ...], batch: Array, drawn: Any, seed: Array
) -> tuple[State, dict[str, Array]]:
    """The GP has just been fitted. Each reading of the crashes is a failure region of its own."""
    memory, data = state.memory, state.data
    surrogates = [state.surrogate.reading(reading) for reading in readings]
    share = (state.iteration, config.exploration, config.exploration_decay)

    mixture = _fit_populations([_populate(surrogate, memory.particles, data, seed) for surrogate in surrogates])
    sample = weighted_sample(mixture, random.branch(seed, 1), _SAMPLE_RATIO * len(memory.particles))
    found = [assess(surrogate, *sample, seed, max(BAND_SIZE, 2 * config.batch_size)) for surrogate in surrogates]
    plan, particles, finished, estimates = _plan(
        memory.plan, surrogates[0], data, sample, found, config.tolerance, share, seed
    )
    memory = memory._replace(plan=plan, particles=particles)
    if config.tune:
        settings, proposal = _tune(state.surrogate, mixture, memory.settings, seed)
        memory = memory._replace(settings=settings, proposal=proposal)
    return state._replace(mixture=mixture, memory=memory, finished=finished), estimates


def surrogate_errors(state: State, readings: tuple[int, ...], seed: Array) -> list[Array]:
    return list(state.memory.plan.errors[: len(readings)])


@compiled()
def _populate(surrogate: Surrogate, carried: Array, data: Data, seed: Array) -> tuple[Array, Array]:
    """Fresh particles, which find new regions, and weighted old ones and known failures."""
    fresh = plausible_failures(surrogate, random.branch(seed, 0), len(carried), _CAUTION)
    plausible = normal_cdf(-surrogate.score(carried) / _CAUTION)
    # A known failure counts as two particles, or as less if p is lower there than at theirs.
    likely = jnp.exp(jnp.minimum(jnp.mean(jnp.sum(fresh**2, axis=1)) - jnp.sum(data.u**2, axis=1), 0) / 2)
    weights = jnp.concatenate([plausible, 2 * likely * data.failed(surrogate)])
    old = jnp.concatenate([carried, data.u])[resample(weights, len(carried), jnp.asarray(0.5))]
    old_weight = jnp.minimum(2 * weights.sum() / len(carried), 1)
    return jnp.concatenate([fresh, old]), jnp.repeat(jnp.array([1, old_weight]), len(carried))


@compiled()
def _fit_populations(populations: list[tuple[Array, Array]]) -> Mixture:
    return fit_mixture(*jax.tree.map(lambda *parts: jnp.concatenate(parts), *populations))


@compiled()
def _plan(
    plan: Plan,
    surrogate: Surrogate,
    data: Data,
    sample: tuple[Array, Array],
    found: list[Assessment],
    tolerance: Any,
    share: tuple,
    seed: Array,
) -> tuple[Plan, Array, Array, dict[str, Array]]:
    """``found`` runs from the reading with most failure to that with least; often there is one."""
    high, low, size = found[0], found[-1], len(plan.informative)
    gap = high.probability - low.probability
    allowed = jnp.maximum(_SURROGATE_SHARE * tolerance * low.probability - gap, _GAP_SHARE * gap)
    failed = data.failed(surrogate)
    narrow = (
        (jnp.maximum(high.error, low.error) <= allowed)
        & failed.any()
        & (tolerance > 0)
        & (high.probability > 0)
        & (share[0] > 1)
    )
    streak = jnp.where(narrow, plan.streak + 1, 0)

    index = jnp.clip(-jax.scipy.special.ndtri(jnp.clip(low.expected, 1e-15, 0.5)), 1.5, 8)
    kinds = jnp.stack(
        [data.answered & ~failed, failed | data.crashed, failed & data.answered & (data.foreseen > _SURPRISE)]
    )
    probes, unseen = selection.probes(surrogate, data.u, kinds, index, random.branch(seed, 2), size)
    num_probes = jnp.sum(unseen > _UNSEEN, dtype=jnp.int32)

    wider = select(low.error > high.error, low, high)
    informative, is_informative = selection.most_informative(wider.band, wider.correlation, size)
    # With no doubt left anywhere and no failure seen, only exploring can teach anything.
    is_informative &= failed.any() | (high.expected > 1e-30)
    explored = plan.explored + size * exploration_share(*share)
    num_exploring = (jnp.floor(explored + 1e-3) - jnp.floor(plan.explored + 1e-3)).astype(jnp.int32)

    u, weights = sample
    plausible = weights * normal_cdf(-high.scores / _CAUTION)
    outlier = selection.outlier(data.u, failed, u, plausible)
    particles = u[resample(plausible, len(u) // _SAMPLE_RATIO, jnp.asarray(0.5))]
    errors = (high.error, low.error)
    plan = Plan(
        informative, is_informative, probes, num_probes, outlier, index, streak, explored, num_exploring, errors
    )
    estimates = {
        "probability": jnp.minimum(low.probability, 1),
        "lower": jnp.minimum(interval_about(low.probability, jnp.hypot(low.error, low.noise))[0], 1),
        "upper": interval_about(high.probability, jnp.hypot(high.error, high.noise))[1],
    }
    return plan, particles, (streak >= _STREAK) & (num_probes == 0), estimates


@compiled()
def _tune(surrogate: Surrogate, mixture: Mixture, start: Settings, seed: Array) -> tuple[Settings, Kde]:
    landscape = survey(surrogate, mixture, random.branch(seed, 3))
    settings = descend(landscape, start, _TUNING_STEPS)
    return settings, landscape.proposal(settings)
