"""One iteration, in pure functions that every driver shares.

    step(state, key) = observe(state, limit_state(propose(state, key)))

`propose` and `observe` only string compiled pieces together, so a host loop calls them as they
are, and problems that differ in anything but their shapes reuse the same machine code.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax import random
from .._jax.compiling import compiled
from .._problem.chart import Chart, chart_of
from .._problem.discrete import is_discrete
from .._problem.problem import CRASH_READINGS, Problem, dimension_of, joint_of, limits_of
from .._proposal import levels
from .._proposal.mixture import blank_mixture
from .._surrogate.data import Data
from .._surrogate.learning import blank_surrogate, learn
from .._surrogate.system import Surrogate
from .config import Config, method_of
from .state import Batch, State

# What each branch of an iteration's seed is for.
PROPOSE, _LEARN, UPDATE, CONCLUDE, VERIFY, OPTIMISE = range(6)
# Padding to the budget from the start would waste most of the work, and each capacity costs a
# compilation. Most runs end within the first.
_CAPACITIES = (64, 160, 320, 512, 1024)
# A capacity is worth compiling only if it has room for this many more batches.
_BATCHES_AHEAD = 3


def propose(config: Config, state: State, seed: Array) -> Float[Array, "batch d"]:
    """The next batch, in u-space."""
    method, chart, seed = method_of(config), state.surrogate.chart, seed_for(seed, state.iteration, PROPOSE)
    u = method.propose(state, seed)
    if method.draws or not chart.is_finite:
        return u
    return levels.unrepeated(chart, u, state.data.u, _num_known(state.data, state.surrogate), seed)


@compiled()
def _num_known(data: Data, surrogate: Surrogate) -> Array:
    """Under scatter no point is ever known."""
    return data.size * ~surrogate.kinds.is_noisy.any()


def observe(
    problem: Problem,
    config: Config,
    state: State,
    u: ArrayLike,
    outputs: ArrayLike,
    seed: Array,
    budget: int,
    is_own: bool = True,
) -> State:
    """Learn from the (points, outputs) of g at ``u``, and let the method draw its conclusions."""
    updating = seed_for(seed, state.iteration, UPDATE)
    state, rows = absorb(problem, config, state, u, outputs, seed, budget)
    batch = Batch(rows=rows, is_own=is_own)
    state, estimates = method_of(config).update(state, readings_of(problem, state.surrogate), batch, updating)
    return state._replace(history=remember(state.history, state.data.size, estimates))


def absorb(
    problem: Problem, config: Config, state: State, u: ArrayLike, outputs: ArrayLike, seed: Array, budget: int
) -> tuple[State, Array]:
    """Fit the surrogate to a batch. Also returns the batch's rows in the data."""
    data, rows, iteration = record(state.data, state.iteration, u, outputs, limits_of(problem).margins(outputs), budget)
    surrogate, data = learn(state.surrogate, data, seed_for(seed, state.iteration, _LEARN), config.batch_size)
    return state._replace(data=data, surrogate=surrogate, iteration=iteration), rows


def first_batch(problem: Problem, config: Config, seed: Array) -> Float[Array, "batch d"]:
    method, joint, seed = method_of(config), joint_of(problem), seed_for(seed, np.int32(0), PROPOSE)
    u = method.first_batch(seed, config.sizes(len(joint.random))[0], len(joint.random))
    if method.draws or not all(map(is_discrete, joint.marginals)):
        return u
    return levels.unrepeated(chart_of(joint), u, u, np.int32(0), seed)


def readings_of(problem: Problem, surrogate: Surrogate) -> list[Surrogate]:
    """The ways to count the region of crashes, from most failure to least."""
    is_open = problem.failed_evaluations == "unknown" and surrogate.models_crashes
    return [surrogate.reading(1), surrogate.reading(-1)] if is_open else [surrogate]


@compiled()
def seed_for(seed: Array, iteration: ArrayLike, purpose: ArrayLike) -> Array:
    return random.branch(random.branch(seed, iteration), purpose)


