"""How the pieces of an iteration are compiled, and the numerical settings of a host call."""

import concurrent.futures
import contextlib
import contextvars
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace
from threadpoolctl import ThreadpoolController

from . import store

T = TypeVar("T")
P = ParamSpec("P")

# An iteration is hundreds of small kernels. On a CPU these halve the time to compile them, and
# cost about a tenth in running time. Each is used only if this XLA knows it.
_QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    # It splits each sum into several kernels, for an accuracy that sums of our lengths do not need.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# Set during a rehearsal: it is given the job of compiling each piece, in place of running it.
_prepare: contextvars.ContextVar[Callable[[Hashable, Callable[[], object]], None] | None] = contextvars.ContextVar(
    "prepare", default=None
)
# The pieces that go through the store. Past this many, the oldest is let go.
_MAX_PIECES = 512
_pieces: dict[Hashable, "_Piece"] = {}
_making = threading.RLock()
_rehearsed: set[Hashable] = set()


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


class _Piece:
    """One function at one set of shapes, by way of the store.

    Making it is Python's work, to load or to trace. `program` is XLA's, which other threads can do meanwhile.
    """

    def __init__(self, signature: Any) -> None:
        function, fixed, layout, types, _ = signature
        self._layout: Any = None
        self._signature, self._lock = (function, fixed, layout), threading.Lock()
        self._name = store.name_of((self._signature, [(shape, str(dtype), weak) for shape, dtype, weak in types]))
        self._program = store.load(self._name, self._signature) if self._name else None
        if self._program is not None:
            self.outputs = self._program.layout.unflatten(self._program.executable.out_info)
            return

        @functools.wraps(function)
        def flat(*leaves: Any) -> list[Any]:
            returned, self._layout = jax.tree.flatten(_firm(function)(**dict(fixed), **layout.unflatten(leaves)))
            return returned

        blanks = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
        self._lowered = jax.jit(flat, keep_unused=True, compiler_options=compiler_options()).lower(*blanks)
        self.outputs = self._layout.unflatten(self._lowered.out_info)
        if self._name is None and (name := store.name_of_text(self._lowered)):
            self._name, stored = name, store.load(name, self._signature)
            self._program = stored and stored._replace(layout=self._layout)

    def program(self) -> store.Program:
        with self._lock:
            if self._program is None:
                self._program = store.Program(executable=self._lowered.compile(), layout=self._layout)
                del self._lowered
                if self._name:
                    store.save(self._name, self._signature, self._program)
            return self._program


def _piece_for(signature: Hashable) -> _Piece:
    if (piece := _pieces.get(signature)) is None:
        with _making:
            piece = _pieces[signature] = _pieces.get(signature) or _Piece(signature)
            if len(_pieces) > _MAX_PIECES:
                del _pieces[next(iter(_pieces))]
    return piece


def forget() -> None:
    """Let go of all compiled code."""
    _pieces.clear()
    _rehearsed.clear()
    jax.clear_caches()


def _firm(function: Callable[P, T]) -> Callable[P, T]:
    """A weakly typed output would make the next piece compile a second time."""

    @functools.wraps(function)
    def firm(*args: P.args, **kwargs: P.kwargs) -> T:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), function(*args, **kwargs))

    return firm


def _is_storable(leaves: list[Any]) -> bool:
    """The store holds code for the first device, as JAX compiles it unless told otherwise."""
    settings: Any = jax.config
    is_plain = settings.jax_default_device is None and not settings.jax_disable_jit
    return is_plain and not any(getattr(leaf, "committed", False) for leaf in leaves)


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these ``static`` arguments. When outermost it compiles quickly, by way of any store.

    The result takes NumPy arrays and Python numbers wherever the function takes a JAX array.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names, firm = list(inspect.signature(function).parameters), _firm(function)
        nested = jax.jit(firm, static_argnames=static)

        @functools.cache
        def outermost() -> jax.stages.Wrapped:
            return jax.jit(firm, static_argnames=static, compiler_options=compiler_options())

        def stored(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[_Piece, list[Any]] | None:
            given = dict(zip(names, args, strict=False)) | kwargs
            fixed = tuple((name, given.pop(name)) for name in static if name in given)
            leaves, layout = jax.tree.flatten(given)
            if not _is_storable(leaves):
                return None
            types = tuple((found.shape, found.dtype, found.weak_type) for found in map(jax.typeof, leaves))
            return _piece_for((function, fixed, layout, types, is_double())), leaves

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_tracing():
                return nested(*args, **kwargs)
            found, prepare = stored(args, kwargs) if store.folder() else None, _prepare.get()
            if prepare is None and found is None:
                return outermost()(*args, **kwargs)
            job: Callable[[], object]
            if found is None:
                lowered = outermost().lower(*args, **kwargs)
                job, outputs = lowered.compile, lowered.out_info
            elif prepare is None:
                program = found[0].program()
                return program.layout.unflatten(program.executable(*found[1]))
            else:
                job, outputs = found[0].program, found[0].outputs
            assert prepare is not None
            prepare(_shapes(function, (args, kwargs)), job)
            return jax.tree.map(lambda leaf: np.broadcast_to(leaf.dtype.type(), leaf.shape), outputs)

        return call

    return decorate


def strung(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that only strings compiled pieces together: plain Python when outermost, and else one jit.

    So a call from the host shares the pieces' machine code with every other, whatever the limit state.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        whole = compiled(*static)(function)
        return functools.wraps(function)(lambda *args, **kwargs: (whole if is_tracing() else function)(*args, **kwargs))

    return decorate


def _shapes(function: Callable[..., object], arguments: object) -> Hashable:
    leaves, tree = jax.tree.flatten(arguments)
    return function.__code__, tree, tuple(map(np.shape, leaves)), is_double()


def rehearse(function: Callable[[], object], arguments: object) -> None:
    """Compile, on all cores at once, the pieces that ``function`` calls. None of them runs.

    Each returns zeros, so ``function`` must not branch on their values or keep them. It is done
    once for each shape of ``arguments``, a pytree of what the pieces depend on.
    """
    key, double = _shapes(function, arguments), is_double()
    if key in _rehearsed or is_tracing() or _prepare.get() is not None:
        return

    def build(job: Callable[[], object]) -> None:
        with jax.enable_x64(double):
            job()

    pool, pending = concurrent.futures.ThreadPoolExecutor(num_cores()), {}

    def prepare(piece: Hashable, job: Callable[[], object]) -> None:
        if piece not in pending:
            pending[piece] = pool.submit(build, job)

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
