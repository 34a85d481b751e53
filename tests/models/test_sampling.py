"""The size and the power of the default test with sampling weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pywrtest as wr
from pywrtest.models._columns import Columns
from pywrtest.models._linear import fit_linear
from pywrtest.models.least_squares._null import fit_null
from pywrtest.models.least_squares._scores import LeastSquares
from pywrtest.models.sampling._scores import Sampled
from pywrtest.models.sampling._stabilise import stabilised_weights


def sample(seed, family, n=200, square=0.0):
    """Rows with a large error are selected more often, and more so where x is large."""
    rng = np.random.default_rng(seed)
    x, z, noise, e = rng.normal(size=(4, 8 * n))
    index = x - 0.5 * z + square * x**2
    if family == "binomial":
        y = (rng.random(8 * n) < expit(index)).astype(float)
        e = 2 * y - 1
    else:
        y = index + e
    chances = np.exp(0.5 * e.clip(-2, 2) * (1 + 0.5 * np.tanh(x))) / 9
    data = pd.DataFrame({"x": x, "z": z, "y": y, "w": np.exp(1.2 * noise) / chances})
    return data.assign(g=rng.integers(40, size=8 * n))[rng.random(8 * n) < chances]


def run(data, family, seed=0, **options):
    options |= {"weights": "w", "weight_type": "sampling", "n_boot": 19, "rng": seed, "n_jobs": 1}
    return wr.spec_test("y ~ x + z", data, family=family, **options)


@pytest.mark.parametrize(("family", "cluster"), [("gaussian", "g"), ("binomial", False)])
def test_true_models_of_informative_samples_pass(family, cluster):
    pvalues = np.array(
        [run(sample(k, family), family, k, cluster=cluster).pvalue for k in range(80)]
    )
    for level in (0.05, 0.5):
        assert stats.binomtest(int(np.sum(pvalues <= level)), 80, level).pvalue > 0.002


def test_a_square_is_found():
    results = [run(sample(k, "gaussian", square=0.9), "gaussian", k) for k in range(10)]
    assert sum(result.pvalue <= 0.05 for result in results) >= 9


def test_rows_are_drawn_singly_while_they_are_few_in_effect():
    data = sample(0, "gaussian", n=3500)
    assert "blocks" not in run(data, "gaussian", cluster=False).variant
    assert "blocks" in run(data.assign(w=10 + data.g % 2), "gaussian", cluster=False).variant


def test_working_variances_are_those_of_the_scores_for_equal_error_variances():
    data = sample(0, "gaussian", n=30)
    X, w = np.column_stack([np.ones(len(data)), data.x]), data.w.to_numpy()
    fit = fit_linear(Columns(X, ("1", "x"), ("", "")), data.y.to_numpy(), w, 0.0, ())
    residual_maker = np.eye(len(w)) - X @ np.linalg.solve(X.T * w @ X, X.T * w)
    expected = w * np.sum(residual_maker**2, axis=1)
    assert_allclose(Sampled(LeastSquares(fit_null(fit, None)), w)._working_variances, expected)


def test_stabilising_removes_what_the_covariates_predict_and_little_else():
    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    covariates = Columns(x[:, None], ("x",), ("",))
    assert_allclose(stabilised_weights(np.exp(2 * x), covariates), 1)
    left = np.log(stabilised_weights(np.exp(2 * x + noise), covariates))
    assert np.std(left - noise) < 0.15
