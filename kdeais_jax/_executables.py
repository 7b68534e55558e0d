"""Compiled pieces, which the command line keeps on disk.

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
_pieces: dict[Any, "Piece"] = {}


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


class Piece:
    """One function at one set of shapes.

    Making it needs Python, to trace or to read the store. `executable` is XLA's work, which
    other threads can do meanwhile.
    """

    def __init__(self, path: Path | None, lower: Callable[[], Any]) -> None:
        self.is_stored, self._path = path is not None, path
        self._entry: Any = None
        self._lower: Any = lower
        self._executable: Any = None
        if path is not None:
            _load_lapack()
            # A missing, torn or unwritable entry costs time and nothing else.
            with contextlib.suppress(Exception):
                self._entry, self.outputs = pickle.loads(path.read_bytes())
        if self._entry is None:
            lowered = lower()
            self._lower = lambda: lowered
            self.outputs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), lowered.out_info)

    @property
    def is_ready(self) -> bool:
        return self._executable is not None

    def executable(self) -> Any:
        lower = self._lower
        if not self.is_ready:
            self._executable = self._load() or self._save(lower().compile())
            self._entry = self._lower = None
        return self._executable

    def _load(self) -> Any:
        with contextlib.suppress(Exception):
            code, inputs, outputs = self._entry
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])

    def _save(self, executable: Any) -> Any:
        if self._path is not None:
            with contextlib.suppress(Exception):
                data = pickle.dumps((serialize_executable.serialize(executable), self.outputs))
                self._path.parent.mkdir(mode=0o700, exist_ok=True)
                with tempfile.NamedTemporaryFile(dir=self._path.parent, delete=False) as draft:
                    draft.write(data)
                os.replace(draft.name, self._path)
        return executable


def piece_for(function: Callable[..., Any], static: dict[str, Any], dynamic: Any, lower: Callable[[], Any]) -> Piece:
    leaves, tree = jax.tree.flatten(dynamic)
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    key = (function, tuple(static.items()), tree, tuple(map(jax.typeof, leaves)), double)
    if key not in _pieces:
        name, path = f"{function.__module__}.{function.__qualname__} {key[1:]!r}", None
        # A user's function, a lambda or a closure is not pinned down by its name.
        if folder is not None and name.startswith(f"{__package__}.") and "<" not in name:
            path = folder / _environment() / hashlib.sha256(name.encode()).hexdigest()
        _pieces[key] = Piece(path, lower)
    return _pieces[key]


@functools.cache
def _load_lapack() -> None:
    """JAX connects to LAPACK when it first lowers a call to it, which a stored piece skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
