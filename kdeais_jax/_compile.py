"""How the pieces of an iteration are compiled, and the numerical settings of a host call."""

import concurrent.futures
import contextlib
import contextvars
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from . import _checks as check
from . import _executables

T = TypeVar("T")

# An iteration is hundreds of small kernels. On a CPU these halve the time to compile them, and
# cost about a tenth in running time. Each is used only if this XLA knows it.
_QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # It splits each sum into several kernels, for an accuracy that sums of our lengths do not need.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# Set during a rehearsal: it is given each piece, in place of running it.
_prepare: contextvars.ContextVar[Callable[[_executables.Piece], None] | None] = contextvars.ContextVar(
    "prepare", default=None
)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_tracing() -> bool:
    """Whether the caller is inside jit, vmap, scan or grad."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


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

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def firm(*args: Any, **kwargs: Any) -> Any:
            # A weakly typed output would make the next piece compile a second time.
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), function(*args, **kwargs))

        signature = inspect.signature(function)
        nested = jax.jit(firm, static_argnames=static)

        @functools.cache
        def outermost() -> Any:
            return jax.jit(firm, static_argnames=static, compiler_options=compiler_options())

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if is_tracing():
                return nested(*args, **kwargs)
            prepare = _prepare.get()
            if prepare is None and _executables.folder is None:
                return outermost()(*args, **kwargs)
            bound = signature.bind(*args, **kwargs)
            fixed = {name: bound.arguments[name] for name in static}
            dynamic = [value for name, value in bound.arguments.items() if name not in static]
            piece = _executables.piece_for(function, fixed, dynamic, lambda: outermost().lower(*bound.args))
            if prepare is not None:
                prepare(piece)
                return jax.tree.map(lambda leaf: np.broadcast_to(leaf.dtype.type(), leaf.shape), piece.outputs)
            return piece.executable()(*dynamic) if piece.is_stored else outermost()(*bound.args)

        return call

    return decorate


def rehearse(function: Callable[[], Any]) -> None:
    """Compile, on all cores at once, the pieces that ``function`` calls. None of them runs.

    Each returns zeros, so ``function`` must not branch on their values or keep them.
    """
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    pool, pending = concurrent.futures.ThreadPoolExecutor(num_cores()), {}

    def build(piece: _executables.Piece) -> None:
        with jax.enable_x64(double):
            piece.executable()

    def prepare(piece: _executables.Piece) -> None:
        if not piece.is_ready and piece not in pending:
            pending[piece] = pool.submit(build, piece)

    token = _prepare.set(prepare)
    try:
        function()
        concurrent.futures.wait(pending.values())
    finally:
        _prepare.reset(token)
        pool.shutdown(cancel_futures=True)


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from SciPy, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def numerics(precision: str | None) -> Iterator[None]:
    """Scope the precision (None keeps the caller's), and hold LAPACK to one thread.

    Its threads spin while they wait for each other. At our sizes they gain nothing, and they
    cost a factor of up to a hundred when a solver holds one of the cores.
    """
    double = jax.config.jax_enable_x64 if precision is None else precision == "float64"  # type: ignore[attr-defined]
    if precision is not None:
        check.one_of("precision", precision, ["float64", "float32"])
    with jax.enable_x64(double), _thread_pools().limit(limits=1, user_api="blas"):
        yield
