"""The fits of quantile and robust regression, beside slow and literal versions of them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from pywrtest.models._columns import Columns
from pywrtest.models.families._family import Family
from pywrtest.models.robust._check_loss import check_loss, minimise_check_loss
from pywrtest.models.robust._glm import RobustGlm
from pywrtest.models.robust._psi import GRID, Psi
from pywrtest.models.robust._quantile import Quantile
from pywrtest.models.robust._slopes import smooth_features


def by_linear_programme(basis, y, quantile):
    """The coefficients and the ranks, from the dual problem."""
    total = (1 - quantile) * basis.sum(axis=0)
    solved = optimize.linprog(-y, A_eq=basis.T, b_eq=total, bounds=(0, 1))
    return -solved.eqlin.marginals, solved.x


def sample(seed, n=61, p=3, discrete=False):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 3, (n, p)) if discrete else rng.normal(size=(n, p))
    y = X.sum(axis=1) + rng.standard_t(2, n)
    return np.linalg.qr(np.column_stack([np.ones(n), X]))[0], y.round() if discrete else y


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0.03, 0.25, 0.5, 0.9]), st.booleans())
def test_the_solution_is_that_of_the_linear_programme(seed, quantile, discrete):
    basis, y = sample(seed, discrete=discrete)
    ours, ranks = minimise_check_loss(basis, y, quantile)
    theirs, their_ranks = by_linear_programme(basis, y, quantile)
    losses = [check_loss(y - basis @ b, quantile).sum() for b in (ours, theirs)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-9)
    if not discrete:  # The solution is then unique, and it is the vertex itself.
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
        np.testing.assert_allclose(ranks, their_ranks, atol=1e-5)


@pytest.mark.parametrize(("unit", "outlier"), [(1e-60, 0), (1e60, 0), (1, 1e12)])
def test_the_solution_ignores_units_and_the_size_of_an_outlier(unit, outlier):
    basis, y = sample(1)
    expected = minimise_check_loss(basis, y, 0.7)[0]
    y[np.argmax(y - basis @ expected)] += outlier
    np.testing.assert_allclose(minimise_check_loss(basis, unit * y, 0.7)[0] / unit, expected)


def test_spreading_a_response_is_the_limit_of_jittering_it():
    basis, y = sample(2, n=30, p=2, discrete=True)
    shifts = (np.arange(40) + 0.5) / 40 - 0.5
    theirs, ranks = by_linear_programme(
        basis.repeat(40, axis=0), (y[:, None] + shifts).ravel(), 0.7
    )
    ours, our_ranks = minimise_check_loss(basis, y, 0.7, np.ones(30))
    np.testing.assert_allclose(basis @ ours, basis @ theirs, atol=1 / 40)
    np.testing.assert_allclose(our_ranks, ranks.reshape(30, 40).mean(axis=1), atol=1 / 40)


def test_only_tied_responses_are_spread_and_none_reaches_another():
    response = np.array([0.3, 5, 0.1 + 0.2, 1, 5, 9])
    np.testing.assert_allclose(Quantile(response, 0.5).widths, [0.7, 4, 0.7, 0, 4, 0])


def test_the_density_follows_an_unequal_spread():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(4000, 1))
    sd = np.exp(0.5 * x[:, 0])
    design = Columns(x, ("x",), ("",)).with_intercept()
    likelihood = Quantile(sd * (rng.normal(size=4000) - stats.norm.ppf(0.8)), 0.8)
    fit = likelihood.maximise(design, np.ones(4000), np.zeros(4000))
    ratios = fit.expected_slopes(smooth_features(x)) * sd / stats.norm.pdf(stats.norm.ppf(0.8))
    assert np.all(np.abs(np.log(np.quantile(ratios, [0.05, 0.95]))) < 0.2)


def test_the_table_of_psi_gives_hubers_function_and_loss_however_far_out():
    psi, z = Psi(GRID.clip(-1.3, 1.3)), np.array([-1e9, -7, -1, 0, 0.2, 1.31, 3e4])
    np.testing.assert_allclose(psi(z), z.clip(-1.3, 1.3), atol=1e-12)
    loss = np.where(np.abs(z) < 1.3, z**2 / 2, 1.3 * np.abs(z) - 1.3**2 / 2)
    np.testing.assert_allclose(psi.loss(z), loss, rtol=1e-6, atol=1e-12)
    with pytest.raises(ValueError, match="sign of the residual"):
        Psi(-GRID)


LAWS = {
    "poisson": (1, 1.0, lambda mean: (np.arange(60), stats.poisson.pmf(np.arange(60), mean))),
    "binomial": (7, 1.0, lambda mean: (np.arange(8) / 7, stats.binom.pmf(np.arange(8), 7, mean))),
    "gamma": (1, 0.25, lambda mean: (stats.gamma.ppf(EVEN, 4, scale=mean / 4), 1 / len(EVEN))),
    "gaussian": (1, 0.25, lambda mean: (stats.norm.ppf(EVEN, mean, 0.5), 1 / len(EVEN))),
}
EVEN = (np.arange(2000) + 0.5) / 2000


@pytest.mark.parametrize("name", LAWS)
def test_a_robust_score_has_mean_zero_and_its_stated_slope(name):
    trials, dispersion, law = LAWS[name]
    family, index = Family.named(name, "log"), np.log(0.37)

    def model(y):
        ones = np.ones(len(y))
        return RobustGlm(y, trials * ones, family, 1.345, dispersion, ones, ones)

    def expected(true_index):
        y, chances = law(np.exp(true_index))
        return np.sum(chances * model(y).scores(np.full(len(y), index)))

    assert expected(index) == pytest.approx(0, abs=1e-5)
    slope = (expected(index + 1e-3) - expected(index - 1e-3)) / 2e-3
    assert model(np.zeros(1)).slopes(np.full(1, index))[0] == pytest.approx(slope, rel=2e-3)
