"""Counter-based random numbers that compile to a single kernel.

On a CPU each `jax.random.normal` costs up to a second to compile, and an iteration needs
several. Here a seed is two 32-bit words taken from the caller's JAX key, and number i is a hash
of the seed and i. So draws do not depend on an array's padded size, on vmap or on the device.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .compiling import compiled


def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser: a bijection in which each input bit flips every output bit."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _hash(seed: Array, counter: Array) -> Array:
    return _mix(_mix(counter * np.uint32(0x9E3779B9) + seed[0]) ^ seed[1])


def seed_of(key: Array) -> Array:
    """The seed of a JAX key, typed or raw."""
    words = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    if words.ndim != 1 or words.dtype != np.uint32:
        raise TypeError("key must be one JAX random key, such as jax.random.key(0).")
    return words[:2]


@compiled()
def branch(seed: Array, index: Any) -> Array:
    """An independent seed for each ``index``."""
    counter = 2 * jnp.asarray(index).astype(jnp.uint32) + np.array([1, 2], np.uint32)
    # The barrier stops XLA from hashing the seed again for every number drawn from it.
    return jax.lax.optimization_barrier(_mix(_hash(seed, ~counter) + seed))


def uniform(seed: Array, shape: tuple[int, ...] = ()) -> Array:
    """Strictly inside (0, 1)."""
    words = _hash(seed, jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))
    bits = min(31, jnp.finfo(jnp.result_type(float)).nmant)
    return ((words >> (32 - bits)).astype(jnp.int32).astype(float) + 0.5) / 2.0**bits


def normal_quantile(fraction: Array) -> Array:
    """Phi^-1 to seven digits (Wichura, 1988), out to 5.2 deviations in float32 and 6.7 in float64.

    That is past what `uniform` can give, and a seventh of the code of JAX's own.
    """

    def polynomial(x: Array, *coefficients: float) -> Any:
        return functools.reduce(lambda total, term: total * x + term, coefficients[1:], jnp.asarray(coefficients[0]))

    offset, least = fraction - 0.5, max(float(jnp.finfo(fraction.dtype).eps), 1e-11)
    r = 0.180625 - offset**2
    s = jnp.sqrt(-jnp.log(jnp.maximum(0.5 - jnp.abs(offset), least))) - 1.6
    above = jnp.where(
        r >= 0,
        offset * polynomial(r, 59.109374720, 159.29113202, 50.434271938, 3.3871327179),
        jnp.sign(offset) * polynomial(s, 0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777),
    )
    below = jnp.where(
        r >= 0,
        polynomial(r, 67.187563600, 78.757757664, 17.895169469, 1),
        polynomial(s, 0.12021132975, 0.73700164250, 1),
    )
    return above / below


def normal(seed: Array, shape: tuple[int, ...]) -> Array:
    return jax.lax.optimization_barrier(normal_quantile(uniform(seed, shape)))
