"""A design by ask and tell. R - T has a deviation of the root of 2, and a mean of b - 5."""

import base64
import csv
import io
import json
import re

import pytest
from scipy import stats

from ..study.test_parameters import design
from .support import lines

LEAST = 5 + 2**0.5 * stats.norm.isf(1e-3)


def report(folder):
    page = (folder / "report.html").read_text("utf-8")
    pictures = [base64.b64decode(data).decode() for data in re.findall(r"base64,([^\"]+)", page)]
    assert not any("could not" in part for part in [page, *pictures])
    return " ".join(re.sub(r"<[^>]*>", " ", page).split())


@pytest.mark.pictures
def test_ask_and_tell_with_a_cost_that_is_an_output(tmp_path, kdeais):
    study, results = tmp_path / "study.toml", tmp_path / "results.csv"
    study.write_text(design('"mass"', "{ gap = 1e-3 }", "[outputs.mass]\n[outputs.gap]\nbelow = 0\n"))
    while rows := list(csv.DictReader(io.StringIO(kdeais("ask", study).partition("kdeais:")[0]))):
        assert list(rows[0]) == ["id", "R", "T", "mass", "gap"]
        told = [f"{row['id']},{float(row['R']) - float(row['T'])},{3 * float(row['R'])}" for row in rows]
        results.write_text("\n".join(["id,gap,mass", *told]))
        printed = kdeais("tell", study, results)
        assert printed.count("Not finished") + printed.count("onverged") == 1
    folder = study.with_suffix(".kdeais")
    assert json.loads((folder / "result.json").read_text())["cost"] == pytest.approx(3 * LEAST, rel=0.002)
    first = next(csv.DictReader(lines(folder / "evaluations.csv")))
    assert float(first["mass"]) == 3 * float(first["R"])
    for expected in ["It costs 28.1", "Normal(mean = b, std = 1)", "Design values"]:
        assert expected in report(folder)
