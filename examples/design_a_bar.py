"""The cheapest steel bar whose failure probability is at most 1e-5. Stronger steel is dearer."""

import kdeais_jax as ka

problem = ka.Problem(
    inputs={
        "R": ka.LogNormal(mean=ka.Parameter("grade", lower=250, upper=600), std=30),  # strength, MPa
        "F": ka.Normal(mean=75e3, std=5e3),  # load, N
        "A": ka.Parameter("area", lower=150, upper=600),  # mm^2
    },
    limit_state=lambda x: x[0] - x[1] / x[2],
    fails_below=0.0,
)


def cost(p):
    return p["area"] * (1 + (p["grade"] / 400) ** 3)


best = ka.design(problem, cost=cost, max_probability=1e-5)
print(best)
