"""Methods side by side over seeds: the figures, their standard errors, and the journal."""

import functools
import json
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kdeais_jax as ka
from kdeais_jax._drivers import replica_journal
from kdeais_jax._results.replication import Replica, Runs

from ..support import NORMALS, ROOT, plane, problem, tail

COMMON = problem(fails_below=2.0)
SAMPLING = functools.partial(ka.baselines.monte_carlo, budget=200)


def test_standard_errors_are_the_scatter_of_their_figures_between_studies():
    """Each study has 200 skewed estimates, whose intervals hold nine times in ten."""
    random, summaries = np.random.default_rng(0), []
    for _ in range(400):
        draws = zip(random.gamma(8, 1 / 7.9, 200), random.random(200), random.integers(10, 50, 200), strict=True)
        replicas = [Replica(p, (0, 2 * (chance < 0.9)), chance < 0.5, count, {}) for p, chance, count in draws]
        summaries.append(Runs(replicas, 1.0, "skewed").summary())
    bias, spread = 8 / 7.9 - 1, 8**0.5 / 7.9
    exact = {"bias": bias, "spread": spread, "rms_error": np.hypot(bias, spread), "coverage": 0.9}
    for name, truth in (exact | {"mean": 1 + bias, "mean_evaluations": 29.5, "converged": 0.5}).items():
        values, errors = np.array([[one[name], one[f"{name}_se"]] for one in summaries]).T
        assert values.mean() == pytest.approx(truth, abs=4 * errors.mean() / 20)
        assert errors.mean() == pytest.approx(values.std(), rel=4 / 800**0.5)


def test_a_config_a_baseline_and_a_host_loop_side_by_side():
    config = ka.Config(budget=30)
    methods = {"ours": config, "plain": SAMPLING, "host": functools.partial(ka.estimate, config=config)}
    found = ka.replicate(COMMON, methods, seeds=[4, 2, 7], reference=tail(1))
    assert found["plain"].probability.tolist() == [SAMPLING(COMMON, seed=seed).probability for seed in (4, 2, 7)]
    whole = ka.replicate(COMMON, config, seeds=[4, 2, 7], reference=tail(1))
    assert found.summary()["ours"] == whole.summary() == pickle.loads(pickle.dumps(whole)).summary()
    assert found["host"].probability.tolist() == [methods["host"](COMMON, seed=seed).probability for seed in (4, 2, 7)]
    # Another driver rounds differently, which can change the draws of the last integral.
    np.testing.assert_allclose(found["host"].probability, whole.probability, rtol=0.01)
    rows = {line[:20].strip(): line[20:].split() for line in str(found).splitlines()}
    assert rows[""] == list(methods) and rows["Mean evaluations"][3:6] == ["200.0", "+/-", "0.0"]
    assert all(rows[name].count("+/-") == 3 for name in ("Bias", "Spread", "Coverage"))
    for line, runs in zip(found.plot().axes[1].lines, found.values(), strict=True):
        assert line.get_xydata()[-1] == pytest.approx([runs.num_evaluations.max(), runs.summary()["rms_error"]])
    assert "Bias" not in str(ka.replicate(COMMON, SAMPLING, seeds=1)) and len(whole.plot().axes[0].lines) == 2


def test_only_a_seed_that_meets_a_crash_is_run_again_with_a_model_of_them(x64):
    crashing = problem(lambda x: jnp.where(jnp.sin(1e3 * x[0] + 2e3 * x[1] + 1) > 0.985, jnp.nan, plane(x)))
    found = ka.replicate(crashing, {"ours": (config := ka.Config(budget=14))}, seeds=6)["ours"]
    alone = [ka.run(crashing, config, jax.random.key(seed)) for seed in range(6)]
    assert len({bool(np.isnan(one.outputs).any()) for one in alone}) == 2
    np.testing.assert_allclose(np.transpose(found.interval), [one.interval for one in alone], rtol=1e-6)


