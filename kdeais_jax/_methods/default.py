"""The default method: particles on the surrogate, batches aimed at the band, a stopping rule."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._estimators.band import BAND_SIZE, Assessment, Interval, assess, half_space_bound, interval_about
from .._jax import random
from .._jax.compiling import compiled
from .._jax.pytree import when
from .._problem.special import normal_cdf
from .._proposal import levels
from .._proposal.kde import Kde, Schedule, blank_kde
from .._proposal.mixture import Mixture, Sample, fit_mixture, weighted_sample
from .._proposal.particles import plausible_failures, slopes_at
from .._proposal.sampling import latin_hypercube, resample
from .._proposal.tuning import ONLINE_STEPS, Settings, descend, survey
from .._surrogate.data import Data, has_grown
from .._surrogate.model import MANY_INPUTS, Prior, flexible_prior
from .._surrogate.system import CAUTION, Surrogate
from .batches import SURPRISE, UNPROVEN, Candidates, assemble, blank_candidates, hidden_share, shortlist
from .state import Batch, Closing, State, Zeros
from .stopping import Standing, knows_every_point

# Points of the running importance sample, for each particle.
_SAMPLE_RATIO = 8
# The first batch is this much wider than p, since failure lies in the tails. But however many inputs there are,
# failure adds only about beta^2 to the squared radius, and so the first batch adds no more than the second number.
_FIRST_SPREAD, _FIRST_EXCESS = 2.0, 24.0
# The mixture is kept until the data have grown by this factor; among many inputs, where it finds less, by the second.
_GROWTH, _GROWTH_AMONG_MANY = 1.2, 1.07


class Memory(NamedTuple):
    candidates: Candidates
    standing: Standing
    unresolved: Scalar  # see `Assessment`
    particles: Float[Array, "m d"]  # carried over, so that a region once found is not lost by chance
    proposal: Kde | None
    settings: Settings | None


@dataclass(frozen=True)
class Default:
    name: ClassVar[str] = "default"
    estimates: ClassVar[tuple[str, ...]] = ("probability", "lower", "upper")
    stops: ClassVar[bool] = True
    draws: ClassVar[bool] = False

    batch_size: int
    tolerance: Scalar
    exploration: Scalar
    exploration_decay: Scalar
    tune: bool

    def prior(self, dimension: int) -> Prior:
        return flexible_prior(dimension)

    def blank(self, dimension: int, capacity: int, seed: Array, zeros: Zeros) -> Memory:
        settings = Settings(alpha=zeros() + 0.9, bandwidth=zeros() + 0.3, exploration=zeros() + 0.1)
        return Memory(
            candidates=blank_candidates(self.batch_size, dimension, zeros),
            standing=Standing(streak=zeros().astype("int32"), errors=(zeros(), zeros())),
            unresolved=zeros(),
            particles=zeros(256 if dimension <= 4 else 512, dimension),
            proposal=blank_kde(dimension, zeros) if self.tune else None,
            settings=settings if self.tune else None,
        )

    def first_batch(self, seed: Array, size: int, dimension: int) -> Float[Array, "size d"]:
        return _first_batch(seed, size, dimension)

    def propose(self, state: State, seed: Array) -> Float[Array, "batch d"]:
        memory = state.memory
        return assemble(memory.candidates, memory.standing.streak, memory.particles, state.surrogate, state.data, seed)

    def update(
        self, state: State, readings: list[Surrogate], batch: Batch, seed: Array
    ) -> tuple[State, dict[str, Array]]:
        """Each reading of the crashes is a failure region of its own."""
        memory, data = state.memory, state.data
        is_due = _is_search_due(memory.standing.streak, data, state.surrogate, batch.rows)
        populations = [_populate(surrogate, memory.particles, data, seed, is_due) for surrogate in readings]
        mixture = _fit_populations(populations, state.mixture, is_due)
        sample = weighted_sample(mixture, random.branch(seed, 1), _SAMPLE_RATIO * len(memory.particles))
        found = [assess(surrogate, sample, seed, max(BAND_SIZE, 2 * self.batch_size)) for surrogate in readings]
        schedule = Schedule(iteration=state.iteration, constant=self.exploration, decay=self.exploration_decay)
        memory, finished, estimates = _review(memory, readings[0], data, sample, found, self.tolerance, schedule, seed)
        if self.tune:
            settings, proposal = _tune(state.surrogate, mixture, memory.settings, seed)
            memory = memory._replace(settings=settings, proposal=proposal)
        return state._replace(mixture=mixture, memory=memory, finished=finished), estimates

    def close(self, state: State, readings: list[Surrogate], seed: Array) -> Closing:
        memory = state.memory
        errors = list(memory.standing.errors[: len(readings)])
        hidden, unproven = _unsettled(memory.candidates, state.finished, self.tolerance)
        return Closing(
            errors=errors,
            correction=memory.unresolved,
            hidden=hidden,
            unrefuted=_unrefuted(readings[0], state.data, state.finished, seed),
            unproven=unproven,
            proposal=memory.proposal or state.mixture,
            settings=memory.settings,
        )


@compiled()
def _unsettled(candidates: Candidates, finished: Array, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """A finished search stopped looking at the tolerance. One that is not may have missed a whole mode."""
    hidden = jnp.where(finished, 0.999 * tolerance, hidden_share(candidates.unseen))
    return hidden, jnp.where(candidates.unproven > UNPROVEN, candidates.unproven, 0)


@compiled()
def _unrefuted(surrogate: Surrogate, data: Data, finished: Array, seed: Array) -> Scalar:
    """Values lead to the limit, and a finished search has tested it. Else only safe points confine the failures."""
    failed = data.failed(surrogate)
    bound = half_space_bound(data.u, data.answered & ~failed, failed, random.branch(seed, 5))
    return jnp.where(surrogate.has_verdict & ~finished, bound, 0)


@compiled("size", "dimension")
def _first_batch(seed: Array, size: int, dimension: int) -> Array:
    return min(_FIRST_SPREAD, (1 + _FIRST_EXCESS / dimension) ** 0.5) * latin_hypercube(seed, size, dimension)


class Population(NamedTuple):
    u: Float[Array, "m d"]
    weights: Float[Array, " m"]
    slopes: Float[Array, "m d"] | None


def _fresh(surrogate: Surrogate, seed: Array, size: int) -> Sample:
    """With discrete inputs there is a second search, which favours their rare values and is weighted back."""
    if surrogate.chart.steps is None:
        return Sample(u=plausible_failures(surrogate, seed, size, CAUTION), weights=jnp.ones(size))

    def search(extent: Array) -> Sample:
        place = functools.partial(levels.widened, surrogate.chart, extent=extent)
        drawn = plausible_failures(surrogate, random.branch(seed, extent), size, CAUTION, place)
        return Sample(u=place(drawn), weights=size / 2 * jax.nn.softmax(jnp.sum(drawn**2 - place(drawn) ** 2, 1) / 2))

    return jax.tree.map(jnp.concatenate, jax.lax.map(search, jnp.arange(2.0)))


@compiled()
def _is_search_due(streak: Array, data: Data, surrogate: Surrogate, rows: Array) -> Array:
    """Whether the data have grown, a failure came as a surprise, or the run may be about to stop."""
    growth = _GROWTH if data.u.shape[1] < MANY_INPUTS else _GROWTH_AMONG_MANY
    is_news = (
        (data.failed(surrogate) | data.crashed) & (data.foreseen > SURPRISE) & (jnp.arange(len(data.u)) >= rows[0])
    )
    return has_grown(rows[0], data.size, growth) | is_news.any() | (streak > 0)


@compiled()
def _populate(surrogate: Surrogate, carried: Array, data: Data, seed: Array, is_due: Array) -> Population:
    u = jnp.zeros(((2 if surrogate.chart.steps is None else 3) * len(carried), carried.shape[1]))
    skipped = Population(u=u, weights=u[:, 0], slopes=None if u.shape[1] < MANY_INPUTS else u)
    return when(is_due, lambda: _population(surrogate, carried, data, seed), skipped)


def _population(surrogate: Surrogate, carried: Float[Array, "m d"], data: Data, seed: Array) -> Population:
    """Fresh particles, which find new regions, and weighted old ones and known failures."""
    fresh = _fresh(surrogate, random.branch(seed, 0), len(carried))
    plausible = normal_cdf(-surrogate.score(carried, CAUTION))
    # A known failure counts as two particles, or as less if p is lower there than at theirs.
    likely = jnp.exp(jnp.minimum(jnp.mean(jnp.sum(fresh.u**2, axis=1)) - jnp.sum(data.u**2, axis=1), 0) / 2)
    weights = jnp.concatenate([plausible, 2 * likely * data.failed(surrogate)])
    old = jnp.concatenate([carried, data.u])[resample(weights, len(carried))]
    old_weight = jnp.minimum(2 * weights.sum() / len(carried), 1)
    u, weights = jnp.concatenate([fresh.u, old]), jnp.concatenate([fresh.weights, jnp.full(len(old), old_weight)])
    return Population(u=u, weights=weights, slopes=slopes_at(surrogate, u))


@compiled()
def _fit_populations(populations: list[Population], previous: Mixture, is_due: Array) -> Mixture:
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *populations)
    return when(is_due, lambda: fit_mixture(*joined), previous)


@compiled()
def _review(
    memory: Memory,
    surrogate: Surrogate,
    data: Data,
    sample: Sample,
    found: list[Assessment],
    tolerance: Scalar,
    schedule: Schedule,
    seed: Array,
) -> tuple[Memory, Array, dict[str, Array]]:
    """Apply the stopping rule, and find candidates for the next batch."""
    high, low, failed = found[0], found[-1], data.failed(surrogate)
    standing = memory.standing.judged(high, low, tolerance, failed.any() & (schedule.iteration > 1))
    candidates = shortlist(memory.candidates, surrogate, data, high, low, sample.u, schedule.share, seed)
    particles = sample.u[resample(high.plausible, len(memory.particles))]
    finished = standing.is_finished(candidates) | knows_every_point(surrogate, data)
    unresolved = low.unresolved * (failed.any() & ~finished)

    def interval(end: Assessment) -> Interval:
        return interval_about(end.probability + unresolved, jnp.hypot(end.error, end.noise) + unresolved)

    estimates = {
        "probability": jnp.minimum(low.probability + unresolved, 1),
        "lower": jnp.minimum(interval(low).lower, 1),
        "upper": interval(high).upper,
    }
    memory = memory._replace(candidates=candidates, standing=standing, unresolved=unresolved, particles=particles)
    return memory, finished, estimates


@compiled()
def _tune(surrogate: Surrogate, mixture: Mixture, start: Settings, seed: Array) -> tuple[Settings, Kde]:
    landscape = survey(surrogate, mixture, random.branch(seed, 3))
    settings = descend(landscape, start, ONLINE_STEPS)
    return settings, landscape.proposal(settings)
