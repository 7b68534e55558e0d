"""What was run, as a study's folder tells it. Nothing here depends on the machine, or on how many workers ran."""

import contextlib
import json
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pydantic

from ..._drivers.journal import read_records
from ..._drivers.loop import Loop
from ..._methods.config import Config
from ..._problem import checks as check
from ..._problem.problem import dimension_of
from ..._version import __version__
from ..file.limits import limit_digests
from ..solver.cost import CostFunction
from ..solver.solver import JUDGING
from ..study import Study
from .folder import JOURNAL, PROVENANCE, RESULT, CostRecord

# Of [simulator], these say where and how fast it runs, and not what it answers.
_LOGISTICS = {"workers", "scheduler"}


class Provenance(pydantic.BaseModel):
    """provenance.json, which only `kdeais run` writes."""

    study: str | None = None
    digests: dict[str, str] = {}
    unused_inputs: list[str] = []
    warnings: list[str] = []
    solver_version: str | None = None


@dataclass(frozen=True)
class Record:
    name: str
    date: str  # ISO 8601, in UTC
    version: str  # of this package, which worked the answer out from the evaluations
    seed: int
    settings: dict[str, object]
    simulator: dict[str, Any] | None  # as in the study file
    patterns: dict[str, dict[str, Any]]  # where each named output is read, if it says
    digests: dict[str, str]
    solver_version: str | None = None  # as version_command gives it


def provenance_of(folder: Path) -> Provenance:
    try:
        return Provenance.model_validate_json((folder / PROVENANCE).read_bytes())
    except FileNotFoundError:
        return Provenance()
    except (OSError, ValueError):
        lost = (
            f"{PROVENANCE} cannot be read, so the decks' digests and the run's warnings are lost. Run the study again."
        )
        return Provenance(warnings=[lost])


def record_of(session: Loop, folder: Path, study: Study, provenance: Provenance, counts: dict[str, int]) -> Record:
    file = study.file
    read = {
        name: output.model_dump(include={"pattern", "file", "column", "take", "along", "equivalent"}, exclude_none=True)
        for name, output in (file.outputs or {}).items()
    }
    return Record(
        name=provenance.study or folder.resolve().name,
        date=_date(session, folder, counts),
        version=__version__,
        seed=file.run.seed,
        settings=_settings(session) | {"precision": file.run.precision},
        simulator=file.simulator.model_dump(exclude_defaults=True, exclude=_LOGISTICS) if file.simulator else None,
        patterns={name: where for name, where in read.items() if where},
        digests=provenance.digests
        | {name: digest for found in file.found.values() for name, digest in found.digests.items()}
        | limit_digests(file)
        | (study.cost.digests if isinstance(study.cost, CostFunction) else {}),
        solver_version=provenance.solver_version,
    )


def solver_changes(folder: Path) -> list[str]:
    """A warning for each time that evaluations were kept though the solver had changed."""
    changes: list[tuple[list[str], set[int]]] = []
    solver, answered = dict[str, str](), set[int]()
    for record in read_records(folder / JOURNAL)[0]:
        if record.get("type") == "result":
            answered = answered | {record["id"]} if record["output"] is not None else answered - {record["id"]}
            for changed, ids in changes:
                ids -= {record["id"]} if set(changed) <= set(JUDGING) else set()  # Its folder was read again.
        if "solver" in record:
            changed = [aspect for aspect, digest in solver.items() if digest != (record["solver"] or {}).get(aspect)]
            solver = record["solver"] or {}
            changes += [(changed, set(answered))] * bool(changed)
    return [
        f"The solver changed ({', '.join(changed)}) after {len(ids)} evaluations had answered. They were kept, on the "
        "user's word that its outputs are the same."
        for changed, ids in changes
        if ids
    ]


def cost_changes(folder: Path, study: Study) -> list[str]:
    if isinstance(study.cost, CostFunction) and study.cost.digests != CostRecord.of(folder).digests:
        return ["The cost's file has changed since the study was last run. This design is for the cost as it now is."]
    return []


def _date(session: Loop, folder: Path, counts: dict[str, int]) -> str:
    """When the journal was last written. Copying a folder moves that time, so a reader prefers the stored one."""
    if session.book.journal is None:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads((folder / RESULT).read_bytes())
            if all(stored[name] == count for name, count in counts.items()):
                return datetime.fromisoformat(stored["study"]["date"]).isoformat()
    return datetime.fromtimestamp((folder / JOURNAL).stat().st_mtime, UTC).isoformat(timespec="seconds")


def _settings(session: Loop) -> dict[str, object]:
    """Those in force, the defaults included."""
    config = session.config
    num_initial, budget = config.sizes(dimension_of(session.book.problem))
    names = check.keywords(Config.paper if config.method == "paper" else Config)
    given = {name: getattr(config, name) for name in names if name not in ("kernel", "num_iterations")}
    if "bandwidth" in given and given["bandwidth"] is None:
        given["bandwidth"] = "silverman"
    return {"method": config.method} | given | {"budget": budget, "num_initial": num_initial}
