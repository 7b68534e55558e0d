"""A long study with a cold, a partly warm and a warm cache, with and without JAX's own. It prints, and needs Linux."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

STUDY = """
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }
c = { distribution = "normal", mean = 0, std = 1 }
d = { distribution = "normal", mean = 0, std = 1 }
[simulator]
command = ["awk", "-v", "a={a}", "-v", "b={b}", "-v", "c={c}", "-v", "d={d}", "BEGIN { print 6 - a - b - c - d }"]
[failure]
below = 0
[run]
budget = 200
batch_size = 1
tolerance = 0
"""


def run(folder, name, **variables):
    """Memory is read twice within the last size of buffer."""
    out, start, memory = folder / name, time.monotonic(), []
    command = [sys.executable, "-m", "kdeais_jax", "run", folder / "study.toml", "--json", "--out", out]
    environment = os.environ | {"KDEAIS_CACHE_DIR": str(folder / "cache")} | variables
    with (
        open(folder / "printed", "w") as printed,
        subprocess.Popen(command, env=environment, stdout=printed) as process,
    ):
        for count in (166, 198):
            while not (out / "evaluations" / f"{count:06d}").exists() and process.poll() is None:
                time.sleep(0.05)
            own = psutil.Process(process.pid)
            memory.append(f"{own.memory_info().rss >> 20} MB and {len(own.memory_maps(grouped=False))} maps")
    probability = json.loads((folder / "printed").read_text())["probability"]
    print(f"{name}: {probability} in {time.monotonic() - start:.0f} s; {', then '.join(memory)}", flush=True)


def main():
    settings = {"without": {}, "with": {"JAX_COMPILATION_CACHE_DIR": "jax"}}
    for label in sys.argv[1:] or settings:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            (folder / "study.toml").write_text(STUDY)
            variables = {name: str(folder / value) for name, value in settings[label].items()}
            run(folder, f"cold, {label}", **variables)
            for entry in sorted(folder.glob("cache/*.kdeais-program"))[::5]:
                entry.unlink()
            run(folder, f"partly warm, {label}", **variables)
            run(folder, f"warm, {label}", **variables)


if __name__ == "__main__":
    main()
