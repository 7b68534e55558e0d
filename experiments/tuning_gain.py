"""The true importance-sampling variance of the tuned proposal and the paper's: docs/jax.md."""

import jax
import numpy as np
from common import arguments, jitted, publish, saved, table

import kdeais_jax as ka
from kdeais_jax._drivers.limit_state import evaluate
from kdeais_jax._problem.problem import limits_of
from kdeais_jax._proposal.mixture import weighted_sample
from kdeais_jax._proposal.sampling import log_normal_density
from kdeais_jax._results.result import analysis_of


def measure(name):
    """Both proposals stand on one surrogate. The variance is integrated with the true limit state."""
    problem = ka.benchmarks.get(name).problem
    result = ka.estimate(jitted(problem))
    tuned = ka.tune(result)
    with jax.enable_x64():
        u, weights = weighted_sample(analysis_of(result).fitted.mixture, np.array([7, 7], np.uint32), 2**16)
        weights *= limits_of(problem).fail(np.asarray(evaluate(problem, u, None, 0)))
        variances = [
            weights @ np.exp(log_normal_density(u) - found._kde.log_density(u)) / weights.sum() ** 2 - 1
            for found in (ka.tune(result, num_steps=0), tuned)
        ]
        return [name, *(f"{value:.3g}" for value in (tuned.alpha, tuned.bandwidth, tuned.exploration, *variances))]


def main():
    options = arguments(__doc__, ["herbie_2.1", "four_branch_3.1", "shaft"])
    names = options.parts[:1] if options.quick else options.parts
    rows = [saved(f"tuning/{name}", lambda name=name: measure(name)) for name in names]
    header = ["problem", "alpha", "bandwidth", "exploration", "variance, paper's settings", "variance, tuned"]
    publish("jax.md", "tuning", table(header, rows), len(names) < 3)


if __name__ == "__main__":
    main()
