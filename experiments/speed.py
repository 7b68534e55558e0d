"""Time and memory, each as a ratio within one run: docs/speed.md. It needs two idle cores, on Linux."""

import concurrent.futures
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
import tinygp
from common import ROOT, arguments, jitted, peak_megabytes, publish, saved, table

import kdeais_jax as ka
from kdeais_jax._jax.compiling import compiled, numerics
from kdeais_jax._results.result import analysis_of

RELEASE = "01af633"


def seconds(action, repeats=1):
    def once():
        start = time.perf_counter()
        jax.block_until_ready(action())
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def with_peak(function, *values):
    return function(*values) | {"megabytes": peak_megabytes()}


def alone(function, *values):
    """In a new process with nothing compiled, so that the peak memory is its own."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(with_peak, function, *values).result()


def pilot_run(size, iterations):
    problem, config = (
        jitted(ka.benchmarks.get("herbie_2.122").problem),
        ka.Config.paper(pilot_size=size, num_iterations=iterations),
    )
    return {"seconds": seconds(lambda: ka.estimate(problem, config=config))}


def pilot(quick):
    size, iterations, chunk = (10**5, 3, 1024) if quick else (10**7, 100, 1024)
    ours = alone(pilot_run, size, iterations)

    @jax.jit
    def predict(x, y, chunks):
        kernel = tinygp.transforms.Linear(
            np.ones(2), tinygp.kernels.Matern52(distance=tinygp.kernels.distance.L2Distance())
        )
        process = tinygp.GaussianProcess(kernel, x, diag=1e-6)
        return jax.lax.map(lambda query: process.predict(y, query, return_var=True), chunks)

    rng, counts = np.random.default_rng(0), 5 + 5 * np.arange(iterations)
    timed = np.linspace(counts[0], counts[-1], 6).astype(int)
    with jax.enable_x64():
        data = [(rng.normal(size=(n, 2)), rng.normal(size=n), rng.normal(size=(16, chunk, 2))) for n in timed]
        each = [seconds(lambda d=d: predict(*d), 3) / (16 * chunk) for d in data]
    plain = size * np.interp(counts, timed, each).sum()
    return (
        f"herbie_2.122 with a pilot of {size:,} and {iterations} iterations takes {ours['seconds']:.0f} s, "
        "compilation included, "
        f"and {ours['megabytes']:.0f} MB.\nPredicting the whole pilot with plain tinygp at each iteration would take "
        f"{plain:,.0f} s, scaled up from 16 chunks at six sizes: {plain / ours['seconds']:.0f} times as long."
    )


def replicated(count):
    return seconds(lambda: ka.replicate(ka.benchmarks.get("four_branch_normal").problem, ka.Config(), count))


def replication_run(many, tenth):
    replicated(1)
    return {"tenth": replicated(tenth), "many": replicated(many)}


def replication(quick):
    many, tenth = (10, 1) if quick else (260, 26)
    found = alone(replication_run, many, tenth)
    return (
        f"On four_branch_normal, {many} seeds take {found['many']:.0f} s in one call, "
        f"{found['many'] / found['tenth']:.1f} times as long as {tenth} seeds.\n"
        f"The process peaks at {found['megabytes']:,.0f} MB, compilation included."
    )


def batching(quick):
    count, problem = 4 if quick else 64, ka.benchmarks.get("four_branch_normal").problem

    def in_turn(count):
        with jax.enable_x64():
            return seconds(lambda: [ka.run(problem, ka.Config(), jax.random.key(seed)) for seed in range(count)])

    replicated(1), in_turn(1)
    ratio = replicated(count) / in_turn(count)
    return f"Over {count} seeds, `replicate` costs {ratio:.2f} of what compiled `run` calls cost one after another."


def prediction(quick):
    size, queries = 512, 2**12 if quick else 2**16
    problem, rng = jitted(ka.benchmarks.get("cantilever").problem), np.random.default_rng(0)
    rows = []
    with numerics("float64"):
        matrix, u = jax.device_put(rng.normal(size=(2048, 2048))), jax.device_put(rng.normal(size=(queries, 4)))
        multiply, predict = jax.jit(lambda a: a @ a), compiled()(lambda surrogate, u: surrogate.predict(u))
        for config in (
            ka.Config(num_initial=size, budget=size),
            ka.Config.paper(num_initial=size, num_iterations=0, pilot_size=1000),
        ):
            surrogate = analysis_of(ka.estimate(problem, config=config)).surrogate
            peak = 2 * 2048**3 / seconds(lambda: multiply(matrix), 6)
            rate = 2 * size**2 * queries / seconds(lambda s=surrogate: predict(s, u), 6)
            rows.append([config.method, f"{rate / 1e9:.1f}", f"{peak / 1e9:.1f}", f"{rate / peak:.0%}"])
    return table(["GP", "prediction, GFLOP/s", "matmul, GFLOP/s", "ratio"], rows)


def contention(quick):
    rows = []
    for name in ["rp22"] if quick else ["four_branch_normal", "herbie"]:
        problem = jitted(ka.benchmarks.get(name).problem)
        free = seconds(lambda p=problem: ka.estimate(p), 4)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
            try:
                held = np.median([seconds(lambda p=problem: ka.estimate(p)) for _ in range(3)])
            finally:
                rival.kill()
        rows.append(f"{held / free:.2f} times as long on {name}")
    return f"With one of the two cores held by another process, `estimate` takes {' and '.join(rows)}."


def scaling_run(budget, dimension):
    problem = ka.Problem(
        [ka.Normal(mean=0, std=1)] * dimension,
        lambda x: 3.5 - x.sum() / dimension**0.5 + 0.2 * np.sin(2 * x[0]),
        fails_below=0,
    )
    first, again = (seconds(lambda: ka.estimate(problem, budget=budget, batch_size=100, tolerance=0)) for _ in range(2))
    return {"seconds": again, "compiling": first - again}


def scaling(quick):
    rows = []
    for dimension in [2] if quick else [2, 20]:
        for budget in [50] if quick else [200, 2000]:
            found = alone(scaling_run, budget, dimension)
            rows.append(
                [dimension, f"{budget:,}", *(f"{found[key]:,.0f}" for key in ("seconds", "compiling", "megabytes"))]
            )
    return table(["inputs", "evaluations", "seconds running", "seconds compiling", "peak MB"], rows)


MANY = """
import json, sys, time, numpy as np, kdeais_jax as ka
d, budget = map(int, sys.argv[1:])
problem = ka.Problem([ka.LogNormal(mean=1, std=0.2)] * d, np.sum, fails_above=d + 0.6 * d**0.5)
for _ in range(2):
    start = time.process_time()
    ka.estimate(problem, budget=budget, tolerance=0)
    seconds = time.process_time() - start
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps({"seconds": seconds, "megabytes": peak / 1024}))
"""


def inputs(quick):
    """Each in a process of its own, on the code here or on that of the `RELEASE`."""

    def measured(folder, dimension):
        command = [sys.executable, "-c", MANY, str(dimension), str(44 if quick else 400)]
        return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}))

    found = {("this", dimension): measured(ROOT, dimension) for dimension in ([20] if quick else [20, 100, 200])}
    if not quick:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", RELEASE, "kdeais_jax"], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
            found[RELEASE, 100] = measured(folder, 100)
    rows = [[*case, f"{run['seconds']:.0f}", f"{run['megabytes']:,.0f}"] for case, run in found.items()]
    return table(["code", "inputs", "processor seconds", "peak MB"], rows)


def main():
    parts = {part.__name__: part for part in (pilot, replication, batching, prediction, contention, scaling, inputs)}
    options = arguments(__doc__, list(parts))
    for name in options.parts:
        text = saved(f"{'quick/' * options.quick}speed/{name}", lambda name=name: parts[name](options.quick))
        publish("speed.md", name, text, options.quick)


if __name__ == "__main__":
    main()
