"""The command line keeps compiled code between runs, in JAX's own cache. The library never changes JAX's settings."""

import contextlib
import hashlib
import os
import platform
import tempfile
import warnings
from pathlib import Path

# For each kind of machine. Past it, JAX drops the entries that were used longest ago.
MAX_BYTES = 2**29


def enable_cache() -> None:
    """Use ``KDEAIS_CACHE_DIR`` (empty for none), or the user's cache folder."""
    import jax
    import platformdirs

    root = os.environ.get("KDEAIS_CACHE_DIR", platformdirs.user_cache_dir("kdeais_jax"))
    if not root:
        return
    folder = Path(root) / _machine([device.device_kind for device in jax.local_devices()])
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return  # A read-only home costs time, not the run.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A damaged entry is compiled again, which is no news for the user.
    jax.config.update("jax_raise_persistent_cache_errors", False)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _machine(devices: list[str]) -> str:
    """A name for the processor's instruction set and the devices, since a home folder may serve several."""
    processor = platform.processor() or platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return "jax-" + hashlib.sha256(repr((processor, sorted(set(devices)))).encode()).hexdigest()[:16]
