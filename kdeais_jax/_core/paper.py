"""The paper's method: Algorithm 1 from its soft failure probability to its online estimate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _random as random
from .._compile import compiled
from .._estimators import mis
from .._estimators.band import BAND_SIZE, assess
from .._estimators.integration import REPLICATE_SIZE, integrate
from .._inputs.special import normal_cdf
from .._proposal.kde import NUM_CENTRES, Kde, exploration_share, weighted_kde
from .._proposal.mixture import Mixture, fit_mixture, weighted_sample
from .._proposal.pilot import SLOTS, Pilot, thin_pilot
from .._proposal.sampling import log_normal_density
from .._proposal.tuning import Settings, descend, survey
from .._pytree import select, take
from .._surrogate.system import Surrogate
from .config import Config
from .learning import restored, shrunk
from .state import Data, State

FLEXIBLE = False
ESTIMATES = (
    "probability",
    "mf_mis",
    "mf_mis_held_out",
    "mis",
    "surrogate",
    "surrogate_error",
    "surrogate_error_held_out",
)

# The pilot is thinned again when its weights have lost this share of their effective size, but
# only once the data have grown by the first factor, and always once they have by the second.
_WORN = 0.4
_REFRESH_GROWTH = (1.5, 4.0)
# Thinning is unbiased under any guess, so a GP on this many points makes the first, at a fixed cost.
_SCREENING_POINTS = 112
# Of the weight that the integrating mixture is fitted to; the rest is its own failures.
_PILOT_SHARE = 0.2
_RUNNING_REPLICATES = 2
_TUNING_STEPS = 5


class Thinning(NamedTuple):
    pilot: Pilot
    seed: Array  # of the whole pilot
    since: Array  # evaluations when it was thinned
    effective_size: Array  # of its weights then


class Ledger(NamedTuple):
    """The bookkeeping for MIS. Proposal 0 is p, and the last is the one to draw from next."""

    proposals: Kde  # stacked
    counts: Array  # N_k
    drawn: Array  # (n,) False for a point that came from elsewhere, and so has no density
    ratio_sums: Array  # (n,) sum_k N_k q_k / p
    held_out_sum: Array  # of single-batch estimates, each from the GP that preceded the batch
    surrogate_term: Array


class Memory(NamedTuple):
    thinning: Thinning
    ledger: Ledger
    proposal: Kde
    settings: Settings


def blank(config: Config, dimension: int, capacity: int, seed: Array, zeros: Any) -> Memory:
    nominal = Kde(
        zeros(NUM_CENTRES, dimension),
        zeros(NUM_CENTRES) - np.log(NUM_CENTRES).item(),
        zeros(dimension) + 1,
        zeros() + 1,
    )
    length = capacity // config.batch_size + 2
    proposals = jax.tree.map(lambda leaf: np.repeat(leaf[None], length, axis=0), nominal)
    return Memory(
        Thinning(Pilot(zeros(SLOTS, dimension), zeros(SLOTS)), seed, zeros(), zeros()),
        Ledger(proposals, zeros(length), zeros(capacity) > 0, zeros(capacity), zeros(), zeros()),
        nominal,
        Settings(
            zeros() + config.alpha, zeros() + (0.2 if config.bandwidth is None else config.bandwidth), zeros() + 0.1
        ),
    )


@compiled("size", "dimension")
def first_batch(seed: Array, size: int, dimension: int) -> Array:
    """From p, as the MIS weights assume."""
    return random.normal(seed, (size, dimension))


def propose(config: Config, state: State, seed: Array) -> Array:
    return _draw(state.memory.proposal, seed, config.batch_size)


@compiled("size")
def _draw(proposal: Kde, seed: Array, size: int) -> Array:
    return proposal.sample(seed, size)


def update(
    config: Config, state: State, readings: tuple[int, ...], batch: Array, drawn: Any, seed: Array
) -> tuple[State, dict[str, Array]]:
    """The GP has just been fitted to ``batch``, the last rows of the data."""
    memory, surrogate, data = state.memory, state.surrogate, state.data
    share = (state.iteration, config.exploration, config.exploration_decay)
    alpha, bandwidth = memory.settings[:2] if config.tune else (config.alpha, config.bandwidth)

    thinning, soft, weights = _weigh_pilot(memory.thinning, surrogate, data, alpha, config.pilot_size, seed)
    mixture = _adapted(state.mixture, surrogate, thinning.pilot.u, weights, seed)
    if config.tune:
        settings, proposal = _tuned_proposal(surrogate, mixture, thinning.pilot, memory.settings, share, seed)
    else:
        settings, proposal = memory.settings, _fixed_proposal(thinning.pilot.u, weights, bandwidth, share, seed)
    term = integrate(surrogate, mixture, random.branch(seed, 2), 0.0, _RUNNING_REPLICATES).value
    ledger = _book(memory.ledger, memory.proposal, data, surrogate, batch, drawn)
    ledger, estimates = _estimate(ledger, data, surrogate, term, soft)
    return state._replace(mixture=mixture, memory=Memory(thinning, ledger, proposal, settings)), estimates


def surrogate_errors(state: State, readings: tuple[int, ...], seed: Array) -> list[Array]:
    """The paper has no error bar; this is the default method's, on the paper's GP."""
    sample = weighted_sample(state.mixture, seed, REPLICATE_SIZE)
    return [assess(state.surrogate.reading(r), *sample, seed, BAND_SIZE).error for r in readings]


@compiled()
def _weigh_pilot(
    thinning: Thinning, surrogate: Surrogate, data: Data, alpha: Any, size: Any, seed: Array
) -> tuple[Thinning, Array, Array]:
    """Returns the pilot, E_p[pi], and the KDE's weights pi^alpha."""

    def weigh(pilot: Pilot) -> tuple[Array, Array, Array]:
        log_soft = jax.scipy.special.log_ndtr(-jnp.minimum(surrogate.score(pilot.u), 1e6))
        # In logs, since pi may underflow at every point of the pilot.
        log_weights = jnp.log(pilot.weights) + alpha * log_soft
        weights = jnp.exp(log_weights - log_weights.max())
        return jnp.sum(pilot.weights * jnp.exp(log_soft)), weights, weights.sum() ** 2 / jnp.sum(weights**2)

    def refresh(carry: tuple) -> tuple:
        pilot = thin_pilot(_screening(surrogate, data), surrogate, thinning.seed, size, random.branch(seed, 0))
        weighed = weigh(pilot)
        return Thinning(pilot, thinning.seed, count, weighed[2]), weighed, jnp.bool_(False)

    count = data.size.astype(float)
    weighed = weigh(thinning.pilot)
    failed = data.failed(surrogate)
    unforeseen = jnp.any(failed & (data.foreseen > 3) & (jnp.arange(len(failed)) >= thinning.since))
    worn = (weighed[2] < (1 - _WORN) * thinning.effective_size) | unforeseen
    due = count >= thinning.since * jnp.where(worn, *_REFRESH_GROWTH)
    # A loop of at most one pass: under vmap it is skipped when no seed needs it, unlike a cond.
    thinning, (soft, weights, _), _ = jax.lax.while_loop(lambda carry: carry[2], refresh, (thinning, weighed, due))
    return thinning, soft, weights


