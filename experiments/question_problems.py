"""Curves and designs with exact answers, by quadrature. The last two of each had no part in designing the method."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

import kdeais_jax as ka

# The trapezium rule for a standard normal, and Gauss's for the unit interval.
Z = np.linspace(-9, 9, 721)
W = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
T, V = np.polynomial.legendre.leggauss(200) / np.array(2) + [[0.5], [0]]


class CurveCase(NamedTuple):
    problem: Callable[[Any], ka.Problem]  # of the Parameter, or of a number in its place
    parameter: ka.Parameter
    exact: Callable[[float], float]


class DesignCase(NamedTuple):
    problem: ka.Problem
    cost: Any
    max_probability: Any
    exact: Callable[..., Any]  # each target's P_F, at the Parameters by name
    least_cost: float


def logs(mean, std):
    """The mean and the deviation of a lognormal's logarithm."""
    variance = math.log1p((std / mean) ** 2)
    return np.array([math.log(mean) - variance / 2, variance**0.5])


def lognormal(mean, std, z):
    return np.exp(logs(mean, std)[0] + logs(mean, std)[1] * z)


def lognormal_cdf(mean, std, x):
    return ndtr((np.log(np.maximum(x, 1e-300)) - logs(mean, std)[0]) / logs(mean, std)[1])


def corrosion():
    def problem(age):
        inputs = {
            "R": ka.Normal(mean=100, std=6),
            "S": ka.Normal(mean=55, std=7),
            "k": ka.LogNormal(log_mean=math.log(0.004), log_std=0.3),
            "age": age,
        }
        return ka.Problem(inputs, lambda x: x[0] * (1 - x[2] * x[3]) - x[1], fails_below=0.0)

    def exact(age):
        left = 1 - 0.004 * np.exp(0.3 * Z) * age
        return W @ ndtr((55 - 100 * left) / np.hypot(6 * left, 7))

    return CurveCase(problem, ka.Parameter("age", lower=0, upper=50), exact)


def cantilever_limit():
    inputs = ka.benchmarks.get("cantilever").problem.inputs

    def deflection(x):
        return 4 * x[0] * x[1] ** 3 / (x[2] * 0.3 * x[3] ** 3)

    def exact(limit):
        load, length, thickness = np.ix_(1e4 + 2e2 * Z[::20], 3 + 0.1 * T, 0.1 + 0.1 * T)
        needed = deflection([load, length, limit, thickness])
        return W[::20] @ (lognormal_cdf(2.1e11, 0.05 * 2.1e11, needed) @ V @ V) / W[::20].sum()

    lower, upper = (optimize.brentq(lambda at, p=p: exact(at) - p, 0.005, 0.05) for p in (1e-1, 1e-7))
    parameter = ka.Parameter("limit", lower=lower, upper=upper)
    return CurveCase(lambda limit: ka.Problem(inputs, deflection, fails_above=limit), parameter, exact)


def fragility():
    """Two ways to fail in one output, of which the first leads at low loads, against the load's mean."""

    def problem(load):
        inputs = [ka.Weibull(shape=16, scale=330), ka.LogNormal(mean=210, std=12), ka.Gumbel(location=load, scale=7)]
        return ka.Problem(inputs, lambda x: min(x[0] - x[2], x[1] - 0.8 * x[2]), fails_below=0.0)

    def exact(load):
        s = np.maximum(load + stats.gumbel_r.isf(ndtr(-Z[Z > -8]), scale=7), 0)
        first, second = stats.weibull_min.cdf(s, 16, scale=330), lognormal_cdf(210, 12, 0.8 * s)
        return W[Z > -8] @ (first + second - first * second)

    return CurveCase(problem, ka.Parameter("load", lower=130, upper=240), exact)


def resonance():
    """An oscillator's amplitude against the frequency that drives it. The curve has a peak."""

    def compliance(stiffness, damping, frequency):
        return 1 / np.hypot(stiffness - frequency**2, damping * frequency)

    def problem(frequency):
        inputs = [ka.Normal(mean=1, std=0.15), ka.LogNormal(mean=1, std=0.06), ka.LogNormal(mean=0.5, std=0.04)]
        return ka.Problem([*inputs, frequency], lambda x: x[0] * compliance(*x[1:]), fails_above=3.0)

    def exact(frequency):
        most = 3 / compliance(lognormal(1, 0.06, Z[:, None]), lognormal(0.5, 0.04, Z), frequency)
        return W @ ndtr((1 - most) / 0.15) @ W

    return CurveCase(problem, ka.Parameter("frequency", lower=0.7, upper=1.15), exact)


