"""The truss's failure probability, curve and lightest design, without finite elements or sampling.

The truss is statically determinate, so by virtual work its tip moves by
P / E * (44 / A_chord + (3 + 8 sqrt 2) / A_web). The load's tail is known, and Gauss-Hermite
quadrature averages it over the other three inputs.
"""

import numpy as np
from mass import mass
from scipy import optimize, stats

nodes, weights = np.polynomial.hermite_e.hermegauss(40)
weights /= weights.sum()


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return mean * np.exp(variance**0.5 * nodes - variance / 2)


def probability(limit=0.025, chord=6e-4, web=3e-4):
    modulus, chord, web = np.ix_(lognormal(210e9, 10.5e9), lognormal(chord, 4e-5), lognormal(web, 3e-5))
    critical_load = limit * modulus / (44 / chord + (3 + 8 * 2**0.5) / web)
    scale = 3e3 * 6**0.5 / np.pi
    return stats.gumbel_r.sf(critical_load, 20e3 - np.euler_gamma * scale, scale) @ weights @ weights @ weights


def safe_design(web):
    return {"chord": optimize.brentq(lambda chord: probability(0.025, chord, web) - 1e-5, 4e-4, 2e-3), "web": web}


print(f"{probability():.4e} is P_F.")
print(f"{optimize.brentq(lambda limit: probability(limit) - 1e-5, 0.015, 0.035):.5g} is the limit for a P_F of 1e-5.")
best = safe_design(
    optimize.minimize_scalar(lambda web: mass(safe_design(web)), bounds=(3e-4, 5e-4), options={"xatol": 1e-9}).x
)
print(f"{mass(best):.5g} is the least mass for that P_F, with chord = {best['chord']:.4g} and web = {best['web']:.4g}.")
