"""The `kdeais` command, from a study file to a report."""

import json
import random
import runpy
import shutil
import signal
import subprocess
import time

import jax
import numpy as np
import psutil
import pytest

from kdeais_jax._problem.joint import to_physical
from kdeais_jax._problem.problem import joint_of
from kdeais_jax._study.study import Study

from ..support import ROOT, is_alive, launch, needs, wait_until
from .support import example, lines, undated


def test_a_broken_solver_shows_its_own_error(study, kdeais):
    study.with_name("bar.py").write_text("raise SystemExit('no licence')")
    assert "no licence" in kdeais("check", study, code=2)
    assert "no licence" in kdeais("run", study, code=2)
    assert "not a study's folder" in kdeais("status", study.parent, code=2)


def test_sigkill_repeats_nothing_and_ctrl_c_ends_the_solvers(logging_study, kdeais):
    study, expected = logging_study
    started, hold, rng = study.with_name("started.log"), study.with_name("hold"), random.Random(0)
    orphans = []
    for _ in range(2):
        before, process = len(lines(started)), launch("run", study)
        wait_until(lambda before=before: len(lines(started)) > before + 3)
        time.sleep(0.3 * rng.random())
        # A supervisor may not have started its solver yet, and that start must not pass for the next run's.
        process.send_signal(signal.SIGSTOP)
        orphans += psutil.Process(process.pid).children()
        process.kill()
        process.communicate()
    wait_until(lambda: not any(is_alive(orphan.pid) for orphan in orphans))

    hold.touch()
    before, process = len(lines(started)), launch("run", study)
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
    assert undated(kdeais("run", study, "--json", code=3)) == expected
    assert len(set(finished := lines(study.with_name("finished.log")))) == len(finished) == 30


@needs("chromium")
@pytest.mark.pictures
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
    assert f"<title>{report.count('<img')} pictures, 0 requests</title>" in page and "<img" in report
    assert "exit code 1" in page


def test_the_timber_example_goes_from_a_csv_of_tests_to_a_report(tmp_path, kdeais):
    """Against plain Monte Carlo on the fitted inputs."""
    study = example("timber", tmp_path) / "study.toml"
    found, joint = kdeais("run", study, "--json"), joint_of(Study.load(study).problem)
    with jax.enable_x64():
        x = np.asarray(to_physical(joint, np.random.default_rng(0).normal(size=(count := 400_000, 3))))
    outputs = runpy.run_path(study.with_name("beam.py"))["beam"](*x.T)
    sampled = np.mean((outputs["utilisation"] > 1) | (outputs["deflection"] > 45))
    assert found["probability"] == pytest.approx(sampled, rel=0.02 + 3 / (count * sampled) ** 0.5)
    assert found["data_interval"][0] < found["probability"] < found["data_interval"][1] and found["warnings"] == []
    assert "Timber beam" in (study.with_suffix(".kdeais") / "report.html").read_text("utf-8")
