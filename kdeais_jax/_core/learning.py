"""Bring the surrogate up to date with the data. Both methods do this in the same way."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile import compiled
from .._inputs.joint import Chart
from .._pytree import each
from .._surrogate.crashes import fit_crashes
from .._surrogate.fit import fit
from .._surrogate.model import Hyper, Training, prior, solve
from .._surrogate.posterior import Posterior, condition
from .._surrogate.system import Surrogate
from .state import Data

# L-BFGS steps from the last fit, and from a fresh start.
_WARM_STEPS, _FRESH_STEPS = 15, 25
# The weight of the past in the running mean of squared out-of-sample errors.
_ERROR_MEMORY = 0.7
# One wild error, as at a jump, should not widen the whole surrogate for long.
_LARGEST_ERROR = 3.0
# The score of a point that no surrogate predicted: safe, so that its failure is a surprise.
_UNFORESEEN = 10.0
# Margins are cut off at this many typical sizes, so that their squares stay finite.
_LARGEST_MARGIN = 1e9


def blank_surrogate(chart: Chart, cut_sets: Any, capacity: int, flexible: bool, reading: int) -> Surrogate:
    """A surrogate that has seen nothing, and calls every point safe."""
    dimension, components, dtype = chart.dimension, cut_sets.shape[1], chart.tables.dtype

    def full(value: float, *shape: int) -> Any:
        return np.full((components, *shape), value, dtype)

    hyper = Hyper(full(0, 1) + prior(dimension, flexible)[0].astype(dtype), dimension)
    posteriors = Posterior(
        hyper=hyper,
        points=full(0, capacity, hyper.num_axes),
        used=full(0, capacity) > 0,
        inverse_factor=full(0, capacity, capacity),
        weights=full(0, capacity),
        level=full(_UNFORESEEN),
        amplitude=full(1),
        surprise=full(0, capacity) if flexible else None,
    )
    return Surrogate(chart, cut_sets, full(0), posteriors, full(1), full(0), None, np.int32(reading))


def scaled_margins(data: Data, units: Array) -> Array:
    """(components, n), with zeros where there is no answer."""
    margins = jnp.where(data.answered, jnp.clip(data.margins / units, -_LARGEST_MARGIN, _LARGEST_MARGIN).T, 0)
    # An output that sits on the threshold again and again is rounded or clipped there. Such points
    # are safe, and the boundary lies between them and the next value.
    tied = data.answered & (margins == 0)
    nearest = jnp.min(jnp.where(margins != 0, jnp.abs(margins), 1), axis=1, keepdims=True)
    return jnp.where(tied & (tied.sum(axis=1, keepdims=True) > 1), jnp.maximum(nearest / 2, 0.01), margins)


def _typical_size(data: Data) -> Array:
    """The geometric mean of the margins' sizes, which no outlier sways."""
    counted = data.answered[:, None] & (data.margins != 0)
    logs = jnp.log(jnp.where(counted, jnp.abs(data.margins), 1))
    return jnp.exp(logs.sum(axis=0) / jnp.maximum(counted.sum(axis=0), 1))


def _effort(before: Array, after: Array) -> tuple[Array, Array]:
    """Steps for the warm and the fresh start. The more data, the less a batch can change.

    A step costs n^3, so each search recurs when n has grown by some factor.
    """

    def has_grown(factor: float) -> Array:
        stage = jnp.floor(jnp.log(jnp.stack([before, after]) + 0.5) / np.log(factor))
        return stage[1] > stage[0]

    large = after > 320
    warm = jnp.where(large, _WARM_STEPS // 2 * has_grown(1.15), _WARM_STEPS * has_grown(1.07))
    fresh = jnp.where(after <= 64, has_grown(1.12), has_grown(1.3) & (~large | (before == 0)))
    return jnp.maximum(warm, 1), _FRESH_STEPS * fresh


@compiled("window")
def learn(surrogate: Surrogate, data: Data, before: Array, seed: Array, window: int) -> tuple[Surrogate, Data]:
    """Predict the new rows, from ``before`` on but at most the last ``window``; only then fit to them."""
    known = surrogate.posteriors.used[0]
    units = jnp.where(known.any(), surrogate.units, _typical_size(data))
    margins = scaled_margins(data, units)

    rows = data.size - 1 - jnp.arange(window)
    fresh = (rows >= before) & data.answered[rows]
    mean, std = surrogate.components(data.u[rows])
    foreseen = jnp.where(jnp.arange(len(data.u)) >= before, _UNFORESEEN, data.foreseen)
    foreseen = foreseen.at[jnp.where(rows >= before, rows, len(foreseen))].set(
        surrogate.combine(mean / std), mode="drop"
    )
    data = data._replace(foreseen=foreseen)
    values = jax.vmap(lambda hyper, margin: hyper.warp(margin[rows])[0])(surrogate.posteriors.hyper, margins)
    errors = jnp.abs(values - mean[: len(values)]) / std[: len(values)] * surrogate.inflation[:, None]
    recent = jnp.sum(jnp.minimum(errors, _LARGEST_ERROR) ** 2 * fresh, axis=1) / jnp.maximum(fresh.sum(), 1)
    memory = jnp.where(known.any(), _ERROR_MEMORY ** (fresh.sum() / 4), 1)
    # Hyperparameters fitted to few points flatter them, by more the more of them there are.
    least = 1 + 2 * (surrogate.posteriors.hyper.values.shape[-1] / jnp.maximum(data.answered.sum(), 1)) ** 2
    inflation = jnp.sqrt(jnp.maximum(memory * surrogate.inflation**2 + (1 - memory) * recent, jnp.minimum(least, 4)))

    def refit(component: tuple[Hyper, Array]) -> Posterior:
        training = Training.of(surrogate.chart, data.u, component[1], data.answered)
        return fit(component[0], training, seed, *_effort(known.sum(), data.answered.sum()))

    posteriors = each(refit, (surrogate.posteriors.hyper, margins))
    ties = jnp.max(jnp.where(data.margins.T == 0, margins, 0), axis=1)
    surrogate = surrogate._replace(rounding=jax.vmap(lambda hyper, tie: hyper.warp(tie)[0])(posteriors.hyper, ties))
    if surrogate.crashes is not None:
        surrogate = surrogate._replace(crashes=fit_crashes(data.u, data.answered, data.crashed))
    if not posteriors.hyper.flexible:
        inflation = surrogate.inflation  # The paper takes its GP's variance as it comes.
    return surrogate._replace(units=units, posteriors=posteriors, inflation=inflation.astype(units.dtype)), data


def shrunk(surrogate: Surrogate) -> Surrogate:
    """Only what `restored` cannot recompute, so that many results fit in memory."""
    return surrogate._replace(
        chart=None,  # type: ignore[arg-type]
        posteriors=surrogate.posteriors.hyper,  # type: ignore[arg-type]
        crashes=None if surrogate.crashes is None else surrogate.crashes.settings,  # type: ignore[arg-type]
    )


@compiled()
def restored(small: Any, chart: Chart, data: Data) -> Surrogate:
    def recondition(component: tuple[Hyper, Array]) -> Posterior:
        hyper, training = component[0], Training.of(chart, data.u, component[1], data.answered)
        return condition(
            hyper, training, solve(hyper, training, training.covariance(hyper), hyper.warp(training.margin)[0])
        )

    posteriors = each(recondition, (small.posteriors, scaled_margins(data, small.units)))
    crashes = None if small.crashes is None else fit_crashes(data.u, data.answered, data.crashed)
    return small._replace(chart=chart, posteriors=posteriors, crashes=crashes)
