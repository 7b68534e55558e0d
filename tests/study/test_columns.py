"""Arrays in tables as solvers write them, in NumPy's files, in meshes and in a pattern's matches."""

import itertools

import numpy as np
import pytest

from kdeais_jax._drivers.answers import Form
from kdeais_jax._drivers.labelled import Labelled, Rows
from kdeais_jax._problem.problem import limits_of
from kdeais_jax._study.file.outputs import OutputSection
from kdeais_jax._study.file.simulator import Simulator
from kdeais_jax._study.solver.outputs import Reader

from ..support import problem
from .support import solver

UX = [0.5, -1.5, 0.25]
CALCULIX = """
 displacements (vx,vy,vz) for set NALL and time  0.1000000E+01

         1  5.000000E-01  0.000000E+00  0.000000E+00
         2 -1.500000E+00  0.000000E+00  0.000000E+00 L
         3  2.500000E-01  0.000000E+00  0.000000E+00

 forces (fx,fy,fz) for set NALL and time  0.1000000E+01

         1  9.000000E+00  0.000000E+00  0.000000E+00
"""
SHELL = " stresses (elem, integ.pnt.,sxx,syy,szz,sxy,sxz,syz) for set EALL and time  0.1000000E+01\n\n" + "".join(
    f"         1   {k} {value: E}{'  7.000000E+00' * 5} _shell_0000000001   \n" for k, value in enumerate(UX, 1)
)
NASTRAN = """1    WING BOX      MARCH   3, 2020  MSC Nastran  7/13/19   PAGE    12
0                                                SUBCASE 1
                 {}
      POINT ID.   TYPE          T1             T2
"""
PAGES = [NASTRAN.format("D I S P L A C E M E N T") + f"   {k}   G   {u: E}   0.0\n" for k, u in enumerate(UX, 1)]
ANSYS = """ NODE   UX     UY
    1  0.50000  0.0000
    2 -1.5000   0.0000
    3  0.25000  0.0000

 MAXIMUM ABSOLUTE VALUES
 NODE      2      0
 VALUE -1.5000   0.0000
"""


