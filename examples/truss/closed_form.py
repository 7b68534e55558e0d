"""The truss's failure probability, without finite elements or sampling.

The truss is statically determinate, so by virtual work its tip moves by
P / E * (44 / A_chord + (3 + 8 sqrt 2) / A_web). The load's tail is known, and Gauss-Hermite
quadrature averages it over the other three inputs.
"""

import numpy as np
from scipy import stats

nodes, weights = np.polynomial.hermite_e.hermegauss(40)
weights /= weights.sum()


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return mean * np.exp(variance**0.5 * nodes - variance / 2)


modulus, chord, web = np.ix_(lognormal(210e9, 10.5e9), lognormal(6e-4, 4e-5), lognormal(3e-4, 3e-5))
critical_load = 0.025 * modulus / (44 / chord + (3 + 8 * 2**0.5) / web)
scale = 3e3 * 6**0.5 / np.pi
print(stats.gumbel_r.sf(critical_load, 20e3 - np.euler_gamma * scale, scale) @ weights @ weights @ weights)
