"""Families whose variance is any power of the mean, or a function of the user's."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import assert_same, quick

from pywrtest.inputs._model import Source
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Outcome
from pywrtest.models.families._family import Family
from pywrtest.models.families._own_variance import OwnVariance
from pywrtest.models.glm._draws import family_errors


def claims(square=0.0, n=300):
    """Totals of a Poisson number of gamma amounts, whose variance is the mean to the power 1.5."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    mean = np.exp(0.5 * X[:, 0] - 0.3 * X[:, 1] + square * X[:, 1] ** 2)
    return X, rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2)


def fitted(X, y, family):
    design = Columns(X, ("a", "b"), ("", "")).with_intercept()
    return fit_columns(design, y, source=Source(len(y)), description="claims", family=family)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("power", [0.5, 1, 1.3, 1.9, 2, 2.6])
def test_the_estimates_are_those_of_statsmodels(power):
    X, y = claims()
    y = y + 0.1 * (power >= 2)
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Tweedie(var_power=power)).fit(tol=1e-13)
    assert_allclose(fitted(X, y, Family.with_power(power, "log")).params, theirs.params, atol=1e-6)


def test_a_function_that_is_a_power_gives_the_tweedie_test():
    X, y = claims(square=0.25)
    own = OwnVariance.of(lambda mean: mean**1.5, "log", y.mean())
    results = [quick(fitted(X, y, family)) for family in (own, Family.with_power(1.5, "log"))]
    assert_same(*results)
    assert [result.suggestion for result in results] == ["add I(b**2)"] * 2
    assert "Tweedie with the power 1.5, log link" in results[1].model


def test_the_integrated_loss_is_the_quasi_likelihood():
    response, mean = np.linspace(0, 1, 9), np.linspace(0.001, 0.98, 9)
    own, exact = OwnVariance.of(lambda p: p * (1 - p), "logit", 0.4), Family.named("binomial")
    expected = exact.loss(response, mean) - exact.loss(response, np.full(9, 0.4))
    assert_allclose(own.loss(response, mean), expected, atol=1e-9)
    assert own.is_on_boundary(response).tolist() == exact.is_on_boundary(response).tolist()


def test_tweedie_draws_have_the_moments_and_the_zeros_of_their_law():
    mean, power, dispersion = np.array([0.5, 4.0]), 1.4, 2.0
    outcome = Outcome(Family.with_power(power, "log"), mean, mean, np.ones(2))
    errors = family_errors(outcome, dispersion, np.ones(2))(np.random.default_rng(0), 200_000)
    sd = np.sqrt(dispersion * mean**power)
    assert_allclose([errors.mean(axis=0), errors.var(axis=0) - 1], 0, atol=0.025)
    zeros = np.exp(-(mean ** (2 - power)) / dispersion / (2 - power))
    assert_allclose(np.mean(mean + sd * errors < 1e-12, axis=0), zeros, atol=0.004)


def test_the_variance_is_tested_only_where_the_family_has_a_law():
    X, y = claims(n=1500)
    result = quick(fitted(X, y, Family.with_power(1.05, "log")), target="variance")
    assert "try a larger power" in result.advice
    for family in (Family.with_power(0.5, "log"), OwnVariance.of(np.sqrt, "log", 1.0)):
        with pytest.raises(ValueError, match="no way to draw"):
            quick(fitted(X, y, family), target="variance")
        with pytest.raises(ValueError, match="not identically distributed"):
            quick(fitted(X, y, family), errors="iid")
