"""Every `kdeais` command in the manual's samples runs, with the page's own words.

The dear ones are cut down. A replication gets one seed and 55 evaluations. The tutorial's plate gets 8 evaluations and
two random inputs, and `device` one seed.
"""

import csv
import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

from kdeais_jax._cli.device import judged
from kdeais_jax._results.figures.canvas import svg_of

from ..support import ROOT, bar_reference, needs, tail
from .support import edit, example, lines
from .test_questions import report
from .test_replicate import MODEL

PAGES = {page.name: page for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


def commands(page):
    """The arguments of each, without its comment or redirection."""
    samples = re.findall(r"```(?:sh|console)\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)
    return [shlex.split(line) for line in re.findall(r"^(?:\$ )?kdeais ([^#>\n]+)", "".join(samples), re.MULTILINE)]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tutorial(tmp_path):
    """Its commands by their steps' names, beside a copy of the examples that they use."""
    for name in ("truss", "plate"):
        example(name, tmp_path / "examples")
    return dict(zip(["check", "study", "curve", "design", "plate"], commands("tutorial.md"), strict=True))


@pytest.fixture(scope="module")
def closed_form():
    """The truss's P_F, its limit for 1e-5, and its least mass for that."""
    printed = subprocess.check_output([sys.executable, "-B", ROOT / "examples" / "truss" / "closed_form.py"], text=True)
    return dict(zip(["probability", "limit", "mass"], map(float, re.findall(r"^\S+", printed, re.M)), strict=True))


def test_no_other_page_has_commands():
    assert set(filter(commands, PAGES)) == {"README.md", "studies.md", "tutorial.md", "jax.md", "scaling.md"}


def test_the_starter_study_from_check_to_report(kdeais):
    init, check, run = commands("README.md")
    study, folder = Path("study.toml"), Path("study.kdeais")
    kdeais(*init)
    assert "(safe)" in kdeais(*check)
    edit(study, "budget = 150", "budget = 12")
    assert "Not converged" in kdeais(*run, code=3)
    edit(study, "budget = 12", "budget = 150")
    found = kdeais(*run, "--json")
    assert found["interval"][0] <= bar_reference() <= found["interval"][1] and found["warnings"] == []
    assert found == json.loads((folder / "result.json").read_text()) == kdeais("status", folder, "--json")
    assert (
        len(lines(folder / "evaluations.csv")) - 1
        == found["num_evaluations"]
        == len(list(folder.glob("evaluations/0*")))
    )

    edit(study, "below = 0", "below = -20")
    assert kdeais(*run, "--json")["probability"] == pytest.approx(bar_reference(-20), rel=0.02)
    edit(study.with_name("bar.py"), "314.16", "314.160")
    assert "solver has changed" in kdeais(*run, code=2)
    assert "Converged" in kdeais(*run, "--same-solver")


def test_ask_and_tell(study, kdeais, tmp_path):
    ask, tell = commands("studies.md")
    results, name = tmp_path / "results.csv", "Tmax (°C) <b>$x$"
    edit(study, "\nR =", f'\n"{name}" =')
    results.write_text(f"{name};F;output\n300;75000;61,27\n250;80000;-4,647\n", "utf-16")
    assert kdeais(*tell, "--json")["num_evaluations"] == 2
    while rows := list(csv.DictReader(io.StringIO(kdeais(*ask).partition("kdeais:")[0]))):
        told = [f"{row['id']},{float(row[name]) - float(row['F']) / 314.16}" for row in rows[::-1]]
        results.write_text("\n".join(["id,output", *told, "999,1"]))
        assert "No point with id 999" in kdeais(*tell, code=2)
        results.write_text(f"id,F,output\n{rows[0]['id']},1,1")
        assert "was asked with F" in kdeais(*tell, code=2)
        for part in (told[:1] * 2, told):
            results.write_text("\n".join(["id,output", *part]))
            found = kdeais(*tell, "--json")
    assert found["converged"]
    assert found["probability"] == pytest.approx(bar_reference(), rel=0.02)
    folder = study.with_suffix(".kdeais")
    assert name in found["importances"]
    assert name in (folder / "evaluations.csv").read_text("utf-8-sig")
    assert "Tmax (°C) &lt;b&gt;$x$" in (report := (folder / "report.html").read_text("utf-8"))
    assert "<b>" not in report


@needs("ccx")
def test_the_truss_agrees_with_its_closed_form(kdeais, tutorial, closed_form, no_diagnostics):
    assert "(safe)" in kdeais(*tutorial["check"])
    found = kdeais(*tutorial["study"], "--json")
    assert found["interval"][0] <= closed_form["probability"] <= found["interval"][1] and found["warnings"] == []


@needs("ccx")
def test_the_lightest_truss_and_then_its_curve(kdeais, tutorial, closed_form, no_diagnostics, monkeypatch):
    truss, folder = Path("examples/truss"), Path("far/out")
    assert "stands in" in kdeais("check", truss / "curve.toml")
    assert "The cost at the middle is 65.647" in kdeais("check", truss / "design.toml")
    found = kdeais(*tutorial["design"], "--out", folder, "--json")
    assert closed_form["mass"] <= found["cost"] <= 1.003 * closed_form["mass"]
    assert found == json.loads((folder / "result.json").read_text()) == kdeais("status", folder, "--json")
    for expected in ["Design for a target", "It costs 59.", "LogNormal(mean = chord, std ="]:
        assert expected in report(folder)
    edit(truss / "mass.py", "7850", "7850.0")
    assert "cost's file has changed" in kdeais("status", folder, "--json")["warnings"][0]

    before = lines(folder / "evaluations.csv")
    monkeypatch.setattr("kdeais_jax._results.figures.canvas.svg_of", svg_of)  # A curve's pictures are cheap.
    edit(truss / "curve.toml", "solve = [1e-5]", "at = 0.025\nsolve = [1e-5, 0.5]")
    printed = kdeais(*tutorial["curve"], "--out", folder)
    assert printed.count("Converged") == 1 and "P_F is 0.5 nowhere" in printed
    found = json.loads((folder / "result.json").read_text())
    assert found["at"][0]["probability"] == pytest.approx(closed_form["probability"], rel=0.02)
    assert found["solutions"][0]["value"] == pytest.approx(closed_form["limit"], rel=0.002)
    assert lines(folder / "evaluations.csv")[: len(before)] == before
    assert found["num_evaluations"] == len(lines(folder / "evaluations.csv")) - 1
    assert "Failure probability against limit" in report(folder)


@needs("ccx")
def test_the_plate_maps_every_node(kdeais, tutorial, no_diagnostics):
    study = Path("examples/plate/study.toml")
    edit(study, "budget = 300", "budget = 8")
    study.write_text(re.sub(r"(?m)^(?!tension|moment)(\w+) = \{.*mean = ([\d.]+).*", r"\1 = \2", study.read_text()))
    found = kdeais(*tutorial["plate"], "--json", code=3)
    assert (found["num_evaluations"], found["num_failed_evaluations"]) == (8, 0)
    chances = meshio.read("examples/plate/study.kdeais/maps/stress.vtu").point_data["failure_probability"]
    assert chances.size == 2016 and np.all((chances >= 0) & (chances <= 1))


def test_replications(kdeais, study, monkeypatch):
    monkeypatch.setattr("kdeais_jax._study.actions.render", lambda standing: "")
    Path("model.py").write_text(MODEL)
    *replications, _ = commands("jax.md")
    benchmark, own, of_study, measured = (
        kdeais(*words, "--seeds", 1, "--budget", 55, "--json") for words in replications + commands("scaling.md")
    )
    assert list(benchmark["methods"]) == ["default", "paper", "gpais", "two_stage", "monte_carlo"]
    assert benchmark == measured and Path("seeds.png").exists() and Path("comparison.png").exists()
    assert own["probability"] == pytest.approx([tail(3)], rel=0.02) and Path("runs.jsonl").exists()
    assert of_study["probability"] == pytest.approx([bar_reference()], rel=0.02)


def test_device(kdeais, monkeypatch):
    monkeypatch.setattr("kdeais_jax._cli.device._NUM_SEEDS", 1)
    found = kdeais(*commands("jax.md")[-1], "--json")
    assert (found["agrees"], found["precision"], found["difference"]) == (True, "float32", 0)
    assert [judged(np.full(3, there), np.ones(3), 1.0)["agrees"] for there in (1.01, 1.1, np.nan)] == [
        True,
        False,
        False,
    ]
