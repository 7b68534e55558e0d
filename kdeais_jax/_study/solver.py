"""An external program as a limit state: hand it a point, and read its answer."""

import hashlib
import json
import math
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import supervisor
from .placeholders import Placeholders
from .schema import Simulator
from .text import decode, parse_number, read_bytes, unicode_encoding

MAX_TEMPLATE_BYTES = 2**28
MAX_OUTPUT_BYTES = 2**28
_TAIL_BYTES = 2**16
_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
# A file of these kinds, named in a command, is one that the solver writes, not a part of it.
_WRITTEN_SUFFIXES = (".log", ".txt", ".out", ".csv", ".jsonl", "")
_FUNCTION_OUTPUT = "output.txt"


class Solver:
    """Plain data and one call, so that it travels to a Dask worker."""

    def __init__(self, settings: Simulator, names: Sequence[str], study_dir: Path, folder: Path) -> None:
        self.names, self.study_dir, self.folder = list(names), study_dir, folder
        self._timeout, self._pattern = settings.timeout, settings.output_pattern
        self._placeholders = Placeholders(names)
        self._copies = [self._existing(name) for name in settings.files]
        templates = [settings.template] if isinstance(settings.template, str) else settings.template
        self._decks = dict(_read_template(self._existing(name)) for name in templates)
        if len(self._decks) + len({path.name for path in self._copies} - self._decks.keys()) < len(templates) + len(
            self._copies
        ):
            raise ValueError("two of template and files would have the same name in an evaluation's folder.")
        self._function: list[str] = []
        self._words: list[str] = []
        self.unused: list[str] = []
        self._output = settings.output_file or supervisor.STDOUT
        if settings.function is not None:
            self._function, self._output = self._checked_function(settings.function), _FUNCTION_OUTPUT
            named = [self._function[0], self._function[0].replace(".", "/") + ".py"]
        else:
            self._words = self._checked_command(settings)
            named = [word.replace("{study_dir}", str(study_dir)) for word in self._words]
        if Path(self._output).is_absolute() or ".." in Path(self._output).parts or "{study_dir}" in self._output:
            raise ValueError(
                "output_file must lie in the evaluation's own folder, or it could hold another evaluation's result."
            )
        self.fingerprint = self._fingerprint(named, [study_dir / name for name in templates])

    def _existing(self, name: str) -> Path:
        path = self.study_dir / name.replace("{study_dir}", str(self.study_dir))
        if not path.exists():
            raise ValueError(f"{path} does not exist.")
        return path

    def _checked_function(self, function: str) -> list[str]:
        source, _, name = function.strip().rpartition(":")
        if not source or not name.isidentifier():
            raise ValueError(f'function must look like "model.py:margin", not {function!r}.')
        source = source.removeprefix("{study_dir}/")
        if source.endswith(".py"):
            self._existing(source)
        return [source, name]

    def _checked_command(self, settings: Simulator) -> list[str]:
        words = self._placeholders.split(settings.command) if isinstance(settings.command, str) else settings.command
        if not words:
            raise ValueError("command is empty.")
        used = set()
        for word in words:
            used |= self._placeholders.used_in(word, "command", strict=True)
        for name, (text, _) in self._decks.items():
            used |= self._placeholders.used_in(text, f"the template of {name}", strict=False)
        self.unused = [name for name in self.names if name not in used]
        if len(self.unused) == len(self.names):
            raise ValueError(
                f"no input reaches the solver. Write {{{self.names[0]}}} and the like in command or in a template."
            )
        program = words[0].replace("{study_dir}", str(self.study_dir))
        brought = Path(program).name in {*self._decks, *(path.name for path in self._copies)}
        if not (brought or settings.scheduler or shutil.which(program) or program in ("python", "python3")):
            raise ValueError(
                f"the program {program!r} is not found, or not executable. One beside the study file is "
                f"{{study_dir}}/NAME."
            )
        return words

    def _fingerprint(self, named: list[str], templates: list[Path]) -> dict[str, str]:
        """A digest of each thing that decides the outputs, and that can be seen from here."""
        paths = [self.study_dir / word for word in named]
        paths = [path for i, path in enumerate(paths) if i == 0 or path.suffix not in _WRITTEN_SUFFIXES]
        for source in self._copies:
            paths += sorted(source.rglob("*")) if source.is_dir() else [source]
        aspects = {
            "the command": json.dumps([self._words, self._function]),
            "how its output is read": json.dumps([self._output, self._pattern]),
            "the templates": _digest(
                json.dumps({name: text.splitlines() for name, (text, _) in self._decks.items()}).encode()
            ),
            "the list of files": json.dumps([path.name for path in self._copies]),
        }
        for path in filter(os.path.isfile, paths):
            if path not in templates and path != Path(sys.executable):
                with open(path, "rb") as file:
                    name = path.relative_to(self.study_dir) if path.is_relative_to(self.study_dir) else path
                    aspects[name.as_posix()] = hashlib.file_digest(file, "sha256").hexdigest()
        return aspects

    def __call__(self, id: int, x: Any) -> dict[str, Any]:
        """Evaluate one point; see `_drivers.estimate.Evaluator`."""
        folder = self.folder / f"{id:06d}"
        point = [float(value) for value in x]
        values = dict(zip(self.names, point, strict=True)) | {"study_dir": str(self.study_dir), "id": id}
        command = [self._placeholders.fill(word, values) for word in self._words]
        if self._function:
            command = [
                *_script("call_function.py"),
                str(self.study_dir),
                *self._function,
                str(folder / _FUNCTION_OUTPUT),
                *map(repr, point),
            ]
        elif command[0] in ("python", "python3") and not shutil.which(command[0]):
            command[0] = sys.executable
        job = {
            "digest": _digest(json.dumps([point, self.fingerprint]).encode()),
            "folder": str(folder),
            "command": command,
            "timeout": self._timeout,
            "copies": list(map(str, self._copies)),
            "decks": {
                name: self._placeholders.fill(text, values).encode(encoding, "replace").decode("latin-1")
                for name, (text, encoding) in self._decks.items()
            },
        }
        # Its own session, so that a signal to ours does not reach it.
        ended = subprocess.run(
            _script("supervisor.py"),
            input=json.dumps(job),
            capture_output=True,
            text=True,
            start_new_session=True,
            check=False,
        )
        outcome = None if ended.returncode else json.loads(ended.stdout)
        if outcome is None:
            raise OSError(f"Evaluation {id} was not finished: {ended.stderr.strip() or 'it was stopped'}.")
        details = {"output": None, "seconds": outcome["seconds"], "folder": folder.name}
        try:
            if outcome["error"]:
                raise ValueError(outcome["error"])
            return details | {"output": self._read_output(folder)}
        except ValueError as fault:
            if shutil.disk_usage(folder).free < _TAIL_BYTES:
                (folder / supervisor.OUTCOME).unlink(missing_ok=True)
                raise OSError(
                    f"The disk is full, which may be why evaluation {id} failed. Make room and run again."
                ) from None
            said = _tail(folder / supervisor.STDERR) or (_tail(folder / supervisor.STDOUT) if outcome["error"] else [])
            return details | {"error": "\n".join([str(fault), *(line[:300] for line in said[-8:])])}

    def _read_output(self, folder: Path) -> list[float]:
        path = folder / self._output
        where = "standard output" if self._output == supervisor.STDOUT else self._output
        if not path.is_file():
            raise ValueError(f"no output: it wrote no {where}")
        if self._pattern is None:
            if not (lines := _tail(path)):
                raise ValueError(f"no output: {where} is empty")
            found = lines[-1]
        else:
            matches = list(re.finditer(self._pattern, decode(read_bytes(path, MAX_OUTPUT_BYTES)), re.MULTILINE))
            if not matches:
                raise ValueError(f"no output: nothing in {where} matches output_pattern")
            found = " ".join(filter(None, matches[-1].groups())) or matches[-1][0]
        if re.fullmatch(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*", found):
            raise ValueError(
                f"{found.strip()!r} could be one number or two: print a decimal point, and spaces between components"
            )
        numbers = [parse_number(word) for word in re.split(r"[\s,;]+", found.strip(" \t[](),;"))]
        if None in numbers:
            raise ValueError(f"no output: {found[:200]!r} in {where} is not a number; output_pattern can pick one out")
        if not all(math.isfinite(number or 0) for number in numbers):
            raise ValueError(f"the output was {found.strip()}")
        return numbers  # type: ignore[return-value]

    def cancel(self) -> None:
        """End every solver that runs for this study, wherever it runs."""
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / supervisor.CANCEL).touch()

    def resume(self) -> None:
        (self.folder / supervisor.CANCEL).unlink(missing_ok=True)


def _script(name: str) -> list[str]:
    """-P keeps the script's folder, whose modules have everyday names, off the path."""
    return [sys.executable, "-P", str(Path(__file__).with_name(name))]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _read_template(path: Path) -> tuple[str, tuple[str, str]]:
    """The deck's name, its text and its encoding. Solvers read neither UTF-16 nor a byte-order mark."""
    data = read_bytes(path, MAX_TEMPLATE_BYTES)
    name = path.stem if path.suffix in _TEMPLATE_SUFFIXES else path.name
    if (encoding := unicode_encoding(data)) is None:
        return name, (data.decode("latin-1"), "latin-1")  # Which keeps every byte of any code page.
    return name, (data.decode(encoding, "replace"), "utf-8")


def _tail(path: Path) -> list[str]:
    """The last lines that are not blank."""
    with open(path, "rb") as file:
        start = max(path.stat().st_size - _TAIL_BYTES, 0)
        file.seek(start - start % 4)
        return [line for line in decode(file.read()).split("\n")[start > 0 :] if line.strip()]
