"""Run one peer on one problem, and print its answer as the last line, in JSON.

This runs in the peers' own environment, without JAX: `python peer_runner.py PEER PROBLEM SEED`.
Settings are each peer's documented defaults, but where a comment says otherwise.
"""

import json
import math
import os
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np


def herbie(x):
    return np.sum(np.exp(-((x - 1) ** 2)) + np.exp(-0.8 * (x + 1) ** 2) - 0.05 * np.sin(8 * (x + 0.1)), axis=0)


def four_branch(x):
    across = x[0] - x[1]
    return np.minimum(3 + 0.1 * across**2 - abs(x[0] + x[1]) / 2**0.5, 7 / 2**0.5 - abs(across))


def rp22(x):
    return 2.5 - (x[0] + x[1]) / 2**0.5 + 0.1 * (x[0] - x[1]) ** 2


# name: (order of P_F, inputs as (family, mean, std), a margin that fails below 0)
PROBLEMS = {
    "herbie": (1e-1, [("Uniform", 0, 4 / 12**0.5)] * 2, lambda x: 2.0 - herbie(x)),
    "herbie_2.122": (1e-4, [("Uniform", 0, 4 / 12**0.5)] * 2, lambda x: 2.122 - herbie(x)),
    "four_branch_normal": (2e-3, [("Normal", 0, 1)] * 2, four_branch),
    "cantilever": (
        4e-4,
        [
            ("Normal", 1e4, 200),
            ("Uniform", 3.05, 0.1 / 12**0.5),
            ("Lognormal", 2.1e11, 1.05e10),
            ("Uniform", 0.15, 0.1 / 12**0.5),
        ],
        lambda x: 1 - 4 * x[0] * x[1] ** 3 / (x[2] * 0.3 * x[3] ** 3) / 0.02,
    ),
    "rp8": (
        8e-4,
        [("Lognormal", *moments) for moments in [(120, 12)] * 4 + [(50, 10), (40, 8)]],
        lambda x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
    ),
    "rp28": (1e-7, [("Normal", 78064, 11710), ("Normal", 0.0104, 0.00156)], lambda x: x[0] * x[1] - 146.14),
    "verdict_rp22": (4e-3, [("Normal", 0, 1)] * 2, lambda x: np.where(rp22(x) < 0, -1.0, 1.0)),
    "noisy_rp22": (9e-3, [("Normal", 0, 1)] * 2, lambda x: rp22(x) + np.random.normal(0, 0.5, np.shape(x[0]))),
    "lognormal_sum_100": (2e-3, [("Lognormal", 1, 0.2)] * 100, lambda x: 106 - np.sum(x, axis=0)),
}
SMOOTH = list(PROBLEMS)[:6]


def pystra_peer(order, inputs, margin, seed, subsets=False, sized=False):
    import pystra
    from pystra import active_learning

    model = pystra.StochasticModel()
    for i, (family, mean, std) in enumerate(inputs):
        model.add_variable(getattr(pystra, family)(f"x{i}", mean, std))
    limit_state = pystra.LimitState(lambda **x: margin(np.array([x[f"x{i}"] for i in range(len(inputs))])))
    settings = {"estimator": active_learning.SubsetSimulationEstimator()} if subsets else {}
    if sized:  # Told the order of P_F, which a user would have to guess: 100 failures to learn from, 2,500 to count.
        settings = {"n_candidates": int(max(100 / order, 1e4)), "n_estimation": int(max(2500 / order, 1e5))}
    start = time.perf_counter()
    result = active_learning.ActiveLearning(model, limit_state, rng=seed, **settings).run()
    return result.estimate.failure_probability, result.estimate.sampling_interval, start


