"""Users' files as they really save them, and solvers as they really behave."""

import math
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kdeais_jax._study.schema import Simulator, read_study
from kdeais_jax._study.solver import Solver
from kdeais_jax._study.study import Study
from kdeais_jax._study.tables import as_csv, read_results

from .support import is_alive, wait_until

NAMES = ["Tmax (°C)", "F"]
CLEAN = "id,Tmax (°C),output\n1,20.5,-1.25\n2,1234.5,3e-05\n"
STUDY = '[inputs]\n"Tmax (°C)" = { distribution = "normal", mean = 1, std = 2 }\n[failure]\nbelow = 0\n'


def read(tmp_path, data):
    path = tmp_path / "results.csv"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return [(row.id, row.inputs.get(NAMES[0], [None])[0], row.output) for row in read_results(path, NAMES)]


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850", "mac_roman")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Run 3, final\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        CLEAN.upper().replace(",", " , "),
        'id,Tmax (°C),output,note\n1,"20,5","−1,25",fine\n2,"1.234,5","3,0D-05"\n',
    ],
)
def test_results_as_saved(tmp_path, data):
    assert read(tmp_path, data) == [(1, 20.5, [-1.25]), (2, 1234.5, [3e-5])]


def test_blank_is_not_yet_and_a_word_is_a_failure(tmp_path):
    waiting, failed = read(tmp_path, "id,output\n1,\n2,#N/A\n")
    assert waiting[2] is None
    assert math.isnan(failed[2][0])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('id,output\n1,"1,234"\n', "line 2.*ambiguous"),
        ("id,output\n1,2,5\n", "line 2 has more cells"),
        ("id,output\n1,12 kN\n", "line 2.*not a number"),
        ("id,output\n1.5,1\n", "not a whole number"),
        ("id,result\n1,2\n", "needs a header"),
        ("id,output,Output\n1,2,3\n", "two columns"),
        (b"PK\x03\x04", "workbook"),
        ("id,output\n" + "1,2\n" * 100_002, "more than 100,000 rows"),
        (b" " * (2**25 + 1), "limit of 32 MB"),
    ],
    ids=range(9),
)
def test_results_that_cannot_be_read(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.sampled_from(["=cmd()", "a,b", 'q"', "-x"]),
)
def test_what_we_write_reads_back_and_is_no_formula(tmp_path_factory, values, name):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_text(text := as_csv([name, "output"], [[value, value] for value in values]))
    assert text[0] not in "=+-@"
    assert [(row.inputs[name][0], *row.output) for row in read_results(path, [name])] == [(v, v) for v in values]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_as_saved(tmp_path, encoding):
    path = tmp_path / "study.toml"
    path.write_bytes(("# Größe\n" + STUDY.replace("[failure]", "[ Failure ]")).replace("\n", "\r\n").encode(encoding))
    assert list(read_study(path).inputs) == ["Tmax (°C)"]


def test_a_study_can_say_all_that_a_problem_can(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("""
        [inputs]
        a = { distribution = "Log-Normal", mean = 3, std = 1, upper = 9 }
        b = { distribution = "scipy.t", df = 5, scale = 2 }
        c = 4
        [correlation]
        pairs = [["b", "a", 0.5]]
        [failure]
        above = [1, 2]
        system = [[0], [1]]
        failed_evaluations = "safe"
        [run]
        method = "paper"
        pilot_size = 1e5
        budget = 40
    """)
    study = Study.load(path)
    assert repr(study.problem.inputs["a"]) == "Truncated(LogNormal(mean=3.0, std=1.0), lower=None, upper=9.0)"
    assert study.problem._joint.correlation[0, 1] == 0.5
    assert (study.config.pilot_size, study.config.sizes(2)) == (10**5, (5, 40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + "[run]\nbugdet = 5", r"\[run\] has no option 'bugdet'. Did you mean 'budget'"),
        (STUDY + "budget = 5", r"belongs under \[run\]"),
        (STUDY + "[run]\nalpha = 0.5", 'only with method = "paper"'),
        (STUDY + '[run]\nbudget = "many"', r"\[run\] budget should be a valid integer"),
        (STUDY + "above = 1", "exactly one of below and above"),
        (STUDY.replace("normal", "normall"), "Did you mean 'normal'"),
        (STUDY.replace("std = 2", "std = -2"), r"Tmax \(°C\): Normal's std must be positive"),
        (STUDY.replace("= 0", "= 0,5"), "decimal point"),
        (STUDY.replace("Tmax (°C)", "id"), "reserved"),
        (STUDY.replace("Tmax (°C)", "Größe").encode("cp1252"), "Save it as UTF-8"),
        (STUDY + '[simulator]\nfunction = "a.py:f"\ntemplate = "x"', "not to a function"),
        (STUDY + '[simulator]\ncommand = "python {Tmax (°C)} > out"', "no shell"),
        (STUDY + '[simulator]\ncommand = "python {Tmax}"', "names no input"),
        (STUDY + '[simulator]\ncommand = "python {Tmax (°C):d}"', "no valid format"),
        (STUDY + '[simulator]\ncommand = "python run.py"', "no input reaches the solver"),
        (STUDY + '[simulator]\ncommand = "no-such-solver {Tmax (°C)}"', "not found"),
    ],
    ids=range(16),
)
def test_studies_that_are_refused(tmp_path, text, message):
    path = tmp_path / "study.toml"
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    with pytest.raises(ValueError, match=message):
        Study.load(path).solver(tmp_path)


