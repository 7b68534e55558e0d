"""A stationary kernel whose smoothness is learnt, and the distances it is built on."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._pytree import one_at_a_time

# Up to this many axes, summing squared differences is both faster and more exact than a product.
_UNROLLED_AXES = 12


def dot(a: Array, b: Array) -> Array:
    """A full-precision product. A TPU's default, bfloat16, would swamp the posterior variance."""
    return jnp.matmul(a, b, precision="highest")


def squared_distances(a: Array, b: Array) -> Array:
    """(m, d) and (n, d) to (m, n)."""
    if a.shape[1] > _UNROLLED_AXES:
        return jnp.maximum(jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1) - 2 * dot(a, b.T), 0)
    # Without the barrier XLA repeats the work that made the points for every pair of them.
    columns = zip(*jax.lax.optimization_barrier((a.T, b.T)), strict=True)
    return sum((jnp.square(p[:, None] - q) for p, q in columns), jnp.zeros((), a.dtype))


@jax.custom_jvp
def pairwise_squared_distances(points: Array) -> Array:
    """`squared_distances` of a set with itself, whose derivative is one product and not d sums."""
    return squared_distances(points, points) * (1 - jnp.eye(len(points)))


@pairwise_squared_distances.defjvp
def _pairwise_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (points,), (change,) = primals, tangents
    half = 2 * (jnp.sum(points * change, 1)[:, None] - dot(points, change.T))
    return pairwise_squared_distances(points), half + half.T


class MixedKernel(NamedTuple):
    """A convex sum of the squared-exponential and the Matérn 5/2, 3/2 and 1/2 kernels.

    They suit analytic functions, ordinary ones, kinks and jumps. Their ``weights`` replace a
    discrete choice, and the Matérn terms share a ``rate`` so that they share an exponential.
    With no weights this is plain Matérn 5/2. Inputs come divided by their length scales.
    """

    weights: Array | None
    rate: Array

    def profile(self, squared_distance: Array) -> Array:
        # The floor keeps the square root's derivative finite on the diagonal.
        r = self.rate * jnp.sqrt(jnp.maximum(squared_distance, 1e-30))
        if self.weights is None:
            return (1 + r * (1 + r / 3)) * jnp.exp(-r)
        analytic, ordinary, kinked, jumping = self.weights
        polynomial = (ordinary + kinked + jumping) + r * ((ordinary + kinked) + r * (ordinary / 3))
        return analytic * jnp.exp(-squared_distance / 2) + polynomial * jnp.exp(-r)


@functools.cache
def _tinygp_kernel() -> Any:
    import tinygp  # Late: a run from stored code never needs it, and it takes a tenth of that run.

    class Kernel(tinygp.kernels.Kernel):
        mixed: MixedKernel

        def evaluate(self, X1: Array, X2: Array) -> Array:
            return self.mixed.profile(jnp.sum(jnp.square(X1 - X2)))

    return Kernel


def factorise(kernel: MixedKernel, points: Array, nugget: Array, covariance: Array) -> Array:
    """The Cholesky factor of tinygp's GP on these points, from a ``covariance`` that is already built and masked."""
    import tinygp

    process: Any = tinygp.GaussianProcess(_tinygp_kernel()(kernel), points, diag=nugget, covariance_value=covariance)
    return process.solver.scale_tril


def inverse_times(factor: Array, diagonal: Array) -> Array:
    """L^-1 D, for a lower-triangular L."""
    return one_at_a_time(functools.partial(solve_triangular, lower=True), factor, jnp.diag(diagonal))
