"""Fit the hyperparameters by L-BFGS, warm-started, and the sites by expectation propagation."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, Scalar

from .._jax import random
from .._jax.compiling import is_double
from .._jax.pytree import select
from .evidence import Evidence, Sites, refined
from .kernels import Structured
from .model import Model, Prior
from .posterior import Inputs, Posterior, loss_and_gradient
from .solver import InverseFactorSolver

# A search ends when a step promises less than this gain in log likelihood.
_NEGLIGIBLE_GAIN = 0.02
# A fresh start lies within this many prior deviations of the mean, at a random overall scale.
_SCATTER = 0.85
_MEMORY = 8
# A number under this many prior deviations was held at zero. It starts at this share of a fresh start.
_FREED, _NUDGE = 1e-7, 1e-2


class Effort(NamedTuple):
    warm_steps: Int[Array, ""]
    fresh_steps: Int[Array, ""]
    sweeps: Int[Array, ""]  # before the searches and again after them, if there are bounds


class _Trial(NamedTuple):
    """Few arrays, since each is a kernel to compile wherever two trials are compared."""

    position: Float[Array, " p"]  # in prior standard deviations
    loss: Scalar
    solver: InverseFactorSolver
    weights: Float[Array, " n+2"]  # and then the level and the amplitude
    anchor: Float[Array, " axes+1"] | None

    def posterior(self, model: Model, sites: Sites) -> Posterior:
        weights, (level, amplitude) = self.weights[:-2], self.weights[-2:]
        precision = self.solver.precision()
        return Posterior(
            model=model,
            sites=sites,
            solver=self.solver,
            weights=weights,
            level=level,
            amplitude=amplitude,
            precision=precision,
            anchor=self.anchor,
        )


class _Search(NamedTuple):
    best: _Trial
    gradient: Float[Array, " p"]
    step: Float[Array, " p"]
    memory: optax.OptState
    trials: Int[Array, ""]


def _packed(position: Array, loss: Scalar, gp: Posterior) -> _Trial:
    weights = jnp.concatenate([gp.weights, gp.level[None], gp.amplitude[None]])
    return _Trial(position=position, loss=loss, solver=gp.solver, weights=weights, anchor=gp.anchor)


def fit(
    previous: Posterior, prior: Prior, inputs: Inputs, evidence: Evidence, seed: Array, effort: Effort
) -> Posterior:
    """Improve on ``previous``, and try a fresh start too, since the likelihood has several modes.

    A sweep is a search of one trial, and the line search is plain backtracking, so that the
    likelihood is compiled in one place only.
    """
    std, unravel = ravel_pytree(prior.std)
    directions, zero = optax.scale_by_lbfgs(memory_size=_MEMORY), jnp.zeros_like(std)
    fresh, sweeps = _fresh_start(prior, seed) / std, effort.sweeps * evidence.is_bound.any()

    def run_round(index: Array, carry: tuple[_Trial, Sites]) -> tuple[_Trial, Sites]:
        (best, sites), is_warm, is_fresh = carry, index == sweeps, index == sweeps + 1
        now = best.posterior(unravel(best.position * std), sites)
        sites = refined(
            sites, evidence, now.cavities(), now.model.warp, now.amplitude, ~is_fresh & jnp.isfinite(best.loss)
        )
        # The fresh start is noisy, so it factorises even if nothing else does.
        limit = jnp.where(is_fresh, jnp.maximum(effort.fresh_steps, 8 * jnp.isinf(best.loss)), 1)
        limit = jnp.where(is_warm, effort.warm_steps, limit)

        def advance(search: _Search) -> _Search:
            position, trials = search.best.position + search.step, search.trials + 1
            gp, loss, slopes = loss_and_gradient(unravel(position * std), prior, inputs, sites, trials < limit)
            gradient = ravel_pytree(slopes)[0] * std
            direction, memory = directions.update(gradient, search.memory, position)
            direction = jnp.where(jnp.sum(direction * gradient) > 0, direction, gradient)
            step = -direction / jnp.maximum(1, jnp.max(jnp.abs(direction)))  # No more than a prior deviation.
            accepted = _Search(
                best=_packed(position, loss, gp), gradient=gradient, step=step, memory=memory, trials=trials
            )
            rejected = search._replace(step=search.step / 4, trials=trials)
            return select((loss < search.best.loss) & jnp.isfinite(step).all(), accepted, rejected)

        def is_unfinished(search: _Search) -> Array:
            promising = (search.trials < 3) | (-jnp.sum(search.step * search.gradient) > _NEGLIGIBLE_GAIN)
            return (search.trials < limit) & promising

        origin = best._replace(position=jnp.where(is_fresh, fresh, best.position), loss=unsolved)
        start = _Search(best=origin, gradient=zero, step=zero, memory=directions.init(zero), trials=jnp.int32(0))
        found = jax.lax.while_loop(is_unfinished, advance, start).best
        return select(is_fresh & (found.loss >= best.loss), best, found), sites

    unsolved = jnp.full((), jnp.inf, std.dtype)
    position = ravel_pytree(previous.model)[0] / std
    if prior.mean.axes.keeps_coordinates:
        # An oblique axis that has just been set free starts off zero, where the likelihood has no slope.
        is_oblique = ravel_pytree(eqx.tree_at(lambda m: m.axes.oblique, unravel(zero), replace_fn=jnp.ones_like))[0] > 0
        position = jnp.where(is_oblique & (jnp.abs(position) < _FREED), _NUDGE * fresh, position)
    start = _packed(position, unsolved, previous), previous.sites.given(evidence)
    best, sites = jax.lax.fori_loop(0, 2 * sweeps + 2, run_round, start)
    return best.posterior(unravel(best.position * std), sites)


def _fresh_start(prior: Prior, seed: Array) -> Float[Array, " p"]:
    (mean, unravel), std = ravel_pytree(prior.mean), ravel_pytree(prior.std)[0]
    noise = 2 * random.uniform(seed, (len(mean) + 1,)) - 1
    model: Model = unravel(mean + _SCATTER * std * noise[1:])
    log_nugget = jnp.maximum(prior.mean.noise.log_variance, -14.0 if is_double() else -9.0)
    if isinstance(model.kernel, Structured):  # Each trend starts with a share that the likelihood can feel.
        trends = eqx.tree_at(lambda kernel: kernel.stationary, prior.mean.kernel, model.kernel.stationary)
        model = eqx.tree_at(lambda m: m.kernel, model, trends)
    model = eqx.tree_at(lambda m: m.axes.log_lengths, model, model.axes.log_lengths + 1.25 * noise[0] - 0.25)
    calm = eqx.tree_at(lambda noise: noise.log_variance, prior.mean.noise, log_nugget)
    return ravel_pytree(eqx.tree_at(lambda m: m.noise, model, calm))[0]
