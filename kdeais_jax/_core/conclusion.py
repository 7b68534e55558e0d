"""From the last state to the answer: a fine integral of the surrogate, the interval, the check."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .. import _random as random
from .._compile import compiled
from .._estimators.band import blind_bound, interval_about
from .._estimators.integration import REPLICATE_SIZE, Integral, integrate
from .._estimators.verification import Verification, verify
from .._proposal.mixture import Mixture, fit_mixture, rebalanced, weighted_sample
from .._proposal.sampling import log_normal_density, resample
from .._surrogate.system import Surrogate, system_margin
from . import engine
from .config import Config
from .learning import shrunk
from .problem import CRASH_READINGS, Problem, margins_of
from .result import Answer, Fitted
from .state import Data, State, remember

# The integral's relative standard error, or a tenth of the tolerance if that is less.
_PRECISION = 0.002
# A surrogate whose own relative error is past this is integrated less finely, in proportion.
_ROUGH = 0.25
# Eight million points, after which the interval simply carries the error that is left.
_MAX_REPLICATES = 2048
# The integration error is estimated from as few as a dozen replicates, and is often the only
# error, so it gets more than 1.96.
_INTEGRATION_FACTOR = 3.0


def conclude(problem: Problem, config: Config, state: State, seed: Array) -> tuple[Answer, Fitted, Integral]:
    """Also returns the surrogate's own integral, which `checked` needs."""
    seed = engine.seed_for(seed, state.iteration, engine.CONCLUDE)
    readings = engine.readings_of(problem, state)
    mixture = state.mixture
    if len(readings) == 1:
        mixture = _sharpened(state.surrogate, mixture, seed)
    errors = engine.method_of(config).surrogate_errors(state, readings, seed)
    precision = _precision_for(config.tolerance, errors[0], state.history["probability"], state.data.size)
    integrals = {
        reading: integrate(state.surrogate.reading(reading), mixture, seed, precision, _MAX_REPLICATES)
        for reading in {*readings, CRASH_READINGS[problem.failed_evaluations]}
    }
    central = integrals[CRASH_READINGS[problem.failed_evaluations]]
    ends = [(integrals[reading], error) for reading, error in zip(readings, errors, strict=True)]
    answer = _answer(state.surrogate, state.data, state.history, state.finished, central, ends, config.tolerance)
    proposal = state.memory.proposal if state.memory.proposal is not None else state.mixture
    settings = state.memory.settings if config.tune else None
    return answer, Fitted(state.data, shrunk(state.surrogate), state.mixture, proposal, settings), central


@compiled()
def _precision_for(tolerance: Any, error: Array, probabilities: Array, size: Array) -> Array:
    precision = jnp.where(tolerance > 0, jnp.minimum(_PRECISION, tolerance / 10), _PRECISION)
    doubt = jnp.minimum(error / jnp.maximum(probabilities[size - 1], 1e-35), 1)
    return jnp.where(doubt > _ROUGH, _PRECISION * doubt / _ROUGH, precision)


@compiled()
def _sharpened(surrogate: Surrogate, mixture: Mixture, seed: Array) -> Mixture:
    """Fit the region to be integrated and no more; the running mixture covers doubtful ones too."""
    u, weights = weighted_sample(mixture, random.branch(seed, -1), 4 * REPLICATE_SIZE)
    failing = jnp.where(surrogate.mean(u) < 0, weights, 0)
    failures = u[resample(failing, REPLICATE_SIZE, jnp.asarray(0.5))]
    return rebalanced(fit_mixture(failures, jnp.ones(REPLICATE_SIZE)), failures)


@compiled()
def _answer(
    surrogate: Surrogate,
    data: Data,
    history: dict[str, Array],
    finished: Array,
    central: Integral,
    ends: list[tuple[Integral, Array]],
    tolerance: Any,
) -> Answer:
    """``ends`` has the integral and surrogate error of each reading, from most failure to least."""
    last = {name: column[data.size - 1] for name, column in history.items()}
    correction = last["mf_mis"] - last["surrogate"] if "mf_mis" in last else 0
    probability = jnp.clip(central.value + correction, 0, 1)

    def bounds(integral: Integral, error: Array) -> tuple[Array, Array]:
        half_width = jnp.hypot(error, _INTEGRATION_FACTOR * integral.error) + jnp.abs(correction)
        return interval_about(jnp.clip(integral.value + correction, 0, 1), half_width)

    lower, upper = jnp.minimum(bounds(*ends[-1])[0], probability), jnp.maximum(bounds(*ends[0])[1], probability)
    # The search stopped looking at the tolerance, and whatever it missed can only add probability.
    upper = jnp.maximum(upper, jnp.minimum(probability * (1 + 0.999 * tolerance * finished), 1))
    # With no failure both seen and integrated, the surrogate is all extrapolation. The bound is
    # then no tighter than as many random draws would give.
    saw_failure = data.failed(surrogate).any()
    blind = ~saw_failure | (probability == 0)
    lower, upper = jnp.where(blind, 0, lower), jnp.where(blind, jnp.maximum(upper, blind_bound(data.size)), upper)
    if surrogate.crashes is None:
        lower, upper = jnp.where(data.crashed.any(), 0, lower), jnp.where(data.crashed.any(), 1, upper)
    narrow = jnp.maximum(upper - probability, probability - lower) <= tolerance * probability
    final = {
        "probability": probability,
        "lower": lower,
        "upper": upper,
        "mf_mis": probability,
        "surrogate": central.value,
    }
    history = remember(history, data.size, {name: final.get(name, value) for name, value in last.items()})
    return Answer(probability, lower, upper, finished & narrow, finished, saw_failure, central.error, history, None)


@compiled("size")
def verification_points(proposal: Any, seed: Array, size: int) -> Array:
    """Independent draws from the frozen proposal. More of them extend the same sequence."""
    return proposal.sample(engine.seed_for(seed, 0, engine.VERIFY), size)


def checked(
    problem: Problem, answer: Answer, surrogate: Surrogate, proposal: Any, term: Integral, u: Any, outputs: Any
) -> Answer:
    """The answer with its verification by ``outputs`` of g at the `verification_points` ``u``."""
    verification = _verify(surrogate, proposal, term, u, margins_of(problem, outputs), (answer.lower, answer.upper))
    return answer._replace(verification=verification, converged=answer.converged & verification.agrees)


@compiled()
def _verify(
    surrogate: Surrogate, proposal: Any, term: Integral, u: Array, margins: Array, interval: tuple[Array, Array]
) -> Verification:
    score = surrogate.score(u)
    if_crashed = jnp.where(surrogate.crash_reading == 0, score < 0, surrogate.crash_reading > 0)
    failed = jnp.where(jnp.isfinite(margins).all(axis=1), system_margin(surrogate.cut_sets, margins.T) < 0, if_crashed)
    return verify(term, failed, score, jnp.exp(log_normal_density(u) - proposal.log_density(u)), interval)
