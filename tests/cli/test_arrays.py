"""Studies whose outputs are arrays: their limits, ask and tell, a kill, and the maps."""

import csv
import hashlib
import io
import re

import numpy as np
import pytest
from scipy import stats

from kdeais_jax._problem.problem import limits_of
from kdeais_jax._study.store.folder import inspected
from kdeais_jax._study.study import Study

from ..support import launch, needs, wait_until
from .support import edit, example, lines

STUDY = """
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }

[outputs.stress]
file = "stress.csv"
column = "s"
along = "node"
above = { file = "limits.csv", column = "allowed" }

[run]
budget = 40
"""
SIMULATOR = '[simulator]\ncommand = "sh {study_dir}/solve.sh {a} {b} {id}"\nworkers = 3\n'
# Node n has the stress a cos(t) + b sin(t), for t = n / 100. Its rows come in another order each time.
SOLVER = """
awk -v a=$1 -v b=$2 -v id=$3 'BEGIN {
    print "node,s"
    for (i = 0; i < 100; i++) { n = (i + id) % 100 + 1; printf "N%d,%.10e\\n", n, a * cos(n / 100) + b * sin(n / 100) }
}' > stress.csv
sleep 0.1
echo $3 >> "$(dirname "$0")/finished"
"""
NODES = np.arange(1, 101)
ALLOWED = np.where(NODES <= 90, 3 + NODES / 400, np.inf)


def stress(a, b):
    return a * np.cos(NODES / 100) + b * np.sin(NODES / 100)


def exact():
    """Along each direction, the radius of the first breach has a chi distribution."""
    angles = np.linspace(-np.pi, np.pi, 20_000, endpoint=False)[:, None]
    nearest = np.max(stress(np.cos(angles), np.sin(angles)) / ALLOWED, axis=1)
    return np.mean(np.exp(-0.5 / np.maximum(nearest, 1e-9) ** 2))


@pytest.fixture
def study(tmp_path):
    (tmp_path / "limits.csv").write_text("node;allowed\n" + "".join(map("N{};{}\n".format, NODES, ALLOWED)))
    (tmp_path / "solve.sh").write_text(SOLVER)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("node,allowed\n1,3.5\n2,\n", "a cell with no number"),
        ("node,most\n1,3.5\n", "no column 'allowed'"),
        ("allowed\n3.5\n4.5\n", "no column 'node'"),
    ],
)
def test_limits_that_are_refused(study, table, message):
    study.with_name("limits.csv").write_text(table)
    with pytest.raises(ValueError, match=rf"\[outputs.stress\] above: limits.csv .*{message}"):
        Study.load(study)


def test_a_column_of_limits_holds_for_each_group_of_a_pattern(study):
    edit(study, 'column = "s"', r"pattern = '(?P<node>\d+) (\S+) (\S+)'")
    assert limits_of(Study.load(study).problem).ends(0)[1].tolist() == ALLOWED[:, None].tolist()


def test_a_list_of_limits_is_for_the_columns_and_never_for_rows_that_have_labels(study):
    edit(study, '{ file = "limits.csv", column = "allowed" }', "[3, 4]")
    with pytest.raises(ValueError, match="does not say which node each limit is for"):
        Study.load(study)
    edit(study, 'column = "s"', 'column = ["s", "t"]')
    assert limits_of(Study.load(study).problem).ends(0)[1].tolist() == [3, 4]


