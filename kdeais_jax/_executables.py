"""Compiled pieces kept on disk, for the command line.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing and lowering,
which is most of a short run. This one is keyed by the package's source and the arguments' shapes.
Its files are code: keep them where only you can write.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

# The library leaves this unset.
folder: Path | None = None
_loaded: dict[Any, Callable[..., Any] | None] = {}


@functools.cache
def _environment() -> str:
    """All that the machine code depends on, besides the function and its arguments."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "optax", "tinygp")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    digest.update(repr((processor, platform.python_version(), versions, settings, jax.devices())).encode())
    return digest.hexdigest()[:24]


def call(
    function: Callable[..., Any], jitted: Callable[[], Any], static: dict[str, Any], dynamic: dict[str, Any]
) -> Any:
    """``jitted()(**static, **dynamic)``, from the store where that is safe."""
    leaves, tree = jax.tree.flatten(dynamic)
    shapes = tuple(map(jax.typeof, leaves))
    key = (function, tuple(static.items()), tree, shapes, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    if key not in _loaded:
        name = f"{function.__module__}.{function.__qualname__} {key[1:]!r}"
        # A user's function, a lambda or a closure is not pinned down by its name.
        is_ours = name.startswith(f"{__package__}.") and "<" not in name
        _loaded[key] = (
            _load_or_compile(name, lambda: jitted().lower(**static, **dynamic).compile()) if is_ours else None
        )
    executable = _loaded[key]
    return jitted()(**static, **dynamic) if executable is None else executable(**dynamic)


@functools.cache
def _load_lapack() -> None:
    """JAX connects to LAPACK when it first lowers a call to it, which a stored piece skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _load_or_compile(name: str, compile_it: Callable[[], Any]) -> Any:
    assert folder is not None
    _load_lapack()
    path = folder / _environment() / hashlib.sha256(name.encode()).hexdigest()
    # A missing, torn or unwritable entry costs time and nothing else.
    with contextlib.suppress(Exception):
        code, inputs, outputs = pickle.loads(path.read_bytes())
        return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    executable = compile_it()
    with contextlib.suppress(Exception):
        data = pickle.dumps(serialize_executable.serialize(executable))
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(data)
        os.replace(draft.name, path)
    return executable