def read(tmp_path, text, file="out", mark=None, **options):
    if text is not None:
        (tmp_path / file).write_bytes(text.encode())
    output = OutputSection(**{"above": 1.0, "file": file} | options)
    return Reader(Simulator(command="solve", decimal_mark=mark), {"u": output}).read(tmp_path)[0]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("time,ux\n0,0.5\n1,-1.5\n2,0.25\n", "ux"),
        ("time,ux\n0,0.5\n1,-1.5\n2,0.25\n", 2),
        ("0, 0.5\n1, -1.5\n2, 0.25\n", -1),
        ('\ufeffRun 7\r\n\r\n"Time";"UX [m]"\r\n0;0,5\r\n1;-1,5\r\n2;0,25\r\n;\r\n', "ux"),
        (",time,ux\n0,0.0,0.5\n1,1.0,-1.5\n2,2.0,0.25\n", "ux"),
        ("# Probe 0 (1 0 0)\n# Time  \tux\n0\t0.5\n1\t-1.5\n2\t0.25\n", "ux"),
        ("time (s)   ux (m)\n0 0.5\n1 -1.5\n2 0.25\n", "ux"),
        ("Time step  Tip sway\n0 0.5\n1 -1.5\n2 0.25\n", "Tip sway"),
        ("t ux\ns m\n-- --\n0 5.0D-01\n1 -1.5D+00\n\fPage 2\nt ux\ns m\n2 2.5D-01\nMAXIMUM 0.5\n", "ux"),
        (
            "Index time v(out)\n-----\n0\t0.0e0\t0.5\t\n1\t1.0e0\t-1.5\t\n\nIndex time v(out)\n2\t2.0e0\t0.25\t\n",
            "v(out)",
        ),
        ("3\n0.0 5.000E-01\n1.000E+00-1.500E+00\n2.0 2.500E-01\n", 2),
        ("Step 1\n0.0 0.5\nStep 2\n1.0 -1.5\nStep 3\n2.0 0.25\n", 2),
        ("| node | type | ux |\n|---|---|---|\n| 1 | S4R | 0.5 |\n| 2 | S4R | -1.5 |\n| 3 | S3 | 0.25 |\n", "ux"),
        ("name,kind,ux\ntop,beam,0.5\nmid,beam,-1.5\nlow,tie,0.25\n", "ux"),
        ("t ux uy\n0 0.5 0\nwarning: step reduced\n1 -1.5 0\n2 0.25 0\n", "ux"),
        ("t ux uy\n0 0.5 0\nnote: cut\nStep 2\nnote: cut\n1 -1.5 0\n2 0.25 0\n", "ux"),
        ("0 (0.5 0 0)\n1 (-1.5 0 0)\n2 (0.25 0 0)\n", 2),
        ("ux\n0.5\n-1.5\n0.25\n", "ux"),
        (CALCULIX, "vx"),
        (SHELL, "sxx"),
        ("member ux\nB1 0.5\n12 -1.5\n3a 0.25\n", "ux"),
        ("n ux\nTime 0.1\n1 0.5\nTime 0.2\n1 -1.5\nSecond load case\n1 0.25\nSumme -0.75\n", "ux"),
        ('node,name,ux\n1,"top\nchord",0.5\n2,web,-1.5\n3,tie,0.25\n', "ux"),
        ("0,1,2\n0.0,0.5,7.0\n1.0,-1.5,7.0\n0,1,2\n2.0,0.25,7.0\n", "1"),
        (",0\n0,0.5\n1,-1.5\n2,0.25\n", "0"),
        ("time,101,102\n0,0.5,7\n1,-1.5,7\n2,0.25,7\n", "101"),
        ("time,101,102\n0,0.5,7\n1,-1.5,7\n2,0.25,7\n", 2),
        ("member,ux\nB1,0.5\nB2,-1.5\nSubtotal,-1.0\nJ-12,0.25\nMax. value,0.5\n", "ux"),
        ("case ux\nmax 0.5\nmin -1.5\nmean 0.25\n", "ux"),
        ("Version 2.1\n0 0.5\nconverged\n1 -1.5\ndt cut to 0.05\n2 0.25\n", 2),
        ("".join(PAGES) + NASTRAN.partition("\n")[0] + "\n0\n * * * END OF JOB * * *\n", "T1"),
        (ANSYS, "UX"),
    ],
    ids=itertools.count(),
)
def test_a_column(tmp_path, text, column):
    assert read(tmp_path, text, column=column).tolist() == UX


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("time,ux\n0,0.5\n", "uz", "no column 'uz'"),
        ("0 0.5\n1 0.7\n", "ux", "give a number"),
        ("0 0.5\n1 0.7\n", 3, "has 2 columns"),
        ("t ux uy\n0 0.5 0.1\n1 0.6 0.1\n2 0.7\n", "ux", "2 cells in line 4"),
        ("t ux\n0 0.5\n1 ********\n2 0.1\n", "ux", "overflowed"),
        ("t,ux\n0,0.5\n1,diverged\n2,0.1\n", "ux", "'diverged' in line 3"),
        ("t,ux,uy\nca. 0,0.5,1\n1,0.6,1\n2,0.7,1\n", "t", "'ca. 0' in line 2"),
        ("t,ux,uy\n#DIV/0!,0.5,1\n1,0.6,1\n", "t", "in line 2"),
        ("t ux ux\n0 0.5 1\n", "ux", "2 columns 'ux'"),
        ("0,5\n1,25\n", 1, "decimal_mark"),
        ("t ux\n", "ux", "no rows"),
        ("t ux\n0 nan\n1 nan\n", "ux", "not finite"),
        ("t ux\n0 0.5\nmode freq\n1 50.0\n", "ux", "another table"),
        (CALCULIX, 2, "another table"),
        ("node,name,ux\n1,top,about 0.5\n2,web,0.6\n3,tie,0.7\n", "ux", "'about 0.5' in line 2"),
        ("name,kind,ux\ntop,beam,0.5\nmid,beam,over 9.5\nlow,tie,0.7\n", "ux", "'over 9.5' in line 3"),
        ("node type ux\n1 S4R 0.5\n2 S4R ERR\n3 S3 0.7\n", "ux", "'ERR' in line 3"),
        ("n ux uy\n1 0.5 0.1\n2 0.6*********\n3 0.7 0.1\n", "uy", "overflowed"),
        ("n ux uy\n1 0.5 0.1\n2************\n3 0.7 0.1\n", "uy", "2 cells in line 3"),
        ("bar ux\nB1 0.5\nB2 ********\n", "ux", "overflowed"),
        ("ux\n0.5\n********\n0.7\n", "ux", "overflowed"),
        ("n ux\n1 9.5 YIELD\n2 0.6\n3 0.7\n", "ux", "in line 2, which is like neither"),
        ("n ux\n1 0.5\n2 0.6\n3 9.5 is past the yield stress\n", "ux", "in line 4, which is like neither"),
        ("n ux uy\n1 0.5 0.1\n* 2 9.5 0.1\n3 0.7 0.1\n", "ux", "in line 3, which is like neither"),
        ("n u1 u2\n1 0.5 0.1\nn rf1 rf2\n1 70.0 90.0\n", 2, "another table"),
        ("n ux uy\n1 0.5 0.1\nReaction forces at the supports\n1 70.0 90.0\n", "ux", "another table"),
        ("0,1,2\n0.0,0.5,7.0\n1.0,0.6,7.0\n", 2, "header of numbers in line 1"),
        (",101,102\n0,0.5,7.0\n1,0.6,7.0\n", 2, "header of numbers in line 1"),
        ("case,ux\ndead,0.5\nlive,0.25\nTotal,0.75\n", "ux", "'Total' in line 4"),
        ("node,head\n10,0.5\n11,0.25\nRiver,0.75\n", "head", "'River 0.75' in line 4"),
        ("bar ux\nStep 1\nB1 0.5\nB2 0.6\n", "ux", "'Step' in line 2"),
        (PAGES[0] + PAGES[1].replace("D I S P L A C E M E N T", "R E A C T I O N S"), "T1", "two different tables"),
    ],
    ids=itertools.count(),
)
def test_a_table_that_could_mislead(tmp_path, text, column, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text, column=column)


