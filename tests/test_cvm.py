"""The weight, the statistic and the bootstrap of CvM against their slow twins."""

import literal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pywrtest as wr
from pywrtest.models._null import NullModel
from pywrtest.resampling._bootstrap import bootstrap_pvalue
from pywrtest.resampling._rows import resampled_errors, signs


def sample(seed, n=50, p=3, ties=False):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = 1 + X.sum(axis=1) + 0.3 * X[:, 0] ** 2 + rng.normal(size=n)
    rows = rng.integers(n, size=n) if ties else np.arange(n)
    return X[rows], (y.round() if ties else y)[rows], rng.uniform(0.3, 3, n)[rows]


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def statistic(model, **options):
    return wr.cvm_test(model, n_boot=19, rng=0, **options).statistic


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans(), st.booleans(), st.booleans())
def test_the_statistic_from_data_to_number(seed, p, intercept, ties, weighted):
    X, y, w = sample(seed, p=p, ties=ties)
    model = wr.linear_model(X, y, intercept=intercept, weights=w if weighted else None)
    functions, design = literal.powers(literal.indices(X, y)), with_ones(X) if intercept else X
    expected = literal.cvm_of_linear_fit(design, y, functions, w if weighted else 1)
    assert statistic(model) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_chosen_dimension(dimension):
    X, y, _ = sample(1)
    result = wr.cvm_test(wr.linear_model(X, y), dimension=dimension, n_boot=19, rng=0)
    functions = literal.powers(literal.indices(X, y, dimension))
    assert result.dimension == dimension
    assert result.statistic == pytest.approx(literal.cvm_of_linear_fit(with_ones(X), y, functions))


def test_a_given_basis_loses_what_the_model_holds():
    X, y, _ = sample(2)
    functions = np.column_stack([X[:, 1], np.cos(X[:, 0]), X[:, 0] * X[:, 2]])
    expected = literal.cvm_of_linear_fit(with_ones(X), y, functions)
    assert statistic(wr.linear_model(X, y), basis=functions) == pytest.approx(expected)


def test_a_given_weight_is_used_as_it_stands():
    X, y, _ = sample(3, ties=True)
    expected = literal.cvm(literal.least_squares_residuals(with_ones(X), y), X[:, 0] ** 3)
    assert statistic(wr.linear_model(X, y), weight=lambda X: X[:, 0] ** 3) == pytest.approx(
        expected
    )


def test_a_nonlinear_mean_uses_its_jacobian():
    X, y, _ = sample(4, p=2)
    model = wr.nonlinear_model(lambda X, b: b[0] * np.exp(X @ b[1:]), X, y, start=[1, 0, 0])
    jacobian = with_ones(X) * model.fitted[:, None]
    g = literal.weight(
        jacobian, literal.powers(literal.indices(X, y)), model.residuals, model.fitted
    )
    assert statistic(model) == pytest.approx(literal.cvm(model.residuals, g), rel=1e-6)


@pytest.mark.parametrize("target", ["mean", "variance"])
def test_both_targets_under_a_fitted_variance(target):
    X, y, _ = sample(5)
    result = wr.cvm_test(wr.linear_model(X, y), target=target, variance=X[:, 0], n_boot=19, rng=0)
    design, t = with_ones(X), literal.indices(X, y)
    sd = np.exp(design[:, :2] @ result.theta / 2)[:, None]
    eta = (y - design @ result.params) / sd[:, 0]
    if target == "mean":
        g = literal.weight(design / sd, literal.powers(t) / sd, eta)
    else:
        g = literal.weight(design[:, :2], literal.powers(t, first=1), eta**2 - 1)
    assert result.statistic == pytest.approx(literal.cvm(eta, g), rel=1e-6)


@pytest.fixture
def responses(monkeypatch):
    """Collects the responses of the bootstrap samples."""
    drawn, refit = [], NullModel.refit

    def recording(null, errors):
        drawn.extend(null.fitted + null.sd * errors)
        return refit(null, errors)

    monkeypatch.setattr(NullModel, "refit", recording)
    return drawn


@pytest.mark.parametrize("bootstrap", ["smooth", "residual"])
@pytest.mark.parametrize("reestimate", ["directions", "coefficients"])
def test_each_replicate_estimates_the_weight_again(responses, reestimate, bootstrap):
    X, y, w = sample(6, ties=True)
    model = wr.linear_model(X, y, weights=w)
    result = wr.cvm_test(model, reestimate=reestimate, bootstrap=bootstrap, n_boot=19, rng=0)
    expected = []
    # Directions come from the draw with the fit's spurious signal moved back into the noise.
    n, p = X.shape
    variance = w @ model.residuals**2 / (n - p - 1)
    signal = model.fitted - np.average(model.fitted, weights=w)
    signal *= np.sqrt(1 - p * variance / (w @ signal**2))
    for drawn in responses:
        sliced = signal + (drawn - model.fitted) * np.sqrt(n / (n - p - 1))
        t = literal.indices(X, sliced if reestimate == "directions" else y, result.dimension)
        expected.append(literal.cvm_of_linear_fit(with_ones(X), drawn, literal.powers(t), w))
    assert_allclose(result.null_distribution, expected, rtol=1e-5)
    assert result.pvalue == (1 + np.sum(np.array(expected) >= result.statistic)) / 20


def test_a_given_weight_stays_fixed_in_each_replicate(responses):
    X, y, _ = sample(7)
    result = wr.cvm_test(wr.linear_model(X, y), weight=X[:, 0] ** 2, n_boot=19, rng=0)
    residuals = [literal.least_squares_residuals(with_ones(X), drawn) for drawn in responses]
    assert_allclose(result.null_distribution, [literal.cvm(e, X[:, 0] ** 2) for e in residuals])


def test_smooth_errors_are_residuals_plus_a_fifth_of_a_normal():
    residuals = np.array([3.0, 3, 3, 3, 8])  # standardised: -0.5 four times, and 2
    errors = resampled_errors(residuals, smooth=True)(np.random.default_rng(0), 4000).ravel()

    def cdf(t):
        return 0.8 * stats.norm.cdf(t, -0.5, 0.2) + 0.2 * stats.norm.cdf(t, 2, 0.2)

    assert stats.kstest(errors * np.sqrt(1.04), cdf).pvalue > 0.001
    plain = resampled_errors(residuals, smooth=False)(np.random.default_rng(0), 100)
    assert_allclose(np.unique(plain), [-0.5, 2])


def test_signs_are_fair():
    drawn = signs(np.random.default_rng(0), 1001, 13)
    assert set(drawn.ravel()) == {-1, 1}
    assert stats.binomtest(int((drawn > 0).sum()), drawn.size).pvalue > 0.001


@pytest.mark.parametrize(("observed", "count"), [(9, 0), (0.1 + 0.2, 2), (-1, 4), (0, 3)])
def test_the_pvalue_counts_draws_that_are_equal_up_to_rounding(observed, count):
    assert bootstrap_pvalue(observed, np.array([0.3, -0.5, 2, 0])) == (1 + count) / 5
