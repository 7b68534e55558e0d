"""Drivers that trace the limit state: the sampler's `init` and `step`, and `run`."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import random
from .._jax.compiling import compiled, is_tracing, numerics
from .._methods import conclusion, step
from .._methods.config import Config, overridden
from .._methods.state import State
from .._methods.step import capacity_for
from .._problem.chart import chart_of
from .._problem.joint import to_physical
from .._problem.problem import Problem, dimension_of, joint_of, require_problem
from .._results.outcome import Evaluations, Findings
from .._results.result import Result
from .derivative import differentiable, underived
from .limit_state import evaluate
from .search import outcome_for

_ONLY_RUN = (
    "The sampler's init, step and result have no derivative, since they choose points. Differentiate "
    "ka.run(...).probability, or for a setting of Config, ka.tuning.objective."
)


def _evaluate(problem: Problem, u: Float[Array, "m d"], seed: Array, spent: Array | int) -> Float[Array, "m outputs"]:
    return underived(evaluate(problem, u, seed, spent), _ONLY_RUN)


@compiled("capacity", "crashes")
def _init(problem: Problem, config: Config, key: Array, capacity: int, crashes: bool) -> State:
    seed = random.seed_of(key)
    u = step.first_batch(problem, config, seed)
    outputs = _evaluate(problem, u, seed, 0)
    state = step.blank(problem, config, chart_of(joint_of(problem)), seed, outputs.shape[1], capacity, crashes)
    return step.observe(problem, config, state, u, outputs, seed, _budget(problem, config))


@compiled()
def _step(problem: Problem, config: Config, state: State, key: Array) -> State:
    def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = carry[0]
        u = step.propose(config, state, seed)
        outputs = _evaluate(problem, u, seed, state.data.size)
        return step.observe(problem, config, state, u, outputs, seed, budget), jnp.bool_(False)

    seed, budget = random.seed_of(key), _budget(problem, config)
    # A loop of at most one pass: under vmap it is skipped once every seed is done, unlike a cond.
    return jax.lax.while_loop(lambda carry: carry[1], iterate, (state, ~state.finished & (state.data.size < budget)))[0]


@compiled()
def _finish(problem: Problem, config: Config, state: State, key: Array) -> Findings:
    seed, data = random.seed_of(key), state.data
    answer, fitted = conclusion.conclude(problem, config, state, seed)
    budget = _budget(problem, config)
    u, outputs, count = data.u[:budget], data.outputs[:budget], data.size + config.verify
    if config.verify:
        more_u = conclusion.verification_points(fitted.proposal, seed, config.verify)
        more = _evaluate(problem, more_u, seed, data.size)
        answer = conclusion.checked(problem, answer, state, fitted.proposal, more_u, more)
        u, outputs = (
            jax.lax.dynamic_update_slice_in_dim(jnp.concatenate([old, new]), new, data.size, axis=0)
            for old, new in [(u, more_u), (outputs, more)]
        )
    real = jnp.arange(len(u))[:, None] < count
    x = to_physical(joint_of(problem), u)
    evaluations = Evaluations(
        x=jnp.where(real, x, jnp.nan),
        outputs=jnp.where(real, outputs, jnp.nan),
        size=count,
        num_infinite=jnp.sum(jnp.isinf(outputs).any(axis=1) & real[:, 0]),
    )
    return Findings(answer=answer, evaluations=evaluations, fitted=fitted)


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
        return _init(*self._parts(), key, capacity_for(budget, budget), expects_crashes(self.problem))

    def step(self, state: State, key: Array) -> State:
        """Propose a batch, evaluate it, and learn from it."""
        return _step(*self._parts(), state, key)

    def result(self, state: State, key: Array) -> Result:
        """Integrate the surrogate finely, and verify it if the config asks."""
        return Result(outcome_for(self.problem, self.config, _finish(*self._parts(), state, key)))

    def _parts(self) -> tuple[Problem, Config]:
        parts = self.problem, self.config
        return underived(parts, _ONLY_RUN) if is_tracing() else parts


def kde_ais(problem: Problem, config: Config | None = None) -> Sampler:
    """The sampler for a limit state written in JAX: ``init(key)``, ``step(state, key)``."""
    return Sampler(require_problem(problem), overridden(config))


@compiled("crashes")
def whole_run(problem: Problem, config: Config, key: Array, crashes: bool) -> Findings:
    """A scan for each buffer size."""
    count, budget = config.sizes(dimension_of(problem))
    state = _init(problem, config, key, capacity_for(count, budget), crashes)
    while count < budget:
        capacity = capacity_for(min(count + config.batch_size, budget), budget)
        steps = (
            (capacity - count) // config.batch_size if capacity < budget else -((count - budget) // config.batch_size)
        )
        state = step.grown(problem, config, state, capacity)
        state = jax.lax.scan(lambda state, _: (_step(problem, config, state, key), None), state, length=steps)[0]
        count += steps * config.batch_size
    return _finish(problem, config, state, key)


def met_crashes(findings: Findings) -> bool:
    """Whether a finished run without a model of crashes needs to be made again with one."""
    fitted = findings.fitted
    return fitted is not None and not fitted.surrogate.models_crashes and not np.isfinite(fitted.data.margins).all()


def run(problem: Problem, config: Config | None, key: Array) -> Result:
    """One whole run as a single compiled program, for a limit state written in JAX.

    It follows the caller's precision, and works under jit and vmap. `jax.grad` and `jax.jacfwd` of the
    result's probability reach the inputs' parameters, the limits, and what the limit state closes over.
    """
    problem, config = require_problem(problem), overridden(config)
    if not isinstance(key, jax.Array | jax.core.Tracer) and not hasattr(key, "__len__"):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    with numerics(None):
        if is_tracing():
            findings = differentiable(partial(whole_run, crashes=expects_crashes(problem)), problem, config, key)
        elif met_crashes(findings := whole_run(problem, config, key, expects_crashes(problem))):
            findings = jax.block_until_ready(whole_run(problem, config, key, True))
    return Result(outcome_for(problem, config, findings))
