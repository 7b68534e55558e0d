"""Ten problems that had no part in designing the method. Each has an exact answer."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import kdeais_jax as ka
from kdeais_jax.benchmarks import Benchmark

tail = stats.norm.sf


def expectation(function, law=stats.norm):
    return integrate.quad(
        lambda u: function(law.ppf(stats.norm.cdf(u))) * stats.norm.pdf(u), -8, 8, epsabs=0, limit=400
    )[0]


def disguised(name, size, margin, reference, correlation=0.0):
    """A margin of independent standard normals, seen through a rotation, odd units and a correlation."""
    rng = np.random.default_rng(list(name.encode()))
    std = 10.0 ** rng.uniform(-6, 9, size)
    mean = std * rng.uniform(-20, 20, size)
    matrix = correlation ** np.abs(np.subtract.outer(range(size), range(size)))
    whiten = stats.ortho_group.rvs(size, random_state=rng) @ np.linalg.inv(np.linalg.cholesky(matrix))
    inputs = [ka.Normal(mean=m, std=s) for m, s in zip(mean, std, strict=True)]
    unit = 10.0 ** rng.uniform(-8, 8)
    problem = ka.Problem(
        inputs, lambda x: unit * (3 - margin(whiten @ ((x - mean) / std))), fails_above=3 * unit, correlation=matrix
    )
    return Benchmark(name, problem, reference)


def power_law():
    powers, spreads = np.array([1, 2, -1, -1.5, 0.5]), np.array([0.3, 0.1, 0.2, 0.15, 0.4])
    copula = 0.6 * np.eye(5) + 0.4
    pearson = np.expm1(copula * np.outer(spreads, spreads)) / np.sqrt(np.outer(*[np.expm1(spreads**2)] * 2))
    inputs = [ka.LogNormal(log_mean=0.0, log_std=s) for s in spreads]
    problem = ka.Problem(inputs, lambda x: jnp.prod(x**powers), fails_above=9.0, correlation=pearson)
    return Benchmark(
        "correlated power law", problem, tail(math.log(9) / math.sqrt((powers * spreads) @ copula @ (powers * spreads)))
    )


def gamma_sum():
    inputs = [*(ka.Gamma(shape=shape, scale=2e-3) for shape in (1.5, 2, 4)), ka.Gumbel(mean=5, std=1)]
    return Benchmark(
        "gamma sum, one unused",
        ka.Problem(inputs, lambda x: jnp.sum(x[:3]), fails_above=0.052),
        stats.gamma.sf(26, 7.5),
    )


def brittle_part():
    inputs = [
        ka.Weibull(shape=14, scale=6e8),
        ka.Gumbel(location=1.5e4, scale=1.2e3),
        8e-5,
        ka.Uniform(lower=0, upper=1),
    ]
    reference = expectation(
        lambda load: stats.weibull_min.cdf(load / 8e-5, 14, scale=6e8), stats.gumbel_r(1.5e4, 1.2e3)
    )
    return Benchmark(
        "Weibull against Gumbel", ka.Problem(inputs, lambda x: x[0] - x[1] / x[2], fails_below=0.0), reference
    )


def bounded_corner():
    inputs = [ka.Beta(alpha=2, beta=3), ka.Uniform(lower=1, upper=2), stats.t(5)]
    reference = expectation(lambda b: stats.beta.sf(1.8 / b, 2, 3), stats.uniform(1, 1))
    return Benchmark(
        "bounded corner, one unused", ka.Problem(inputs, lambda x: x[0] * x[1], fails_above=1.8), reference
    )


def problems():
    def disc(v, x, y, radius):
        return (v[0] - x) ** 2 + (v[1] - y) ** 2 - radius**2

    return [
        disguised(
            "parabola in 4", 4, lambda v: 3.4 - v[0] + 0.2 * v[1] ** 2, expectation(lambda b: tail(3.4 + 0.2 * b**2))
        ),
        disguised(
            "three modes in 3",
            3,
            lambda v: jnp.min(jnp.array([3.7 - v[0], 2 * (3.9 + v[1]), 0.6 * (4.0 - v[2])])),
            1 - (1 - tail(3.7)) * (1 - tail(3.9)) * (1 - tail(4.0)),
        ),
        disguised(
            "two discs, correlated",
            2,
            lambda v: jnp.minimum(disc(v, 3.6, 0, 1.0), disc(v, -2, 2.6, 0.7)),
            stats.ncx2.cdf(1.0, 2, 3.6**2) + stats.ncx2.cdf(0.49, 2, 4 + 2.6**2),
            correlation=0.7,
        ),
        disguised(
            "wedge in 4, correlated",
            4,
            lambda v: jnp.maximum(2.8 - v[0], 1.5 * (2.2 - v[1])),
            tail(2.8) * tail(2.2),
            correlation=-0.4,
        ),
        disguised(
            "wave in 2",
            2,
            lambda v: 4.2 + 0.5 * jnp.sin(2.5 * v[1]) - v[0],
            expectation(lambda b: tail(4.2 + 0.5 * math.sin(2.5 * b))),
        ),
        disguised(
            "two sides in 8, correlated", 8, lambda v: 5.5 - jnp.abs(v[0] - 0.1), tail(5.6) + tail(5.4), correlation=0.5
        ),
        power_law(),
        gamma_sum(),
        brittle_part(),
        bounded_corner(),
    ]
