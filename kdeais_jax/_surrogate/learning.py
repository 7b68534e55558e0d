"""Bring the surrogate up to date with the data. Every method does this in the same way."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.compiling import compiled
from .._jax.pytree import each, select, take
from .._problem.chart import Chart
from .._problem.special import normal_cdf
from . import scatter, solver
from .data import Data, first_size, has_grown
from .evidence import Evidence, Sites, truncation
from .fit import Effort, fit
from .model import Prior
from .outputs import Kind, Pairs, read
from .posterior import Ingredients, Inputs, Posterior, condition, is_anchored
from .system import Prediction, Surrogate

# L-BFGS steps from the last fit, and from a fresh start.
_WARM_STEPS, _FRESH_STEPS = 15, 25
# Sweeps over the sites after a batch, and after one that has doubled the data.
_SWEEPS, _FIRST_SWEEPS = 3, 8
# The weight of the past in the running mean of squared out-of-sample errors.
_ERROR_MEMORY = 0.7
# One wild error, as at a jump, should not widen the whole surrogate for long. The limit rises
# with the widening, so that errors which keep coming are met in full.
_LARGEST_ERROR = 3.0
# The score of a point that no surrogate predicted: safe, so that its failure is a surprise.
UNFORESEEN = 10.0
# Crashes have a region if the GP predicts them better than chance does by this much, in log likelihood.
# The first few get the benefit of the doubt, since calling them chance could hide real probability.
_REGION_GAIN, _FEW_CRASHES = 5.0, 9


def blank_surrogate(
    chart: Chart, prior: Prior, cut_sets: Any, components: int, capacity: int, reading: int
) -> Surrogate:
    """A surrogate that has seen nothing, and calls every point safe."""
    dtype = chart.tables.dtype

    def full(value: float, *shape: int) -> Any:
        return np.full((components, *shape), value, dtype)

    prior = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), prior)
    num_axes = prior.mean.axes.size
    posteriors = Posterior(
        model=jax.tree.map(lambda leaf: full(0, *leaf.shape) + leaf, prior.mean),
        sites=Sites(margin=full(0, capacity), variance=full(np.inf, capacity), weight=full(0, capacity)),
        solver=jax.tree.unflatten(solver.layout(), [full(0, capacity, num_axes), full(0, capacity, capacity)]),
        weights=full(0, capacity),
        level=full(UNFORESEEN),
        amplitude=full(1),
        precision=full(1, capacity),
        anchor=full(1, num_axes + 1) if is_anchored(prior.mean) else None,
    )
    flags = dict.fromkeys((name for name in Kind._fields if name.startswith(("is_", "has_"))), full(0) > 0)
    kinds = Kind(
        unit=full(1), shift=full(0), width=full(np.inf), step=full(0), num_repeats=full(0).astype(np.int32), **flags
    )
    return Surrogate(
        chart=chart,
        prior=prior,
        cut_sets=cut_sets,
        posteriors=posteriors,
        kinds=kinds,
        widths=full(np.inf),
        inflation=full(1),
        log_tails=full(0, 2, scatter.NUM_KNOTS),
        size=full(0)[0].astype(np.int32),
        crash_reading=np.int32(reading),
        crashes_have_region=full(0)[0] > 0,
    )


def _effort(before: Int[Array, ""], after: Int[Array, ""]) -> Effort:
    """The more data, the less a batch can change. A step costs n^3, so each search recurs when n has grown enough."""
    grown = functools.partial(has_grown, before, after)
    large = after > 320
    warm = jnp.where(large, _WARM_STEPS // 2 * grown(1.15), _WARM_STEPS * grown(1.07))
    fresh = jnp.where(after <= 64, grown(1.12), grown(1.3) & (~large | (before == 0)))
    sweeps = jnp.where(after > 2 * before, _FIRST_SWEEPS, _SWEEPS)
    return Effort(warm_steps=jnp.maximum(warm, 1), fresh_steps=_FRESH_STEPS * fresh, sweeps=sweeps)


@compiled("window")
def learn(surrogate: Surrogate, data: Data, seed: Array, window: int) -> tuple[Surrogate, Data]:
    """Predict the rows that are new to the surrogate, at most the last ``window``; only then fit to them."""
    inputs = Inputs.of(surrogate.chart, data.u)
    kinds, evidence = _read_all(surrogate, data, inputs)

    rows = data.size - 1 - jnp.arange(window)
    is_new, latent = rows >= surrogate.size, surrogate.latent(data.u[rows])
    foreseen = jnp.where(jnp.arange(len(data.u)) < surrogate.size, data.foreseen, UNFORESEEN)
    scores = surrogate.combine(surrogate.folded(latent.mean) / latent.std())
    data = data._replace(foreseen=foreseen.at[jnp.where(is_new, rows, len(foreseen))].set(scores, mode="drop"))
    # An output that has turned out to be of another kind starts afresh.
    before = surrogate.kinds
    is_same = (surrogate.size > 0) & (kinds.is_noisy == before.is_noisy) & (kinds.is_verdict == before.is_verdict)
    if surrogate.prior.mean.is_calibrated:
        counted = is_new & (is_same & (kinds.unit == before.unit))[:, None]
        inflation = _inflation(surrogate, evidence, rows, counted, latent)
        surrogate = surrogate._replace(inflation=jnp.where(is_same, inflation, jnp.minimum(inflation, 2)))

    def refit(component: tuple[Posterior, Evidence, Kind, Array]) -> Posterior:
        previous, evidence, kind, is_same = component
        prior = surrogate.prior.given(kind.is_noisy, evidence.used.sum())
        known = jnp.isfinite(previous.sites.variance) & is_same
        sites = previous.sites._replace(variance=jnp.where(known, previous.sites.variance, jnp.inf))
        start = previous._replace(model=select(is_same, previous.model, prior.mean), sites=sites)
        return fit(start, prior, inputs, evidence, seed, _effort(known.sum(), evidence.used.sum()))

    posteriors = each(refit, (surrogate.posteriors, evidence, kinds, is_same))
    log_tails = scatter.log_tails(posteriors, kinds.is_noisy & ~kinds.has_bounds)
    widths = jax.vmap(lambda warp, width: warp(width))(posteriors.model.warp, kinds.width)
    surrogate = surrogate._replace(
        posteriors=posteriors, kinds=kinds, widths=widths, log_tails=log_tails, size=data.size
    )
    if surrogate.models_crashes:
        surrogate = surrogate._replace(crashes_have_region=_has_region(take(posteriors, -1), kinds.is_noisy[-1], data))
    return surrogate, data


def _read_all(surrogate: Surrogate, data: Data, inputs: Inputs) -> tuple[Kind, Evidence]:
    """Whether the solver answers is one more output, which passes or fails."""
    margins, widths, used = data.margins.T, data.widths, jnp.broadcast_to(data.answered, data.margins.T.shape)
    if surrogate.models_crashes:
        margins, widths = jnp.vstack([margins, 2.0 * data.answered - 1]), jnp.append(widths, jnp.inf)
        used = jnp.vstack([used, data.evaluated & data.crashed.any()])

    every_pair = Pairs.of(inputs.first, surrogate.chart.is_discrete)

    def read_one(component: tuple[Array, ...]) -> tuple[Kind, Evidence]:
        margin, width, used, is_rough = component
        pairs = every_pair.among(used)
        kind, evidence = read(margin, width, pairs, first_size(data.u.shape[1]))
        is_noisy = kind.is_noisy | (kind.is_repeatable & ~kind.has_bounds & is_rough)
        kind = kind._replace(is_noisy=is_noisy & surrogate.prior.mean.is_calibrated, has_jump=kind.has_jump & ~is_noisy)
        return kind, evidence.pinned(pairs.distances, data.u, kind.is_verdict)

    return each(read_one, (margins, widths, used, jax.vmap(scatter.is_rough)(surrogate.posteriors)))


def _inflation(
    surrogate: Surrogate, evidence: Evidence, rows: Array, is_new: Bool[Array, "k m"], latent: Prediction
) -> Float[Array, " k"]:
    """The root of the running mean of squared errors, each of a point that was predicted before it was learnt."""
    bounds = jnp.stack([evidence.lower[:, rows], evidence.upper[:, rows]], axis=1)
    bounds = jax.vmap(lambda warp, pair: warp(pair))(surrogate.posteriors.model.warp, bounds)
    std = latent._replace(doubt=latent.doubt / surrogate.inflation[:, None]).std()
    lower, upper = jnp.moveaxis((bounds - latent.mean[:, None]) / std[:, None], 1, 0)
    largest = jnp.maximum(_LARGEST_ERROR, 1.5 * surrogate.inflation)[:, None]
    found = truncation(jnp.minimum(lower, _LARGEST_ERROR), jnp.maximum(upper, -_LARGEST_ERROR))
    squares = jnp.minimum(jnp.maximum(found.mean**2 + found.variance, jnp.clip(0, lower, upper) ** 2), largest**2)
    counted = is_new & evidence.used[:, rows]
    recent = jnp.where(counted, squares, 0).sum(axis=1) / jnp.maximum(counted.sum(axis=1), 1)
    memory = _ERROR_MEMORY ** (counted.sum(axis=1) / 4)
    # Hyperparameters fitted to few points flatter them, by more the more of them there are.
    model = surrogate.prior.mean
    num_fitted = 1 + sum(leaf.size for leaf in jax.tree.leaves((model.axes, model.kernel, model.warp)))
    count = jnp.where(
        surrogate.kinds.is_verdict, surrogate.posteriors.sites.weight.sum(axis=1), evidence.used.sum(axis=1)
    )
    least = 1 + 2 * (num_fitted / jnp.maximum(count, 1)) ** 2
    squared = jnp.maximum(memory * surrogate.inflation**2 + (1 - memory) * recent, jnp.minimum(least, 4))
    return jnp.sqrt(squared).astype(surrogate.inflation.dtype)


def _has_region(answers: Posterior, by_chance: Bool[Array, ""], data: Data) -> Bool[Array, ""]:
    """Whether where a point lies says if it will crash. Both accounts are scored by leaving one out."""
    cavities = answers.cavities()
    scores = jnp.where(data.answered, 1, -1) * cavities.mean / cavities.std
    alike = jnp.where(data.answered, data.answered.sum(), data.crashed.sum())
    gains = jnp.log(jnp.maximum(normal_cdf(scores), 1e-30) / ((alike - 0.5) / data.size))
    needed = _REGION_GAIN - jnp.maximum(_FEW_CRASHES - data.crashed.sum(), 0) * ~by_chance
    return data.crashed.any() & (jnp.sum(jnp.where(data.evaluated, gains, 0)) > needed)


def shrunk(surrogate: Surrogate) -> Surrogate:
    """Only what `restored` cannot recompute, so that many results fit in memory. A view is kept whole."""
    if surrogate.home is not None:
        return surrogate
    return surrogate._replace(chart=None, posteriors=surrogate.posteriors._replace(solver=None))  # type: ignore[arg-type]


@compiled()
def restored(small: Surrogate, chart: Chart, u: Float[Array, "n d"]) -> Surrogate:
    if small.home is not None:
        return small
    inputs = Inputs.of(chart, u)
    posteriors = each(
        lambda gp: condition(gp.model, gp.sites, Ingredients.of(gp.model, inputs, gp.sites))[0], small.posteriors
    )
    return small._replace(chart=chart, posteriors=posteriors)
