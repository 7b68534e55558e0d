"""Run one evaluation in a new folder, and note its outcome there. A script; the job is its input.

It outlives whoever started it. If that process is killed the solver still finishes, the time-out
still holds, and the next supervisor for the same job waits for this one and takes its outcome.
"""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

OUTCOME = "kdeais-outcome.json"
STDOUT, STDERR = "stdout.log", "stderr.log"
# While a file of this name lies beside the folders, every supervisor ends its solver.
CANCEL = ".cancel"
_POLL_SECONDS = 0.1


def supervise(job: dict[str, Any]) -> dict[str, Any] | None:
    """The outcome, or None if the job was cancelled."""
    import filelock

    folder = Path(job["folder"])
    locks = folder.parent / ".locks"
    locks.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(locks / folder.name):
        with contextlib.suppress(OSError, ValueError):
            if (outcome := json.loads((folder / OUTCOME).read_bytes()))["job"] == job["digest"]:
                return outcome
        if (folder.parent / CANCEL).exists():
            return None
        _prepare(folder, job)
        if (outcome := _run(folder, job)) is not None:
            # On a full disk the outcome still reaches the journal, which has room in reserve.
            with contextlib.suppress(OSError):
                (folder / OUTCOME).write_text(json.dumps(outcome))
        return outcome


def _prepare(folder: Path, job: dict[str, Any]) -> None:
    if folder.exists():
        names = (folder.with_name(f"{folder.name}.abandoned-{n}") for n in itertools.count(1))
        folder.rename(next(name for name in names if not name.exists()))
    folder.mkdir()
    for source in map(Path, job["copies"]):
        (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / source.name)
    for name, content in job["decks"].items():
        (folder / name).write_bytes(content.encode("latin-1"))


def _run(folder: Path, job: dict[str, Any]) -> dict[str, Any] | None:
    start, timeout = time.monotonic(), job["timeout"]
    with open(folder / STDOUT, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
        try:
            process = subprocess.Popen(
                job["command"],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        except OSError as error:
            return {
                "job": job["digest"],
                "seconds": 0.0,
                "error": f"cannot start {job['command'][0]}: {error.strerror}",
            }
    fault = None
    try:
        while not _has_ended(process):
            if (folder.parent / CANCEL).exists():
                return None
            if timeout is not None and time.monotonic() - start > timeout:
                fault = f"timed out after {timeout:g} s"
                break
    finally:
        if process.poll() is None:
            _end_tree(process)
    if fault is None and (code := process.returncode):
        fault = f"exit code {code}" if code > 0 else f"ended by signal {-code}"
    return {"job": job["digest"], "seconds": round(time.monotonic() - start, 3), "error": fault}


def _has_ended(process: "subprocess.Popen[bytes]") -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(_POLL_SECONDS)
    return process.returncode is not None


def _end_tree(process: "subprocess.Popen[bytes]") -> None:
    """The group catches orphans, and the walk catches children that left the group."""
    import psutil

    children = []
    with contextlib.suppress(psutil.Error):
        children = psutil.Process(process.pid).children(recursive=True)
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    for child in children:
        with contextlib.suppress(psutil.Error):
            child.kill()
    process.wait()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped by SIGTERM"))
    try:
        print(json.dumps(supervise(json.load(sys.stdin))))
    except OSError as trouble:
        sys.exit(str(trouble))
