"""A particle population on the surrogate, which stands in for the paper's fixed pilot."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from .._jax import random
from .._jax.pytree import in_chunks
from .._surrogate.model import MANY_INPUTS
from .._surrogate.system import Surrogate

# The share of particles kept at each level.
_SURVIVORS = 0.25
# 0.25^40 is 1e-24, past any probability of interest.
_MAX_LEVELS = 40
# The particles only shape a proposal, so they need not mix fully.
_MOVES = 3
_LONGEST_STEP = 0.9
_TARGET_ACCEPTANCE = 0.4


class _Population(NamedTuple):
    points: Float[Array, "m d+1"]  # u, and a normal score that stands for the surrogate's error
    margins: Float[Array, " m"]
    level: Scalar
    step: Scalar
    depth: Int[Array, ""]


def plausible_failures(
    surrogate: Surrogate, seed: Array, size: int, caution: float, place: Callable[[Array], Array] = lambda u: u
) -> Float[Array, "size d"]:
    """Draw u from p(u) Phi(-z(u) / caution), by subset simulation from scratch.

    That density is the marginal of the event mean + caution * std * e < 0 with e standard
    normal, so e is one more coordinate and the levels are sets. Moves are preconditioned
    Crank-Nicolson, whose acceptance does not fall with the number of inputs. The surrogate is
    asked at ``place(u)``.
    """
    shape = (size, surrogate.chart.dimension + 1)
    kept = round(size * _SURVIVORS)

    def margin(points: Array) -> Array:
        prediction = surrogate.predict(place(points[:, :-1]))
        return surrogate.combine(prediction.mean + prediction.std(caution) * points[:, -1])

    def descend(population: _Population) -> _Population:
        # The first pass draws from p: its level is infinite and its step is 1.
        first = population.depth == 0
        noise = random.normal(random.branch(seed, population.depth), (_MOVES, *shape))
        order = jnp.argsort(population.margins)
        level = jnp.maximum(population.margins[order[kept - 1]], 0)
        parents = order[jnp.arange(size) % jnp.maximum(kept, jnp.sum(population.margins <= 0))]

        def move(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            points, margins, step = carry
            proposed = jnp.sqrt(1 - step**2) * points + step * noise[index]
            proposed_margins = margin(proposed)
            accept = proposed_margins <= level
            step = jnp.minimum(step * jnp.exp(accept.mean(dtype=step.dtype) - _TARGET_ACCEPTANCE), _LONGEST_STEP)
            return jnp.where(accept[:, None], proposed, points), jnp.where(accept, proposed_margins, margins), step

        start = (population.points[parents], population.margins[parents], population.step)
        points, margins, step = jax.lax.fori_loop(0, jnp.where(first, 1, _MOVES), move, start)
        return _Population(points=points, margins=margins, level=level, step=step, depth=population.depth + 1)

    top = jnp.full(size, jnp.inf, float)
    start = _Population(points=jnp.zeros(shape), margins=top, level=top[0], step=jnp.ones(()), depth=jnp.int32(0))
    final = jax.lax.while_loop(lambda p: (p.level > 0) & (p.depth <= _MAX_LEVELS), descend, start)
    return final.points[:, :-1]


def slopes_at(surrogate: Surrogate, u: Float[Array, "m d"]) -> Float[Array, "m d"] | None:
    """The gradient of the margin, where `fit_mixture` has a use for it."""
    if u.shape[1] < MANY_INPUTS:
        return None
    return in_chunks(jax.grad(lambda rows: surrogate.mean(rows).sum()), u, 256)
