"""scikit-learn's ridge fits, and the pull that keeps a refit without the penalty finite."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn import linear_model as sk
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.models._anchor import anchored_response
from pywrtest.models.families._family import Family

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(200, 3)) * [1, 2, 3] + 1, columns=["a", "b", "c"])
INDEX = (X.a + X.b / 2 - X.c / 3).to_numpy() - 1
Y = INDEX + RNG.normal(size=200)
CURVED = Y + 0.5 * (X.a - 1) * (X.b - 1)
BINARY = (INDEX + RNG.logistic(size=200) > 0).astype(int)
COUNTS = RNG.poisson(np.exp(INDEX / 3))
WEIGHTS = RNG.uniform(0.2, 3, 200)


def quick(fit, y, **options):
    return wr.spec_test(fit, (X, y), n_boot=39, rng=1, **options)


@pytest.mark.parametrize("estimator", [sk.Ridge(500), sk.RidgeCV()])
def test_a_ridge_has_the_p_value_of_least_squares_and_its_own_estimates(estimator):
    fit = estimator.fit(X, CURVED, WEIGHTS)
    result = quick(fit, CURVED, weights=WEIGHTS, weight_type="precision")
    plain = wr.spec_test(
        wr.linear_model(X, CURVED, weights=WEIGHTS), n_boot=39, rng=1, weight_type="precision"
    )
    assert result.statistic == pytest.approx(plain.statistic)
    assert_allclose(result.params, [fit.intercept_, *fit.coef_])
    assert_allclose(result.impact.estimate, fit.coef_, rtol=1e-5)
    assert_allclose(result.impact["shift"], plain.impact["shift"], atol=1e-4)
    assert "without the penalty" in pickle.loads(pickle.dumps(result)).variant


@pytest.mark.parametrize(
    ("estimator", "y", "family"),
    [
        (sk.LogisticRegression(), BINARY, "binomial"),
        (sk.LogisticRegression(C=1e-3, solver="liblinear"), BINARY, "binomial"),
        (make_pipeline(StandardScaler(), sk.LogisticRegression(C=0.01)), BINARY, "binomial"),
        (sk.PoissonRegressor(), COUNTS, "poisson"),
        (sk.TweedieRegressor(power=1, alpha=20), COUNTS, "poisson"),
        (sk.GammaRegressor(), np.exp(Y / 3), "gamma"),
    ],
)
def test_the_penalty_hardly_moves_the_statistic(estimator, y, family):
    link = "logit" if family == "binomial" else "log"
    plain = wr.generalized_linear_model(X, y, family=family, link=link)
    expected = wr.spec_test(plain, n_boot=39, rng=1).statistic
    assert quick(estimator.fit(X, y), y).statistic == pytest.approx(expected, abs=0.1)


def test_the_refit_is_one_newton_step_from_the_fit_to_a_pulled_response():
    fit = sk.LogisticRegression(C=0.01).fit(X, BINARY)
    design = np.column_stack([np.ones(200), X])
    pulled = (200 * BINARY + 4 * fit.predict_proba(X)[:, 1]) / 204
    start = optimize.root(lambda b: (pulled - special.expit(design @ b)) @ design, np.zeros(4)).x
    mean = special.expit(design @ start)
    step = np.linalg.solve(design.T * mean * (1 - mean) @ design, (BINARY - mean) @ design)
    assert_allclose(as_model(fit, (X, BINARY)).params, start + step, atol=1e-5)


def test_a_separated_response_loses_no_rows():
    y = (INDEX > 0).astype(int)
    with pytest.raises(ValueError, match="Separation"):
        wr.generalized_linear_model(X, y, family="binomial")
    result = quick(sk.LogisticRegression().fit(X, y), y)
    assert result.nobs == 200
    assert result.pvalue > 0.05


def test_a_fit_is_taken_although_a_far_row_has_a_probability_of_one():
    far, y = X.copy(), BINARY.copy()
    far.iloc[0, 0], y[0] = 60, 1
    fit = sk.LogisticRegression().fit(far, y)
    assert fit.predict_proba(far)[0, 1] == 1
    assert wr.spec_test(fit, (far, y), n_boot=19, rng=1).nobs == 200


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 1), min_size=4, max_size=4), st.integers(1, 50))
def test_a_pulled_response_is_inside_the_range_even_if_its_anchor_is_not(anchor, width):
    y = np.array([0.0, 1, 0, 1])
    pulled = anchored_response(Family.named("binomial"), y, np.array(anchor), width)
    assert np.all((pulled > 0) & (pulled < 1))


def test_the_suggested_fit_keeps_its_penalty():
    suggested = wr.suggest_model(sk.Ridge(5).fit(X, CURVED), (X, CURVED), n_boot=39, rng=1)
    assert suggested.formula == "y ~ a + b + c + a:b"
    by_hand = sk.Ridge(5).fit(X.assign(ab=X.a * X.b), CURVED)
    assert_allclose(suggested.fit[-1].coef_, by_hand.coef_)
    assert wr.spec_test(suggested.fit, (X, CURVED), n_boot=39, rng=1).pvalue > 0.05


@pytest.mark.parametrize(
    ("fit", "data", "message"),
    [
        (sk.Ridge().fit(X, CURVED, WEIGHTS**3), (X, CURVED), "not the ridge fit to `data`"),
        (sk.Ridge().fit(X, Y), (X, Y[::-1]), "not the ridge fit to `data`"),
        (sk.PoissonRegressor().fit(X, COUNTS), (X, COUNTS[::-1]), "not the ridge fit to `data`"),
        (sk.Ridge(positive=True).fit(X, Y), (X, Y), "constrained"),
        (sk.Ridge().fit(np.eye(20), Y[:20]), (np.eye(20), Y[:20]), "21 coefficients for 20 rows"),
    ],
)
def test_what_is_refused(fit, data, message):
    with pytest.raises(ValueError, match=message):
        wr.spec_test(fit, data)
