"""A study's report and result.json, as their reader finds them."""

import base64
import html
import json
import os
import re
import shutil

import pytest

from kdeais_jax._results.analysis.confirmation import CheckedOutput, Confirmation
from kdeais_jax._results.analysis.dossier import Dossier
from kdeais_jax._results.figures import canvas
from kdeais_jax._results.report import cells
from kdeais_jax._study.actions import publish
from kdeais_jax._study.report.page import render
from kdeais_jax._study.standing import Standing
from kdeais_jax._study.store.folder import inspected, opened
from kdeais_jax._study.study import Study

STUDY = """
[inputs]
R = { distribution = "normal", mean = 10, std = 1 }
T = { distribution = "normal", mean = 5, std = 1 }
[simulator]
command = ["solve", "two words", "{R}", "{T}"]
[outputs."gap <i>$x$"]
unit = "mm"
below = 0.5
[run]
seed = 3
budget = 40
"""
LONG_CAUSE = "exit code 9\n" + "\n".join(f"line {letter}: <no contact> " + letter * 200 for letter in "abcdef")


def finish(folder, solve, text=STUDY):
    """Run a study with no process for a solver."""
    (folder / "pin.toml").write_text(text)
    with opened(Study.load(folder / "pin.toml"), folder, {"the command": "1"}) as session:
        while points := session.ask():
            for id, x in points.items():
                session.book.tell(id, solve(x), LONG_CAUSE)
        return publish(session, folder)


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pin")
    facts = {"version": 1, "study": "pin.toml", "digests": {"pin.inp": "ab" * 32}, "unused_inputs": [], "warnings": []}
    (folder / "provenance.json").write_text(json.dumps(facts))
    return folder, finish(folder, lambda x: [x[0] - x[1]])


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_the_report_says_what_was_run_and_what_counts(finished):
    page = (finished[0] / "report.html").read_text("utf-8")
    text = words(page)
    for expected in ["pin.toml", "Seed 3", "budget = 40", "solve 'two words'", "ab" * 32, "gap <i>$x$ is below 0.5 mm"]:
        assert expected in text
    assert 'class="status good"' in page
    assert "<i>" not in page
    assert "could not" not in text
    assert not re.search(r"array\(|\[|\d\.\d{6}", text)
    pictures = [html.unescape(base64.b64decode(data).decode()) for data in re.findall(r"base64,([^\"]+)", page)]
    assert not any("could not" in picture for picture in pictures)
    assert sum("gap <i>$x$" in picture for picture in pictures) == 3


def test_a_copied_folder_keeps_its_date(copy):
    os.utime(copy / "journal.jsonl", (0, 0))
    assert Standing(inspected(copy), copy).as_dict() == json.loads((copy / "result.json").read_text("utf-8"))


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("provenance.json", '{"unused_inputs": ["T"]}', "The input T reaches no solver"),
        ("provenance.json", '{"warnings": ["T is rounded coarsely."]}', "T is rounded coarsely."),
        ("provenance.json", '{"digests": ', "provenance.json cannot be read"),
        ("journal.jsonl", '{"type": "solver", "solver": {"the command": "2"}}\n', "The solver changed (the command)"),
    ],
)
def test_a_warning_is_everywhere_and_the_report_is_not_green(copy, name, text, said, monkeypatch):
    with open(copy / name, "a" if name.endswith("l") else "w") as file:
        file.write(text)
    monkeypatch.setattr(canvas, "svg_of", lambda *arguments: b"")
    standing = Standing(inspected(copy), copy)
    found, page = standing.as_dict(), render(standing)
    assert found["converged"]
    assert said in " ".join([found["status"], *found["warnings"]])
    assert said in words(page)
    assert 'class="status good"' not in page


def test_trouble_with_pictures_or_a_section_spares_the_rest(finished, monkeypatch):
    def fail(*arguments):
        raise ImportError("no such library")

    monkeypatch.setattr(canvas, "load", fail)
    monkeypatch.setattr(cells, "input_row", fail)
    text = words(render(finished[1]))
    assert text.count("no such library") == 4
    for expected in ["95% interval", "Design values", "Change for more spread"]:
        assert expected in text


def test_causes_are_given_whole_with_the_evaluations_that_had_them(tmp_path):
    standing = finish(tmp_path, lambda x: None if x[1] > 7 else [x[0] - x[1]], STUDY + "verify = 10")
    found, text = standing.as_dict(), words((tmp_path / "report.html").read_text("utf-8"))
    (cause,), checks = found["causes"], found["verification"]
    assert cause["evaluations"] == [i for i, x in enumerate(standing.result.x, 1) if x[1] > 7]
    assert checks["num_not_compared"] == sum(standing.result.x[-10:, 1] > 7) == 10 - checks["num_agreed"]
    for expected in [" ".join(LONG_CAUSE.split()), "counts as unknown", "All have T at least 7.", "checks agreed"]:
        assert expected in text
    assert "could not" not in text


CHECKED = """
title = "North <pier>"
description = "As built & surveyed"
[inputs]
R = { distribution = "normal", mean = 10, std = 1 }
T = { distribution = "normal", mean = 5, std = 1 }
[failure]
below = 0.5
characteristic = { R = 0.05, T = 0.98 }
[run]
budget = 40
confirm = true
"""


def test_a_study_ends_with_runs_at_the_medians_and_the_design_point(tmp_path):
    standing = finish(tmp_path, lambda x: x[0] - x[1], CHECKED)
    found, text = standing.as_dict(), words((tmp_path / "report.html").read_text("utf-8"))
    medians, design = (one["outputs"]["output"] for one in found["confirmations"])
    assert (medians["solver"], design["solver"]) == pytest.approx((5, 0.5), abs=0.005)
    assert standing.is_clear and found["num_evaluations"] == standing.result.num_evaluations + 2
    assert found["outputs"]["output"]["at_medians"]["source"] == "solver"
    factors = {name: one["factor"] for name, one in found["partial_factors"].items()}
    assert factors == pytest.approx({"R": 8.355 / 7.75, "T": 7.25 / 7.054}, abs=0.002)
    for expected in ["North <pier>", "As built & surveyed", "design point 1", "R 1.08 resistance 5%"]:
        assert expected in text
    assert "could not" not in text
    assert Standing(inspected(tmp_path), tmp_path).as_dict() == found


def test_a_run_at_the_medians_that_belies_the_surrogate_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "svg_of", lambda *arguments: b"")
    standing = finish(tmp_path, lambda x: 3.0 if list(x) == [10, 5] else x[0] - x[1], CHECKED)
    assert "At the medians the solver gave output = 3, where the surrogate said 5" in standing.status
    assert not standing.is_clear


def test_a_report_from_python_and_its_short_form(finished, tmp_path):
    result = finished[1].result
    result.report(tmp_path / "page.html", title="<script>Pin")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "<script>" not in page and "<script>Pin" in words(page) and "could not" not in page
    assert "Reliability index, β 3.18" in words("<body>" + result._repr_html_())
    with pytest.raises(ValueError, match="does not exist"):
        result.report(tmp_path / "nowhere" / "page.html")


def test_a_run_at_a_design_point_is_not_taken_for_the_one_at_the_medians(finished):
    only = Confirmation("design point 1", 1, None, {"gap": CheckedOutput(0.5, 0.5, 0, True)})
    (found,) = Dossier(finished[1].dossier.run, confirmations=[only]).at_medians
    assert found.value == pytest.approx(5, abs=0.05)