def test_a_stopped_study_resumes_and_takes_more_seeds_and_methods(tmp_path, monkeypatch):
    journal, add = tmp_path / "runs.jsonl", replica_journal.ReplicaJournal.add

    def stop_at_three(self, method, seed, replica):
        if seed == 3:
            raise KeyboardInterrupt
        add(self, method, seed, replica)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(replica_journal.ReplicaJournal, "add", stop_at_three)
        ka.replicate(COMMON, {"plain": SAMPLING}, 5, journal=journal)
    journal.write_bytes(journal.read_bytes()[:-30])
    methods = {"more": functools.partial(SAMPLING, budget=400), "plain": SAMPLING}
    resumed = ka.replicate(COMMON, methods, 40, journal=journal, reference=tail(1))
    assert str(resumed) == str(ka.replicate(COMMON, methods, 40, reference=tail(1)))
    runs = [record for record in map(json.loads, journal.read_text().splitlines()) if record.get("type") == "run"]
    assert len({(run["method"], run["seed"]) for run in runs}) == len(runs) == 80
    exact = stats.binom.std(200, tail(1)) / 200 / tail(1)
    assert (summary := resumed.summary()["plain"])["spread"] == pytest.approx(exact, abs=3 * summary["spread_se"])


def shifted(by):
    return lambda x: plane(x) + by


def untraceable(by):
    return lambda x: float(plane(x)) + by


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (problem(shifted(0.0)), problem(shifted(1e-9)), "the limit state"),
        (problem(untraceable(0.0)), problem(untraceable(1e-9)), "the limit state"),
        (COMMON, problem(fails_below=2.5), "what counts as failure"),
        (COMMON, problem(fails_below=2.0, failed_evaluations="safe"), "what counts as failure"),
        (COMMON, ka.Problem([NORMALS[0], ka.Normal(mean=0, std=2)], plane, fails_below=2.0), "the inputs"),
    ],
)
def test_another_problems_runs_are_refused(tmp_path, first, second, named):
    ka.replicate(first, SAMPLING, 1, journal=tmp_path / "runs")
    before = (tmp_path / "runs").read_bytes()
    with pytest.raises(ValueError, match=f"another problem. These have changed: .*{named}"):
        ka.replicate(second, SAMPLING, 2, journal=tmp_path / "runs")
    assert (tmp_path / "runs").read_bytes() == before


def test_other_settings_are_refused_and_a_later_release_only_reads(tmp_path, monkeypatch):
    def host(**settings):
        return functools.partial(ka.estimate, config=ka.Config(budget=10, **settings))

    ka.replicate(COMMON, {"a": SAMPLING, "b": host()}, 1, journal=(journal := tmp_path / "runs"))
    for methods in ({"a": functools.partial(SAMPLING, budget=201)}, {"b": host(exploration=0.2)}):
        with pytest.raises(ValueError, match="another method named .* changed: the settings"):
            ka.replicate(COMMON, methods, 1, journal=journal)
    monkeypatch.setattr(replica_journal, "__version__", "99")
    assert list(ka.replicate(COMMON, {"a": SAMPLING, "b": host()}, 1, journal=journal)) == ["a", "b"]
    with pytest.raises(ValueError, match="changed: the release"):
        ka.replicate(COMMON, {"a": SAMPLING}, 2, journal=journal)
    with pytest.raises(ValueError, match="not a kdeais journal"):
        ka.estimate(COMMON, journal=journal)
    with pytest.raises(ValueError, match="not a kdeais replication"):
        ka.replicate(COMMON, journal=shutil.copy(ROOT / "tests" / "fixtures" / "v2" / "journal.jsonl", tmp_path))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"config": {}}, "names no method"),
        ({"config": {"a": "gpais"}}, "such as a baseline"),
        ({"config": lambda problem, seed: 0.1}, "must return the Result"),
        ({"reference": 3}, "reference"),
    ],
)
def test_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ka.replicate(COMMON, **options)
