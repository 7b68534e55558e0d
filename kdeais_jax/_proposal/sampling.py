"""Building blocks for drawing points in u-space."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from .._jax import random


def log_normal_density(u: Float[Array, "*m d"]) -> Float[Array, "*m"]:
    """log p(u)."""
    return -0.5 * (jnp.sum(u**2, axis=-1) + u.shape[-1] * math.log(2 * math.pi))


def resample(weights: Float[Array, " m"], size: int, offset: Scalar | float = 0.5) -> Int[Array, " size"]:
    """Systematic resampling with a uniform ``offset``; even if no weight is positive."""
    total = jnp.cumsum(jnp.where(weights.max() > 0, weights / weights.max(), 1))
    targets = (jnp.arange(size) + offset) / size * total[-1]
    # Comparing all pairs is one kernel to compile, where a search is a loop of several.
    method = "compare_all" if size * len(weights) <= 2**17 else "scan"
    return jnp.minimum(jnp.searchsorted(total, targets, side="right", method=method), len(weights) - 1)


@functools.cache
def _generator(size: int, dimension: int) -> np.ndarray:
    """A rank-1 lattice's generating vector, chosen one component at a time.

    Each minimises the worst-case error for smooth periodic integrands, over a few candidates.
    """
    index, rng = np.arange(size), np.random.default_rng(0)
    kernel = 2 * np.pi**2 * ((index / size) ** 2 - index / size + 1 / 6)
    product, vector = 1 + kernel, [1]
    for axis in range(1, dimension):
        candidates = 2 * rng.choice(size // 4, 64, replace=False) + 1
        values = kernel[np.outer(candidates, index) & (size - 1)]
        best = np.argmin(np.sum(values * product, axis=1))
        vector.append(candidates[best])
        product *= 1 + values[best] / (1 + axis)
    return np.array(vector, dtype=np.int32)


def lattice(seed: Array, size: int, dimension: int) -> Float[Array, "size dimension"]:
    """``size`` points (a power of two), each uniform on the cube and together evenly spread.

    The first coordinate is sorted, up to one wrap. Independent seeds give independent errors.
    """
    cells = (jnp.arange(size, dtype=jnp.int32)[:, None] * _generator(size, dimension)) & (size - 1)
    return (cells / size + random.uniform(seed, (dimension,))) % 1


def latin_hypercube(seed: Array, size: int, dimension: int) -> Float[Array, "size dimension"]:
    """Standard normal scores at the centres of strata, in the least clumped of several designs."""
    ranks = jnp.argsort(random.uniform(seed, (32, size, dimension)), axis=1)
    designs = random.normal_quantile((ranks + 0.5) / size)

    def clumping(design: Array) -> Array:
        direction = design / jnp.maximum(jnp.linalg.norm(design, axis=1, keepdims=True), 1e-3)
        return jnp.sum((1.05 - jnp.matmul(direction, direction.T, precision="highest")) ** -1)

    return designs[jnp.argmin(jax.vmap(clumping)(designs))]
