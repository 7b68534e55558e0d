"""Random numbers and small linear algebra, against SciPy and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from kdeais_jax._jax import random
from kdeais_jax._jax.linalg import small_cholesky

from ..support import seed

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("dtype", "least", "tolerance"), [("float64", 2.0**-32, 2e-7), ("float32", 2.0**-22, 1e-6)])
def test_the_quick_normal_quantile_matches_scipy(dtype, least, tolerance):
    fractions = (1 - np.geomspace(least, 0.49, 500)).astype(dtype)
    fractions = np.concatenate([fractions, 1 - fractions])
    found = random.normal_quantile(jnp.asarray(fractions))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, stats.norm.ppf(fractions.astype(float)), rtol=tolerance)


def test_random_numbers_are_uniform_and_branches_independent():
    draws = np.array([random.uniform(random.branch(seed(s), b), (20_000,)) for s in range(4) for b in range(4)])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    lagged = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]]))
    assert np.abs(lagged - np.eye(32)).max() < 4.5 / 20_000**0.5
    firsts = jax.vmap(lambda b: random.uniform(random.branch(seed(0), b)))(np.arange(20_000))
    assert stats.kstest(firsts, "uniform").pvalue > 1e-3


def test_the_small_cholesky_factor():
    matrix = np.cov(np.random.default_rng(0).normal(size=(5, 20)))
    np.testing.assert_allclose(small_cholesky(jnp.asarray(matrix)), np.linalg.cholesky(matrix), atol=1e-12)
