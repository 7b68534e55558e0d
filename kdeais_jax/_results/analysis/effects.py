"""Sensitivities that can be compared: what a like change in each input, or in a limit, does to P_F.

P_F is far from linear over such a change, but the reliability index is close to it. So each
derivative is carried over its step in the index, which is exact for a shift in a linear problem.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.compiling import compiled
from ..._problem.discrete import Discrete
from ..._problem.joint import Joint, to_physical
from ..._proposal.mixture import Mixture, weighted_sample
from ..._surrogate.system import Surrogate
from ..text.choices import MAX_LISTED, Choices, Value
from ..text.criterion import Breach, breaches
from .facts import Exposure
from .fields import own_flux
from .marginals import marginals
from .run import Analysis

STEP = 0.1
# If more of the flux than this crosses where an input's quantile stands still, it has no derivative.
_STUCK_SHARE = 0.05
# This many points give a value's share of P_F to about a hundredth, which is the least that is worth a row.
_SAMPLE_SIZE, NOTABLE_SHARE = 2**15, 0.01
_SEED = np.array([0x9E3779B9, 3], np.uint32)


@dataclass(frozen=True)
class Effect:
    """Changes in P_F. The input keeps the shape of its distribution, and its correlations."""

    input: str
    step: float | None  # a tenth of its deviation; None if it is discrete, and so can take no small step
    shift: float | None  # if every value rises by the step
    scatter: float | None  # if every value lies a tenth further from the mean


@dataclass(frozen=True)
class ValueShare:
    value: Value
    probability: float
    share: float  # of P_F, that happens with the input at this value


def effects(run: Analysis) -> list[Effect]:
    """The largest first."""
    probability, found = run.outcome.answer.probability, []
    for (i, marginal), flux in zip(marginals(run).items(), own_flux(run.joint, run.boundary).values(), strict=True):
        if isinstance(run.apart.entries[i], Discrete):
            found.append(Effect(input=run.names[i], step=None, shift=None, scatter=None))
            continue
        values, slopes, (centre, deviation) = marginal.values, marginal.stretch, marginal.centre_and_deviation
        if flux is None:
            found.append(Effect(input=run.names[i], step=STEP * deviation, shift=None, scatter=None))
            continue
        # Moving a quantile by dx is the same as moving its score by dx / stretch.
        moves = (slopes > 0) & np.isfinite(slopes) & np.isfinite(values)
        pull = flux[moves] / slopes[moves]
        shift = scatter = None
        if np.abs(flux[~moves]).sum() <= _STUCK_SHARE * np.abs(flux).sum():
            shift = carried(probability, STEP * deviation * pull.sum())
            # The index falls about as a power of the deviation, so this step is taken in its logarithm.
            scatter = carried(probability, math.log1p(STEP) * pull @ (values[moves] - centre))
        found.append(Effect(input=run.names[i], step=STEP * deviation, shift=shift, scatter=scatter))
    return sorted(found, key=lambda effect: -max(abs(effect.shift or 0), abs(effect.scatter or 0)))


def value_shares(run: Analysis, choices: Mapping[str, Choices]) -> dict[str, list[ValueShare]]:
    """For each discrete input, in the order of its values. Of very many, only those that matter."""
    if not choices:
        return {}
    with run.numerics():
        x, weights = map(np.asarray, _failures(run.joint, run.surrogate, run.fitted.mixture))
    found = {}
    for name, each in choices.items():
        shares = np.bincount(each.index(x[:, run.names.index(name)]), weights, len(each.values))
        shares = shares / (shares.sum() or 1)
        found[name] = [
            ValueShare(value=value, probability=probability, share=share)
            for value, probability, share in zip(each.values, each.probabilities, shares.tolist(), strict=True)
            if len(each.values) <= MAX_LISTED or share >= NOTABLE_SHARE
        ]
    return found


@compiled()
def _failures(joint: Joint, surrogate: Surrogate, mixture: Mixture) -> tuple[Array, Array]:
    u, weights = weighted_sample(mixture, jnp.asarray(_SEED), _SAMPLE_SIZE)
    return to_physical(joint, u), weights * surrogate.failure(u)


def carried(probability: float, linear_change: float) -> float:
    """The change in P_F, given what it would be if P_F were linear."""
    from scipy.special import ndtr, ndtri

    if not 0 < probability < 1:
        return 0.0
    score = ndtri(probability)
    return float(ndtr(score + linear_change * math.sqrt(2 * math.pi) * math.exp(score**2 / 2)) - probability)


def limit_effects(run: Analysis, exposures: Sequence[Exposure]) -> list[tuple[Breach, float, float]]:
    """Each limit that matters, with its `limit_effect`. The derivative of any other is mostly its integral's noise."""
    found, names = [], run.labels
    for breach, one in zip(breaches(run.limits, run.num_outputs), exposures, strict=False):
        if one.share >= NOTABLE_SHARE and one.derivative and math.isfinite(one.derivative):
            rise, change = limit_effect(one.share * run.outcome.answer.probability, one.derivative)
            # In a parallel system a limit may hardly ever decide, and a derivative says nothing of so long a step.
            if rise <= np.nanstd(run.outcome.evaluations.outputs[:, names.index(breach.output)]):
                found.append((breach, rise, change))
    return found


def limit_effect(part: float, derivative: float) -> tuple[float, float]:
    """A round rise in a limit that moves its ``part`` of P_F by about a tenth, and the change that it makes."""
    wanted = STEP * part / abs(derivative)
    power = math.floor(math.log10(wanted))
    rise = min((float(f"{lead}e{power}") for lead in (1, 2, 5, 10)), key=lambda step: abs(math.log(step / wanted)))
    return rise, carried(part, derivative * rise)
