"""What solvers print, and what is read from it."""

import pytest

from kdeais_jax._study.file.outputs import OutputSection
from kdeais_jax._study.file.simulator import Simulator
from kdeais_jax._study.solver.outputs import Reader

COMMA, POINT = {"decimal_mark": ","}, {"decimal_mark": "."}
WHOLE, DIGITS = {"output_pattern": r"s = (\S+)"}, {"output_pattern": r"s = *([\d.]+)"}


def read(tmp_path, printed, outputs=None, **settings):
    (tmp_path / "stdout.log").write_bytes(printed.encode())
    named = outputs and {name: OutputSection(above=1, **options) for name, options in outputs.items()}
    return Reader(Simulator(command="solve", **settings), named).read(tmp_path)


@pytest.mark.parametrize(
    ("printed", "settings", "numbers"),
    [
        ("step 1\r\n 1.5D+03 \r\n\r\n", {}, [1500]),
        ("1.50-103 -.5+100 1.-103 2.5Q0", {}, [1.5e-103, -0.5e100, 1e-103, 2.5]),
        (" 1.500E+00-2.500E+00-3.5", {}, [1.5, -2.5, -3.5]),
        ("5,25000E+00 3,50000E-01", {}, [5.25, 0.35]),
        ("5,25; -0,35\t1,234, 7", COMMA, [5.25, -0.35, 1.234, 7]),
        ("1,234,5", POINT, [1, 234, 5]),
        ("1.5,2,345,3e-1", {}, [1.5, 2, 345, 0.3]),
        ("[1,2]", {}, [1, 2]),
        ("(1, 2)", {}, [1, 2]),
        ("True .FALSE.", {}, [1, 0]),
        ("s = 1\ns = 2.5E0 MPa\nend", WHOLE, [2.5]),
        ("s = 2.5, t = NaN\n*******\ninfo: done", DIGITS, [2.5]),
        ("s = 2,3.5", DIGITS, [2]),
    ],
)
def test_what_is_read(tmp_path, printed, settings, numbers):
    assert read(tmp_path, printed, **settings) == numbers


@pytest.mark.parametrize(
    ("printed", "settings", "cause"),
    [
        *((text, {}, "one number or two") for text in ("1,5", "5,25 0,35", "1,5;2,5", "1,5, 2,5", "1,5\t2", "(1,5)")),
        *((text, {}, "one number or two") for text in ("1,234.5", "1.234,5", "1,5 2,5.", "5,25E+00,3,5E-01")),
        ("1.234,5", COMMA, "plain decimal commas"),
        ("100-200", {}, "not a number"),
        ("done in 3 s", {}, "output_pattern can pick one out"),
        ("1.0 ********", {}, "overflowed"),
        ("PASS", {}, "a verdict must be 1 or 0"),
        ("NaN", {}, "the output was NaN"),
        ("", {}, "is empty"),
        *((f"s = {text}", DIGITS, "only a part") for text in ("1.5D+03", "5,25", "1.50-103", "1e-3")),
        ("s is -2.5", {"output_pattern": r"(\d+\.\d+)"}, "only a part of '-2.5'"),
        ("s = 1.5\ns =*******\n", DIGITS, "out of date"),
        ("s = 1.5\ns = NaN\n", DIGITS, "out of date"),
    ],
)
def test_what_is_not(tmp_path, printed, settings, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, printed, **settings)


def test_each_named_output_has_its_own_place(tmp_path):
    (tmp_path / "peak.dat").write_text("4.5\n")
    outputs = {"a": {}, "corner": {"pattern": r"fc\s*=\s*(\S+)"}, "peak": {"file": "peak.dat"}, "b": {}}
    assert read(tmp_path, "fc = 1e4\n1 2\n", outputs) == [1, 1e4, 4.5, 2]
    with pytest.raises(ValueError, match="no output for corner: nothing in standard output matches its pattern"):
        read(tmp_path, "1 2\n", outputs)
    with pytest.raises(ValueError, match="no output for a, b: .* has 3 numbers, not 2"):
        read(tmp_path, "fc = 1\n1 2 3\n", outputs)
    with pytest.raises(ValueError, match="own folder"):
        read(tmp_path, "", {"a": {"file": "../a"}})


def test_plain_text_may_have_the_suffix_of_a_mesh(tmp_path):
    (tmp_path / "drag.tec").write_text("VARIABLES = drag\n0.25\n")
    assert Reader(Simulator(command="solve", output_file="drag.tec"), None).read(tmp_path) == [0.25]
