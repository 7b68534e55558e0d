"""What tuning is worth, in whole runs of the paper's method and in one draw's true variance: docs/paper.md."""

import functools

import jax
import numpy as np
from common import jitted, publish, saved, table
from paper import SIX, coverage, errors_of, measure, options_for

import kdeais_jax as ka
from kdeais_jax._problem.joint import to_physical
from kdeais_jax._problem.problem import joint_of
from kdeais_jax._proposal.kde import Kde
from kdeais_jax._proposal.sampling import log_normal_density

# name: the deviation of the normal draws that find its failures.
SPREADS = {"herbie_2.1": 1.0, "four_branch_3.1": 1.0, "shaft": 2.0}
NUM_DRAWS = 2 * 10**6
# Given as two outputs, the shaft has a GP for each mode, and the lesser one is seldom missed.
CASES = [*((name, False) for name in SPREADS), ("shaft", True)]


def whole_runs(name, options):
    # Ten seeds give the ratio to about a third of itself, so one that is near a half gets forty.
    for seeds in (range(10), range(40)):
        plain, tuned = (measure(name, method, options, seeds) for method in ("paper", "tuned"))
        mis = (np.array([run["history"]["mis"][-1] for run in runs]) for runs in (plain, tuned))
        before, after = (np.sqrt(np.mean((values / ka.benchmarks.get(name).reference - 1) ** 2)) for values in mis)
        if after < before / 4:
            break
    mf_mis = f"{np.median(np.abs(errors_of(name, tuned))):.1%}"
    return [name, len(tuned), f"{before:.1%}", f"{after:.1%}", f"{after / before:.2f}", mf_mis, coverage(name, tuned)]


@functools.cache
def true_failures(name):
    """A weighted sample of the failure region. A run's own density would miss just what its proposal misses."""
    problem, spread = ka.benchmarks.get(name).problem, SPREADS[name]
    u = spread * np.random.default_rng(0).normal(size=(NUM_DRAWS, len(problem.inputs)))
    outputs = jax.jit(lambda u: jax.vmap(problem.limit_state)(to_physical(joint_of(problem), u)))(u)
    u = u[np.asarray(outputs) > problem.threshold]
    return u, np.exp(log_normal_density(u) - log_normal_density(u / spread)) * spread ** u.shape[1] / NUM_DRAWS


def variances(name, is_system, seed):
    """The three proposals stand on one surrogate, that of a run of the default method."""
    benchmark = ka.benchmarks.get(name)
    result = ka.estimate(jitted(benchmark.components if is_system else benchmark.problem), seed=seed)
    tuned = ka.tune(result)
    proposals = {
        "paper": ka.tune(result, num_steps=0)._kde,
        "light": tuned._kde._replace(tails=0.0),
        "tuned": tuned._kde,
    }
    found = {"bandwidth": tuned.bandwidth, "tails": tuned.tails, "probability": result.probability}
    with jax.enable_x64():
        u, weights = true_failures(name)
        for label, kde in proposals.items():
            ratios = np.exp(log_normal_density(u) - np.asarray(jax.jit(Kde.log_density)(kde, u)))
            found[label] = weights @ ratios / weights.sum() ** 2 - 1
    return found


def one_draw(name, is_system, seeds):
    label = name + ", as a system" * is_system
    runs = [saved(f"tuning/{label}/{seed}", functools.partial(variances, name, is_system, seed)) for seed in seeds]
    medians = (np.median([run[key] for run in runs]) for key in ("bandwidth", "tails", "paper", "light", "tuned"))
    shown = [*medians, max(run["tuned"] for run in runs)]
    return [label, *(f"{float(f'{value:.2g}'):,g}" for value in shown)]


def main():
    options = options_for(__doc__, ["runs", "draws"])
    if "runs" in options.parts:
        header = ["problem", "seeds", "MIS", "MIS, tuned", "ratio", "MF-MIS, tuned", "its interval holds"]
        rows = [whole_runs(name, options) for name in SIX[: 1 if options.quick else None]]
        publish("paper.md", "runs", table(header, rows), options.quick)
    if "draws" in options.parts:
        header = ["problem", "bandwidth", "tails", "paper's settings", "tuned, tails removed", "tuned", "worst seed"]
        rows = [one_draw(*CASES[0], [0])] if options.quick else [one_draw(*case, range(10)) for case in CASES]
        publish("paper.md", "draws", table(header, rows), options.quick)


if __name__ == "__main__":
    main()
