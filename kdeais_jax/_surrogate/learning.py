"""Bring the surrogate up to date with the data. Every method does this in the same way."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.compiling import compiled
from .._jax.pytree import each, take
from .._problem.chart import Chart
from .._problem.special import normal_cdf
from . import solver
from .data import Data
from .evidence import LARGEST_MARGIN, Evidence, Sites, signs
from .fit import Effort, fit
from .model import Prior
from .posterior import Ingredients, Inputs, Posterior, condition
from .system import Surrogate

# L-BFGS steps from the last fit, and from a fresh start.
_WARM_STEPS, _FRESH_STEPS = 15, 25
# Sweeps over the sites after a batch, and after one that has doubled the data.
_SWEEPS, _FIRST_SWEEPS = 3, 8
# The weight of the past in the running mean of squared out-of-sample errors.
_ERROR_MEMORY = 0.7
# One wild error, as at a jump, should not widen the whole surrogate for long.
_LARGEST_ERROR = 3.0
# The score of a point that no surrogate predicted: safe, so that its failure is a surprise.
_UNFORESEEN = 10.0
# Crashes are taken for a region until chance predicts them better by this much, in log likelihood:
# calling them chance could hide real probability.
_BENEFIT_OF_DOUBT = 3.0


def blank_surrogate(
    chart: Chart, prior: Prior, cut_sets: Any, components: int, capacity: int, reading: int
) -> Surrogate:
    """A surrogate that has seen nothing, and calls every point safe."""
    dtype = chart.tables.dtype

    def full(value: float, *shape: int) -> Any:
        return np.full((components, *shape), value, dtype)

    prior = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), prior)
    num_axes = chart.dimension + (0 if prior.mean.axes.oblique is None else prior.mean.axes.oblique.shape[1])
    posteriors = Posterior(
        model=jax.tree.map(lambda leaf: full(0, *leaf.shape) + leaf, prior.mean),
        sites=Sites(margin=full(0, capacity), variance=full(np.inf, capacity), weight=full(0, capacity)),
        solver=jax.tree.unflatten(solver.layout(), [full(0, capacity, num_axes), full(0, capacity, capacity)]),
        weights=full(0, capacity),
        level=full(_UNFORESEEN),
        amplitude=full(1),
        precision=full(1, capacity),
    )
    return Surrogate(
        chart=chart,
        prior=prior,
        cut_sets=cut_sets,
        posteriors=posteriors,
        units=full(1),
        widths=full(np.inf),
        inflation=full(1),
        rounding=full(0),
        crash_reading=np.int32(reading),
        crashes_have_region=full(0)[0] > 0,
    )


def _scaled_margins(data: Data, units: Array) -> Float[Array, "outputs n"]:
    margins = jnp.where(data.answered, jnp.clip(data.margins / units, -LARGEST_MARGIN, LARGEST_MARGIN).T, 0)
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


def _effort(before: Int[Array, ""], after: Int[Array, ""]) -> Effort:
    """The more data, the less a batch can change. A step costs n^3, so each search recurs when n has grown enough."""

    def has_grown(factor: float) -> Array:
        stage = jnp.floor(jnp.log(jnp.stack([before, after]) + 0.5) / np.log(factor))
        return stage[1] > stage[0]

    large = after > 320
    warm = jnp.where(large, _WARM_STEPS // 2 * has_grown(1.15), _WARM_STEPS * has_grown(1.07))
    fresh = jnp.where(after <= 64, has_grown(1.12), has_grown(1.3) & (~large | (before == 0)))
    sweeps = jnp.where(after > 2 * before, _FIRST_SWEEPS, _SWEEPS)
    return Effort(warm_steps=jnp.maximum(warm, 1), fresh_steps=_FRESH_STEPS * fresh, sweeps=sweeps)


@compiled("window")
def learn(surrogate: Surrogate, data: Data, seed: Array, window: int) -> tuple[Surrogate, Data]:
    """Predict the rows that are new to the surrogate, at most the last ``window``; only then fit to them."""
    count, known = data.margins.shape[1], jnp.isfinite(surrogate.posteriors.sites.variance)
    units = jnp.where(known[0].any(), surrogate.units, surrogate.units.at[:count].set(_typical_size(data)))
    margins = _scaled_margins(data, units[:count])
    evidence = Evidence(lower=margins, upper=margins, used=jnp.broadcast_to(data.answered, margins.shape))
    if surrogate.models_crashes:
        answers = signs(data.answered, data.evaluated & data.crashed.any()).pinned(data.u)
        evidence = jax.tree.map(lambda *rows: jnp.vstack(rows), evidence, answers)

    rows = data.size - 1 - jnp.arange(window)
    is_new = (rows >= 0) & ~known[:, rows].any(axis=0)
    mean, std = surrogate.latent(data.u[rows])
    foreseen = jnp.where(known.any(axis=0), data.foreseen, _UNFORESEEN)
    scores = surrogate.combine(surrogate.folded(mean) / std)
    data = data._replace(foreseen=foreseen.at[jnp.where(is_new, rows, len(foreseen))].set(scores, mode="drop"))
    if surrogate.prior.mean.is_calibrated:
        inflation = _inflation(surrogate, evidence, rows, is_new & known.any(axis=1, keepdims=True), mean, std)
        surrogate = surrogate._replace(inflation=inflation.astype(units.dtype))

    def refit(component: tuple[Posterior, Evidence]) -> Posterior:
        effort = _effort(jnp.isfinite(component[0].sites.variance).sum(), component[1].used.sum())
        return fit(component[0], surrogate.prior, inputs, component[1], seed, effort)

    inputs = Inputs.of(surrogate.chart, data.u)
    posteriors = each(refit, (surrogate.posteriors, evidence))
    ties = jnp.max(jnp.where(data.margins.T == 0, margins, 0), axis=1)
    ends = jnp.stack([surrogate.rounding.at[:count].set(ties), surrogate.widths.at[:count].set(data.widths) / units])
    rounding, widths = jax.vmap(lambda warp, end: warp(end), (0, 1), 1)(posteriors.model.warp, ends)
    surrogate = surrogate._replace(units=units, posteriors=posteriors, rounding=rounding, widths=widths)
    if surrogate.models_crashes:
        surrogate = surrogate._replace(crashes_have_region=_has_region(take(posteriors, -1), data))
    return surrogate, data


def _inflation(
    surrogate: Surrogate, evidence: Evidence, rows: Array, is_new: Bool[Array, "k m"], mean: Array, std: Array
) -> Float[Array, " k"]:
    """The root of the running mean of squared errors, each of a value that was predicted before it was learnt."""
    values = jax.vmap(lambda warp, margin: warp(margin))(surrogate.posteriors.model.warp, evidence.lower[:, rows])
    counted = is_new & (evidence.used & ~evidence.is_bound)[:, rows]
    errors = jnp.where(counted, jnp.abs(values - mean) / std * surrogate.inflation[:, None], 0)
    recent = jnp.sum(jnp.minimum(errors, _LARGEST_ERROR) ** 2, axis=1) / jnp.maximum(counted.sum(axis=1), 1)
    memory = _ERROR_MEMORY ** (counted.sum(axis=1) / 4)
    # Hyperparameters fitted to few points flatter them, by more the more of them there are.
    num_fitted = sum(leaf.size for leaf in jax.tree.leaves(surrogate.prior.mean))
    least = 1 + 2 * (num_fitted / jnp.maximum(evidence.used.sum(axis=1), 1)) ** 2
    return jnp.sqrt(jnp.maximum(memory * surrogate.inflation**2 + (1 - memory) * recent, jnp.minimum(least, 4)))


def _has_region(answers: Posterior, data: Data) -> Bool[Array, ""]:
    """Whether where a point lies says if it will crash. Both accounts are scored by leaving one out."""
    cavities = answers.cavities()
    scores = jnp.where(data.answered, 1, -1) * cavities.mean / cavities.std
    alike = jnp.where(data.answered, data.answered.sum(), data.crashed.sum())
    gains = jnp.log(jnp.maximum(normal_cdf(scores), 1e-30) / ((alike - 0.5) / data.size))
    return data.crashed.any() & (jnp.sum(jnp.where(data.evaluated, gains, 0)) > -_BENEFIT_OF_DOUBT)


def shrunk(surrogate: Surrogate) -> Surrogate:
    """Only what `restored` cannot recompute, so that many results fit in memory."""
    return surrogate._replace(chart=None, posteriors=surrogate.posteriors._replace(solver=None))  # type: ignore[arg-type]


@compiled()
def restored(small: Surrogate, chart: Chart, u: Float[Array, "n d"]) -> Surrogate:
    inputs = Inputs.of(chart, u)
    posteriors = each(
        lambda gp: condition(gp.model, gp.sites, Ingredients.of(gp.model, inputs, gp.sites))[0], small.posteriors
    )
    return small._replace(chart=chart, posteriors=posteriors)
