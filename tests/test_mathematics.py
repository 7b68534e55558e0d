"""The surrogate, the proposals and the estimators, each against something independent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from scipy import stats
from tinygp import kernels

from kdeais_jax._jax import random
from kdeais_jax._estimators import mis
from kdeais_jax._estimators.integration import Integral
from kdeais_jax._estimators.verification import verify
from kdeais_jax._problem.joint import chart_of
from kdeais_jax._proposal.kde import Kde, exploration_share, silverman
from kdeais_jax._proposal.mixture import fit_mixture, weighted_sample
from kdeais_jax._proposal.sampling import log_normal_density
from kdeais_jax._surrogate.model import Hyper, Training, prior, solution_and_gradient
from kdeais_jax._surrogate.posterior import condition

from .support import problem, seed, tail

pytestmark = pytest.mark.usefixtures("x64")


def fitted(flexible):
    """A GP on 20 of 32 rows; the rest hold rubbish that the mask must hide."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(32, 2))
    values = prior(2, flexible)[0] + 0.3 * rng.normal(size=len(prior(2, flexible)[0]))
    values[2] = -9
    training = Training.of(chart_of(problem()._joint), u, np.sin(u[:, 0]) + u[:, 1] ** 2, np.arange(32) < 20)
    return Hyper(jnp.asarray(values), 2), training, u[:20], rng.normal(size=(50, 2))


@pytest.mark.parametrize("flexible", [False, True])
def test_the_tuned_path_matches_tinygps_posterior(flexible):
    hyper, training, u, query = fitted(flexible)
    posterior = jax.jit(lambda h: condition(h, training, solution_and_gradient(h, training, True)[0]))(hyper)
    distance, rate = kernels.distance.L2Distance(), hyper.kernel.rate
    kernel = kernels.Matern52(5**0.5 / rate, distance)
    if flexible:
        parts = [
            kernels.ExpSquared(),
            kernel,
            kernels.Matern32(3**0.5 / rate, distance),
            kernels.Exp(1 / rate, distance),
        ]
        kernel = sum(weight * part for weight, part in zip(hyper.kernel.weights, parts, strict=True))
    kernel = tinygp.transforms.Linear(hyper.embed(np.eye(2)).T, kernel)
    process = tinygp.GaussianProcess(kernel, u, diag=hyper.nugget, mean=posterior.level)
    expected = process.condition(hyper.warp(training.margin[:20])[0], query, diag=hyper.nugget).gp

    points = posterior.locate(chart_of(problem()._joint), query)
    mean, std = posterior._replace(surprise=None).mean_and_std(points)
    np.testing.assert_allclose([mean, posterior.mean(points)], [expected.mean] * 2, atol=1e-7)
    np.testing.assert_allclose((std / posterior.amplitude) ** 2, expected.variance, atol=1e-9)
    scale = np.sqrt(expected.variance)
    np.testing.assert_allclose(posterior.correlation(points), expected.covariance / np.outer(scale, scale), atol=1e-5)


def test_the_likelihoods_gradient_matches_finite_differences():
    hyper, training, _, _ = fitted(True)
    evaluate = jax.jit(lambda values: solution_and_gradient(Hyper(values, 2), training, True))
    steps = 1e-5 * np.eye(len(hyper.values))
    expected = [(evaluate(hyper.values + s)[0].loss - evaluate(hyper.values - s)[0].loss) / 2e-5 for s in steps]
    np.testing.assert_allclose(evaluate(hyper.values)[1], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("dtype", "least", "tolerance"), [("float64", 2.0**-32, 2e-7), ("float32", 2.0**-22, 1e-6)])
def test_the_quick_normal_quantile_matches_scipy(dtype, least, tolerance):
    fractions = (1 - np.geomspace(least, 0.49, 500)).astype(dtype)
    fractions = np.concatenate([fractions, 1 - fractions])
    found = random.normal_quantile(jnp.asarray(fractions))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, stats.norm.ppf(fractions.astype(float)), rtol=tolerance)


def test_random_numbers_are_uniform_and_branches_independent():
    draws = np.array([random.uniform(random.branch(seed(s), b), (20_000,)) for s in range(4) for b in range(4)])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    lagged = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]]))
    assert np.abs(lagged - np.eye(32)).max() < 4.5 / 20_000**0.5
    firsts = jax.vmap(lambda b: random.uniform(random.branch(seed(0), b)))(np.arange(20_000))
    assert stats.kstest(firsts, "uniform").pvalue > 1e-3


def kde(centres, bandwidth, exploration, weights=None):
    centres = jnp.array(centres, float)
    weights = np.ones(len(centres)) if weights is None else weights
    return Kde(
        centres, jnp.log(weights / weights.sum()), jnp.full(centres.shape[1], bandwidth), jnp.asarray(exploration)
    )


def test_the_weighted_kde_matches_scipy():
    rng = np.random.default_rng(1)
    centres, weights, grid = rng.normal(size=(40, 1)), rng.random(40), np.linspace(-3, 3, 300)
    expected = stats.gaussian_kde(centres.T, weights=weights, bw_method="silverman")
    ours = kde(centres, expected.covariance.item() ** 0.5, 0.0, weights)
    np.testing.assert_allclose(np.exp(ours.log_density(grid[:, None])), expected(grid), rtol=1e-9)
    assert silverman(centres, weights).item() == pytest.approx(expected.covariance.item() ** 0.5, rel=0.03)


