"""Four problems with many inputs or many modes, which had no part in the design. References are good to 0.3%."""

import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import kdeais_jax as ka
from kdeais_jax.benchmarks import Benchmark

NORMAL = ka.Normal(mean=0, std=1)


def beam():
    """A cantilever's tip deflection under a random load. Its stiffness is a lognormal field in 39 terms."""
    s = (np.arange(200) + 0.5) / 200
    variances, shapes = np.linalg.eigh(np.exp(-np.abs(s[:, None] - s) / 0.15))
    modes, influence = 0.25 * (shapes * np.sqrt(variances))[:, -39:], 3 * (1 - s) ** 2 / len(s)
    modes *= np.sign(modes[0])
    softest = -influence @ modes
    shift, rng, terms = 2.8 * softest / np.linalg.norm(softest), np.random.default_rng(0), []
    for _ in range(10):  # Importance sampling of the field, with the load integrated exactly.
        u = rng.normal(size=(50_000, 39)) + shift
        chances = stats.norm.sf(2 / (np.exp(-u @ modes.T) @ influence), 1, 0.12)
        terms.append(np.mean(chances * np.exp(shift @ shift / 2 - u @ shift)))
    reference = np.mean(terms)
    inputs = [ka.Normal(mean=1, std=0.12)] + [NORMAL] * 39
    problem = ka.Problem(inputs, lambda x: x[0] * jnp.exp(-(modes @ x[1:])) @ influence, fails_above=2)
    return Benchmark("beam with a random field, 40", problem, reference)


def first_passage():
    """The peak sway of an oscillator in an earthquake of 30 random pulses, which rises and dies away."""
    starts = 0.2 * np.arange(30)
    lags = np.maximum(0.05 * np.arange(160)[:, None] - starts, 0)
    envelope = (starts + 0.2) * np.exp(-(starts + 0.2) / 1.5)
    response = envelope * np.exp(-0.05 * 2 * np.pi * lags) * np.sin(2 * np.pi * lags)
    response /= np.linalg.norm(response, axis=1).max()
    problem = ka.Problem([NORMAL] * 30, lambda x: jnp.abs(response @ x).max(), fails_above=3.8)
    return Benchmark("first passage, 30", problem, any_exceeds(np.vstack([response, -response]), 3.8))


def any_exceeds(rows, limit, count=200_000):
    """P(max(rows @ u) > limit): draw from each half-space by its probability, and share a point among all it is in."""
    rng, lengths = np.random.default_rng(0), np.linalg.norm(rows, axis=1) + 1e-12
    chances = stats.norm.sf(limit / lengths)
    row, u = rng.choice(len(rows), count, p=chances / chances.sum()), rng.normal(size=(count, rows.shape[1]))
    normals = rows[row] / lengths[row, None]
    u += normals * (stats.norm.isf(rng.random(count) * chances[row]) - np.sum(u * normals, axis=1))[:, None]
    return chances.sum() * np.mean(1 / np.maximum(np.sum(u @ rows.T > limit, axis=1), 1))


def members():
    """The greatest use of ten members, each with its own strength, which carry different shares of two loads."""
    share, means = np.linspace(0.15, 0.85, 10), 2.25 + 0.08 * np.sin(np.arange(10))
    strengths = [ka.LogNormal(log_mean=np.log(mean), log_std=0.1) for mean in means]
    load = stats.gumbel_r(0.93, 0.125)
    grid = np.linspace(0.4, 4.5, 600)
    stress = share * grid[:, None, None] + (1 - share) * grid[:, None]
    failing = -np.expm1(stats.norm.logsf(np.log(stress / means) / 0.1).sum(axis=2))
    weights = load.pdf(grid) * (grid[1] - grid[0])
    problem = ka.Problem(
        [load, load, *strengths], lambda x: jnp.max((share * x[0] + (1 - share) * x[1]) / x[2:]), fails_above=1
    )
    return Benchmark("worst of ten members, 12", problem, weights @ failing @ weights)


def damage():
    """Miner's sum over 100 storms of random strength, which count for more as the part ages."""
    weights, edges = np.linspace(0.7, 1.3, 100) / 100, np.linspace(0, 1.12, 224_001)
    total = np.ones(1)
    for weight in weights:
        below = stats.weibull_min.cdf(((edges + edges[1] / 2) / weight) ** (1 / 3), 5)
        total = signal.fftconvolve(total, np.diff(below, prepend=0))[: len(edges)]
    problem = ka.Problem([ka.Weibull(shape=5, scale=1)] * 100, lambda x: weights @ x**3, fails_above=edges[-1])
    return Benchmark("fatigue damage, 100", problem, 1 - total.sum())


def problems():
    return [beam(), first_passage(), members(), damage()]
