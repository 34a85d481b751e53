"""Additive fits of statsmodels, and the test functions that are finer than a smooth."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.gam.api import BSplines, CyclicCubicSplines, GLMGam

import pywrtest as wr
from pywrtest.adaptive.basis._beyond_smooths import Waves
from pywrtest.adaptive.basis._variables import Number, Rows

RNG = np.random.default_rng(1)
D = pd.DataFrame(RNG.uniform(size=(250, 3)), columns=["x", "z", "w"])
D["g"], D["noise"] = RNG.choice(["a", "b"], 250), RNG.normal(0, 0.4, 250)
D["y"] = np.sin(5 * D.x) + D.z**2 + D.w + D.noise


def fitted(y, alpha=1e-4, df=10, **options):
    smoother = BSplines(D[["x", "z"]], [df, 5], [3, 3])
    data = D.assign(y=y)
    return GLMGam.from_formula("y ~ w + g", data, smoother=smoother, alpha=alpha, **options).fit()


def quick(fit, **options):
    return wr.spec_test(fit, n_boot=39, rng=1, **options)


def test_the_smoothing_bias_is_not_taken_for_a_wrong_form():
    rough, smooth = quick(fitted(D.y, 1e-6)), quick(fitted(D.y, 1e3))
    assert smooth.statistic == pytest.approx(rough.statistic)
    assert smooth.pvalue > 0.05
    assert smooth.searched == ("g", "w", "x", "z")


def test_a_wave_that_is_too_fast_for_the_basis_is_found_and_mended():
    fit = fitted(D.y + 0.5 * np.sin(40 * D.x), 1e-7)
    result = quick(fit)
    assert result.components.component[0] == "curvature in x"
    assert result.suggestion == "replace spline(x, df=10) by spline(x, df=20)"
    assert "too small" in pickle.loads(pickle.dumps(result)).advice
    suggested = wr.suggest_model(fit, n_boot=39, rng=1)
    assert suggested.passes
    assert "y ~ w + g, with spline(x, df=20) + spline(z, df=5)" in repr(suggested)
    assert suggested.formula == "y ~ w + g"
    assert [one.df for one in suggested.fit.model.smoother.smoothers] == [20, 5]
    assert [one.df for one in fit.model.smoother.smoothers] == [10, 5]


def test_the_impact_is_of_the_penalised_fit():
    counts = np.random.default_rng(2).poisson(np.exp(D.y - D.noise + 5 * (D.w - 0.5) ** 2))
    fit = fitted(counts, 10, family=sm.families.Poisson())
    result = quick(fit)
    assert result.suggestion == "y ~ w + g + I(w**2)"
    assert_allclose(result.params, fit.params)
    spline = fit.model.smoother.smoothers[0]
    slopes = spline.der_basis @ fit.params.filter(like="x_s")
    effects = result.impact.set_index("variable").estimate
    assert effects["x"] == pytest.approx(np.mean(fit.mu * slopes), rel=1e-3)
    assert effects["w"] == pytest.approx(fit.mu.mean() * fit.params["w"], rel=1e-4)
    assert len(result.plot()) == 2


def test_a_cyclic_smooth_has_no_average_slope():
    data = D.assign(y=np.sin(2 * np.pi * D.x) + 8 * (D.w - 0.5) ** 2 + D.noise)
    smoother = CyclicCubicSplines(D[["x"]], [5], constraints="center")
    result = quick(GLMGam.from_formula("y ~ w", data, smoother=smoother, alpha=1e-4).fit())
    assert list(result.impact.variable) == ["w"]
    assert "Left out: x (the slopes of a cyclic smooth cancel" in result._impact.sentence


def test_a_spline_that_would_separate_some_rows_loses_none():
    y = (D.x > 0.7) | (D.noise > 0.2)
    fit = fitted(y.astype(int), 1e-2, family=sm.families.Binomial())
    assert quick(fit).nobs == 250


def test_clusters_with_missing_labels_and_other_covariates():
    labels = np.where(np.arange(250) < 5, np.nan, np.arange(250) % 25)
    fit = fitted(D.y + 3 * (D.x - 0.5) * (D.z - 0.5))
    result = quick(fit, cluster=labels, covariates=["x", "z"])
    assert (result.nobs, result.components.component[0]) == (245, "interaction of x and z")
    assert result.suggestion == "y ~ w + g + x:z"


def test_a_curve_with_a_flat_stretch_does_not_look_bent_along_the_fit():
    x = np.linspace(0, 1, 300)
    smoother, pvalues = BSplines(x, 30, 3), []
    for noise in np.random.default_rng(3).normal(size=(12, 300)):
        fit = GLMGam(120 * (x - 0.6).clip(0) ** 3 + noise, np.ones((300, 1)), smoother, 0).fit()
        pvalues.append(quick(fit).pvalue)
    assert np.mean(pvalues) > 0.3  # It is 0.5 for a valid test, with a standard error of 0.08.


def test_the_waves_match_their_definition():
    numbers = [Number.learn(name, D[name].to_numpy(), slice(None)) for name in ("x", "z")]
    x, z = (np.pi * (stats.rankdata(D[name]) - 0.5) / 250 for name in ("x", "z"))
    expected = [
        np.cos(j * x) * np.cos(k * z) / np.hypot(j, k)
        for j, k in product(range(1, 5), repeat=2)
        if j**2 + k**2 <= 13
    ]
    assert_allclose(Waves.slowest(numbers, 7).features(Rows(slice(None))), expected, atol=1e-10)
