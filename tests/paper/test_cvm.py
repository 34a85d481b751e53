"""The weight, the statistic and the bootstrap of CvM against their slow twins."""

import literal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pywrtest as wr
from pywrtest._random import signs
from pywrtest.models.least_squares._null import NullModel, fit_null
from pywrtest.resampling._bootstrap import bootstrap_pvalue
from pywrtest.resampling._residuals import resampled_errors, with_skewness_restored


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


def test_the_mean_under_a_fitted_variance():
    X, y, _ = sample(5)
    result = wr.cvm_test(wr.linear_model(X, y), variance=X[:, 0], n_boot=19, rng=0)
    design, t = with_ones(X), literal.indices(X, y)
    sd = np.exp(design[:, :2] @ result.theta / 2)[:, None]
    eta = (y - design @ result.params) / sd[:, 0]
    g = literal.weight(design / sd, literal.powers(t) / sd, eta)
    assert result.statistic == pytest.approx(literal.cvm(eta, g), rel=1e-6)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_variance_from_data_to_number(seed, ties, fitted):
    X, y, _ = sample(seed, n=70, ties=ties)
    options = {"target": "variance", "variance": X[:, 0] if fitted else None}
    result = wr.cvm_test(wr.linear_model(X, y), **options, n_boot=19, rng=0)
    nuisance = with_ones(X)[:, : 1 + fitted]
    eta = (y - with_ones(X) @ result.params) / np.exp(nuisance @ result.theta / 2)
    bases = literal.variance_bases(X, y, nuisance)
    g, factor = literal.cut_back(eta**2 / np.mean(eta**2) - 1, bases, [12, 80, 8], 69 - fitted)
    assert result.statistic == pytest.approx(literal.folded_cvm(eta, g) * factor**2, rel=1e-5)


def test_the_variance_with_a_given_weight_or_basis():
    X, y, _ = sample(8)
    model = wr.linear_model(X, y)
    expected = literal.folded_cvm(model.residuals, X[:, 1])
    for option in ("weight", "basis"):  # one function cannot be overfitted
        assert statistic(model, target="variance", **{option: X[:, 1]}) == pytest.approx(expected)


def test_an_index_without_signal_is_left_out_of_the_variance():
    X, y, _ = sample(9, n=200)
    noise = wr.linear_model(X, y).residuals
    found = [wr.cvm_test(wr.linear_model(X, v), target="variance", n_boot=19) for v in (y, noise)]
    assert [result.dimension for result in found] == [1, None]


def test_the_weight_as_printed_is_equation_6_5():
    X, y, _ = sample(4, p=2)
    model = wr.nonlinear_model(lambda X, b: np.exp(X @ b), X, y, start=[0, 0])
    functions = literal.powers(literal.indices(X, y))
    g = literal.weight(X * model.fitted[:, None], functions, model.residuals, model.fitted)
    expected = literal.cvm(model.residuals, g)
    assert statistic(model, as_printed=True) == pytest.approx(expected, rel=1e-5)
    assert statistic(model, as_printed="weight") == statistic(model, as_printed=True)
    assert statistic(model) != pytest.approx(expected, rel=0.01)
    linear = wr.linear_model(X, y)
    assert statistic(linear, as_printed=True) == statistic(linear)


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


def test_the_skewness_that_many_parameters_blur_is_restored():
    rng = np.random.default_rng(0)
    model = wr.linear_model(rng.normal(size=(1500, 450)), rng.gamma(4, size=1500))  # skewness 1
    null = fit_null(model._fit, None)
    restored = stats.skew(with_skewness_restored(null))
    assert stats.skew(null.residuals) < 0.75 and restored == pytest.approx(1, abs=0.2)


def test_signs_are_fair():
    drawn = signs(np.random.default_rng(0), 1001, 13)
    assert set(drawn.ravel()) == {-1, 1}
    assert stats.binomtest(int((drawn > 0).sum()), drawn.size).pvalue > 0.001


@pytest.mark.parametrize(("observed", "count"), [(9, 0), (0.1 + 0.2, 2), (-1, 4), (0, 3)])
def test_the_pvalue_counts_draws_that_are_equal_up_to_rounding(observed, count):
    assert bootstrap_pvalue(observed, np.array([0.3, -0.5, 2, 0])) == (1 + count) / 5