@pytest.mark.parametrize(
    ("take", "taken"), [("all", UX), ("last", 0.25), ("first", 0.5), ("max", 0.5), ("min", -1.5), ("peak", 1.5)]
)
@pytest.mark.parametrize("place", [{"column": 3}, {"pattern": r"u (\S+)"}])
def test_what_is_taken(tmp_path, take, taken, place):
    assert np.array_equal(read(tmp_path, "1 u 0.5\n2 u -1.5\n3 u 0.25\n", take=take, **place), taken)


def test_a_point_groups_thousands_where_another_column_has_decimal_commas(tmp_path):
    assert read(tmp_path, "node;ux\n101;0,5\n1.104;1,25\n", column="node").tolist() == [101, 1104]


def test_a_peak_is_not_taken_past_a_number_that_is_missing(tmp_path):
    for text in ("u = 1.0\nu = NaN\nu = 0.5\n", "u = *****\nu = 0.5\n"):
        with pytest.raises(ValueError, match="among the matches"):
            read(tmp_path, text, pattern=r"u = ([\d.]+)", take="max")
    for text in ("0 1.0\n1 nan\n2 0.5\n", "B1 nan\nB2 1.0\nB3 0.5\n"):
        with pytest.raises(ValueError, match="the output for u was nan"):
            read(tmp_path, text, column=2, take="max")
    with pytest.raises(ValueError, match="column must say which"):
        read(tmp_path, "0 1.0\n9 0.5\n", take="max")


