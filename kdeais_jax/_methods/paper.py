"""The paper's method: Algorithm 1 from its soft failure probability to its online estimate."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from tinygp.kernels import Kernel

from .._estimators import mis
from .._estimators.band import BAND_SIZE, assess
from .._estimators.integration import REPLICATE_SIZE, integrate
from .._estimators.interval import Allowances
from .._jax import random
from .._jax.arrays import Array, Scalar, select, xp
from .._jax.compiling import compiled, strung
from .._jax.pytree import take
from .._problem.special import normal_cdf
from .._proposal.kde import Kde, Schedule, blank_kde, weighted_kde
from .._proposal.mixture import Mixture, Sample, fit_mixture, weighted_sample
from .._proposal.pilot import SLOTS, thin_pilot
from .._proposal.sampling import log_normal_density
from .._proposal.tuning import Settings, retune
from .._surrogate.data import Data
from .._surrogate.kernels import Matern52
from .._surrogate.learning import restored
from .._surrogate.model import Prior, plain_prior
from .._surrogate.system import Surrogate
from .acquisition import hidden_share, hiding_places, search_index
from .state import Batch, Closing, State, Zeros

# The pilot is thinned again when its weights have lost this share of their effective size, but
# only once the data have grown by the first factor, and always once they have by the second.
_WORN = 0.4
_REFRESH_GROWTH = (1.5, 4.0)
# Thinning is unbiased under any guess, so a GP on this many points makes the first, at a fixed cost.
_SCREENING_POINTS = 112
# Of the weight that the integrating mixture is fitted to; the rest is its own failures.
_PILOT_SHARE = 0.2


class Thinning(NamedTuple):
    pilot: Sample
    seed: Array  # of the whole pilot
    since: Array  # evaluations when it was thinned
    effective_size: Array  # of its weights then


class Ledger(NamedTuple):
    """The bookkeeping for MIS. Proposal 0 is p, and the last is the one to draw from next."""

    proposals: Kde  # stacked
    counts: Float[Array, " batches"]  # N_k
    drawn: Bool[Array, " n"]  # False for a point that came from elsewhere, and so has no density
    ratio_sums: Float[Array, " n"]  # sum_k N_k q_k / p
    held_out_sum: Array  # of single-batch estimates, each from the GP that preceded the batch
    surrogate_term: Array


class PaperMemory(NamedTuple):
    thinning: Thinning
    ledger: Ledger
    proposal: Kde
    settings: Settings


@dataclass(frozen=True)
class Paper:
    name: ClassVar[str] = "paper"
    estimates: ClassVar[tuple[str, ...]] = (
        "probability",
        "mf_mis",
        "mf_mis_held_out",
        "mis",
        "surrogate",
        "surrogate_error",
        "surrogate_error_held_out",
    )
    stops: ClassVar[bool] = False
    draws: ClassVar[bool] = True

    batch_size: int
    pilot_size: int
    alpha: Scalar
    bandwidth: Scalar | None
    exploration: Scalar
    exploration_decay: Scalar
    tune: bool
    kernel: Kernel | None

    def prior(self, dimension: int) -> Prior:
        return plain_prior(dimension, self.kernel or Matern52())

    def blank(self, dimension: int, capacity: int, seed: Array, zeros: Zeros) -> PaperMemory:
        nominal, length = blank_kde(dimension, zeros), capacity // self.batch_size + 2
        pilot, bandwidth = Sample(u=zeros(SLOTS, dimension), weights=zeros(SLOTS)), self.bandwidth
        ledger = Ledger(
            proposals=jax.tree.map(lambda leaf: np.repeat(leaf[None], length, axis=0), nominal),
            counts=zeros(length),
            drawn=zeros(capacity) > 0,
            ratio_sums=zeros(capacity),
            held_out_sum=zeros(),
            surrogate_term=zeros(),
        )
        start = Settings(alpha=self.alpha, bandwidth=0.2 if bandwidth is None else bandwidth, exploration=0.1)
        thinning = Thinning(pilot=pilot, seed=seed, since=zeros(), effective_size=zeros())
        return PaperMemory(
            thinning=thinning, ledger=ledger, proposal=nominal, settings=jax.tree.map(lambda v: zeros() + v, start)
        )

    def first_batch(self, seed: Array, size: int, dimension: int) -> Float[Array, "size d"]:
        """From p, as the MIS weights assume."""
        return random.normal(seed, (size, dimension))

    def propose(self, state: State, seed: Array) -> Float[Array, "batch d"]:
        return _draw(state.memory.proposal, seed, self.batch_size)

    def update(
        self, state: State, readings: list[Surrogate], batch: Batch, seed: Array
    ) -> tuple[State, dict[str, Array]]:
        """Algorithm 1: weight the pilot by pi^alpha, build the KDE, and update the online estimate."""
        memory, surrogate, data = state.memory, state.surrogate, state.data._replace(arrays={})
        schedule = Schedule(iteration=state.iteration, constant=self.exploration, decay=self.exploration_decay)
        settings, alpha = memory.settings, memory.settings.alpha if self.tune else self.alpha

        thinning, soft, weights = _weigh_pilot(memory.thinning, surrogate, data, alpha, self.pilot_size, seed)
        mixture = _adapted(state.mixture, surrogate, thinning.pilot.u, weights, seed)
        if self.tune:
            settings, proposal = retune(surrogate, mixture, settings, random.branch(seed, 1))
            proposal = _for_mis(proposal, schedule)
        else:
            proposal = _fixed_proposal(thinning.pilot.u, weights, self.bandwidth, schedule, seed)
        term = integrate(surrogate, mixture, random.branch(seed, 2), 0.0, 1).value
        ledger = _book(memory.ledger, memory.proposal, data, surrogate, batch.rows, batch.is_own)
        estimates = _estimate(ledger, data, surrogate, term, soft)
        ledger = ledger._replace(surrogate_term=term)
        memory = PaperMemory(thinning=thinning, ledger=ledger, proposal=proposal, settings=settings)
        return state._replace(mixture=mixture, memory=memory), estimates

    def close(self, state: State, readings: list[Surrogate], seed: Array) -> Closing:
        """The paper has no error bar; this is the default method's, on the paper's GP.

        Its draws stay near the failures that are known. So the interval allows for a mode that none came near, as the
        default method's does when its budget ends before its search.
        """
        memory, sample = state.memory, weighted_sample(state.mixture, seed, REPLICATE_SIZE)
        found = [assess(surrogate, sample, seed, BAND_SIZE) for surrogate in readings]
        index = search_index(found[-1].expected)
        unseen = hiding_places(readings[0], state.data, index, seed, 1)[2]
        # Verification draws from the last proposal alone.
        alone = memory.proposal._replace(bandwidth=xp.full_like(memory.proposal.bandwidth, memory.settings.bandwidth))
        return Closing(
            errors=[assessment.error for assessment in found],
            proposal=alone if self.tune else memory.proposal,
            allowances=Allowances(hidden=hidden_share(unseen)),
            correction=_residual(state.history, state.data.size),
            settings=memory.settings if self.tune else None,
        )


_draw = compiled("size")(Kde.sample)


def _residual(history: dict[str, Array], size: Array) -> Scalar:
    return (history["mf_mis"] - history["surrogate"])[size - 1]


@compiled()
def _weigh_pilot(
    thinning: Thinning, surrogate: Surrogate, data: Data, alpha: Scalar, size: Array, seed: Array
) -> tuple[Thinning, Array, Array]:
    """Returns the pilot, E_p[pi], and the KDE's weights pi^alpha."""

    def weigh(pilot: Sample) -> tuple[Array, Array, Array]:
        log_soft = jax.scipy.special.log_ndtr(-jnp.minimum(surrogate.score(pilot.u), 1e6))
        # In logs, since pi may underflow at every point of the pilot.
        log_weights = jnp.log(pilot.weights) + alpha * log_soft
        weights = jnp.exp(log_weights - log_weights.max())
        return jnp.sum(pilot.weights * jnp.exp(log_soft)), weights, weights.sum() ** 2 / jnp.sum(weights**2)

    def refresh(carry: tuple) -> tuple:
        pilot = thin_pilot(_screening(surrogate, data), surrogate, thinning.seed, size, random.branch(seed, 0))
        weighed = weigh(pilot)
        return thinning._replace(pilot=pilot, since=count, effective_size=weighed[2]), weighed, jnp.bool_(False)

    count = data.size.astype(float)
    weighed = weigh(thinning.pilot)
    failed = data.failed(surrogate)
    unforeseen = jnp.any(failed & (data.foreseen > 3) & (jnp.arange(len(failed)) >= thinning.since))
    worn = (weighed[2] < (1 - _WORN) * thinning.effective_size) | unforeseen
    due = count >= thinning.since * jnp.where(worn, *_REFRESH_GROWTH)
    # A loop of at most one pass: under vmap it is skipped when no seed needs it, unlike a cond.
    thinning, (soft, weights, _), _ = jax.lax.while_loop(lambda carry: carry[2], refresh, (thinning, weighed, due))
    return thinning, soft, weights


