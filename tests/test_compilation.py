"""Compiling ahead, and the store of compiled pieces."""

import jax
import numpy as np
import pytest

from kdeais_jax import _executables
from kdeais_jax._jax.compiling import compiled, numerics, rehearse
from kdeais_jax._proposal.mixture import fit_mixture


def test_a_rehearsal_compiles_what_the_real_calls_need_and_runs_nothing(caplog):
    double, power = compiled()(lambda x: 2 * x), compiled("n")(lambda x, n: {"y": x**n})
    found = []

    def both():
        found.append(power(double(np.arange(3.0)), 2)["y"].tolist())

    with numerics("float64"):
        rehearse(both)
        with jax.log_compiles():
            both()
    assert found == [[0, 0, 0], [0, 4, 16]]
    assert not [record for record in caplog.records if "XLA compilation" in record.getMessage()]


def test_an_error_in_a_rehearsal_leaves_calls_real():
    with pytest.raises(ZeroDivisionError):
        rehearse(lambda: 1 / 0)
    assert compiled()(lambda x: x + 1)(np.float32(1)) == 2


@pytest.mark.parametrize("damage", [lambda data: data, lambda data: data[: len(data) // 2]], ids=["whole", "torn"])
def test_a_stored_piece_gives_the_same_even_if_torn(damage, tmp_path, monkeypatch):
    monkeypatch.setattr(_executables, "folder", tmp_path)
    u, found = np.random.default_rng(0).normal(size=(40, 2)), []
    for _ in range(2):
        monkeypatch.setattr(_executables, "_pieces", {})
        with numerics("float64"):
            found.append(np.asarray(fit_mixture(u, weights=np.ones(40)).stds))
        (entry,) = tmp_path.glob("*/*")
        entry.write_bytes(damage(entry.read_bytes()))
    np.testing.assert_array_equal(*found)