def test_rows_keep_their_labels_and_a_limit_may_be_another_column(tmp_path):
    text = "node ux uy most\n7 0.5 1 2\n3 -1.5 4 3\n"
    for place in ({"column": "ux", "along": "node"}, {"pattern": r"^(?P<node>\d) (\S+)", "along": "node"}):
        found = read(tmp_path, text, **place)
        assert (found.rows.labels.tolist(), found.values.tolist()) == ([7, 3], [0.5, -1.5])
    assert read(tmp_path, CALCULIX, column="vx", along="node").rows.labels.tolist() == [1, 2, 3]
    assert read(tmp_path, "t ux\n0 0.5\n", column="ux", along="t").rows.labels.tolist() == [0]
    assert read(tmp_path, text, column=["ux", "uy"], above={"column": "most"}).tolist() == [[-1.5, -1], [-4.5, 1]]


def test_labels_may_be_names(tmp_path):
    text, names = "pipe ux\nJ-12 0.5\n10 -1.5\n3-4 0.25\n", ["J-12", "10", "3-4"]
    np.savez(tmp_path / "a.npz", pipe=names, ux=UX)
    for place in ({"column": "ux"}, {"pattern": r"^(?P<pipe>\S+) (\S*\d)"}, {"column": "ux", "file": "a.npz"}):
        found = read(tmp_path, None if "file" in place else text, along="pipe", **place)
        assert (found.rows.labels.tolist(), found.values.tolist()) == (names, UX)
    assert found.on(Rows("pipe", np.array(names[::-1])), -np.inf, 1).tolist() == UX[::-1]
    for labels, cause in ((["J-12", "10", "J-13"], "lacks pipe J-13, and has pipe 3-4"), ([1.0, 2, 3], "has text")):
        with pytest.raises(ValueError, match=cause):
            found.on(Rows("pipe", np.array(labels)), -np.inf, 1)


def test_numpys_files_and_a_mesh(tmp_path):
    import meshio

    grid = np.arange(6.0).reshape(3, 2)
    np.save(tmp_path / "a.npy", grid)
    np.savez(tmp_path / "a.npz", grid=grid, t=[0, 1, 2])
    meshio.write_points_cells(tmp_path / "a.vtu", np.eye(3), [("triangle", [[0, 1, 2]])], point_data={"ux": np.c_[UX]})
    assert np.array_equal(read(tmp_path, None, "a.npy"), grid)
    assert read(tmp_path, None, "a.npy", column=2).tolist() == [1, 3, 5]
    assert np.array_equal(read(tmp_path, None, "a.npz", column="grid", along="t").values, grid)
    assert read(tmp_path, None, "a.vtu", column="ux").tolist() == UX
    with pytest.raises(ValueError, match="holds grid, t, so column must name one"):
        read(tmp_path, None, "a.npz")
    for name in ("a.npy", "a.npz", "a.vtu"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
        with pytest.raises(ValueError, match="cannot be read"):
            read(tmp_path, None, name, column="ux")


def test_a_mesh_with_several_times_is_not_read_as_one_of_them(tmp_path):
    import meshio

    mesh = meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])], point_data={"ux": UX})
    meshio.gmsh.write(tmp_path / "a.msh", mesh, "2.2")
    assert read(tmp_path, None, "a.msh", column="ux").tolist() == UX
    once = (tmp_path / "a.msh").read_bytes()
    (tmp_path / "a.msh").write_bytes(once + once[once.index(b"$NodeData") :])
    with pytest.raises(ValueError, match="holds 2 times"):
        read(tmp_path, None, "a.msh", column="ux")


def test_an_exodus_file_with_several_times_is_not_read_as_its_first(tmp_path):
    import meshio
    import netCDF4

    meshio.write_points_cells(tmp_path / "a.exo", np.eye(3), [("triangle", [[0, 1, 2]])], point_data={"u": UX})
    assert read(tmp_path, None, "a.exo", column="u").tolist() == UX
    with netCDF4.Dataset(tmp_path / "a.exo", "a") as file:
        file["time_whole"][1], file["vals_nod_var1"][1] = 1, UX
    with pytest.raises(ValueError, match="holds 2 times"):
        read(tmp_path, None, "a.exo", column="u")


