"""From the last state to the answer: a fine integral of the surrogate, the interval, the check."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from .._estimators.band import Interval, blind_bound, interval_about
from .._estimators.integration import REPLICATE_SIZE, Integral, integrate
from .._estimators.verification import Verification, verify
from .._jax import random
from .._jax.compiling import compiled
from .._problem.problem import Problem, limits_of
from .._proposal.kde import Kde
from .._proposal.mixture import Mixture, fit_mixture, rebalanced, weighted_sample
from .._proposal.particles import slopes_at
from .._proposal.sampling import log_normal_density, resample
from .._proposal.tuning import Settings
from .._surrogate.data import Data
from .._surrogate.learning import shrunk
from .._surrogate.system import Surrogate
from . import step
from .config import Config, method_of
from .state import Closing, State

# The integral's relative standard error, or a tenth of the tolerance if that is less.
_PRECISION = 0.002
# A surrogate whose own relative error is past this is integrated less finely, in proportion.
_ROUGH = 0.25
# Where that precision is dear, the integral's error may be this share of the surrogate's, which then hides it.
_HIDDEN_SHARE = 0.06
# Eight million points, after which the interval simply carries the error that is left; sixteen times
# as many if that error alone stands between the run and its tolerance.
_MAX_REPLICATES, _LAST_RESORT = 2048, 16
# The integration error is estimated from as few as eight replicates, and is often the only
# error, so it gets more than 1.96.
_INTEGRATION_FACTOR = 3.0
# Among many inputs a few points carry the first sample's weight, so one fit to it is too poor.
_REFITS = 3


class Answer(NamedTuple):
    probability: ArrayLike
    interval: Interval
    converged: ArrayLike
    finished: ArrayLike  # the stopping rule was met, though the interval may still be too wide
    is_narrow: ArrayLike  # the interval would meet the tolerance, but for failures that may not have been found
    saw_failure: ArrayLike
    integral: Integral  # of the surrogate alone
    history: dict[str, Array]  # NaN in the rows at which no batch ended
    verification: Verification | None = None


class Fitted(NamedTuple):
    """Enough to rebuild the final surrogate and proposal."""

    data: Data
    surrogate: Surrogate  # see `learning.shrunk`
    mixture: Mixture
    proposal: Mixture | Kde
    settings: Settings | None  # of the proposal, if they were tuned


class _Work(NamedTuple):
    """The last arguments of `integrate`."""

    precision: Scalar
    max_replicates: Array
    enough: Scalar


def conclude(problem: Problem, config: Config, state: State, seed: Array) -> tuple[Answer, Fitted]:
    seed, readings = step.seed_for(seed, state.iteration, step.CONCLUDE), step.readings_of(problem, state.surrogate)
    mixture = state.mixture if len(readings) > 1 else _sharpened(state.surrogate, state.mixture, seed)
    closing = method_of(config).close(state, readings, seed)
    work = _work_for(config.tolerance, closing.errors[0], state.history["probability"], state.data.size, state.finished)
    ends = [integrate(surrogate, mixture, seed, *work) for surrogate in readings]
    central = integrate(state.surrogate, mixture, seed, *work) if len(ends) > 1 else ends[0]
    answer = _answer(state, central, ends, closing, config.tolerance)
    return answer, Fitted(
        data=state.data,
        surrogate=shrunk(state.surrogate),
        mixture=state.mixture,
        proposal=closing.proposal,
        settings=closing.settings,
    )


@compiled()
def _work_for(tolerance: Scalar, error: Scalar, probabilities: Array, size: Array, finished: Array) -> _Work:
    precision = jnp.where(tolerance > 0, jnp.minimum(_PRECISION, tolerance / 10), _PRECISION)
    doubt = jnp.minimum(error / jnp.maximum(probabilities[size - 1], 1e-35), 1)
    room = 0.99 * jnp.sqrt(jnp.maximum(tolerance**2 - doubt**2, 0)) / _INTEGRATION_FACTOR
    return _Work(
        precision=jnp.where(doubt > _ROUGH, _PRECISION * doubt / _ROUGH, precision),
        max_replicates=_MAX_REPLICATES * jnp.where(finished & (room > 0), _LAST_RESORT, 1),
        enough=jnp.where(finished, room, jnp.maximum(_HIDDEN_SHARE * doubt, 2 * precision)),
    )


@compiled()
def _sharpened(surrogate: Surrogate, mixture: Mixture, seed: Array) -> Mixture:
    """Fit the region to be integrated and no more; the running mixture covers doubtful ones too."""

    def refit(index: Array | int, mixture: Mixture) -> Mixture:
        u, weights = weighted_sample(mixture, random.branch(seed, -1 - index), 4 * REPLICATE_SIZE)
        failures = u[resample(weights * surrogate.failure(u), REPLICATE_SIZE)]
        return rebalanced(fit_mixture(failures, jnp.ones(REPLICATE_SIZE), slopes_at(surrogate, failures)), failures)

    return refit(0, mixture) if mixture.subspace is None else jax.lax.fori_loop(0, _REFITS, refit, mixture)


@compiled()
def _answer(state: State, central: Integral, ends: list[Integral], closing: Closing, tolerance: Scalar) -> Answer:
    """``ends`` are of each reading, from most failure to least."""
    errors, correction = closing.errors, closing.correction
    data, probability = state.data, jnp.clip(central.value + correction, 0, 1)
    if len(ends) == 1:
        # The rule judged the error as a share of the running estimate, whose noise must not undo that.
        running = jnp.maximum(state.history["probability"][data.size - 1], 1e-35)
        errors = [errors[0] * jnp.where(state.finished & (errors[0] <= tolerance * running), probability / running, 1)]

    def bounds(end: int) -> Interval:
        half_width = jnp.hypot(errors[end], _INTEGRATION_FACTOR * ends[end].error) + jnp.abs(correction)
        return interval_about(jnp.clip(ends[end].value + correction, 0, 1), half_width)

    lower, upper = jnp.minimum(bounds(-1).lower, probability), jnp.maximum(bounds(0).upper, probability)
    is_narrow = jnp.maximum(upper - probability, probability - lower) <= tolerance * probability
    upper = jnp.maximum(upper, jnp.clip(probability * (1 + closing.hidden), closing.unrefuted, 1))
    lower = jnp.minimum(lower, probability * jnp.maximum(1 - closing.unproven, 0))
    # With no failure both seen and integrated, the surrogate is all extrapolation. The bound is
    # then no tighter than as many random draws would give.
    saw_failure = data.failed(state.surrogate).any()
    blind = ~saw_failure | (probability == 0)
    lower, upper = jnp.where(blind, 0, lower), jnp.where(blind, jnp.maximum(upper, blind_bound(data.size)), upper)
    if not state.surrogate.models_crashes:
        lower, upper = jnp.where(data.crashed.any(), 0, lower), jnp.where(data.crashed.any(), 1, upper)
    narrow = jnp.maximum(upper - probability, probability - lower) <= tolerance * probability
    final = {
        "probability": probability,
        "lower": lower,
        "upper": upper,
        "mf_mis": probability,
        "surrogate": central.value,
    }
    last = {name: final.get(name, column[data.size - 1]) for name, column in state.history.items()}
    return Answer(
        probability=probability,
        interval=Interval(lower=lower, upper=upper),
        converged=state.finished & narrow,
        finished=state.finished,
        is_narrow=is_narrow,
        saw_failure=saw_failure,
        integral=central,
        history=step.remember(state.history, data.size, last),
    )


@compiled("size")
def verification_points(proposal: Mixture | Kde, seed: Array, size: int) -> Float[Array, "size d"]:
    """Independent draws from the frozen proposal. More of them extend the same sequence."""
    return proposal.sample(step.seed_for(seed, 0, step.VERIFY), size)


def checked(
    problem: Problem, answer: Answer, state: State, proposal: Mixture | Kde, u: ArrayLike, outputs: ArrayLike
) -> Answer:
    """The answer with its verification by ``outputs`` of g at the `verification_points` ``u``."""
    verification = _verify(state, proposal, u, limits_of(problem).margins(outputs), answer.integral, answer.interval)
    return answer._replace(verification=verification, converged=answer.converged & verification.agrees)


@compiled()
def _verify(
    state: State, proposal: Mixture | Kde, u: Array, margins: Array, term: Integral, interval: Interval
) -> Verification:
    surrogate, checks = state.surrogate, state.data._replace(u=u, margins=margins, size=jnp.int32(len(u)))
    score, predicted = surrogate.score(u), surrogate.failure(u)
    failed = jnp.where(checks.crashed & (surrogate.crash_reading == 0), score < 0, checks.failed(surrogate))
    return verify(term, failed, predicted, score, jnp.exp(log_normal_density(u) - proposal.log_density(u)), interval)