def openturns_peer(order, inputs, margin, seed, method):
    import openturns as ot
    from openturns import experimental

    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    families = {
        "Normal": ot.Normal,
        "Lognormal": lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution(),
        "Uniform": lambda mean, std: ot.Uniform(mean - std * 3**0.5, mean + std * 3**0.5),
    }
    # Its GP needs inputs of order one, so each is divided by its deviation.
    scales, size = np.array([std for *_, std in inputs]), len(inputs)
    law = ot.JointDistribution([families[family](mean / std, 1.0) for family, mean, std in inputs])
    model = ot.PythonFunction(size, 1, func_sample=lambda x: margin((np.array(x) * scales).T)[:, None])
    if method == "NAIS":  # It takes only unbounded inputs.
        model, law = ot.ComposedFunction(model, law.getInverseIsoProbabilisticTransformation()), ot.Normal(size)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(law)), ot.Less(), 0.0)
    start = time.perf_counter()
    if method != "AK-SS":
        algorithm = getattr(ot, method)(event)
    else:  # With 4,000 points a level, and not 10,000, which would only make it slower.
        simulation = ot.SubsetSampling(event)
        simulation.setMaximumOuterSampling(4)
        simulation.setBlockSize(1000)
        design = ot.LHSExperiment(law, max(30, 5 * size)).generate()
        kernel = ot.MaternModel([2.0] * size, 2.5)
        fitter = ot.GaussianProcessFitter(design, model(design), kernel, ot.ConstantBasisFactory(size).build())
        algorithm = experimental.ActiveLearningReliabilityAlgorithm(
            fitter, simulation, experimental.ActiveLearningUFunction(0.0, 2.0)
        )
        algorithm.setConvergenceCriterion(algorithm.PROBABILITY_UNCERTAINTY)
        algorithm.setConvergenceCriterionThreshold(0.04)
        algorithm.setSimulationAlgorithmSeed(seed)
    algorithm.run()
    result = algorithm.getResult()
    probability, half_width = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    return probability, (probability - half_width, probability + half_width), start


def dakota_peer(order, inputs, margin, seed):
    from statistics import NormalDist

    import dakota.environment

    def physical(fraction, family, mean, std):
        """GPAIS assumes uniform inputs."""
        score, spread = NormalDist().inv_cdf(min(max(fraction, 1e-15), 1 - 1e-15)), math.log1p((std / (mean or 1)) ** 2)
        if family == "Lognormal":
            return mean * math.exp(spread**0.5 * score - spread / 2)
        return mean + std * (score if family == "Normal" else (2 * fraction - 1) * 3**0.5)

    def evaluator(request):
        return {
            "fns": [float(margin(np.array([physical(f, *law) for f, law in zip(request["cv"], inputs, strict=True)])))]
        }

    size = len(inputs)  # It has no stopping rule, so it gets about the evaluations that the others take.
    deck = f"""
        environment output_file 'dakota.out'
        method gpais build_samples 30 max_iterations 30 seed {seed + 1} response_levels 0.0 output silent
        variables uniform_uncertain {size} lower_bounds {"0 " * size} upper_bounds {"1 " * size}
        interface analysis_drivers 'evaluator' python
        responses response_functions 1 no_gradients no_hessians
    """
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        start = time.perf_counter()
        study = dakota.environment.study(callbacks={"evaluator": evaluator}, input_string=deck)
        study.execute()
        del study
        return (
            float(re.findall(r"Response Level.*\n.*\n\s*\S+\s+(\S+)", Path("dakota.out").read_text())[-1]),
            None,
            start,
        )


PEERS = {
    "Pystra AK-MCS": pystra_peer,
    "Pystra AK-MCS, sized": lambda *problem: pystra_peer(*problem, sized=True),
    "Pystra AK-SS": lambda *problem: pystra_peer(*problem, subsets=True),
    "OpenTURNS AK-SS": lambda *problem: openturns_peer(*problem, "AK-SS"),
    "OpenTURNS NAIS": lambda *problem: openturns_peer(*problem, "NAIS"),
    "OpenTURNS subsets": lambda *problem: openturns_peer(*problem, "SubsetSampling"),
    "Dakota GPAIS": dakota_peer,
}
# These have no surrogate, and go on for ever if their levels stall. They are stopped after 15 levels.
MOST_EVALUATIONS = {"OpenTURNS NAIS": 15_000, "OpenTURNS subsets": 150_000}


def peers_for(name):
    """Samples are sized only where a million candidates would do, and the defaults do not."""
    if name not in SMOOTH:
        return ["Pystra AK-MCS", *MOST_EVALUATIONS]
    return [p for p in PEERS if "subsets" not in p and ("sized" not in p or 1e-4 < PROBLEMS[name][0] < 0.025)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    order, inputs, margin = PROBLEMS[sys.argv[2]]
    calls, begun = [], time.perf_counter()
    np.random.seed(int(sys.argv[3]))

    def report(probability, interval, start):
        answer = {"probability": probability, "interval": interval, "num_evaluations": int(sum(calls))}
        usage = {"seconds": time.perf_counter() - start, "cores": len(os.sched_getaffinity(0))}
        print("\n" + json.dumps(answer | usage), flush=True)

    def counted(x):
        if sum(calls) >= MOST_EVALUATIONS.get(sys.argv[1], math.inf):
            report(None, None, begun)
            os._exit(0)
        calls.append(np.size(x[0]))
        return margin(x)

    report(*PEERS[sys.argv[1]](order, inputs, counted, int(sys.argv[3])))
