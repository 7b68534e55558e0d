"""The command line keeps compiled code between runs. The library never changes JAX's settings."""

import os
import tempfile
from pathlib import Path


def enable_cache(whole_runs: bool = False) -> None:
    """Use ``KDEAIS_CACHE_DIR`` (empty for none), or the user's cache folder.

    ``whole_runs`` have the limit state compiled into them, so only JAX's own cache can know them.
    """
    import jax
    import platformdirs

    from .. import _executables

    folder = os.environ.get("KDEAIS_CACHE_DIR", platformdirs.user_cache_dir("kdeais_jax"))
    if not folder:
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return  # A read-only home costs time, not the run.
    if whole_runs:
        jax.config.update("jax_compilation_cache_dir", folder)
    else:
        _executables.folder = Path(folder)
