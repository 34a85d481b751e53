"""The bands of the plots hold 95% of the means in bins if the model is right."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pywrtest as wr
from pywrtest.adaptive.basis._variables import learn_variables
from pywrtest.adaptive.diagnosis._bins import Bands, Bins, bin_numbers
from pywrtest.adaptive.diagnosis._picture import Painter
from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs.checks._independence import independence_unchecked
from pywrtest.inputs.checks._request import Request


def overdispersed(rng, d):
    """Counts like those of MASS::quine, whose variance is about 13 times their mean."""
    return rng.poisson(np.exp(2.7 + 0.4 * d.x) * rng.gamma(1.3, 1 / 1.3, len(d)))


def poisson(rng, d):
    return rng.poisson(np.exp(2.7 + 0.4 * d.x))


def binary(rng, d):
    return 1 * (d.x > rng.logistic(size=len(d)))


def grouped(rng, d):
    return d.x + rng.normal(size=len(d))[d.unit] + d.e


POISSON, VARIANCE = {"family": "poisson"}, {"target": "variance"}
TRUE_MODELS = {
    "unequal variances": (1200, lambda rng, d: d.x + np.exp(d.x / 2) * d.e, {}),
    "clusters": (1200, grouped, {"cluster": "unit"}),
    "fixed effects": (1200, grouped, {"formula": "y ~ x + z | unit", "cluster": False}),
    "a series": (1200, lambda rng, d: d.x + lfilter([1], [1, -0.6], d.e), {"time": True}),
    "logistic": (400, binary, {"family": "binomial"}),
    "overdispersed counts": (150, overdispersed, POISSON),
    "a constant variance": (1200, lambda rng, d: d.x + d.e, VARIANCE),
    "a Poisson variance": (150, poisson, POISSON | VARIANCE),
}


def problem_for(seed, n, response, options):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "e"])
    d = d.assign(unit=np.arange(n) // 10, z=rng.uniform(size=n), g=rng.choice(list("abc"), n))
    d["y"] = response(rng, d)
    get = options.get
    model = as_model(get("formula", "y ~ x + z"), d, get("family"), None, None, None)
    request = Request(
        "spec_test", get("target", "mean"), None, None, None, get("cluster"), get("time")
    )
    with independence_unchecked():
        return build_problem(model, request)[0]


def coverage(n, response, options):
    """Return the share of points within their bands, among about 2,000 of them."""
    inside, seed = [], 0
    while len(inside) < 2000:
        problem = problem_for(seed := seed + 1, n, response, options)
        painter = Painter(problem, None)
        variables = learn_variables(problem.covariates, problem.model.index, slice(None))
        for panel in (painter.along_fit(), *map(painter.along, variables)):
            (series,) = panel.series
            inside.extend((series.lower <= series.y) & (series.y <= series.upper))
    return np.mean(inside)


@pytest.mark.parametrize("name", TRUE_MODELS)
def test_the_bands_of_a_true_model_hold_95_percent(name):
    assert 0.93 < coverage(*TRUE_MODELS[name]) < 0.98


def test_overdispersion_leaves_the_bands_of_the_variance():
    assert coverage(150, overdispersed, POISSON | VARIANCE) < 0.02


def test_the_variance_is_drawn_as_a_multiple_of_the_familys():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=2000)})
    d["y"] = 13 * rng.poisson(np.exp(1 + 0.4 * d.x))
    result = wr.spec_test("y ~ x", d, n_boot=39, rng=0, **POISSON, **VARIANCE)
    assert result._departure.reference == 1
    assert result._departure.series[0].y.mean() == pytest.approx(13, rel=0.1)


def test_a_band_is_that_of_the_hat_matrix():
    model = problem_for(0, 300, binary, {"family": "binomial", "formula": "y ~ x + g"}).model
    residuals = model.plotted_residuals()
    bins = Bins.of(bin_numbers(model.index, 5), residuals.precision)
    means = np.eye(5)[bins.numbers].T / model.sd / bins.totals[:, None]
    covariance = means @ (np.eye(300) - model.basis @ model.basis.T) @ means.T
    upper = Bands(model, residuals).limits(bins).upper
    assert_allclose(upper, 1.96 * np.sqrt(covariance.diagonal()))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([10, 200, 9000]), st.integers(2, 40), st.floats(0.01, 1e4), st.integers(0))
def test_bins_are_ordered_and_keep_ties_together(n, count, spread, seed):
    x = (spread * np.random.default_rng(seed).lognormal(size=n)).round()
    numbers = bin_numbers(x, count)
    steps = np.diff(numbers[x.argsort()])
    assert set(steps) <= {0, 1} and not steps[np.diff(np.sort(x)) == 0].any()
    assert numbers.min() == 0 and numbers.max() < count
    assert np.bincount(numbers).min() >= n / count / 8
