"""How the pieces of an iteration are compiled, and the numerical settings of a host call."""

import concurrent.futures
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
P = ParamSpec("P")

# An iteration is hundreds of small kernels. On a CPU these halve the time to compile them, and
# cost about a tenth in running time. Each is used only if this XLA knows it.
_QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # It splits each sum into several kernels, for an accuracy that sums of our lengths do not need.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# Set during a rehearsal: it is given each piece, in place of running it.
_prepare: contextvars.ContextVar[Callable[[Hashable, jax.stages.Lowered], None] | None] = contextvars.ContextVar(
    "prepare", default=None
)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_tracing() -> bool:
    """Whether the caller is inside jit, vmap, scan or grad."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def is_double() -> bool:
    return jnp.result_type(float) == np.float64


@functools.cache
def compiler_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    trivial, known = jax.jit(lambda: 0).lower(), {}
    for name, value in _QUICK_CPU_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these ``static`` arguments, and with quick compilation when outermost.

    The result takes NumPy arrays and Python numbers wherever the function takes a JAX array.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def firm(*args: P.args, **kwargs: P.kwargs) -> T:
            # A weakly typed output would make the next piece compile a second time.
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), function(*args, **kwargs))

        nested = jax.jit(firm, static_argnames=static)

        @functools.cache
        def outermost() -> jax.stages.Wrapped:
            return jax.jit(firm, static_argnames=static, compiler_options=compiler_options())

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_tracing():
                return nested(*args, **kwargs)
            if (prepare := _prepare.get()) is None:
                return outermost()(*args, **kwargs)
            lowered = outermost().lower(*args, **kwargs)
            prepare(_shapes(function, (args, kwargs)), lowered)
            return jax.tree.map(lambda leaf: np.broadcast_to(leaf.dtype.type(), leaf.shape), lowered.out_info)

        return call

    return decorate


_rehearsed: set[Hashable] = set()


def _shapes(function: Callable[..., object], arguments: object) -> Hashable:
    leaves, tree = jax.tree.flatten(arguments)
    return function.__code__, tree, tuple(map(np.shape, leaves)), is_double()


def rehearse(function: Callable[[], object], arguments: object) -> None:
    """Compile, on all cores at once, the pieces that ``function`` calls. None of them runs.

    Each returns zeros, so ``function`` must not branch on their values or keep them. It is done
    once for each shape of ``arguments``, a pytree of what the pieces depend on.
    """
    key, double = _shapes(function, arguments), is_double()
    if key in _rehearsed:
        return

    def build(lowered: jax.stages.Lowered) -> None:
        with jax.enable_x64(double):
            lowered.compile()

    pool, pending = concurrent.futures.ThreadPoolExecutor(num_cores()), {}

    def prepare(piece: Hashable, lowered: jax.stages.Lowered) -> None:
        if piece not in pending:
            pending[piece] = pool.submit(build, lowered)

    token = _prepare.set(prepare)
    try:
        function()
        concurrent.futures.wait(pending.values())
        _rehearsed.add(key)
    finally:
        _prepare.reset(token)
        pool.shutdown(cancel_futures=True)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from SciPy, which must be loaded to be found.

    return ThreadpoolController()


@contextlib.contextmanager
def numerics(precision: str | None) -> Iterator[None]:
    """Scope the precision (None keeps the caller's), and hold LAPACK to one thread.

    Its threads spin while they wait for each other. At our sizes they gain nothing, and they
    cost a factor of up to a hundred when a solver holds one of the cores.
    """
    double = is_double() if precision is None else precision == "float64"
    with jax.enable_x64(double), _thread_pools().limit(limits=1, user_api="blas"):
        yield