@compiled()
def record(
    data: Data, iteration: Array, u: Array, outputs: Array, margins: Array, budget: Array
) -> tuple[Data, Array, Array]:
    """Append a batch, as far as the budget goes. Also returns its rows, and the next iteration."""
    rows = data.size + jnp.arange(len(u), dtype=jnp.int32)
    rows = jnp.where(rows < budget, rows, len(data.u))
    old, new = (data.u, data.outputs, data.margins), (u, outputs, margins)
    u, outputs, margins = (a.at[rows].set(b.astype(a.dtype), mode="drop") for a, b in zip(old, new, strict=True))
    size = jnp.minimum(data.size + len(rows), budget).astype(jnp.int32)
    return data._replace(u=u, outputs=outputs, margins=margins, size=size), rows, iteration + 1


@compiled()
def remember(history: dict[str, Array], count: Array, estimates: dict[str, Array]) -> dict[str, Array]:
    return jax.tree.map(lambda column, value: column.at[count - 1].set(value), history, estimates)


def capacity_for(count: int, budget: int, batch_size: int = 0) -> int:
    """The buffer size to go to, for ``count`` evaluations and more to come."""
    budget = max(budget, count)
    wanted, largest = min(count + _BATCHES_AHEAD * batch_size, budget), _CAPACITIES[-1]
    capacity = next((size for size in _CAPACITIES if wanted <= size), -(-wanted // largest) * largest)
    # Close to the budget, one more size is not worth compiling.
    return budget if capacity >= 512 and budget <= 1.25 * capacity else capacity


def blank(
    problem: Problem, config: Config, chart: Chart, seed: Array, count: int, capacity: int, crashes: bool
) -> State:
    """The state before any evaluation of ``count`` outputs. A run that models no ``crashes`` compiles less."""
    method, dimension, limits = method_of(config), dimension_of(problem), limits_of(problem)

    def zeros(*shape: int) -> Any:
        return np.zeros(shape, chart.tables.dtype)

    table, reading = zeros(capacity, count), CRASH_READINGS[problem.failed_evaluations]
    widths = limits.widths(count).astype(table.dtype)
    return State(
        data=Data(
            u=zeros(capacity, dimension),
            outputs=table,
            margins=table,
            foreseen=zeros(capacity),
            widths=widths,
            size=zeros().astype(np.int32),
        ),
        surrogate=blank_surrogate(
            chart, method.prior(dimension), limits.cut_sets(count), count + crashes, capacity, reading
        ),
        mixture=blank_mixture(dimension, zeros),
        memory=method.blank(dimension, capacity, seed, zeros),
        history={name: zeros(capacity) + np.nan for name in method.estimates},
        iteration=zeros().astype(np.int32),
        finished=zeros() > 0,
    )


def grown(problem: Problem, config: Config, state: State, capacity: int, crashes: bool = False) -> State:
    """The same state in larger buffers, or with a model of ``crashes``; ``state`` itself if it has both."""
    size, count = state.data.outputs.shape
    if capacity <= size and crashes <= state.surrogate.models_crashes:
        return state
    seed: Any = np.zeros(2, np.uint32)
    crashes |= state.surrogate.models_crashes
    return _embed(state, blank(problem, config, state.surrogate.chart, seed, count, max(capacity, size), crashes))


def with_room(
    problem: Problem, config: Config, state: State | None, seed: Array, outputs: np.ndarray, count: int, budget: int
) -> State:
    """For a host loop: a state that can take ``outputs``, and so hold ``count`` evaluations."""
    capacity, crashes = capacity_for(count, budget, config.batch_size), bool(np.isnan(outputs).any())
    if state is None:
        return blank(problem, config, chart_of(joint_of(problem)), seed, outputs.shape[1], capacity, crashes)
    return grown(problem, config, state, capacity * (count > len(state.data.u)), crashes)


@compiled()
def _embed(state: State, larger: State) -> State:
    return jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_slice(jnp.asarray(new), old, (0,) * old.ndim), state, larger
    )
