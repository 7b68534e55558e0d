"""How the pieces of an iteration are compiled, and the numerical settings of a host call."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import find_top_trace

from . import _checks as check
from . import _executables

T = TypeVar("T")

# An iteration is hundreds of small kernels. On a CPU these halve the time to compile them, and
# cost about a tenth in running time. Each is used only if this XLA knows it.
_QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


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
        def outermost() -> Callable[..., Any]:
            return jax.jit(firm, static_argnames=static, compiler_options=compiler_options())

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if is_tracing():
                return nested(*args, **kwargs)
            if _executables.folder is None:
                return outermost()(*args, **kwargs)
            dynamic = signature.bind(*args, **kwargs).arguments
            return _executables.call(function, outermost, {name: dynamic.pop(name) for name in static}, dynamic)

        return call

    return decorate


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