@compiled()
def _adapted(previous: Mixture, surrogate: Surrogate, pilot: Array, weights: Array, seed: Array) -> Mixture:
    """The pilot shows where the GP fails, but with too few points to show each region's shape."""
    u, failing = weighted_sample(previous, random.branch(seed, 3), SLOTS)
    # The blank mixture, before the first batch, has no density.
    failing = jnp.where((surrogate.mean(u) < 0) & jnp.isfinite(failing), failing, 0)
    shares = [_PILOT_SHARE * weights / weights.sum(), (1 - _PILOT_SHARE) * failing / jnp.maximum(failing.sum(), 1e-35)]
    return fit_mixture(jnp.concatenate([pilot, u]), jnp.concatenate(shares), ridge=1e-6)


def _screening(surrogate: Surrogate, data: Data) -> Surrogate:
    if len(data.u) <= _SCREENING_POINTS:
        return surrogate
    rows = jnp.arange(_SCREENING_POINTS) * jnp.maximum(data.size, _SCREENING_POINTS) // _SCREENING_POINTS
    subset = Data(*take(data[:-1], rows), jnp.minimum(data.size, _SCREENING_POINTS))
    return restored(shrunk(surrogate), surrogate.chart, subset)


@compiled()
def _fixed_proposal(u: Array, weights: Array, bandwidth: Any, share: tuple, seed: Array) -> Kde:
    return weighted_kde(u, weights, bandwidth, exploration_share(*share), random.branch(seed, 1))