def test_tell_takes_an_array_as_the_name_of_its_file(study, kdeais, tmp_path):
    first, second, *_ = csv.DictReader(io.StringIO(kdeais("ask", study)))
    values = stress(float(first["a"]), float(first["b"]))
    (tmp_path / "run 1.txt").write_text("node s\n" + "".join(map("N{} {}\n".format, NODES[::-1], values[::-1])))
    (results := tmp_path / "results.csv").write_text(f"id,stress\n{first['id']},run 2.txt\n")
    assert "Nor is it a file" in kdeais("tell", study, results, code=2)
    results.write_text(f"id,stress\n{first['id']},run 1.txt\n{second['id']},failed\n")
    assert kdeais("tell", study, results, "--json")["num_failed_evaluations"] == 1
    digest = hashlib.sha256((tmp_path / "limits.csv").read_bytes()).hexdigest()
    for name in ("limits.csv", "run 1.txt"):
        (tmp_path / name).unlink()
    kdeais("report", study.with_suffix(".kdeais"))
    assert re.search(rf"limits.csv\W.*{digest}", (study.with_suffix(".kdeais") / "report.html").read_text())
    point = inspected(study.with_suffix(".kdeais")).book.points[1]
    assert point.arrays[0].tolist() == values.tolist()
    assert point.output == pytest.approx([np.min(ALLOWED - values)])


def test_a_killed_study_repeats_nothing_and_maps_each_node(study, kdeais, no_diagnostics):
    edit(study, "[run]", SIMULATOR + "[run]")
    assert re.search(r"an array of shape \(100,\).* at node N1\.", kdeais("check", study))
    (finished := study.with_name("finished")).unlink()
    for count in (3, 11):
        process = launch("run", study)
        wait_until(lambda count=count: len(lines(finished)) >= count)
        process.kill()
        process.communicate()
    found = kdeais("run", study, "--json")
    assert len(lines(finished)) == len(set(lines(finished))) == found["num_evaluations"]
    assert found["interval"][0] <= exact() <= found["interval"][1] and found["warnings"] == []
    nodes, chances = np.loadtxt(study.with_suffix(".kdeais") / "maps" / "stress.csv", str, delimiter=",")[1:].T
    assert nodes.tolist() == [f"N{node}" for node in NODES]
    np.testing.assert_allclose(chances.astype(float), stats.norm.sf(ALLOWED), rtol=0.1)


def test_a_map_goes_back_on_the_cells_of_its_mesh(tmp_path, kdeais, no_diagnostics):
    import meshio

    # It has as many cells as the other study has nodes, so that they share compiled code.
    bars = meshio.Mesh(np.outer(np.arange(101.0), [1, 0, 0]), [("line", np.c_[NODES - 1, NODES])])
    meshio.vtk.write(tmp_path / "bars.vtk", bars, binary=False, fmt_version="4.2")
    (tmp_path / "solve.py").write_text(
        "import sys\n"
        "a, b = map(float, sys.argv[1:])\n"
        f"mesh = open({str(tmp_path / 'bars.vtk')!r}).read()\n"
        "mesh += 'CELL_DATA 100\\nFIELD data 1\\ns 1 100 double\\n' + f'{a} {0.9 * b}\\n' * 50\n"
        "open('out.vtk', 'w').write(mesh)\n"
    )
    (study := tmp_path / "study.toml").write_text(
        STUDY.partition("[outputs")[0] + '[simulator]\ncommand = "python -S {study_dir}/solve.py {a} {b}"\n'
        '[outputs.stress]\nfile = "out.vtk"\ncolumn = "s"\nabove = 3\n[run]\nbudget = 40\n'
    )
    kdeais("run", study)
    mesh = meshio.read(tmp_path / "study.kdeais" / "maps" / "stress.vtu")
    assert mesh.points[:, 0].tolist() == list(range(101))
    np.testing.assert_allclose(
        mesh.cell_data["failure_probability"][0].ravel(), stats.norm.sf([3, 3 / 0.9] * 50), rtol=0.05
    )


@needs("ccx")
def test_the_plate_example_gives_a_stress_at_every_node(tmp_path):
    """With no notch, the stress halfway along is the beam's."""
    solver = Study.load(example("plate", tmp_path) / "study.toml").solver(tmp_path / "runs")
    stresses = solver(1, [100, 1, 0, 10, *[0, 40] * 3])["output"]["stress"].reshape(126, 16)
    np.testing.assert_allclose(stresses[63, [0, -1]], [100 - 60, 100 + 60], rtol=0.02)
