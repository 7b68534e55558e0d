"""Time and memory, each as a ratio within one run: docs/speed.md. It needs two idle cores, on Linux."""

import concurrent.futures
import functools
import hashlib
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
from common import CACHE, ROOT, arguments, jitted, peak_megabytes, publish, saved, table

import kdeais_jax as ka
from kdeais_jax._jax.compiling import compiled, numerics
from kdeais_jax._jax.pytree import take
from kdeais_jax._results.result import analysis_of

RELEASE = "01af633"
# Each of these runs on this code and on the `RELEASE`, and sets `found`.
PROGRAM = """
import json, sys, time, jax, numpy as np, kdeais_jax as ka
def timed(action, clock=time.perf_counter):
    start = clock()
    jax.block_until_ready(action())
    return clock() - start
{}
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([*found, peak / 1024]))
"""
FIRST_RUN = """
with jax.enable_x64():
    problem = ka.benchmarks.get("four_branch_normal").problem
    found = [timed(lambda: ka.run(problem, ka.Config(), jax.random.key(0)).probability)]
"""
SEEDS = """
problem = ka.benchmarks.get("four_branch_normal").problem
found = [timed(lambda: ka.replicate(problem, ka.Config(), count).probability) for count in (16, {})]
"""
WAVY = """
d = {}
margin = lambda x: 3.5 - x.sum() / d**0.5 + 0.2 * np.sin(2 * x[0])
problem = ka.Problem([ka.Normal(mean=0, std=1)] * d, margin, fails_below=0)
found = [timed(lambda: ka.estimate(problem, budget={}, batch_size=100, tolerance=0), time.process_time) for _ in "12"]
"""
SUM = """
d = {}
problem = ka.Problem([ka.LogNormal(mean=1, std=0.2)] * d, np.sum, fails_above=d + 0.6 * d**0.5)
found = [timed(lambda: ka.estimate(problem, budget={}, tolerance=0), time.process_time) for _ in "12"]
"""


@functools.cache
def source(code):
    if code == "this":
        return ROOT
    (folder := CACHE / code).mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", code, "kdeais_jax"], cwd=ROOT)
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def python(code, *words, cache=""):
    """What a new process prints, on this code or on that of a commit."""
    environment = os.environ | {"PYTHONPATH": str(source(code)), "KDEAIS_CACHE_DIR": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return subprocess.check_output([sys.executable, *words], cwd=source(code), env=environment)


def measured(code, program):
    """Its figures, and then the peak megabytes."""
    name = f"speed/{jax.__version__}/{code}/{hashlib.sha256(program.encode()).hexdigest()[:12]}"
    return saved(name, lambda: json.loads(python(code, "-c", PROGRAM.format(program))))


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


def demo_seconds(code):
    python(code, "-c", "import kdeais_jax as ka; ka.estimate, ka.benchmarks")  # Python's own compiling is left out.
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (seconds(lambda: python(code, "-m", "kdeais_jax", "demo", cache=cache)) for _ in range(4))
    return cold, min(warm)


def startup(quick):
    """It adds this JAX's rows to those that other environments have saved."""
    codes = ["this"] * 2 if quick else ["this", RELEASE]

    def times():
        return [[*demo_seconds(code), measured(code, FIRST_RUN)[0]] for code in codes]

    folder, rows = f"{'quick/' * quick}speed/startup", []
    saved(f"{folder}/{jax.__version__}", times)
    for path in sorted((CACHE / folder).glob("*.json")):
        cases = ["`demo`, empty cache", "`demo`, warm cache", "first `run`, no cache"]
        for case, ours, old in zip(cases, *json.loads(path.read_text()), strict=True):
            rows.append([case, path.stem, f"{ours:.1f}", f"{ours / old:.2f}"])
    return table(["", "JAX", "seconds", "over version 0.1"], rows)


def replication(quick):
    count, old_count = (4, 4) if quick else (256, 64)
    first, ours, megabytes = measured("this", SEEDS.format(count))
    old_first, old, _ = measured("this" if quick else RELEASE, SEEDS.format(old_count))
    return (
        f"On four_branch_normal, `replicate` does {count / ours:.1f} seeds a second, which is "
        f"{count / ours / (old_count / old):.1f} times version 0.1's rate.\n{count} seeds peak at {megabytes:,.0f} MB. "
        f"A first call, with 16 seeds and no cache, takes {first:.0f} s: {first / old_first:.2f} of that version's."
    )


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
            operations = sum(2 * block.size for block in take(surrogate.posteriors.solver, 0)._blocks())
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


def growth(program, cases):
    rows = []
    for code, dimension, budget in cases:
        first, again, megabytes = measured(code, program.format(dimension, budget))
        figures = (f"{value:,.0f}" for value in (budget, again, first - again, megabytes))
        rows.append(["this" if code == "this" else "0.1", dimension, *figures])
    return table(["version", "inputs", "evaluations", "seconds running", "seconds compiling", "peak MB"], rows)


def scaling(quick):
    return growth(WAVY, [("this", 2, 50)] if quick else [("this", 2, 200), ("this", 2, 2000), (RELEASE, 2, 2000)])


def inputs(quick):
    cases = [("this", 20, 400), ("this", 100, 400), ("this", 200, 400), (RELEASE, 100, 400)]
    return growth(SUM, [("this", 20, 44)] if quick else cases)


def main():
    parts = {part.__name__: part for part in (startup, replication, scaling, inputs, pilot, prediction, contention)}
    options = arguments(__doc__, list(parts))
    os.environ["KDEAIS_CACHE_DIR"] = ""
    for name in options.parts:
        work = functools.partial(parts[name], options.quick)
        text = work() if name == "startup" else saved(f"{'quick/' * options.quick}speed/{name}", work)
        publish("speed.md", name, text, options.quick)


if __name__ == "__main__":
    main()
