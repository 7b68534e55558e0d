"""The share of filters that miss their limits, from the circuit's equations, with no SPICE and no surrogate.

A stage passes 1 / (1 + s Cg (Ra + Rb) + s^2 Ra Rb Cf Cg). Bisection finds the peak and the corner.
Importance sampling, centred on the three limits, gives P_F and its standard error.
"""

import tomllib
from pathlib import Path

import numpy as np
from scipy import special

study = tomllib.loads(Path(__file__).with_name("study.toml").read_text())
mean, std = (np.array([part[key] for part in study["inputs"].values()]) for key in ("mean", "std"))


def bisect(is_before, lower, upper):
    for _ in range(24):
        middle = (lower + upper) / 2
        before = is_before(middle)
        lower, upper = np.where(before, middle, lower), np.where(before, upper, middle)
    return (lower + upper) / 2


def margins(u):
    ra, rb, cf, cg = (mean + std * u).reshape(-1, 2, 4).T
    first, second = cg * (ra + rb) * 1e-6, ra * rb * cf * cg * 1e-12

    def loss(frequency):
        squared = (2 * np.pi * frequency) ** 2
        return ((1 - squared * second) ** 2 + squared * first**2).prod(axis=0)

    top = bisect(lambda f: loss(f + 0.01) < loss(f), 3e3, 12e3)
    corner, peak = bisect(lambda f: loss(f) < 10**0.3, top, 30e3), -10 * np.log10(loss(top))
    limits = study["outputs"]
    return np.c_[corner - limits["corner"]["below"], limits["corner"]["above"] - corner, limits["peak"]["above"] - peak]


slopes = (margins(np.eye(8)) - margins(-np.eye(8))).T / 2
centres = -slopes * margins(np.zeros(8)).T / (slopes**2).sum(axis=1, keepdims=True)
rng, batches = np.random.default_rng(0), []
for _ in range(100):
    u = np.repeat(centres, 4000, axis=0) + rng.standard_normal((12_000, 8))
    weights = 3 * np.exp(-special.logsumexp(u @ centres.T - (centres**2).sum(axis=1) / 2, axis=1))
    batches.append(np.mean(weights * (margins(u) < 0).any(axis=1)))
print(f"{np.mean(batches):.4e} +/- {np.std(batches) / 10:.1e}")
