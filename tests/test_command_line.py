"""The `kdeais` command, from a study file to a report."""

import csv
import io
import json
import random
import shutil
import signal
import subprocess
import sys
import time
import types

import psutil
import pytest

from kdeais_jax._cli import main

from .support import ROOT, bar_reference, is_alive, launch, needs, wait_until

# Notes each start and each finish, so that a repeated evaluation shows.
LOGGING_SOLVER = """
import os, pathlib, sys, time
here = pathlib.Path(__file__).parent
with open(here / "started.log", "a") as log:
    log.write(f"{os.getpid()}\\n")
time.sleep(0.1)
while (here / "hold").exists():
    time.sleep(0.05)
with open(here / "finished.log", "a") as log:
    log.write(" ".join(sys.argv[1:]) + "\\n")
print(float(sys.argv[1]) - float(sys.argv[2]) / 314.16)
"""


@pytest.fixture
def kdeais(capsys):
    def call(*words, code=0):
        assert main([str(word) for word in words]) == code, capsys.readouterr()
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in words and code != 2 else printed.out + printed.err

    return call


@pytest.fixture
def study(tmp_path, kdeais):
    kdeais("init", tmp_path / "study.toml")
    return tmp_path / "study.toml"


def edit(path, old, new):
    assert old in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def test_help_answers_without_jax():
    code = "import sys, kdeais_jax._cli as c\ntry: c.main(['--help'])\nfinally: assert 'jax' not in sys.modules"
    assert "demo" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_demo(kdeais, tmp_path):
    found = kdeais("demo", "rp22", "--json", "--seed", 2, "--plot", tmp_path / "run.png")
    assert found["converged"]
    assert found["interval"][0] <= 4.2073e-3 <= found["interval"][1]
    assert (tmp_path / "run.png").stat().st_size > 10_000
    assert "Did you mean 'rp22'" in kdeais("demo", "rp222", code=2)
    assert "folder" in kdeais("demo", "--plot", tmp_path / "missing" / "run.png", code=2)


def test_demo_of_the_papers_method_gives_the_same_from_the_cache():
    words = ["demo", "rp22", "--method", "paper", "--budget", 60, "--json"]
    cold, warm = (json.loads(launch(*words).communicate()[0]) for _ in range(2))
    assert cold == warm
    assert cold["probability"] == pytest.approx(4.2073e-3, rel=0.03)


def test_replicate(kdeais):
    found = kdeais("replicate", "rp22", "--method", "paper", "--budget", 55, "--seeds", 3, "--json")
    assert found["num_evaluations"] == [55] * 3
    assert found["probability"] == pytest.approx([4.2073e-3] * 3, rel=0.05)
    assert "seeds" in kdeais("replicate", "--seeds", 0, code=2)


@pytest.mark.parametrize(("factor", "code"), [(1.01, 0), (1.1, 3), (float("nan"), 3)])
def test_device_judges_the_estimates(factor, code, kdeais, monkeypatch):
    monkeypatch.setattr("kdeais_jax._cli.device.run", lambda *_: types.SimpleNamespace(probability=factor * 3.5923e-4))
    assert kdeais("device", "--json", code=code)["agrees"] == (code == 0)


