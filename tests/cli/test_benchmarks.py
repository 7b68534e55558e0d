"""The commands that need no study."""

import subprocess
import sys

import pytest

from kdeais_jax._cli import main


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


def test_trouble_with_the_plot_does_not_hide_the_answer(kdeais, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    printed = kdeais("demo", "rp22", "--seed", 2, "--plot", tmp_path / "run.png", code=1)
    assert "Converged" in printed
    assert "plot could not be saved" in printed


def test_demo_of_the_papers_method(kdeais):
    found = kdeais("demo", "rp22", "--method", "paper", "--budget", 60, "--json")
    assert found["probability"] == pytest.approx(4.2073e-3, rel=0.03)


def test_a_misspelt_flag(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--sede", "3"])
    assert "Did you mean '--seed'" in capsys.readouterr().err
