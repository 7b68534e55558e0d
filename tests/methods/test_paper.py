"""The paper's method, the drivers that trace and the baselines."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from scipy import stats

import kdeais_jax as ka
from kdeais_jax._proposal.pilot import thin_pilot
from kdeais_jax._results.result import analysis_of

from ..support import plane, problem, seed, tail

pytestmark = pytest.mark.usefixtures("x64")
PROBLEM = problem(lambda x: plane(x) - 1 + 0.3 * jnp.sin(2 * x[0]))
SIDE = np.linspace(-7, 7, 281)
GRID = np.stack(np.meshgrid(SIDE, SIDE), axis=-1)
NOMINAL = stats.norm.pdf(GRID).prod(-1) * 0.05**2
FAILS = np.asarray(PROBLEM.limit_state(GRID.transpose(2, 0, 1))) < 0
REFERENCE = NOMINAL[FAILS].sum()


def config(**changes):
    return ka.Config.paper(**{"num_initial": 10, "num_iterations": 8, "pilot_size": 50_000} | changes)


@pytest.fixture(scope="module")
def result():
    return ka.estimate(PROBLEM, config=config(), seed=3)


def test_the_estimators(result):
    history = result.history
    np.testing.assert_array_equal(history["num_evaluations"], np.arange(10, 51, 5))
    assert result.probability == history["mf_mis"][-1] == pytest.approx(REFERENCE, rel=0.03)
    assert history["mis"][-1] == pytest.approx(REFERENCE, rel=0.5)
    assert history["mf_mis_held_out"][-1] == pytest.approx(REFERENCE, rel=0.5)
    assert all(np.isfinite(column).all() for column in history.values())


def test_a_loop_over_step_and_run_and_estimate_agree(result, caplog):
    key, sampler = jax.random.key(3), ka.kde_ais(PROBLEM, config())
    state = sampler.step(sampler.init(key), key)
    with jax.log_compiles():
        for _ in range(9):  # Two more than the budget allows, which must change nothing.
            state = sampler.step(state, key)
    assert not caplog.records
    for other in (sampler.result(state, key), ka.run(PROBLEM, config(), key)):
        np.testing.assert_allclose(other.x, result.x, atol=1e-8)
        for name, column in result.history.items():
            np.testing.assert_allclose(other.history[name], column, rtol=1e-4, atol=1e-7)

    # The balance heuristic's sums are kept incrementally. Here they are from the definition.
    ledger, u = jax.device_get(state.memory.ledger), result.x
    mixture = np.zeros(len(u))
    for count, centres, share in zip(
        ledger.counts, ledger.proposals.centres, ledger.proposals.exploration, strict=True
    ):
        kernels = stats.norm.pdf(u[:, None], centres, 0.2).prod(-1).mean(1)
        mixture += count * ((1 - share) * kernels + share * stats.norm.pdf(u).prod(-1))
    assert result.history["mis"][-1] == pytest.approx(
        np.sum((result.outputs < 0) * stats.norm.pdf(u).prod(-1) / mixture)
    )


def test_the_proposal_approaches_the_optimal_density():
    def distance(num_iterations, bandwidth):
        found = ka.estimate(PROBLEM, config=config(num_iterations=num_iterations, bandwidth=bandwidth))
        return np.abs(found.proposal(GRID) * 0.05**2 - NOMINAL * FAILS / REFERENCE).sum() / 2

    distances = [distance(0, 0.4), distance(3, 0.4), distance(3, 0.2), distance(10, 0.1)]
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] < 0.3


def test_the_thinned_pilot_is_unbiased_and_keeps_failures_that_the_cheap_gp_cannot_see(result):
    full = analysis_of(result).surrogate
    cheap = full._replace(components=(full.outputs[0]._replace(inflation=1e6),))
    thin = jax.jit(lambda number: thin_pilot(cheap, full, number, 30_000, number + 99))
    pilots = [jax.device_get(thin(seed(number))) for number in range(60)]
    masses = np.array([pilot.weights @ (pilot.u[:, 0] < -1) for pilot in pilots])
    assert abs(masses.mean() - tail(1)) < 4 * stats.sem(masses)
    # The cheap GP alone would keep one point in fifteen, failing or not.
    assert np.sum(PROBLEM.limit_state(pilots[0].u.T) < 0) > 0.5 * 30_000 * REFERENCE


def test_a_users_kernel_is_used_and_its_parameters_are_fitted():
    kernel = tinygp.kernels.RationalQuadratic(alpha=0.5, distance=tinygp.kernels.L2Distance())
    found = ka.estimate(PROBLEM, config=config(kernel=kernel))
    assert found.probability == pytest.approx(REFERENCE, rel=0.03)
    # So smooth a function wants the squared exponential, which a large alpha gives.
    assert analysis_of(found).surrogate.outputs[0].gp.model.kernel.tuned.alpha > 1


def test_silvermans_rule():
    assert ka.estimate(PROBLEM, config=config(bandwidth="silverman")).probability == pytest.approx(REFERENCE, rel=0.03)


def test_the_interval_allows_for_a_mode_that_no_draw_came_near():
    found = ka.estimate(problem(lambda x: min(plane(x) - 1, 100 * (2.7 + x[0]))), config=config(), seed=3)
    assert found.x[:, 0].min() > -2.6
    assert found.probability == pytest.approx(tail(2), rel=0.02)
    assert found.interval[0] < tail(2) + tail(2.7) < found.interval[1]


def test_the_gp_interpolates_a_kinked_peak():
    found = ka.estimate(
        problem(lambda x: np.abs(x - 0.5).sum() - 0.15), config=config(num_iterations=10, bandwidth=0.05)
    )
    np.testing.assert_allclose(found.surrogate(found.x)[0], found.outputs, atol=1e-5)


@pytest.mark.parametrize(
    "baseline",
    [
        lambda seed: ka.baselines.gpais(PROBLEM, num_initial=10, num_iterations=10, seed=seed),
        lambda seed: ka.baselines.two_stage(PROBLEM, budget=60, split=0.5, seed=seed),
        lambda seed: ka.baselines.monte_carlo(problem(lambda x: float(PROBLEM.limit_state(x))), budget=600, seed=seed),
    ],
    ids=["gpais", "two_stage", "monte_carlo"],
)
def test_baselines_centre_on_the_reference(baseline):
    results = [baseline(seed) for seed in range(12)]
    estimates = [found.probability for found in results]
    assert abs(np.mean(estimates) - REFERENCE) < 4 * stats.sem(estimates) < 0.4 * REFERENCE
    assert results[0].to_dict()["num_evaluations"] == len(results[0].x) == results[0].history["num_evaluations"][-1]


def test_the_baselines_keep_an_island_that_failed_though_no_particle_found_it(monkeypatch):
    particles = jnp.asarray(np.random.default_rng(0).normal([3, 0], [0.2, 1], (256, 2)))
    monkeypatch.setattr(ka.baselines, "plausible_failures", lambda *given: particles)

    @jax.jit
    def density_on_the_island(has_failed):
        data = types.SimpleNamespace(u=jnp.array([[-2.0, -2.0]]), failed=lambda surrogate: has_failed)
        return ka.baselines._fitted_mixture(None, data, np.zeros(2, np.uint32), 256).log_density(data.u)[0]

    assert density_on_the_island(True) - density_on_the_island(False) > np.log(5)