def test_a_misspelt_flag(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--sede", "3"])
    assert "Did you mean '--seed'" in capsys.readouterr().err


def test_the_starter_study_from_check_to_report(study, kdeais):
    folder = study.with_suffix(".kdeais")
    assert "(safe)" in kdeais("check", study)
    edit(study, "budget = 150", "budget = 12")
    assert "Not converged" in kdeais("run", study, code=3)
    edit(study, "budget = 12", "budget = 150")
    found = kdeais("run", study, "--json")
    assert found["interval"][0] <= bar_reference() <= found["interval"][1]
    assert found == json.loads((folder / "result.json").read_text()) == kdeais("status", folder, "--json")
    assert (
        len(lines(folder / "evaluations.csv")) - 1
        == found["num_evaluations"]
        == len(list(folder.glob("evaluations/0*")))
    )

    edit(study, "below = 0", "below = -20")
    assert kdeais("run", study, "--json")["probability"] == pytest.approx(bar_reference(-20), rel=0.02)
    edit(study.with_name("bar.py"), "314.16", "314.160")
    assert "solver has changed" in kdeais("run", study, code=2)
    assert "Converged" in kdeais("run", study, "--same-solver")


def test_a_broken_solver_shows_its_own_error(study, kdeais):
    study.with_name("bar.py").write_text("raise SystemExit('no licence')")
    assert "no licence" in kdeais("check", study, code=2)
    assert "no licence" in kdeais("run", study, code=2)
    assert "not a study's folder" in kdeais("status", study.parent, code=2)


def test_ask_and_tell(study, kdeais, tmp_path):
    results, name = tmp_path / "results.csv", "Tmax (°C) <b>$x$"
    edit(study, "\nR =", f'\n"{name}" =')
    results.write_text(f"{name};F;output\n300;75000;61,27\n250;80000;-4,647\n", "utf-16")
    assert kdeais("tell", study, results, "--json")["num_evaluations"] == 2
    while rows := list(csv.DictReader(io.StringIO(kdeais("ask", study).partition("kdeais:")[0]))):
        told = [f"{row['id']},{float(row[name]) - float(row['F']) / 314.16}" for row in rows[::-1]]
        results.write_text("\n".join(["id,output", *told, "999,1"]))
        assert "No point with id 999" in kdeais("tell", study, results, code=2)
        results.write_text(f"id,F,output\n{rows[0]['id']},1,1")
        assert "was asked with F" in kdeais("tell", study, results, code=2)
        for part in (told[:1] * 2, told):
            results.write_text("\n".join(["id,output", *part]))
            found = kdeais("tell", study, results, "--json")
    assert found["converged"]
    assert found["probability"] == pytest.approx(bar_reference(), rel=0.02)
    folder = study.with_suffix(".kdeais")
    assert name in found["importances"]
    assert name in (folder / "evaluations.csv").read_text("utf-8-sig")
    assert "Tmax (°C) &lt;b&gt;$x$" in (report := (folder / "report.html").read_text("utf-8"))
    assert "<b>" not in report


@pytest.fixture
def logging_study(study, kdeais):
    """A study whose solver keeps logs, and the result that an unbroken run with one worker gives."""
    edit(study, "budget = 150", "budget = 30\ntolerance = 0\nbatch_size = 4")
    edit(study, "workers = 4", "workers = 1")
    expected = kdeais("run", study, "--json", "--out", study.parent / "unbroken", code=3)
    edit(study, "workers = 1", "workers = 3")
    study.with_name("bar.py").write_text(LOGGING_SOLVER)
    return study, expected


def test_sigkill_repeats_nothing_and_ctrl_c_ends_the_solvers(logging_study, kdeais):
    study, expected = logging_study
    started, hold, rng = study.with_name("started.log"), study.with_name("hold"), random.Random(0)
    for _ in range(3):
        before, process = len(lines(started)), launch("run", study)
        wait_until(lambda before=before: len(lines(started)) > before + 3)
        time.sleep(0.3 * rng.random())
        process.kill()
        process.communicate()
    wait_until(lambda: not any(is_alive(int(pid)) for pid in lines(started)))

    hold.touch()
    before, process = (
        len(lines(started)),
        launch("run", study),
    )
    try:
        wait_until(lambda: len(lines(started)) > before)
        assert "Another process" in kdeais("run", study, code=2)
        assert not kdeais("status", study.with_suffix(".kdeais"), "--json")["finished"]
        assert "report.html" in kdeais("report", study.with_suffix(".kdeais"))
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode == 130
        assert not any(is_alive(int(pid)) for pid in lines(started))
    finally:
        hold.unlink()
        process.kill()
    assert kdeais("run", study, "--json", code=3) == expected
    assert len(set(finished := lines(study.with_name("finished.log")))) == len(finished) == 30


def test_a_dask_worker_killed_in_mid_batch_loses_nothing(logging_study):
    from distributed import LocalCluster

    study, expected = logging_study
    study.with_name("hold").touch()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **local) as cluster:
        edit(study, "workers = 3", f'workers = 2\nscheduler = "{cluster.scheduler_address}"')
        process = launch("run", study, "--json")
        try:
            wait_until(lambda: len(lines(study.with_name("started.log"))) == 2)
            psutil.Process(next(iter(cluster.workers.values())).pid).kill()
            study.with_name("hold").unlink()
            assert json.loads(process.communicate(timeout=300)[0]) == expected
        finally:
            study.with_name("hold").unlink(missing_ok=True)
            process.kill()
    assert len(lines(study.with_name("finished.log"))) == 30


@needs("chromium")
def test_a_version_1_folder_reports_in_chromium_with_no_request(tmp_path, kdeais):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "v1", tmp_path / "v1")
    stored = json.loads((folder / "result.json").read_text())
    assert kdeais("status", folder, "--json")["probability"] == pytest.approx(stored["probability"], rel=0.02)
    kdeais("report", folder)
    # Count the pictures that decoded and the resources that were fetched. Only this copy may run a script.
    probe = (
        "<script>onload = () => document.title = `${[...document.images].filter(i => i.naturalWidth).length} "
        "pictures, ${performance.getEntriesByType('resource').length} requests`</script>"
    )
    report = (folder / "report.html").read_text("utf-8")
    (folder / "probed.html").write_text(report.replace("Content-Security-Policy", "none") + probe, "utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    root = ["--no-sandbox"] * (psutil.Process().uids().effective == 0)
    command = [
        "chromium",
        *flags.split(),
        *root,
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    page = subprocess.run(
        [*command, "--dump-dom", (folder / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>3 pictures, 0 requests</title>" in page
    assert "exit code 1" in page


@needs("ccx")
def test_the_calculix_example_agrees_with_the_closed_form(tmp_path, kdeais):
    example = shutil.copytree(
        ROOT / "examples" / "truss", tmp_path / "truss", ignore=shutil.ignore_patterns("*.kdeais")
    )
    reference = float(
        subprocess.run([sys.executable, example / "closed_form.py"], capture_output=True, check=True).stdout
    )
    found = kdeais("run", example / "study.toml", "--json")
    assert found["interval"][0] <= reference <= found["interval"][1]
