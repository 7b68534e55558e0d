"""Time and memory: docs/speed.md. It needs two idle cores, on Linux."""

import concurrent.futures
import functools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import tinygp
from common import ROOT, arguments, jitted, peak_megabytes, publish, saved, table
from compare import finish, worker

import kdeais_jax as ka
from kdeais_jax._jax.compiling import compiled, numerics
from kdeais_jax._results.result import analysis_of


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


def times(quick):
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "times.json")
        for part in ["start"] if quick else ["start", "running", "many"]:
            finish(worker(ROOT, Path(scratch, part), "speed", file, part))
        found = json.loads(file.read_text())
    return table(["", f"JAX {jax.__version__}"], [[name, f"{value:.3g}"] for name, value in found.items()])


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
            operations = sum(2 * block.size for block in surrogate.outputs[0].gp.solver._blocks())
            rate = operations * queries / seconds(lambda s=surrogate: predict(s, u), 6)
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


def wavy_run(budget):
    problem = ka.Problem([ka.Normal(mean=0, std=1)] * 2, lambda x: x.sum() + 0.3 * np.sin(2 * x[0]), fails_above=5)
    times = [seconds(lambda: ka.estimate(problem, budget=budget, batch_size=100, tolerance=0)) for _ in range(2)]
    return {"running": times[1]}  # The first also compiles.


def scaling(quick):
    budgets = [50] if quick else [200, 2000]
    rows = [[f"{value:,.0f}" for value in (budget, *alone(wavy_run, budget).values())] for budget in budgets]
    return table(["evaluations", "seconds running", "peak MB"], rows)


def main():
    parts = {part.__name__: part for part in (times, scaling, pilot, prediction, contention)}
    options = arguments(__doc__, list(parts))
    os.environ["KDEAIS_CACHE_DIR"] = ""
    for name in options.parts:
        text = saved(f"{'quick/' * options.quick}speed/{name}", functools.partial(parts[name], options.quick))
        publish("speed.md", name, text, options.quick)


if __name__ == "__main__":
    main()
