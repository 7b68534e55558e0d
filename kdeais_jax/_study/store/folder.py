"""A study's output folder: the journal, a copy of the study, and what is derived from them."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pydantic

from ..._drivers.journal import read_records, with_arrays
from ..._drivers.logbook import Point
from ..._drivers.loop import Loop
from ..._problem.problem import joint_of, limits_of
from ..file.outputs import OutputSection
from ..file.schema import validated
from ..file.words import in_study_words
from ..solver.cost import CostFunction
from ..solver.solver import Solver
from ..study import Study
from .stored import Columns, StudyJournal
from .tables import as_csv

JOURNAL, SETTINGS, EVALUATIONS = "journal.jsonl", "study.json", "evaluations"
PROVENANCE, RESULT, REPORT = "provenance.json", "result.json", "report.html"
COST = "cost.json"


class CostRecord(pydantic.BaseModel):
    """cost.json. A design is replayed with its cost function, and a `given` is code, so a reader must find those."""

    version: int = 1
    home: str = ".."  # the study file's folder, from this one
    digests: dict[str, str] = {}

    @staticmethod
    def of(folder: Path) -> "CostRecord":
        try:
            return CostRecord.model_validate_json((folder / COST).read_bytes())
        except (OSError, ValueError):
            return CostRecord()


def default_folder(study_path: Path) -> Path:
    return study_path.with_suffix(".kdeais")


def write_atomically(path: Path, content: str | bytes) -> None:
    """A reader sees the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def opened(study: Study, folder: Path, fingerprint: dict[str, str] | None, same_solver: bool = False) -> Iterator[Loop]:
    """The folder's session, locked for writing. The table of evaluations is kept up on any exit."""
    with in_study_words(), study.session() as session:
        session.book.attach(StudyJournal(folder / JOURNAL, study, fingerprint, same_solver))
        _require_same_meaning(study, folder, session, same_solver)
        write_atomically(folder / SETTINGS, study.file.as_json())
        if isinstance(study.cost, CostFunction) or joint_of(study.problem).givens:
            digests = study.cost.digests if isinstance(study.cost, CostFunction) else {}
            home = study.home.resolve()
            with contextlib.suppress(ValueError):  # No path leads from one Windows drive to another.
                home = Path(os.path.relpath(home, folder.resolve()))
            write_atomically(folder / COST, CostRecord(home=home.as_posix(), digests=digests).model_dump_json())
        try:
            yield session
        finally:
            with contextlib.suppress(OSError):  # A full disk has been reported already.
                write_atomically(folder / "evaluations.csv", _evaluations_table(session, list(study.units)))


def _require_same_meaning(study: Study, folder: Path, session: Loop, is_read_again: bool) -> None:
    """An output whose limit is an input is stored as its excess. No solver's fingerprint guards one that was told."""
    answered = [point for point in session.book.points.values() if point.output is not None]
    if all(is_read_again and (folder / EVALUATIONS / one.details.get("folder", "?")).is_dir() for one in answered):
        return
    if (folder / SETTINGS).is_file():
        former = validated(json.loads((folder / SETTINGS).read_bytes()), folder / SETTINGS).outputs or {}
        for name in former.keys() | study.units.keys():
            then, now = (outputs.get(name, OutputSection()) for outputs in (former, study.file.outputs or {}))
            if then.input_limits != now.input_limits:
                raise ValueError(
                    f"A limit of {name} has changed to or from an input, so its values in {folder} no longer hold. "
                    "Restore it, or start afresh elsewhere. `kdeais run --same-solver` can read a solver's files again."
                )


def write_provenance(folder: Path, study: Study, solver: Solver) -> None:
    """What a report needs to know of the decks, which may not be at hand when it is written."""
    facts = {
        "version": 1,
        "study": study.path.name,
        "digests": solver.digests,
        "unused_inputs": solver.unused,
        "warnings": solver.warnings,
        "solver_version": solver.version,
    }
    write_atomically(folder / PROVENANCE, json.dumps(facts, indent=2) + "\n")


def stored_study(folder: Path) -> Study:
    """As it was last run."""
    file = validated(json.loads((folder / SETTINGS).read_bytes()), folder / SETTINGS)
    return Study.of(file, folder / SETTINGS, (folder.resolve() / CostRecord.of(folder).home).resolve())


def inspected(folder: Path) -> Loop:
    """The folder's session as it stands, read without the lock and never written back."""
    if not (folder / JOURNAL).is_file() or not (folder / SETTINGS).is_file():
        raise ValueError(f"{folder} is not a study's folder: it has no {JOURNAL} and {SETTINGS}.")
    study = stored_study(folder)
    session = study.session()
    session.book.replay(with_arrays(Columns(study).read(read_records(folder / JOURNAL)[0][1:]), folder / JOURNAL))
    return session


def columns_of(session: Loop) -> Columns:
    """Of a session that is `opened`."""
    assert isinstance(session.book.journal, StudyJournal)
    return session.book.journal.columns


def _evaluations_table(session: Loop, named: list[str]) -> str:
    book = session.book
    limits = limits_of(book.problem)
    limited = limits.labels(book.num_components or np.size(limits.signs))
    outputs = named or limited

    def answered(point: Point) -> list[object]:
        if point.output is None:
            return ["failed"] * len(outputs)
        values = point.others | dict(zip(limited, point.output.tolist(), strict=True))
        return [values.get(name, "") for name in outputs]

    rows = [
        [
            point.id,
            *columns_of(session).shown(point).values(),
            *answered(point),
            point.role,
            point.details.get("seconds", ""),
            " | ".join(point.details.get("error", "").splitlines()),
        ]
        for point in book.points.values()
        if point.told
    ]
    text = as_csv(["id", *book.problem.names, *outputs, "role", "seconds", "cause_of_failure"], rows)
    # Excel reads UTF-8 only behind a byte-order mark, which plain ASCII can do without.
    return text if text.isascii() else "\ufeff" + text
