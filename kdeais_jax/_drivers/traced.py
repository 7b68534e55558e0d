"""Drivers that trace the limit state: the sampler's `init` and `step`, and `run`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _random as random
from .._compile import compiled, is_tracing, numerics
from .._core import conclusion, engine
from .._core.config import Config, overridden
from .._core.problem import Problem, count_components, dimension_of, require_problem
from .._core.result import Evaluations, Result
from .._core.state import State, capacity_for
from .._inputs.joint import chart_of, to_physical


def evaluate(problem: Problem, u: Array) -> Array:
    """(points, components) of g."""
    require_problem(problem)
    limit_state: Any = problem.limit_state

    def at(x: Array) -> Array:
        try:
            output = jnp.asarray(limit_state(x), dtype=float)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"JAX cannot trace limit_state ({type(error).__name__}): it needs concrete numbers, as `if`, "
                "`math` and NumPy do. Use estimate, which takes any Python function, or write it with "
                "jax.numpy and jnp.where."
            ) from error
        return output.reshape(count_components(problem, output.shape))

    return jax.vmap(at)(to_physical(problem._joint, u))


@compiled("capacity", "crashes")
def _init(problem: Problem, config: Config, key: Array, capacity: int, crashes: bool) -> State:
    seed = random.seed_of(key)
    u = engine.first_batch(problem, config, seed)
    outputs = evaluate(problem, u)
    state = engine.blank(problem, config, chart_of(problem._joint), seed, outputs.shape[1], capacity)
    state = engine.expecting_crashes(state) if crashes else state
    return engine.observe(problem, config, state, u, outputs, seed, _budget(problem, config))


@compiled()
def _step(problem: Problem, config: Config, state: State, key: Array) -> State:
    def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = carry[0]
        u = engine.propose(config, state, seed)
        return engine.observe(problem, config, state, u, evaluate(problem, u), seed, budget), jnp.bool_(False)

    seed, budget = random.seed_of(key), _budget(problem, config)
    # A loop of at most one pass: under vmap it is skipped once every seed is done, unlike a cond.
    return jax.lax.while_loop(lambda carry: carry[1], iterate, (state, ~state.finished & (state.data.size < budget)))[0]


@compiled()
def _finish(problem: Problem, config: Config, state: State, key: Array) -> tuple[Any, Evaluations, Any]:
    seed, data = random.seed_of(key), state.data
    answer, fitted, term = conclusion.conclude(problem, config, state, seed)
    budget = _budget(problem, config)
    u, outputs, count = data.u[:budget], data.outputs[:budget], data.size + config.verify
    if config.verify:
        more_u = conclusion.verification_points(fitted.proposal, seed, config.verify)
        more = evaluate(problem, more_u)
        answer = conclusion.checked(problem, answer, state.surrogate, fitted.proposal, term, more_u, more)
        u, outputs = (
            jax.lax.dynamic_update_slice_in_dim(jnp.concatenate([old, new]), new, data.size, axis=0)
            for old, new in [(u, more_u), (outputs, more)]
        )
    real = jnp.arange(len(u))[:, None] < count
    x = to_physical(problem._joint, u)
    return answer, Evaluations(jnp.where(real, x, jnp.nan), jnp.where(real, outputs, jnp.nan), count), fitted


def _budget(problem: Problem, config: Config) -> int:
    return config.sizes(dimension_of(problem))[1]


def expects_crashes(problem: Problem) -> bool:
    return problem.failed_evaluations != "unknown"


@dataclass(frozen=True)
class Sampler:
    """The pure functions of one problem and config. They follow the caller's precision.

    A step mixes its own number into the key, so one key serves a whole run: `init` and then
    `step` with the same key give what `run` does. A finished state passes through unchanged.
    """

    problem: Problem
    config: Config

    def init(self, key: Array) -> State:
        """Evaluate the first batch and fit to it. Buffers have room for the whole budget."""
        budget = _budget(self.problem, self.config)
        return _init(self.problem, self.config, key, capacity_for(budget, budget), expects_crashes(self.problem))

    def step(self, state: State, key: Array) -> State:
        """Propose a batch, evaluate it, and learn from it."""
        return _step(self.problem, self.config, state, key)

    def result(self, state: State, key: Array) -> Result:
        """Integrate the surrogate finely, and verify it if the config asks."""
        return Result(self.problem, self.config, *_finish(self.problem, self.config, state, key))


def kde_ais(problem: Problem, config: Config | None = None) -> Sampler:
    """The sampler for a limit state written in JAX: ``init(key)``, ``step(state, key)``."""
    return Sampler(require_problem(problem), overridden(config))


@compiled("crashes")
def whole_run(problem: Problem, config: Config, key: Array, crashes: bool) -> tuple[Any, Evaluations, Any]:
    """A scan for each buffer size. Returns the parts of a result that depend on the key."""
    count, budget = config.sizes(dimension_of(problem))
    state = _init(problem, config, key, capacity_for(count, budget), crashes)
    while count < budget:
        capacity = capacity_for(min(count + config.batch_size, budget), budget)
        steps = (
            (capacity - count) // config.batch_size if capacity < budget else -((count - budget) // config.batch_size)
        )
        state = engine.grown(problem, config, state, capacity)
        state = jax.lax.scan(lambda state, _: (_step(problem, config, state, key), None), state, length=steps)[0]
        count += steps * config.batch_size
    return _finish(problem, config, state, key)


def met_crashes(parts: tuple[Any, Evaluations, Any]) -> bool:
    """Whether a finished run without a model of crashes needs to be made again with one."""
    fitted = parts[2]
    return fitted.surrogate.crashes is None and bool(_any_crash(fitted.data))


@compiled()
def _any_crash(data: Any) -> Array:
    return ~jnp.isfinite(data.margins).all()


def run(problem: Problem, config: Config | None, key: Array) -> Result:
    """One whole run as a single compiled program, for a limit state written in JAX.

    It follows the caller's precision, and works under jit and vmap.
    """
    problem, config = require_problem(problem), overridden(config)
    if not isinstance(key, jax.Array | jax.core.Tracer) and not hasattr(key, "__len__"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    if is_tracing():
        return Result(problem, config, *whole_run(problem, config, key, expects_crashes(problem)))
    with numerics(None):
        parts = whole_run(problem, config, key, expects_crashes(problem))
        if met_crashes(parts):
            parts = jax.block_until_ready(whole_run(problem, config, key, True))
    return Result(problem, config, *parts)
