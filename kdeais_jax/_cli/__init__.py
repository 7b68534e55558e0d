"""The ``kdeais`` command: arguments in, text out. Nothing heavy loads until a command runs."""

import argparse
import contextlib
import gc
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._problem.checks import suggestion
from .._version import __version__
from .exit_codes import BAD_INPUT, INTERRUPTED, TROUBLE


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            hint = suggestion(word.partition("=")[0], self._option_string_actions) if word.startswith("-") else ""
            self.error(f"unrecognised argument {word}. {hint}")
        return parsed, unknown


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kdeais",
        description="Estimate the small probability that an expensive simulation fails.",
        epilog=(
            "Exit codes: 0 done or converged, 3 finished without converging, 4 does not meet its target, 2 bad input, "
            "1 trouble with the machine."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"kdeais {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, *shared: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if "study" in shared:
            sub.add_argument("study", type=Path, metavar="STUDY.toml")
            sub.add_argument("--out", type=Path, metavar="DIR", help="the output folder (default: STUDY.kdeais)")
        if "folder" in shared:
            sub.add_argument("folder", type=Path, metavar="DIR", help="a study's output folder")
        if "json" in shared:
            sub.add_argument("--json", action="store_true", help="print JSON")
        return sub

    demo = command("demo", "solve a benchmark problem, and compare with its reference", "json")
    replicate = command("replicate", "compare methods over many seeds: bias, spread, coverage, evaluations", "json")
    for sub, others in ((demo, ""), (replicate, ", FILE.py:problem, or STUDY.toml")):
        meaning = f"a benchmark (default: cantilever){others}"
        sub.add_argument("name", nargs="?", default="cantilever", metavar="NAME", help=meaning)
        sub.add_argument("--budget", type=int, metavar="N", help="the most evaluations to spend on a run")
    demo.add_argument("--method", choices=["default", "paper"], default="default")
    demo.add_argument("--seed", type=int, default=0, metavar="N")
    demo.add_argument("--plot", type=Path, metavar="FILE", help="save a picture of the run")
    meaning = "all, or with commas between: default, paper, gpais, two_stage, monte_carlo"
    replicate.add_argument("--method", metavar="METHODS", help=meaning)
    replicate.add_argument("--seeds", type=int, default=10, metavar="N")
    replicate.add_argument("--precision", choices=["float64", "float32"])
    replicate.add_argument("--reference", type=float, metavar="P", help="the true P_F of a problem of your own")
    replicate.add_argument("--journal", type=Path, metavar="FILE", help="keep each run there, and resume from it")
    replicate.add_argument("--plot", type=Path, metavar="FILE", help="save a picture of how the methods converge")
    device = command("device", "check the default device's answers against the CPU's", "json")
    device.add_argument("--precision", choices=["float64", "float32"], default="float32")
    init = command("init", "write a commented starter study and its solver")
    init.add_argument("study", type=Path, nargs="?", default=Path("study.toml"), metavar="STUDY.toml")
    check = command("check", "describe a study's inputs, and run its solver once", "study")
    check.add_argument("--each-input", action="store_true", help="run it once more for each input, to show its effect")
    run = command("run", "run a study, or resume it", "study", "json")
    run.add_argument(
        "--same-solver", action="store_true", help="keep the evaluations although the solver's files changed"
    )
    run.add_argument("--retry-failed", action="store_true", help="run the evaluations that gave no answer again")
    command("ask", "print the next points to evaluate, as CSV", "study")
    tell = command("tell", "record results from a CSV file with a column for id and for each output", "study", "json")
    tell.add_argument("results", type=Path, metavar="RESULTS.csv")
    command("status", "say where a study stands, even while it runs", "folder", "json")
    command("report", "write a study's report.html, even while it runs", "folder")
    return parser


def script() -> int:
    """`main` for a process of its own, which need not look for garbage among JAX's many objects."""
    gc.set_threshold(100_000)
    code = main()
    gc.freeze()
    return code


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Names must survive a pipe in any locale.
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="replace")
    from . import commands

    try:
        with _stopping_on_signals():
            return getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        is_kept = arguments.command == "run" or getattr(arguments, "journal", None) is not None
        resumes = " What has finished is kept; the same command resumes." * is_kept
        print(f"Stopped.{resumes}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return TROUBLE
    except (ValueError, TypeError, FloatingPointError, OSError) as error:
        if os.environ.get("KDEAIS_TRACEBACK"):
            raise
        print(f"kdeais: error: {error}", file=sys.stderr)
        wrong_path = (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError, PermissionError)
        return TROUBLE if isinstance(error, OSError) and not isinstance(error, wrong_path) else BAD_INPUT


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """Treat a batch system's SIGTERM as Ctrl-C, and heed SIGINT even in a shell's background job."""
    previous = {number: signal.signal(number, signal.default_int_handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
