"""tinygp kernels whose fields are the hyperparameters. Their inputs come divided by the length scales."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar
from tinygp.kernels import Kernel

from .._jax.linalg import pairwise_squared_distances, squared_distances


class Radial(Kernel):
    """A function of the distance alone, with unit variance, built a whole matrix at a time."""

    def profile(self, squared_distance: Array) -> Array:
        raise NotImplementedError

    def evaluate(self, X1: Float[Array, " d"], X2: Float[Array, " d"]) -> Scalar:
        return self.profile(jnp.sum(jnp.square(X1 - X2)))

    def __call__(self, X1: Float[Array, "m d"], X2: Float[Array, "n d"] | None = None) -> Array:
        if X2 is None:
            return jnp.ones(len(X1))
        return self.profile(pairwise_squared_distances(X1) if X2 is X1 else squared_distances(X1, X2))


def _distance(squared: Array) -> Array:
    """The floor keeps the root's derivative finite on the diagonal."""
    return jnp.sqrt(jnp.maximum(squared, 1e-30))


class Matern52(Radial):
    def profile(self, squared_distance: Array) -> Array:
        r = math.sqrt(5) * _distance(squared_distance)
        return (1 + r * (1 + r / 3)) * jnp.exp(-r)


class Blend(Radial):
    """A convex sum of the squared-exponential and the Matérn 5/2, 3/2 and 1/2 kernels.

    They suit analytic functions, ordinary ones, kinks and jumps. Their odds against the first
    replace a discrete choice, and the Matérn terms share a rate so that they share an exponential.
    """

    log_ordinary: Scalar | float
    log_kinked: Scalar | float
    log_jumping: Scalar | float
    log_rate: Scalar | float

    def profile(self, squared_distance: Array) -> Array:
        ordinary, kinked, jumping = map(jnp.exp, (self.log_ordinary, self.log_kinked, self.log_jumping))
        share = 1 / (1 + ordinary + kinked + jumping)
        r = math.sqrt(3) * jnp.exp(self.log_rate) * _distance(squared_distance)
        polynomial = (1 - share) + r * (share * (ordinary + kinked) + r * (share * ordinary / 3))
        return share * jnp.exp(-squared_distance / 2) + polynomial * jnp.exp(-r)


class Tunable(Kernel):
    """Any tinygp kernel, with each of its floats multiplied by a factor that is fitted."""

    log_factors: tuple[Array | np.ndarray | None, ...]
    start: tuple[object, ...] = eqx.field(static=True)  # its leaves, with arrays of floats as tuples
    layout: jax.tree_util.PyTreeDef = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        leaves, layout = jax.tree.flatten(kernel)
        factors = tuple(np.zeros(np.shape(leaf)) if eqx.is_inexact_array_like(leaf) else None for leaf in leaves)
        start = tuple(_frozen(np.asarray(leaf).tolist()) if eqx.is_array_like(leaf) else leaf for leaf in leaves)
        return cls(log_factors=factors, start=start, layout=layout)

    @property
    def tuned(self) -> Kernel:
        leaves: list[Any] = [np.array(leaf) if isinstance(leaf, tuple) else leaf for leaf in self.start]
        pairs = zip(leaves, self.log_factors, strict=True)
        return jax.tree.unflatten(self.layout, [leaf if log is None else leaf * jnp.exp(log) for leaf, log in pairs])

    def evaluate(self, X1: Float[Array, " d"], X2: Float[Array, " d"]) -> Scalar:
        return self.tuned.evaluate(X1, X2)


def _frozen(value: object) -> object:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
