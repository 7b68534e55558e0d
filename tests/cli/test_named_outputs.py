"""Named outputs and two-sided limits, from the study file to the tables."""

import csv
import io
import json
import re
import runpy
import shutil

import numpy as np
import pytest

from kdeais_jax._study.study import Study

from ..support import ROOT, needs, tail
from .support import edit, example

STORED = ROOT / "tests" / "fixtures" / "v2"
# The sum and the difference are independent, each with a deviation of the root of 2.
REFERENCE = 1 - (1 - tail(4.5 / 2**0.5) - tail(5 / 2**0.5)) * (1 - tail(4.75 / 2**0.5))


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture
def study(tmp_path):
    for name in ("study.toml", "model.py"):
        shutil.copy(STORED / name, tmp_path)
    return tmp_path / "study.toml"


def test_check_shows_each_output_beside_its_limits(study, kdeais):
    rows = [" ".join(line.split()) for line in kdeais("check", study).splitlines()]
    assert "sum 10.5 mm 20 mm 15 mm (safe)" in rows
    assert "gap 0.25 5 (safe)" in rows
    assert sum("T turns negative about 5.1 standard deviations" in row and "lower = 0" in row for row in rows) == 1
    assert not any("R turns" in row for row in rows)


def test_a_version_2_folder_opens_and_resumes(study, kdeais, no_diagnostics):
    folder = shutil.copytree(STORED, study.with_suffix(".kdeais"))
    stored = strict((folder / "result.json").read_text())
    assert kdeais("status", folder, "--json")["probability"] == pytest.approx(stored["probability"], rel=0.02)
    assert kdeais("run", study, "--json")["probability"] == pytest.approx(REFERENCE, rel=0.03)
    assert all(int(run.name) > stored["num_evaluations"] for run in folder.glob("evaluations/0*"))
    assert (folder / "evaluations.csv").read_text().startswith("id,R,T,sum,gap,role,")
    assert strict((folder / "study.json").read_text())["inputs"]["R"]["upper"] == "inf"
    assert list(strict((folder / "provenance.json").read_text())["digests"]) == ["model.py"]


def test_ask_and_tell_by_name(study, kdeais):
    edit(study, '[simulator]\nfunction = "model.py:outputs"\nworkers = 2\n', "")
    assert "fails above" in kdeais("check", study)
    rows, results = list(csv.DictReader(io.StringIO(kdeais("ask", study)))), study.with_name("results.csv")
    assert list(rows[0].items())[3:] == [("sum", ""), ("gap", "")]
    results.write_text("id,sum\n1,2\n")
    assert "no column for the output gap" in kdeais("tell", study, results, code=2)
    results.write_text("GAP;id;sum (mm)\n1,5;1;2\n")
    kdeais("tell", study, results)
    told = next(csv.DictReader(io.StringIO((study.with_suffix(".kdeais") / "evaluations.csv").read_text())))
    assert (told["sum"], told["gap"]) == ("2.0", "1.5")


def test_run_warns_as_check_does_and_keeps_the_warnings(tmp_path, kdeais):
    study = tmp_path / "study.toml"
    kdeais("init", study)
    edit(study, "{R} {F}", "{R:.1e} 75000")
    edit(study.with_name("bar.py"), "import sys", "raise SystemExit('no licence')")
    checked, ran = kdeais("check", study, code=2), kdeais("run", study, code=2)
    provenance = strict((study.with_suffix(".kdeais") / "provenance.json").read_text())
    assert (provenance["study"], provenance["unused_inputs"], len(provenance["warnings"])) == ("study.toml", ["F"], 2)
    assert all(warning in checked and warning in ran for warning in provenance["warnings"])


@needs("ngspice")
def test_the_ngspice_example_agrees_with_the_circuits_equations(tmp_path, kdeais, capsys, no_diagnostics):
    """At the medians and on each limit. P_F is of two capacitors alone, so that compiled code is shared."""
    folder = example("filter", tmp_path)
    edit(folder / "reference.py", "range(100)", "range(1)")
    equations, study = runpy.run_path(folder / "reference.py"), folder / "study.toml"
    capsys.readouterr()
    solver = Study.load(study).solver(tmp_path / "runs")
    for id, u in enumerate([np.zeros(8), *equations["centres"]]):
        found = solver(id, (equations["mean"] + equations["std"] * u).tolist())["output"]
        low, _, peak = equations["margins"](u)[0]
        assert found == pytest.approx({"corner": 9600 + low, "peak": 5.1 - peak}, rel=1e-4)

    study.write_text(re.sub(r"(?m)^(R\d|C[12]) = .*mean = ([\d.]+).*", r"\1 = \2", study.read_text()))
    edit(study, "budget = 200", "budget = 40")
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 200)] * 2), axis=-1).reshape(-1, 2)
    fails = (equations["margins"](np.pad(grid, [(0, 0), (6, 0)])) < 0).any(axis=1)
    weights = np.exp(-np.sum(grid**2, axis=1) / 2)
    found = kdeais("run", study, "--json")
    assert found["probability"] == pytest.approx(np.average(fails, weights=weights), rel=0.05)
    assert found["warnings"] == []