def solver(tmp_path, code, **settings):
    folder = tmp_path / "my $HOME; study"
    folder.mkdir(exist_ok=True)
    (folder / "solve.py").write_text(f"import os, subprocess, sys, time\n{code}")
    (folder / "deck.inp.template").write_bytes("mesh { size }\nF={F:.2e} ° {Tmax (°C)}\n".encode("utf-16"))
    command = f'"{sys.executable}" {{study_dir}}/solve.py {{Tmax (°C)}} {{F}}'
    return Solver(Simulator(**{"command": command} | settings), NAMES, folder, folder / "evaluations")


@pytest.mark.parametrize(
    ("code", "settings", "output"),
    [
        ("print('starting'); print(sys.argv[1]); print()", {}, [0.1 + 0.2]),
        ("sys.stdout.buffer.write(b'step 1\\r\\n 1.5D+03 \\r\\n')", {}, [1500]),
        ("print(1, '-2.500-100')", {}, [1, -2.5e-100]),
        (
            "open('r.dat', 'w').write('s = 1\\ns = 2.5E0 MPa\\nend')",
            {"output_file": "r.dat", "output_pattern": r"s = (\S+)"},
            [2.5],
        ),
        (
            "print(int(open('deck.inp', encoding='utf-8').read() == 'mesh { size }\\nF=-7.50e+04 \\xb0 "
            "0.30000000000000004\\n'))",
            {"template": "deck.inp.template"},
            [1],
        ),
        (
            "def margin(x): print('noise'); return x * 2",
            {"command": None, "function": "solve.py:margin"},
            [2 * (0.1 + 0.2), -15e4],
        ),
    ],
    ids=range(6),
)
def test_solvers_that_answer(tmp_path, code, settings, output):
    assert solver(tmp_path, code, **settings)(1, [0.1 + 0.2, -75e3])["output"] == output


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("print(1); sys.exit('no licence')", "exit code 1\nno licence"),
        ("pass", "no output"),
        ("print('NaN')", "the output was NaN"),
        ("print('done in 3 s')", "is not a number"),
        ("print('1,5')", "one number or two"),
    ],
)
def test_solvers_that_do_not(tmp_path, code, cause):
    outcome = solver(tmp_path, code)(1, [0, 0])
    assert outcome["output"] is None
    assert cause in outcome["error"]


def test_a_silent_solver_never_gets_an_earlier_output(tmp_path):
    sometimes = solver(tmp_path, "if float(sys.argv[1]): open('r', 'w').write('7')", output_file="r")
    assert [sometimes(id, [value, 0])["output"] for id, value in [(1, 1), (2, 0), (1, 0)]] == [[7], None, None]


def test_a_time_out_ends_the_whole_tree(tmp_path):
    code = """
sleeper = [sys.executable, "-c", "import time; time.sleep(99)"]
children = [subprocess.Popen(sleeper, start_new_session=apart) for apart in (False, True)]
open("pids", "w").write(" ".join(str(child.pid) for child in children))
time.sleep(99)"""
    hanging = solver(tmp_path, code, timeout=2)
    assert hanging(1, [0, 0])["error"] == "timed out after 2 s"
    pids = list(map(int, (hanging.folder / "000001" / "pids").read_text().split()))
    wait_until(lambda: not any(map(is_alive, pids)), 10)
