"""The margin that the system falls below with a given probability.

It is positive just where P_F is less than that probability. Unlike log P_F it has a slope all over a box of
designs, however safe or unsafe they are, and it always concerns failures of about the same likelihood.

The points of its samples are u, and then a normal score that stands for the solver's scatter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._jax import random
from .._jax.compiling import compiled
from .._jax.pytree import take
from .._problem.special import normal_cdf
from .._proposal.mixture import Sample, fit_mixture, weighted_sample
from .._proposal.sampling import resample
from .._surrogate.system import Surrogate

_NUM_PARTICLES, _SAMPLE_SIZE = 256, 4096
# Subset simulation keeps this share of its particles at each level, and moves them so many times.
_SURVIVORS, _MOVES = 0.25, 3
# The quantile is averaged over probabilities with this deviation in their log, so that it is smooth.
_SMOOTHING = 0.2
# The points from which those that would teach most are chosen.
_NUM_DRAWN = 64


class Quantile(NamedTuple):
    margin: Scalar  # warped, as the GP has it
    telling: Float[Array, " m"]  # each point's part in that, times the doubt there


def _margins(surrogate: Surrogate, points: Float[Array, "m d+1"], hope: Scalar | float) -> tuple[Array, Array]:
    """The system's margin if the GP is ``hope`` deviations too low everywhere, and that deviation."""
    found = surrogate.predict(points[:, :-1])
    margins = found.mean + hope * found.doubt + points[:, -1] * found.scatter
    return surrogate.combine(margins), jnp.sum(surrogate.deciding(margins) * found.doubt, axis=0)


@compiled()
def tail_particles(surrogate: Surrogate, probability: Scalar, seed: Array) -> Float[Array, "m d+1"]:
    """Draws from p, given that the margin is among its least, which have about twice this probability."""
    shape, kept = (_NUM_PARTICLES, surrogate.chart.dimension + 1), round(_NUM_PARTICLES * _SURVIVORS)
    depth = jnp.maximum(jnp.round(jnp.log(2 * probability) / jnp.log(_SURVIVORS)), 0).astype(jnp.int32)

    def move(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # The first move draws from p: its level is infinite and its step is 1.
        points, margins, level, step = carry
        order, descends = jnp.argsort(margins), index % _MOVES == 1
        parents = jnp.where(descends, order[jnp.arange(len(order)) % kept], jnp.arange(len(order)))
        points, margins, level = points[parents], margins[parents], jnp.where(descends, margins[order[kept - 1]], level)
        proposed = jnp.sqrt(1 - step**2) * points + step * random.normal(random.branch(seed, index), shape)
        proposed_margins = _margins(surrogate, proposed, 0.0)[0]
        accept = proposed_margins <= level
        step = jnp.minimum(step * jnp.exp(accept.mean(dtype=step.dtype) - 0.4), 0.9)
        return jnp.where(accept[:, None], proposed, points), jnp.where(accept, proposed_margins, margins), level, step

    top = jnp.full(shape[0], jnp.inf, float)
    return jax.lax.fori_loop(0, 1 + _MOVES * depth, move, (jnp.zeros(shape), top, top[0], jnp.ones(())))[0]


def tail_sample(surrogate: Surrogate, particles: list[Array], probability: float, seed: Array, thinning: int) -> Sample:
    """An importance sample of p that covers each of these sets of `tail_particles`. It suits ``surrogate`` best.

    One point in every ``thinning`` is kept.
    """
    pooled = np.concatenate(particles)
    chosen = np.arange(4 * _NUM_PARTICLES) * len(pooled) // (4 * _NUM_PARTICLES)
    return _thinned(_covering(surrogate, pooled[chosen], seed), probability, thinning)


@compiled()
def _covering(surrogate: Surrogate, particles: Float[Array, "m d+1"], seed: Array) -> Sample:
    """In the order of its margins."""
    whole = weighted_sample(fit_mixture(particles, jnp.ones(len(particles))), seed, _SAMPLE_SIZE)
    return take(whole, jnp.argsort(_margins(surrogate, whole.u, 0.0)[0]))


@compiled("thinning")
def _thinned(whole: Sample, probability: Scalar, thinning: int) -> Sample:
    """The weights are scaled so that it keeps the quantile of the whole."""
    in_tail, kept = whole.weights * (1 - _reached(whole.weights, probability)), slice(thinning // 2, None, thinning)
    factor = jnp.clip((in_tail.sum() + 1e-35) / (in_tail[kept].sum() + 1e-35), thinning / 2, 2 * thinning)
    return Sample(u=whole.u[kept], weights=factor * whole.weights[kept])


def _reached(weights: Float[Array, " m"], probability: Scalar) -> Float[Array, " m"]:
    """Along sorted points, a smooth step from 0 to 1 where their weights add up to ``probability``."""
    return normal_cdf((jnp.log(jnp.cumsum(weights) + 1e-37) - jnp.log(probability)) / _SMOOTHING).at[-1].set(1)


def quantile(surrogate: Surrogate, sample: Sample, probability: Scalar, hope: Scalar) -> Quantile:
    """A weighted mean of the sorted margins, so its gradient is the mean of theirs along the boundary."""
    margins, doubt = _margins(surrogate, sample.u, hope)
    order = jnp.argsort(jax.lax.stop_gradient(margins))
    parts = jnp.zeros_like(margins).at[order].set(jnp.diff(_reached(sample.weights[order], probability), prepend=0))
    return Quantile(margin=jnp.sum(parts * margins), telling=jax.lax.stop_gradient(parts * doubt))


@compiled()
def drawn_by(telling: Float[Array, " m"], sample: Sample, seed: Array) -> Float[Array, "drawn d"]:
    """Points of the boundary where the quantile is in doubt, in a random order."""
    chosen = resample(jnp.maximum(telling, 0), _NUM_DRAWN, random.uniform(seed))
    return sample.u[chosen[jnp.argsort(random.uniform(random.branch(seed, 1), (_NUM_DRAWN,)))], :-1]
