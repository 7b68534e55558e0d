"""One iteration, in pure functions that every driver shares.

    step(state, key) = observe(state, limit_state(propose(state, key)))

A method is a module, `default` or `paper`, with the same few functions. `propose` and `observe`
only string compiled pieces together, so a host loop calls them as they are, and problems that
differ in anything but their shapes reuse the same machine code.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _random as random
from .._compile import compiled
from .._inputs.joint import Chart, chart_of
from .._proposal.mixture import blank_mixture
from .._surrogate.crashes import blank_crashes
from . import default, paper
from .config import Config
from .learning import blank_surrogate, learn
from .problem import CRASH_READINGS, Problem, cut_sets_of, dimension_of, margins_of
from .state import Data, State, capacity_for, record, remember

# What each branch of an iteration's seed is for.
_PROPOSE, _LEARN, _UPDATE, CONCLUDE, VERIFY = range(5)


def method_of(config: Config) -> Any:
    return paper if config.method == "paper" else default


def readings_of(problem: Problem, state: State) -> tuple[int, ...]:
    """The ways to count the region of crashes, from most failure to least."""
    reading = CRASH_READINGS[problem.failed_evaluations]
    return (1, -1) if reading == 0 and state.surrogate.crashes is not None else (reading,)


@compiled()
def seed_for(seed: Array, iteration: Any, purpose: Any) -> Array:
    return random.branch(random.branch(seed, iteration), purpose)


def blank(problem: Problem, config: Config, chart: Chart, seed: Any, components: int, capacity: int) -> State:
    """The state before any evaluation."""
    method, dimension = method_of(config), dimension_of(problem)

    def zeros(*shape: int) -> Any:
        return np.zeros(shape, chart.tables.dtype)

    none: Any = np.int32(0)
    reading = CRASH_READINGS[problem.failed_evaluations]
    return State(
        Data(
            zeros(capacity, dimension), zeros(capacity, components), zeros(capacity, components), zeros(capacity), none
        ),
        blank_surrogate(chart, cut_sets_of(problem, components), capacity, method.FLEXIBLE, reading),
        blank_mixture(dimension, zeros),
        method.blank(config, dimension, capacity, seed, zeros),
        {name: zeros(capacity) + np.nan for name in method.ESTIMATES},
        none,
        zeros() > 0,
    )


def expecting_crashes(state: State) -> State:
    """Add the model of where the solver gives no answer. Runs without crashes never compile it."""
    capacity, dimension = state.data.u.shape
    return state._replace(
        surrogate=state.surrogate._replace(crashes=blank_crashes(capacity, dimension, state.data.u.dtype))
    )


def grown(problem: Problem, config: Config, state: State, capacity: int) -> State:
    """The same state in larger buffers."""
    if capacity <= len(state.data.u):
        return state
    larger = blank(
        problem, config, state.surrogate.chart, np.zeros(2, np.uint32), state.data.outputs.shape[1], capacity
    )
    return _embed(state, larger if state.surrogate.crashes is None else expecting_crashes(larger))


def with_room(
    problem: Problem, config: Config, state: State | None, seed: Any, outputs: np.ndarray, count: int, budget: int
) -> State:
    """For a host loop: ``state`` itself if it can take ``outputs`` and so hold ``count`` evaluations."""
    capacity = capacity_for(count, budget)
    if state is None:
        state = blank(problem, config, chart_of(problem._joint), seed, outputs.shape[1], capacity)
    state = grown(problem, config, state, capacity)
    return expecting_crashes(state) if state.surrogate.crashes is None and np.isnan(outputs).any() else state


@compiled()
def _embed(state: State, larger: State) -> State:
    return jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_slice(jnp.asarray(new), old, (0,) * old.ndim), state, larger
    )


def first_batch(problem: Problem, config: Config, seed: Any) -> Array:
    dimension = dimension_of(problem)
    return method_of(config).first_batch(seed_for(seed, np.int32(0), _PROPOSE), config.sizes(dimension)[0], dimension)


def propose(config: Config, state: State, seed: Array) -> Array:
    """The next batch, in u-space."""
    return method_of(config).propose(config, state, seed_for(seed, state.iteration, _PROPOSE))


def observe(
    problem: Problem, config: Config, state: State, u: Any, outputs: Any, seed: Array, budget: int, drawn: bool = True
) -> State:
    """Learn from (points, components) of g at ``u``, which were ``drawn`` by `propose` or not."""
    data, rows, iteration = record(state.data, state.iteration, u, outputs, margins_of(problem, outputs), budget)
    surrogate, data = learn(
        state.surrogate, data, state.data.size, seed_for(seed, state.iteration, _LEARN), config.batch_size
    )
    seed = seed_for(seed, state.iteration, _UPDATE)
    state = state._replace(data=data, surrogate=surrogate, iteration=iteration)
    state, estimates = method_of(config).update(config, state, readings_of(problem, state), rows, drawn, seed)
    return state._replace(history=remember(state.history, data.size, estimates))
