"""Many seeds: vmapped in groups, and sharded over every device of every process."""

import concurrent.futures
import functools
import itertools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._jax.compiling import compiler_options, num_cores, numerics
from .._jax.pytree import replaced, take
from .._methods.config import Config, overridden
from .._problem import checks as check
from .._problem.problem import Problem, dimension_of, require_problem
from .._results.outcome import Findings
from .._results.result import Result
from .loop import seed_words
from .search import outcome_for
from .traced import expects_crashes, met_crashes, whole_run

# An accelerator gets as many seeds at once as fit in this much memory, at a dozen n-by-n
# matrices each.
_GROUP_BYTES = 2**30
_MAX_GROUP = 256
_MAX_SEEDS = 10**6


class Replication(Result):
    """Results whose leading axis is the seed. ``results[i]`` is one run's whole `Result`."""

    def __len__(self) -> int:
        return len(self.probability)

    def __getitem__(self, index: int) -> Result:
        return Result(replaced(self._outcome, findings=take(self._outcome.findings, range(len(self))[index])))

    def summary(self, reference: float | None = None) -> dict[str, float]:
        """Spread and cost; with the true P_F, also bias, error and coverage. Errors are relative."""
        probability, (lower, upper) = self.probability, self.interval
        centre = probability.mean() if reference is None else check.positive("reference", reference)
        figures = {
            "num_seeds": len(self),
            "mean": probability.mean(),
            "spread": probability.std(ddof=min(1, len(self) - 1)) / centre if centre > 0 else 0.0,
            "median_evaluations": np.median(self.num_evaluations),
            "converged": self.converged.mean(),
        }
        if reference is not None:
            errors = probability / reference - 1
            figures |= {
                "bias": errors.mean(),
                "median_error": np.median(np.abs(errors)),
                "max_error": np.abs(errors).max(),
                "coverage": np.mean((lower <= reference) & (reference <= upper)),
            }
        return {name: np.asarray(value).item() for name, value in figures.items()}

    def __str__(self) -> str:
        return describe(self.summary())


def describe(summary: dict[str, float]) -> str:
    layouts = {"num_seeds": "d", "mean": ".4e", "reference": ".4e", "median_evaluations": "g"}
    return "\n".join(
        f"{name.removeprefix('num_').replace('_', ' ').capitalize():<21}{value:{layouts.get(name, '.2%')}}"
        for name, value in summary.items()
    )


def replicate(
    problem: Problem,
    config: Config | None = None,
    seeds: Iterable[int] | int = 10,
    *,
    group_size: int | None = None,
    precision: str = "float64",
) -> Replication:
    """Repeat `run` for each seed. Under `jax.distributed`, every process calls it and gets it all.

    Args:
        seeds: The seeds, or how many to take from 0. Seed s is ``jax.random.key(s)``.
        group_size: Seeds vmapped together on each device. The default is 1 on a CPU, where
            the cores take a seed each, and what fits in 1 GB elsewhere.
        precision: ``"float64"`` or ``"float32"``, for the length of this call.
    """
    problem, config = require_problem(problem), overridden(config)
    seeds = seeds if isinstance(seeds, Iterable) else range(check.whole("seeds", seeds, 1, _MAX_SEEDS))
    chosen = list(itertools.islice(seeds, _MAX_SEEDS + 1))
    check.whole("The number of seeds", len(chosen), 1, _MAX_SEEDS, "the results would not fit in memory")
    words = np.array([seed_words(seed) for seed in chosen])
    if group_size is None:
        fitting = _GROUP_BYTES // (96 * max(config.sizes(dimension_of(problem))[1], 200) ** 2)
        group_size = 1 if jax.default_backend() == "cpu" else int(np.clip(fitting, 1, _MAX_GROUP))
    group_size = min(check.whole("group_size", group_size, 1, 10**6), -(-len(words) // jax.device_count()))

    with numerics(check.precision(precision)):
        parts = _in_groups(problem, config, words, group_size, expects_crashes(problem), precision)
        if met_crashes(parts):
            parts = _in_groups(problem, config, words, group_size, True, precision)
    return Replication(outcome_for(problem, config, parts))


def _in_groups(
    problem: Problem, config: Config, words: np.ndarray, group_size: int, crashes: bool, precision: str
) -> Findings:
    """Only one group a thread is on the devices at a time; results gather in host memory."""
    size = group_size * jax.device_count()
    padded = np.resize(words, (-(-len(words) // size), size, 2))
    mesh, program = _program(group_size, crashes)
    sharding = NamedSharding(mesh, PartitionSpec("seeds"))

    def place(group: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(group.shape, sharding, lambda index: group[index])

    def run_group(group: np.ndarray) -> Findings:
        with jax.enable_x64(precision == "float64"):
            parts = program(problem, config, place(group))
            if jax.process_count() > 1:
                from jax.experimental.multihost_utils import process_allgather

                return process_allgather(parts, tiled=True)
            return jax.device_get(parts)

    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import sync_global_devices

        # A first collective waits only 30 s for the others, and compiling can part the processes by more.
        sync_global_devices("replicate")
    first = run_group(padded[0])  # Alone, so that it is compiled once.
    gathered = jax.tree.map(lambda leaf: np.empty((len(padded), *leaf.shape), leaf.dtype), first)

    def store(index: int) -> None:
        parts = first if index == 0 else run_group(padded[index])
        jax.tree.map(lambda whole, part: whole.__setitem__(index, part), gathered, parts)

    # One run keeps little more than one core busy, so a lone CPU device is fed from several threads.
    alone_on_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    pool = concurrent.futures.ThreadPoolExecutor(num_cores() if alone_on_cpu else 1)
    try:
        list(pool.map(store, range(len(padded))))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(words)], gathered)


@functools.cache
def _program(group_size: int, crashes: bool) -> tuple[Mesh, Callable[..., Findings]]:
    def on_device(problem: Problem, config: Config, words: jax.Array) -> Findings:
        def one(key: jax.Array) -> Findings:
            return whole_run(problem, config, key, crashes)

        return jax.vmap(one)(words) if group_size > 1 else jax.tree.map(lambda leaf: leaf[None], one(words[0]))

    mesh, whole, split = Mesh(np.array(jax.devices()), ("seeds",)), PartitionSpec(), PartitionSpec("seeds")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    return mesh, jax.jit(sharded, compiler_options=compiler_options())