@compiled()
def _tuned_proposal(
    surrogate: Surrogate, mixture: Mixture, pilot: Pilot, start: Settings, share: tuple, seed: Array
) -> tuple[Settings, Kde]:
    landscape = survey(surrogate, mixture, random.branch(seed, 1), pilot)
    settings = descend(landscape, start, _TUNING_STEPS)
    # The schedule stays as a floor: it is what finds the regions that the surrogate lacks.
    floored = settings._replace(exploration=jnp.maximum(settings.exploration, exploration_share(*share)))
    return settings, landscape.proposal(floored)


@compiled()
def _book(ledger: Ledger, proposal: Kde, data: Data, surrogate: Surrogate, batch: Array, drawn: Any) -> Ledger:
    """Enter a batch: ``batch`` holds its rows of the data, and ``proposal`` is its density."""

    def ratio(kde: Kde, u: Array) -> Array:
        return mis.density_ratio(kde.log_density(u), log_normal_density(u))

    index = jnp.sum(ledger.counts > 0)
    counted = (batch < data.size) & drawn & (index < len(ledger.counts))
    own = ratio(proposal, data.u)
    earlier = jax.lax.fori_loop(
        0,
        index,
        lambda k, total: total + ledger.counts[k] * ratio(take(ledger.proposals, k), data.u[batch]),
        jnp.zeros(len(batch)),
    )
    failed, foreseen = data.failed(surrogate)[batch], data.foreseen[batch] < 0
    residual = jnp.where(counted & ~data.crashed[batch], (failed.astype(float) - foreseen) / own[batch], 0)
    return Ledger(
        jax.tree.map(lambda stack, leaf: stack.at[index].set(leaf), ledger.proposals, proposal),
        ledger.counts.at[index].set(counted.sum().astype(float)),
        ledger.drawn.at[batch].set(counted, mode="drop"),
        ledger.ratio_sums.at[batch].set(earlier, mode="drop") + counted.sum() * own,
        ledger.held_out_sum + counted.sum() * ledger.surrogate_term + residual.sum(),
        ledger.surrogate_term,
    )


@compiled()
def _estimate(
    ledger: Ledger, data: Data, surrogate: Surrogate, term: Array, soft_mass: Array
) -> tuple[Ledger, dict[str, Array]]:
    """The paper's MISEstimator. Where the solver gave no answer, the surrogate's stands in."""
    score = surrogate.score(data.u)
    failed = select(data.answered, data.failed(surrogate), score < 0)
    weights = mis.balance_weights(ledger.ratio_sums, ledger.drawn)
    multifidelity = mis.mf_mis(term, failed, score < 0, weights)
    return ledger._replace(surrogate_term=term), {
        "probability": multifidelity,
        "mf_mis": multifidelity,
        "mf_mis_held_out": ledger.held_out_sum / jnp.maximum(ledger.counts.sum(), 1),
        "mis": mis.mis(failed, weights),
        "surrogate": term,
        "surrogate_error": mis.surrogate_error(soft_mass, failed, normal_cdf(-score), weights),
        "surrogate_error_held_out": jnp.sum(jnp.abs(normal_cdf(-data.foreseen) - failed) * weights),
    }