def column(target):
    def margin(x):
        k, modulus, length, b, h = x
        return k * math.pi**2 * modulus * max(b, h) * min(b, h) ** 3 / (12 * length**2) - 1.4622e6

    def exact(b, h):
        means, stds = np.array([logs(0.6, 0.06), logs(1e4, 500), logs(3000, 30)]).T
        reserve = 1 + margin([*np.exp(means), b, h]) / 1.4622e6
        return ndtr(-math.log(reserve) / np.linalg.norm(stds * [1, 1, 2]))

    inputs = {
        "k": ka.LogNormal(mean=0.6, std=0.06),
        "E": ka.LogNormal(mean=1e4, std=500),
        "L": ka.LogNormal(mean=3000, std=30),
    } | {name: ka.Parameter(name, lower=150, upper=350) for name in "bh"}
    side = optimize.brentq(lambda side: exact(side, side) - target, 150, 350)
    return DesignCase(ka.Problem(inputs, margin, fails_below=0.0), lambda p: p["b"] * p["h"], target, exact, side**2)


def three_limits():
    def margins(x):
        a, b = x
        return [a**2 * b / 20 - 1, (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1, 80 / (a**2 + 8 * b + 5) - 1]

    def exact(d1, d2):
        a = d1 + 0.3 * Z
        # The second margin is negative between the roots of a quadratic in the second input.
        middle = (4 * (5 - a) + (a - 12)) / 5
        half = np.sqrt(np.maximum(middle**2 - (4 * (a - 5) ** 2 + (a - 12) ** 2 - 120) / 5, 0))
        below = ndtr((np.array([20 / a**2, middle + half, middle - half, (75 - a**2) / 8]) - d2) / 0.3)
        return np.array([below[0], below[1] - below[2], 1 - below[3]]) @ W

    inputs = [ka.Normal(mean=ka.Parameter(name, lower=0, upper=10), std=0.3) for name in ("d1", "d2")]
    best = optimize.fsolve(lambda d: ndtri(exact(*d)[:2]) + 3, [3.45, 3.27])
    problem = ka.Problem(inputs, margins, fails_below=[0.0] * 3)
    return DesignCase(problem, lambda p: p["d1"] + p["d2"], [ndtr(-3)] * 3, exact, best.sum())


def two_valleys():
    """A wavy limit, with a local optimum in each valley. The box's centre leads to the dearer one."""

    def floor(a):
        return 3 + 0.8 * np.cos(2 * a)

    def exact(d1, d2):
        return W @ ndtr((floor(d1 + 0.15 * Z) - d2) / 0.2)

    def cost(d1):
        return 0.03 * d1 + optimize.brentq(lambda d2: exact(d1, d2) - 1e-4, 1, 6)

    inputs = [
        ka.Normal(mean=ka.Parameter("d1", lower=0.8, upper=6), std=0.15),
        ka.Normal(mean=ka.Parameter("d2", lower=1, upper=6), std=0.2),
    ]
    problem = ka.Problem(inputs, lambda x: x[1] - floor(x[0]), fails_below=0.0)
    least = optimize.minimize_scalar(cost, bounds=(1, 2)).fun
    return DesignCase(problem, lambda p: 0.03 * p["d1"] + p["d2"], 1e-4, exact, least)


def tube():
    """A strut that buckles as a whole or in its wall, with one target for both. Its cost is an output."""

    def solver(x):
        strain, fixity, knockdown, radius, wall = x
        return {
            "whole": strain * 3000**2 / (fixity * math.pi**3 * radius**3 * wall),
            "wall": strain / (knockdown * 1.2 * math.pi * wall**2),
            "mass": 2 * math.pi * radius * wall * 3000 * 2.7e-6,
        }

    def exact(radius, wall):
        usage = solver([lognormal(1.5, 0.25, Z), 1, 1, radius, wall])
        first, second = lognormal_cdf(1, 0.08, usage["whole"]), lognormal_cdf(0.3, 0.05, usage["wall"])
        return W @ (first + second - first * second)

    def mass(radius):
        return solver([1, 1, 1, radius, optimize.brentq(lambda wall: exact(radius, wall) - 1e-5, 0.5, 20)])["mass"]

    inputs = {
        "load over modulus": ka.LogNormal(mean=1.5, std=0.25),
        "fixity": ka.LogNormal(mean=1, std=0.08),
        "knockdown": ka.LogNormal(mean=0.3, std=0.05),
        "radius": ka.Parameter("radius", lower=40, upper=120),
        "wall": ka.Parameter("wall", lower=1, upper=5),
    }
    problem = ka.Problem(inputs, solver, fails_above={"whole": 1.0, "wall": 1.0})
    return DesignCase(problem, "mass", 1e-5, exact, optimize.minimize_scalar(mass, bounds=(50, 120)).fun)


CURVES = {
    "corrosion": corrosion,
    "cantilever's limit": cantilever_limit,
    "fragility": fragility,
    "resonance": resonance,
}
DESIGNS = {
    "column at 0.05": lambda: column(0.05),
    "column at 0.00135": lambda: column(float(ndtr(-3))),
    "three limits": three_limits,
    "two valleys": two_valleys,
    "tube": tube,
}
