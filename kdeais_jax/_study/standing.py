"""Where a study stands: its result, if it has one yet, what is outstanding, and what its reader should be told."""

import textwrap
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._drivers.logbook import Point
from .._drivers.loop import Loop
from .._results.analysis import unanswered
from .._results.analysis.dossier import Dossier
from .._results.curve import Curve, result_of
from .._results.design import Design
from .._results.result import Result, analysis_of, outcome_of
from .._results.text import summary
from .._results.text.criterion import listed
from .file.words import study_words
from .guards import run as guards
from .report.readings import Readings
from .store.folder import stored_study
from .store.maps import indexing_of
from .store.record import cost_changes, provenance_of, record_of, solver_changes

_CAUSE_WIDTH = 200


class Standing:
    def __init__(self, session: Loop, folder: Path) -> None:
        self.finished, self.names = session.finished, session.problem.names
        self.answer: Result | Curve | Design | None = None if session.state is None else session.result()
        self.converged = self.finished and self.answer is not None and bool(self.answer.converged)
        outcome = outcome_of(self.answer) if self.finished and isinstance(self.answer, Result) else None
        self.is_complete = outcome.is_complete if outcome else self.converged
        self.meets_target: bool | None = outcome.meets_target if outcome else None
        points = session.book.points.values()
        self._told = [point for point in points if point.told and point.u is not None]
        self.counts = {
            "num_evaluations": len(self._told),
            "num_failed_evaluations": sum(point.output is None for point in self._told),
            "num_pending": len(session.book.untold()),
            "num_set_aside": sum(point.told and point.u is None for point in points),
        }
        self.study, provenance = stored_study(folder), provenance_of(folder)
        self.record = record_of(session, folder, self.study, provenance, self.counts)
        self.unused_inputs = [name for name in provenance.unused_inputs if name in self.names]
        self.units = {name: unit for name, unit in self.study.units.items() if unit}
        self._warnings = [*provenance.warnings, *solver_changes(folder), *cost_changes(folder, self.study)]
        self._findings = guards.findings(session, self.study, self.unused_inputs)
        self._confirmations = session.confirmations
        form = session.book.form
        self._indexings = {name: indexing_of(self.study.file, form, name) for name in self.study.file.outputs or ()}
        self._contradictions = [warning for one in self._confirmations for warning in one.warnings]
        self._warnings += [*map(str, self._findings), *self._contradictions]

    @property
    def result(self) -> Result | None:
        """For one problem: the study's own, its design, or one value on its curve."""
        if isinstance(self.answer, Curve):
            return result_of(self.answer)
        return self.answer.result if isinstance(self.answer, Design) else self.answer

    @cached_property
    def readings(self) -> Readings | None:
        asked = self.study.file.curve
        return Readings.of(self.answer, asked) if asked and isinstance(self.answer, Curve) else None

    @property
    def status(self) -> str:
        counts = self.counts
        status = (
            f"Not finished: {counts['num_evaluations']} evaluations so far, of which "
            f"{counts['num_failed_evaluations']} gave no answer, and {counts['num_pending']} outstanding."
        )
        if self.finished and self.answer is not None:
            status = study_words(self.answer.status)
        if self.causes:
            cause = self.causes[0].message.partition("\n")[0][:_CAUSE_WIDTH].rstrip(".")
            status += f" The {'commonest ' * (len(self.causes) > 1)}cause of no answer: {cause}."
        if counts["num_set_aside"]:
            status += (
                f" {counts['num_set_aside']} stored evaluations are not used, since the inputs can no longer take "
                "their values."
            )
        if unused := self.unused_inputs:
            subject = f"inputs {listed(unused)} reach" if len(unused) > 1 else f"input {unused[0]} reaches"
            status += f" The {subject} no solver, so the answer takes no account of {'them' if unused[1:] else 'it'}."
        return " ".join([status, *(finding.fact for finding in self._findings), *self._contradictions])

    @cached_property
    def dossier(self) -> Dossier | None:
        """None for a curve, of which no one value is the subject."""
        if self.result is None or isinstance(self.answer, Curve):
            return None
        # A result keeps the evaluations as they were learnt, and may pass over some.
        places: dict[tuple[float, ...], list[int]] = {}
        for point in self._told:
            places.setdefault(tuple(point.x), []).append(point.id)
        ids = [places[tuple(x)].pop(0) for x in self.result.x]
        run, characteristic = analysis_of(self.result), self.study.file.failure.characteristic
        return Dossier(run, self.units, ids, self.study.choices, characteristic, self._confirmations, self._indexings)

    @cached_property
    def causes(self) -> list[unanswered.Cause]:
        def located(points: list[Point]) -> np.ndarray:
            return np.reshape([point.x for point in points], (-1, len(self.names)))

        silent = [point for point in self._told if point.output is None]
        return unanswered.causes(
            names=self.names,
            ids=[point.id for point in silent],
            messages=[point.details.get("error", "no cause was recorded") for point in silent],
            x=located(silent),
            answered=located([point for point in self._told if point.output is not None]),
            choices=self.study.choices,
        )

    @property
    def warnings(self) -> list[str]:
        """Those of the run, and then any of working out its diagnostics."""
        return self._warnings + (self.dossier.warnings if self.dossier else [])

    @property
    def is_clear(self) -> bool:
        """Whether it gave all that was asked for, with nothing that its reader must weigh."""
        return self.is_complete and not (self.warnings or self.unused_inputs or self.counts["num_set_aside"])

    def as_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "format_version": summary.RESULT_FORMAT_VERSION,
        }
        if self.answer is None:
            file = self.study.file
            question = "design" if file.design else "curve" if file.curve else None
            found |= {"question": question} if question else {"probability": None, "interval": None}
        elif isinstance(self.answer, Curve):
            assert self.readings is not None
            found = self.answer.to_dict() | summary.for_json(
                {"at": self.readings.at, "solutions": self.readings.solutions}
            )
        else:
            assert self.result is not None
            run = analysis_of(self.result)
            found = summary.as_dict(run, self.dossier) if self.finished else summary.headline(run)
            found = self.answer.to_dict() | {"result": found} if isinstance(self.answer, Design) else found
        own = {
            "converged": self.converged,
            "finished": self.finished,
            "status": self.status,
            "warnings": self.warnings if self.finished else self._warnings,
            "unused_inputs": self.unused_inputs,
            "causes": self.causes,
            "study": self.record,
        }
        return found | self.counts | summary.for_json(own)

    def __str__(self) -> str:
        if self.answer is None:
            return self.status
        figures = str(self.answer).removesuffix(textwrap.fill(self.answer.status, 79))
        advice = dict.fromkeys(finding.advice for finding in self._findings)
        status = textwrap.fill(" ".join([self.status, *advice]), 79, break_on_hyphens=False)
        return figures + "\n".join([*(self.readings.lines() if self.readings else ()), status])
