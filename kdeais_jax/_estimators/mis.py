"""The paper's estimators, by multiple importance sampling under the balance heuristic."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar


def density_ratio(log_proposal: Float[Array, " n"], log_nominal: Float[Array, " n"]) -> Array:
    """q / p. Ratios stay in range where the densities themselves would underflow."""
    return jnp.exp(jnp.minimum(log_proposal - log_nominal, 70))


def balance_weights(ratio_sums: Float[Array, " n"], drawn: Bool[Array, " n"]) -> Array:
    """p / (N q_bar) at each drawn point, from sum_k N_k q_k / p there; 0 at the others."""
    return jnp.where(drawn, 1 / jnp.where(drawn, ratio_sums, 1), 0)


def mis(failed: Bool[Array, " n"], weights: Float[Array, " n"]) -> Array:
    return jnp.sum(jnp.where(failed, weights, 0))


def mf_mis(surrogate_term: Scalar, failed: Bool[Array, " n"], predicted: Array, weights: Float[Array, " n"]) -> Array:
    """The surrogate's P_F plus the weighted residual of the indicators."""
    return surrogate_term + jnp.sum((failed.astype(weights.dtype) - predicted) * weights)


def surrogate_error(
    soft_mass: Scalar, failed: Bool[Array, " n"], soft: Float[Array, " n"], weights: Float[Array, " n"]
) -> Array:
    """r_n = E_p|pi - 1_F|, as P_F + E_p[pi] - 2 E_p[pi 1_F] (the paper's proposition)."""
    return mis(failed, weights) + soft_mass - 2 * mis(failed, soft * weights)