@strung()
def _adapted(previous: Mixture, surrogate: Surrogate, pilot: Array, weights: Array, seed: Array) -> Mixture:
    """The pilot shows where the GP fails, but with too few points to show each region's shape."""
    u, failing = weighted_sample(previous, random.branch(seed, 3), SLOTS)
    # The blank mixture, before the first batch, has no density.
    failing = xp.where((surrogate.mean(u) < 0) & xp.isfinite(failing), failing, 0)
    shares = [_PILOT_SHARE * weights / weights.sum(), (1 - _PILOT_SHARE) * failing / xp.maximum(failing.sum(), 1e-35)]
    return fit_mixture(xp.concatenate([pilot, u]), xp.concatenate(shares))


def _screening(surrogate: Surrogate, data: Data) -> Surrogate:
    if len(data.u) <= _SCREENING_POINTS:
        return surrogate
    rows = jnp.arange(_SCREENING_POINTS) * jnp.maximum(data.size, _SCREENING_POINTS) // _SCREENING_POINTS
    return restored(surrogate, surrogate.chart, data.u, rows)


@compiled()
def _fixed_proposal(u: Array, weights: Array, bandwidth: Scalar | None, schedule: Schedule, seed: Array) -> Kde:
    return weighted_kde(u, weights, bandwidth, schedule.share, random.branch(seed, 1))


