"""Fit the hyperparameters by L-BFGS, warm-started."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _random as random
from .._pytree import select
from .model import Hyper, Solution, Training, prior, solution_and_gradient
from .posterior import Posterior, condition

# No parameter moves by more than this many prior standard deviations in a step.
_LONGEST_STEP = 1.0
# A search ends when a step promises less than this gain in log likelihood.
_NEGLIGIBLE_GAIN = 0.02
# A fresh start lies within this many prior deviations of the mean, at a random overall scale.
_SCATTER = 0.85
_MEMORY = 8


class _Search(NamedTuple):
    position: Array  # in prior standard deviations
    solution: Solution
    gradient: Array
    step: Array
    memory: Any
    trials: Array


def fit(previous: Hyper, training: Training, seed: Array, warm_steps: Any, fresh_steps: Any) -> Posterior:
    """Improve on ``previous``, and try a fresh start too, since the likelihood has several modes.

    The line search is plain backtracking, so that the likelihood is compiled in one place only.
    The fresh start is noisy, so it factorises even if ``previous`` no longer does.
    """
    import optax  # Late: a run from stored code never needs it.

    dimension, size = previous.dimension, len(training.used)
    mean, std = prior(dimension, previous.flexible)
    directions = optax.scale_by_lbfgs(memory_size=_MEMORY)

    def advance(search: _Search, limit: Array) -> _Search:
        position = search.position + search.step
        solution, gradient = solution_and_gradient(
            Hyper(position * std, dimension), training, search.trials + 1 < limit
        )
        gradient *= std
        direction, memory = directions.update(gradient, search.memory, position)
        direction = jnp.where(jnp.sum(direction * gradient) > 0, direction, gradient)
        step = -direction / jnp.maximum(1, jnp.max(jnp.abs(direction)) / _LONGEST_STEP)
        accepted = _Search(position, solution, gradient, step, memory, search.trials + 1)
        rejected = search._replace(step=search.step / 4, trials=search.trials + 1)
        return select((solution.loss < search.solution.loss) & jnp.isfinite(step).all(), accepted, rejected)

    noise = 2 * random.uniform(seed, (len(mean) + 1,)) - 1
    fresh = mean + _SCATTER * std * noise[1:] + (np.arange(len(mean)) < dimension) * (1.25 * noise[0] - 0.25)
    fresh = fresh.at[dimension].set(-9.0 if fresh.dtype == jnp.float32 else -14.0)
    zero, one = jnp.zeros(len(mean)), jnp.ones(())
    unsolved = Solution(jnp.zeros((size, size)), 0 * one, one, jnp.zeros(size), jnp.inf * one)

    def try_start(index: Array, best: tuple[Array, Solution]) -> tuple[Array, Solution]:
        limit = jnp.where(index == 0, warm_steps, jnp.maximum(fresh_steps, 8 * jnp.isinf(best[1].loss)))

        def is_unfinished(search: _Search) -> Array:
            promising = (search.trials < 3) | (-jnp.sum(search.step * search.gradient) > _NEGLIGIBLE_GAIN)
            return (search.trials < limit) & promising

        origin = jnp.where(index == 0, previous.values, fresh) / std
        start = _Search(origin, unsolved, zero, zero, directions.init(origin), jnp.int32(0))
        search = jax.lax.while_loop(is_unfinished, lambda search: advance(search, limit), start)
        return select(search.solution.loss < best[1].loss, (search.position * std, search.solution), best)

    values, solution = jax.lax.fori_loop(0, 2, try_start, (fresh, unsolved))
    return condition(Hyper(values, dimension), training, solution)
