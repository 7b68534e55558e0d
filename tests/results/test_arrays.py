"""Maps and pictures of outputs that are arrays. Each entry is a plane, so its probability is a normal tail."""

import json

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import kdeais_jax as ka
from kdeais_jax._results.analysis.arrays import Indexing
from kdeais_jax._results.figures import canvas

from ..support import problem, tail
from .test_report import words

ANGLES, SIZES = np.linspace(0, 1.5, 40), np.array([1, -1.1])
HIGH, LOW = np.linspace(3, 3.5, 40)[:, None], -3.6


def response(x, angles=ANGLES):
    return np.cos(angles) * x[0] + np.sin(angles) * x[1]


def solver(x):
    """The last column never moves, one entry never has a value, and one only at times."""
    sway = np.outer(response(x), [*SIZES, 0])
    sway[3, 2], sway[4, 2] = np.nan, 0 if x[1] > 0 else np.nan
    return {"sway": sway, "drift": x[0]}


@pytest.fixture(scope="module")
def result():
    return ka.estimate(problem(solver, fails_above={"sway": HIGH, "drift": 4}, fails_below={"sway": LOW}), budget=40)


def test_each_entry_has_its_own_probability_on_both_sides(result):
    found = result.probability_map("sway")
    np.testing.assert_allclose(found[:, :2], tail(HIGH / np.abs(SIZES)) + tail(-LOW / np.abs(SIZES)), rtol=0.02)
    assert not found[:, 2].any()
    np.testing.assert_array_equal(result.probability_map(), found)


def test_the_status_counts_the_evaluations_that_lack_an_entry(result):
    assert f"In {np.sum(result.x[:, 1] <= 0)} of the evaluations sway is NaN at entries" in result.status


def test_the_cumulative_map_is_the_first_passage(result):
    """Along each direction, the radius of the first breach has a chi distribution."""
    directions = np.linspace(-np.pi, np.pi, 4000, endpoint=False)[:, None, None]
    along = np.cos(directions - ANGLES[:, None]) * SIZES
    nearest = np.maximum.accumulate(np.maximum(along / HIGH, along / LOW), axis=1)
    exact = np.mean(np.exp(-0.5 / np.maximum(nearest, 1e-9) ** 2), axis=0)
    np.testing.assert_allclose(result.probability_map("sway", cumulative=True)[:, :2], exact, rtol=0.02)


@pytest.mark.parametrize(("name", "message"), [("drift", "drift is one number"), ("swy", "Did you mean 'sway'")])
def test_a_map_that_cannot_be_had(result, name, message):
    with pytest.raises(ValueError, match=message):
        result.probability_map(name)


def test_the_entries_that_matter_are_not_each_others_neighbours(result):
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert found["warnings"] == [] and found["criterion"].startswith("It is a failure if any entry of sway is beyond")
    first, *rest = entries = found["outputs"]["sway"]["critical_entries"]
    assert first["index"][1] == 1 and first["index"][0] < 3
    assert first["covered"] == pytest.approx(first["probability"] / result.probability, abs=0.02)
    assert rest[0]["index"][0] > 10 and entries[-1]["covered"] > 0.9


def test_no_design_point_is_listed_twice(result):
    points = np.array([region.x for region in result.regions])
    assert pdist(points).min() > 0.5 and sum(region.share for region in result.regions) > 0.9


def test_the_plot_shows_the_map_and_the_response_on_its_limit(result):
    where, likeliest = result.plot().axes[-2:]
    np.testing.assert_allclose(where.lines[0].get_ydata(), result.probability_map()[:, 0])
    _, curve, low, high = (line.get_ydata() for line in likeliest.lines)
    np.testing.assert_allclose(curve, 3 * np.cos(ANGLES), atol=0.02)
    np.testing.assert_allclose([low, high], [np.full(40, LOW), HIGH[:, 0]])


def test_the_report_says_where_it_fails(result, tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "svg_of", lambda *arguments: b"")
    result.report(tmp_path / "page.html")
    text = words((tmp_path / "page.html").read_text("utf-8"))
    assert "could not" not in text and "below 0" not in text
    assert "sway: 40 × 3 entries" in text and "The likeliest failure has sway beyond its limits" in text


def test_a_study_names_an_entry_by_its_row_and_its_column():
    assert Indexing("time", np.array([0, 0.25]), True, ["ux", "uy"]).words((1, 1)) == "time 0.25, uy"
    assert Indexing("node", np.array([1234567.0]), False, ["s"]).words((0,)) == "node 1234567"
    assert Indexing("pipe", np.array(["P-1", "P-2"]), False).words((1,)) == "pipe P-2"


def test_the_worst_of_many_as_one_number_is_told_to_return_the_array():
    angles, limits = np.linspace(0, 2 * np.pi, 9)[1:], 3 + 0.1 * np.arange(8)
    units = 3.0 ** (np.arange(8) % 3)
    result = ka.estimate(problem(lambda x: np.min(units * (limits - response(x, angles)))), budget=54)
    assert not result.converged and "return the whole array" in result.status
    with pytest.raises(ValueError, match="each output is one number"):
        result.probability_map()