def test_a_pattern_reads_a_meshs_file_as_text(tmp_path):
    (tmp_path / "a.tec").write_text('TITLE = "drag 0.5"\n')
    settings = Simulator(command="solve", output_file="a.tec", output_pattern=r"drag ([\d.]+)")
    for outputs in (None, {"u": OutputSection(above=1)}):
        assert Reader(settings, outputs).read(tmp_path) == [0.5]


def test_a_function_returns_arrays_of_any_shape(tmp_path):
    returned = "{'a': np.outer(x, [1, 2]), 'b': x, 't': [0, 5], 'bar': ['B1', 'B2']}"
    files = {"model.py": f"import numpy as np\ndef f(x): return {returned}"}
    outputs = {
        "a": OutputSection(above=1),
        "b": OutputSection(above=1, along="t"),
        "d": OutputSection(above=1, column="b", along="bar"),
        "c": OutputSection(above=1, column="b", take="min"),
    }
    found = solver(tmp_path, files, function="model.py:f", outputs=outputs)(1, [3, 4])["output"]
    assert (found["a"].tolist(), found["b"].rows.labels.tolist(), found["c"]) == ([[3, 6], [4, 8]], [0, 5], 3)
    assert found["d"].rows.labels.tolist() == ["B1", "B2"]


def labelled(name, labels, values):
    return Labelled(Rows(name, np.array(labels, float)), np.array(values, float))


def test_rows_are_matched_by_label_and_never_made_up():
    rows = Rows("node", np.array([1.0, 2, 5]))
    assert labelled("node", [5, 1, 2], [50, 10, 20]).on(rows, -np.inf, 0).tolist() == [10, 20, 50]
    with pytest.raises(ValueError, match="2 rows, not 3, and lacks node 2"):
        labelled("node", [1, 5], [10, 50]).on(rows, -np.inf, 0)
    for name in ("1", "Joint", "bolt_id", "sensor"):
        with pytest.raises(ValueError, match="lacks .* 2"):
            labelled(name, [1, 5], [10, 50]).on(rows._replace(name=name), -np.inf, 0)
    assert labelled("1", [1, 3.5, 5], [10, 35, 50]).on(rows._replace(name="1"), -np.inf, 60).tolist() == [10, 20, 50]


def test_interpolation_in_time_keeps_each_peak():
    rows, times = Rows("time", np.linspace(0, 10, 12)), np.linspace(0, 10, 400)
    history = labelled("time", times, np.sin(9 * times) * times)
    assert history.on(rows, -np.inf, 20).max() == history.values.max()
    assert history.on(rows, -20, np.inf).min() == history.values.min()
    assert np.abs(history.on(rows, -20, 20)).max() == np.abs(history.values).max()
    np.testing.assert_allclose(labelled("time", times, 2 * times).on(rows, -np.inf, 30), 2 * rows.labels)
    with pytest.raises(ValueError, match="covers time only from 0 to 5"):
        labelled("time", times / 2, times).on(rows, -np.inf, 20)
    with pytest.raises(ValueError, match="covers time only from 0.25 to 0.75"):
        labelled("time", [0.25, 0.5, 0.75], [1, 2, 3]).on(Rows("time", np.arange(1, 5) / 4), -np.inf, 20)


def test_a_peak_beyond_the_rows_of_the_limits_is_not_held_against_the_last_of_them():
    form = Form(limits_of(problem(fails_above={"u": np.arange(5.0)})))
    form.limited_rows = {"u": Rows("time", np.arange(5.0))}
    assert form.answer({"u": labelled("time", [0, 2, 4.1], [0, 1, 2])}).values == [0]
    assert "limits only from 0 to 4" in form.answer({"u": labelled("time", [0, 4, 8], [0, 1, 9])}).why_not
