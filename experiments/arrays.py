"""Outputs that are arrays, beside the same models as one number: docs/accuracy.md. The peer needs OpenTURNS."""

import json
import subprocess
import sys
import time

import array_problems
import jax
import numpy as np
from common import arguments, peak_megabytes, publish, saved, table
from compare import Figures
from compare_worker import run
from held_out_arrays import HELD_OUT

import kdeais_jax as ka

MARKS = (60, 160, 300)
MODELS = {make.__name__: make for make in array_problems.DESIGN + HELD_OUT}


def runs(name, as_array, seeds):
    case = MODELS[name]()
    problem, model = (case.problem(), jax.jit(case.model)) if as_array else (case.as_one_number(), jax.jit(case.worst))

    def one(seed):
        return run(
            problem, lambda x, _: {"y": model(x)} if as_array else model(x), seed, MARKS, budget=max(case.budget, 300)
        )

    found = {seed: saved(f"arrays/{name}/{as_array}/{seed}", lambda seed=seed: one(seed)) for seed in range(seeds)}
    return Figures([{"reference": case.truth(), "runs": found}])


def subset_simulation(case):
    """The best that the peers offer for the worst entry: its evaluations and error, as medians of three runs."""
    import openturns as ot

    def worst(u):
        return case.worst(jax.numpy.stack([x.from_normal(z) for x, z in zip(case.inputs, u, strict=True)]))

    dimension, many, found = len(case.inputs), jax.jit(lambda u: jax.lax.map(worst, u, batch_size=250)), []
    for seed in range(3):
        ot.RandomGenerator.SetSeed(seed)
        g = ot.PythonFunction(dimension, 1, func_sample=lambda u: np.asarray(many(np.array(u)), float)[:, None])
        event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(dimension))), ot.Greater(), 0)
        search = ot.SubsetSampling(event)
        search.setBlockSize(1000), search.setMaximumOuterSampling(3), search.run()
        found.append(
            [g.getEvaluationCallsNumber(), abs(search.getResult().getProbabilityEstimate() / case.truth() - 1)]
        )
    return np.median(found, axis=0)


def cells(found):
    _, _, _, converged, evaluations = found.at("end")
    covered = " ".join(f"{found.coverage(str(mark)) * len(found.runs):.0f}" for mark in MARKS)
    return [f"{np.median(evaluations):g}", f"{found.error:.1%}", f"{converged.sum():.0f}/{len(found.runs)}", covered]


def map_error(seed):
    """The largest error of ageing's cumulative map, at every tenth time at which it is above 1e-3."""
    steps, found = np.arange(10, 101, 10), ka.estimate(array_problems.ageing().problem(), seed=seed)
    truth = np.array([array_problems.ageing_up_to(step) for step in steps])
    return np.abs(found.probability_map("y", cumulative=True)[steps] / truth - 1)[truth > 1e-3].max()


def cost(entries):
    """Processor seconds once compiled, and peak MB, for 100 evaluations of 10 inputs."""
    rows = np.cos(np.outer(np.linspace(0, 1, entries), np.arange(10))) / 10**0.5
    problem = ka.Problem([array_problems.NORMAL] * 10, lambda x: rows @ (x + 0.05 * x**2), fails_above=3.0)
    for _ in range(2):
        start = time.process_time()
        ka.estimate(problem, budget=100, tolerance=0)
    return time.process_time() - start, peak_megabytes()


def main():
    options, rows = arguments(__doc__, [*MODELS, "map", "cost"]), []
    seeds, is_partial = 2 if options.quick else 10, options.quick or options.only
    for name in (name for name in options.parts if name in MODELS):
        # JAX remembers the precision in which it first saw an array, so the reference gets a copy of the model.
        case = MODELS[name]()._replace(reference=MODELS[name]().truth())
        count, error = saved(f"arrays/{name}/peer", lambda case=case: subset_simulation(case))
        label = f"{case.name}{' (held out)' * (MODELS[name] in HELD_OUT)}, {len(case.inputs)} inputs"
        rows.append([label, "array", *cells(runs(name, True, seeds))])
        if len(case.inputs) < 100:  # Hundreds of inputs and one number would need thousands of evaluations.
            rows.append(["", "one number", *cells(runs(name, False, seeds))])
        rows.append(["", "subset simulation", f"{count:g}", f"{error:.1%}", "", ""])
        print(rows[-3:], flush=True)
    header = ["model", "given", "evaluations", "error", "converged", "covered at 60, 160, 300"]
    if rows:
        publish("accuracy.md", "arrays", table(header, rows), is_partial)
    if "map" in options.parts:
        errors = [saved(f"arrays/map/{seed}", lambda seed=seed: map_error(seed)) for seed in range(seeds)]
        text = (
            f"The worst point of ageing's cumulative map is {np.median(errors):.1%} off, and at most {max(errors):.1%}."
        )
        publish("accuracy.md", "map", text, options.quick)
    if "cost" in options.parts:
        command = [sys.executable, __file__, "cost-of"]
        costs = {n: json.loads(subprocess.check_output([*command, str(n)])) for n in (1, 10**4, 10**5)}
        rows = [[f"{n:,}", f"{seconds / costs[1][0]:.1f}", f"{peak:.0f}"] for n, (seconds, peak) in costs.items()]
        publish("speed.md", "entries", table(["entries", "time, over one number's", "peak MB"], rows), options.quick)


if __name__ == "__main__":
    print(json.dumps(cost(int(sys.argv[2])))) if sys.argv[1:2] == ["cost-of"] else main()
