"""What the experiments share: saved results, so that they resume, and tables in the docs."""

import argparse
import json
import os
import re
from pathlib import Path

import jax

from kdeais_jax._jax.pytree import replaced

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / "experiments" / "cache"


def arguments(description, parts, **flags):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small version, which leaves the docs alone")
    parser.add_argument("--only", nargs="+", choices=parts, metavar="PART", help=f"any of: {', '.join(parts)}")
    for name, meaning in flags.items():
        parser.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=meaning)
    parsed = parser.parse_args()
    parsed.parts = parsed.only or list(parts)
    os.environ.setdefault("KDEAIS_CACHE_DIR", str(CACHE / "compiled"))
    return parsed


def saved(name, compute):
    """``compute()``, as JSON, unless an earlier run has left it. Delete the cache to measure afresh."""
    path = CACHE / f"{name}.json"
    if not path.exists():
        text = json.dumps(compute(), default=lambda value: value.tolist())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".draft").write_text(text)
        path.with_suffix(".draft").replace(path)
    return json.loads(path.read_text())


def peak_megabytes(pid="self"):
    """From Linux's own count, since ``getrusage`` starts a child at its parent's peak."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0


def jitted(problem):
    """The same problem with a limit state that is quick to call on one point."""
    return replaced(problem, limit_state=jax.jit(problem.limit_state))


def figures(result):
    return {name: getattr(result, name) for name in ("probability", "interval", "converged", "num_evaluations")}


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def publish(page, name, text, quick):
    """Print, and put the text between the marks ``<!-- name -->`` and ``<!-- end -->`` of a docs page."""
    print(f"\n{text}\n", flush=True)
    path = ROOT / "docs" / page
    if not quick:
        marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        path.write_text(marked.sub(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text("utf-8")), "utf-8")


def save_figure(figure, name, quick):
    folder = CACHE / "quick" if quick else ROOT / "docs" / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