def _for_mis(tuned: Kde, schedule: Schedule) -> Kde:
    """A KDE that was tuned to stand alone, as the n-th of those whose mixture gives the weights.

    Each has new centres, so together they are a recursive KDE with n times as many. It loses h to the draws that cross
    the boundary and 1 / (n h^d) to its own noise, so the best h falls as n^(-1 / (d + 1)).
    """
    narrowing = xp.asarray(schedule.iteration, float) ** (-1 / (len(tuned.bandwidth) + 1))
    # The schedule stays as a floor: it is what finds the regions that the surrogate lacks.
    exploration = xp.maximum(tuned.exploration, schedule.share)
    return tuned._replace(bandwidth=narrowing * tuned.bandwidth, exploration=exploration)


@compiled()
def _book(ledger: Ledger, proposal: Kde, data: Data, surrogate: Surrogate, batch: Array, drawn: Array) -> Ledger:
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
    return ledger._replace(
        proposals=jax.tree.map(lambda stack, leaf: stack.at[index].set(leaf), ledger.proposals, proposal),
        counts=ledger.counts.at[index].set(counted.sum().astype(float)),
        drawn=ledger.drawn.at[batch].set(counted, mode="drop"),
        ratio_sums=ledger.ratio_sums.at[batch].set(earlier, mode="drop") + counted.sum() * own,
        held_out_sum=ledger.held_out_sum + counted.sum() * ledger.surrogate_term + residual.sum(),
    )


@compiled()
def _estimate(ledger: Ledger, data: Data, surrogate: Surrogate, term: Array, soft_mass: Array) -> dict[str, Array]:
    """The paper's MISEstimator. Where the solver gave no answer, the surrogate's stands in."""
    score = surrogate.score(data.u)
    failed = select(data.answered, data.failed(surrogate), score < 0)
    weights = mis.balance_weights(ledger.ratio_sums, ledger.drawn)
    multifidelity = mis.mf_mis(term, failed, score < 0, weights)
    return {
        "probability": multifidelity,
        "mf_mis": multifidelity,
        "mf_mis_held_out": ledger.held_out_sum / jnp.maximum(ledger.counts.sum(), 1),
        "mis": mis.mis(failed, weights),
        "surrogate": term,
        "surrogate_error": mis.surrogate_error(soft_mass, failed, normal_cdf(-score), weights),
        "surrogate_error_held_out": jnp.sum(jnp.abs(normal_cdf(-data.foreseen) - failed) * weights),
    }
