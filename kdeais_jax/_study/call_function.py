"""Call ``function = "file.py:name"`` on one point. A script, so that it can be timed out and killed.

Arguments: the study's folder, the file or module, the function's name, the output file, then x.
"""

import importlib
import os
import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    import numpy as np

    study_dir, source, name, output, *x = sys.argv[1:]
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    path = Path(study_dir, source)
    sys.path[:0], sys.argv[:] = [str(path.parent), study_dir], [source]
    names = runpy.run_path(str(path)) if source.endswith(".py") else vars(importlib.import_module(source))
    if name not in names:
        sys.exit(f"{source} has no function {name!r}")
    value = names[name](np.array(x, dtype=float))
    if value is None:
        sys.exit(f"{name} returned None")
    Path(output).write_text(" ".join(map(repr, np.asarray(value, dtype=float).ravel().tolist())))
