"""report.html: the study's own facts, around the sections about its result."""

import json
import shlex
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial

from .._results import sections
from .._results.dossier import Dossier
from .._results.markup import Html, joined, lead, note, page, section, table, tag, verbatim
from .record import Record
from .standing import Standing


def render(standing: Standing) -> str:
    record, dossier = standing.record, standing.dossier
    byline = f"{record.name} · {_when(record)} · kdeais_jax {record.version}"

    def of_result(title: str, write: Callable[[Dossier], Iterator[Html]]) -> Html:
        return Html() if dossier is None else section(title, partial(write, dossier))

    silence = partial(sections.no_answer, dossier, standing.causes, standing.counts["num_evaluations"])
    parts = [
        tag("h1", "Failure probability"),
        note(byline),
        _verdict(standing),
        of_result("Answer" if standing.finished else "Answer so far", sections.answer),
        of_result("Criterion", sections.outputs),
        of_result("Inputs", partial(sections.inputs, unused=standing.unused_inputs)),
        section("What was run", partial(_what_was_run, record)),
        of_result("How it fails", sections.failures),
        of_result("Sensitivities", sections.sensitivities),
        section("Evaluations with no answer", silence),
        of_result("Verification", sections.verification),
        of_result("Checks of the surrogate", sections.surrogate),
        section("Signatures", _signatures) if standing.finished else Html(),
    ]
    return page(f"Failure probability: {record.name}", byline, parts)


def _verdict(standing: Standing) -> Html:
    parts, warnings = [tag("p", standing.status)], standing.warnings
    if warnings:
        heading = "One warning:" if len(warnings) == 1 else f"{len(warnings)} warnings:"
        parts += [tag("p", tag("strong", heading)), tag("ul", *(tag("li", warning) for warning in warnings))]
    return tag("div", *parts, kind="status good" if standing.is_clear else "status")


def _what_was_run(record: Record) -> Iterator[Html]:
    rows: list[tuple[str, object]] = [
        ("Study", record.name),
        ("Date", _when(record)),
        ("Version", f"kdeais_jax {record.version}"),
        ("Seed", record.seed),
        ("Settings", _options(record.settings)),
    ]
    simulator = dict(record.simulator or {})
    if record.simulator is None:
        rows.append(("Solver", "run by the user, through kdeais ask and kdeais tell"))
    for key in simulator.keys() & {"command", "function"}:
        words = simulator.pop(key)
        rows.append((key.capitalize(), verbatim(words if isinstance(words, str) else shlex.join(words))))
    rows += [("Solver options", _options(simulator))] * bool(simulator)
    rows += [(f"Output {name}", _options(where)) for name, where in record.patterns.items()]
    yield table(None, rows, kind="record")
    if record.digests:
        yield table(["File", "SHA-256"], [[name, verbatim(digest)] for name, digest in record.digests.items()])
    elif record.simulator is not None:
        yield lead("No digest of a deck or a file is recorded.")


def _options(options: dict[str, object] | dict[str, str]) -> Html:
    """As a study file would give them."""

    def spelt(value: object) -> str:
        return f"'{value}'" if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return joined(
        (tag("span", verbatim(f"{name} = {spelt(value)}"), kind="option") for name, value in options.items()), " "
    )


def _signatures() -> Iterator[Html]:
    rows = [[role, "", "", ""] for role in ("Prepared by", "Checked by")]
    yield table(["", "Name", "Date", "Signature"], rows, kind="signatures")


def _when(record: Record) -> str:
    return f"{datetime.fromisoformat(record.date):%Y-%m-%d %H:%M} UTC"