@pytest.mark.parametrize("kind", ["kde", "mixture"])
def test_a_proposal_integrates_to_one_and_is_what_it_draws_from(kind):
    rng = np.random.default_rng(2)
    centres = rng.normal(size=(300, 2)) * [1, 0.5] + [1, -1]
    proposal = kde(centres, 0.3, 0.2, rng.random(300)) if kind == "kde" else fit_mixture(centres, np.ones(300))
    side = np.linspace(-8, 8, 400, endpoint=False) + 0.02
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    mass = np.exp(jax.jit(proposal.log_density)(grid)) * 0.04**2
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    draws = np.asarray(jax.jit(proposal.sample, static_argnums=1)(seed(0), 100_000))
    for corner in [(0, 0), (1, -1), (2, -2)]:
        assert (draws > corner).all(1).mean() == pytest.approx(
            mass[(grid > corner).all(1)].sum(), abs=4 * 0.5 / 100_000**0.5
        )


@pytest.mark.parametrize("dimension", [2, 26])
def test_lattice_integration_is_unbiased_far_in_the_tail(dimension):
    rng = np.random.default_rng(3)
    mixture = fit_mixture(
        np.column_stack([7 + rng.exponential(1 / 7, 4000), rng.normal(size=(4000, dimension - 1))]), np.ones(4000)
    )
    samples = (map(np.asarray, weighted_sample(mixture, seed(s), 4096)) for s in range(50))
    ratios = np.array([weights @ (u[:, 0] > 7) for u, weights in samples]) / tail(7)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.02


def test_the_exploration_schedule():
    np.testing.assert_allclose(exploration_share(np.array([1, 4, 100]), 1.5, 0.5), [1, 0.75, 0.15])


PROPOSALS = [([[0.0]], 1.0, 1.0), ([[2.0], [3.0]], 0.5, 0.2), ([[2.4]], 0.4, 0.1)]
COUNTS = np.array([10, 20, 20])


def mixture_ratio(u):
    """sum_k N_k q_k / p."""
    densities = [kde(*proposal).log_density(u) for proposal in PROPOSALS]
    return sum(count * mis.density_ratio(q, log_normal_density(u)) for count, q in zip(COUNTS, densities, strict=True))


def test_mis_with_fixed_proposals_is_unbiased():
    def estimate(index):
        parts = [kde(*PROPOSALS[k]).sample(random.branch(seed(k), index), COUNTS[k]) for k in range(3)]
        u = jnp.concatenate(parts)
        failed, weights = u[:, 0] > 2, mis.balance_weights(mixture_ratio(u), True)
        # With pi = 1/2 past 1.5, r_n is half the mass there.
        return mis.mis(failed, weights), mis.surrogate_error(tail(1.5) / 2, failed, (u[:, 0] > 1.5) / 2, weights)

    estimates, errors = jax.jit(jax.vmap(estimate))(np.arange(20_000))
    assert abs(estimates.mean() - tail(2)) < 4 * stats.sem(estimates) < 0.01 * tail(2)
    np.testing.assert_allclose(errors, tail(1.5) / 2)


def test_the_variance_identity_of_lemma_1():
    """The lemma takes draws that are independent and from the mixture itself."""
    size, cheap, repeats = COUNTS.sum(), 4, 20_000

    def draws(stream):
        options = jnp.stack([kde(*PROPOSALS[k]).sample(random.branch(stream, k), size) for k in range(3)])
        choice = jnp.sum(random.uniform(stream, (size, 1)) > np.cumsum(COUNTS) / size, axis=1)
        u = options[choice, np.arange(size)]
        return u[:, 0] > 2, u[:, 0] > 2.15, mis.balance_weights(mixture_ratio(u), True)

    def both(index):
        failed, predicted, weights = jax.vmap(lambda k: draws(random.branch(random.branch(seed(9), index), k)))(
            np.arange(cheap + 1)
        )
        term = mis.mis(predicted[1:], weights[1:]) / cheap
        return mis.mis(failed[0], weights[0]), mis.mf_mis(term, failed[0], predicted[0], weights[0])

    plain, multifidelity = map(np.asarray, jax.jit(jax.vmap(both))(np.arange(repeats)))
    grid = np.linspace(2.15, 8, 20_001)
    second_moment = np.trapezoid(stats.norm.pdf(grid) * size / mixture_ratio(grid[:, None]), grid)
    surrogate_variance, covariance = second_moment - tail(2.15) ** 2, -tail(2.15) * (tail(2) - tail(2.15))
    expected = (1 / size - 1 / (cheap * size)) * surrogate_variance + 2 * covariance / size
    gains = (plain - tail(2)) ** 2 - (multifidelity - tail(2)) ** 2
    assert abs(gains.mean() - expected) < 4 * stats.sem(gains)
    assert abs(multifidelity.mean() - tail(2)) < 4 * stats.sem(multifidelity)


def test_verification_is_unbiased_with_a_wrong_surrogate_and_says_so():
    proposal, believed = kde([[2.6], [3.0]], 0.5, 0.1), tail(2.6)

    def check(index):
        u = proposal.sample(random.branch(seed(4), index), 200)
        weights = jnp.exp(log_normal_density(u) - proposal.log_density(u))
        term = Integral(jnp.asarray(believed), jnp.zeros(()))
        return verify(term, u[:, 0] > 2.2, (2.6 - u[:, 0]) / 0.01, weights, (0.99 * believed, 1.01 * believed))

    found = jax.jit(jax.vmap(check))(np.arange(5000))
    assert abs(found.probability.mean() - tail(2.2)) < 4 * stats.sem(found.probability) < 0.01 * tail(2.2)
    assert np.mean((found.interval[0] <= tail(2.2)) & (tail(2.2) <= found.interval[1])) > 0.93
    assert not found.agrees.any()
