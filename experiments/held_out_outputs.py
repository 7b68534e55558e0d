"""Eight problems whose output is no smooth margin, and which had no part in the design. Each has an exact answer."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from held_out import expectation, tail
from scipy import stats

import kdeais_jax as ka
from kdeais_jax.benchmarks import Benchmark

NORMAL = ka.Normal(mean=0, std=1)


def verdicts():
    flood = [ka.Gamma(shape=6, scale=0.4), ka.Uniform(lower=6, upper=7.5)]
    yield Benchmark(
        "verdict, flood against dike",
        ka.Problem(flood, lambda x: x[0] > x[1], fails_above=0.5),
        expectation(lambda height: stats.gamma.sf(height, 6, scale=0.4), stats.uniform(6, 1.5)),
    )
    yield Benchmark(
        "verdict, two sides in 4",
        ka.Problem(
            [NORMAL] * 4,
            lambda x: jnp.where(jnp.abs(x @ jnp.array([0.8, -0.4, 0.4, 0.2]) - 0.15) > 3.1, 0, 7),
            fails_below=1,
        ),
        tail(3.25) + tail(2.95),
    )


def clips():
    """Each with its twin that is not clipped."""
    laws = [ka.LogNormal(log_mean=m, log_std=s) for m, s in [(0, 0.2), (0.3, 0.1), (1.2, 0.12), (0.1, 0.08)]]
    use = tail(1.0 / math.sqrt(0.2**2 + 0.1**2 + 0.12**2 + 0.08**2))
    clearance = [ka.Weibull(shape=9, scale=3), ka.LogNormal(log_mean=0, log_std=0.15)]
    rub = expectation(lambda u: stats.weibull_min.cdf(math.exp(0.15 * u), 9, scale=3))
    bowl = expectation(lambda u: tail(3.3 + 0.3 * (u - 0.5) ** 2))
    cases = [
        (
            "use, clipped on both sides",
            laws,
            lambda x: x[0] * x[1] / (x[2] * x[3]),
            lambda g: jnp.clip(g, 0.6, 1.15),
            1,
            use,
        ),
        ("overlap, floored", clearance, lambda x: x[1] - x[0], lambda g: jnp.maximum(g, -1.2), 0, rub),
        (
            "-1e20 when far from the limit",
            [NORMAL] * 2,
            lambda x: x[1] - 0.3 * (x[0] - 0.5) ** 2,
            lambda g: jnp.where(g < 0.5, -1e20, g),
            3.3,
            bowl,
        ),
    ]
    for name, inputs, g, clip, limit, reference in cases:
        clipped = ka.Problem(inputs, lambda x, g=g, clip=clip: clip(g(x)), fails_above=limit)
        yield (
            Benchmark(name, clipped, reference),
            Benchmark(f"{name}, unclipped", ka.Problem(inputs, g, fails_above=limit), reference),
        )


def scatters():
    life = [ka.LogNormal(log_mean=0, log_std=0.12), ka.LogNormal(log_mean=0, log_std=0.3)]
    yield Benchmark(
        "life with a random factor",
        ka.Problem(
            life, lambda x, key: 1e6 * x[1] / x[0] ** 3 * jnp.exp(0.2 * jax.random.normal(key)), fails_below=2.5e5
        ),
        tail(math.log(4) / math.sqrt(0.36**2 + 0.3**2 + 0.2**2)),
    )
    yield Benchmark(
        "uniform scatter in 4",
        ka.Problem(
            [NORMAL] * 4, lambda x, key: x.sum() / 2 + jax.random.uniform(key, minval=-0.6, maxval=0.6), fails_above=3
        ),
        tail(3 - np.linspace(-0.6, 0.6, 4001)[1::2]).mean(),
    )
    yield Benchmark(
        "scatter that falls with an input",
        ka.Problem(
            [NORMAL] * 2,
            lambda x, key: 3 - x[0] + (0.15 + 0.5 * jax.nn.sigmoid(-2 * x[1])) * jax.random.normal(key),
            fails_below=0,
        ),
        expectation(lambda u: tail(3 / math.hypot(1, 0.15 + 0.5 / (1 + math.exp(2 * u))))),
    )


def unclipped():
    """The twins of the benchmarks that are clipped. That of capped_rp14 is rp14."""
    reserve, life = ka.benchmarks.get("clipped_reserve"), ka.benchmarks.get("fatigue_life")
    for benchmark, g, limit in [(reserve, lambda x: x[0] - x[1], 0), (life, lambda x: x[1] / x[0] ** 3, 3e5)]:
        problem = ka.Problem(benchmark.problem.inputs, g, fails_below=limit)
        yield Benchmark(f"{benchmark.name}, unclipped", problem, benchmark.reference)
