"""Running sums, the samplers of errors and the smooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pywrtest as wr
from pywrtest._linalg import running_sums
from pywrtest.models.least_squares._null import fit_null
from pywrtest.resampling._rows import resampled_errors, wild_errors
from pywrtest.results._smooth import binned, smooth


@pytest.mark.parametrize("length", [1, 15, 16, 17, 32, 100])
@pytest.mark.parametrize(("stack", "width"), [(1, 1), (3, 1), (1, 4), (3, 4)])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_running_sums_are_cumulative_sums(length, stack, width, layout):
    values = np.random.default_rng(0).normal(size=(stack, length, width))
    assert_allclose(running_sums(values.copy(layout)), values.cumsum(axis=1), atol=1e-12)


def test_resampling_takes_each_residual_equally_often_and_independently():
    drawn = resampled_errors(np.arange(7.0), smooth=False)(np.random.default_rng(0), 2000)
    picks = (2 * drawn + 3).round().astype(int).reshape(-1, 2)
    assert stats.chisquare(np.bincount(picks @ [7, 1], minlength=49)).pvalue > 0.001


def test_wild_errors_are_independent_signs_on_each_rows_own_residual():
    rng = np.random.default_rng(0)
    X, y = np.column_stack([rng.normal(size=13), np.arange(13) == 0]), rng.normal(size=13)
    model = wr.linear_model(X, y)
    design = np.column_stack([np.ones(13), X])
    leverage = np.diag(design @ np.linalg.pinv(design))[1:]
    drawn = wild_errors(fit_null(model._fit, None))(rng, 4000)
    assert not drawn[:, 0].any()  # the dummy fits this row exactly
    signs = drawn[:, 1:] * np.sqrt(1 - leverage) * model.residuals.std() / model.residuals[1:]
    assert_allclose(np.abs(signs), 1)
    patterns = (signs > 0).reshape(-1, 4) @ [1, 2, 4, 8]
    assert stats.chisquare(np.bincount(patterns, minlength=16)).pvalue > 0.001


@pytest.mark.parametrize("unit", [1, 1e-170, 1e160])
@pytest.mark.parametrize("n", [13, 5000])
def test_the_smooth_keeps_a_straight_line(n, unit):
    x = np.random.default_rng(0).lognormal(size=n)
    at, heights = smooth(unit * x, 2 - 3 * x)
    assert_allclose(heights, 2 - 3 * at / unit, atol=1e-4)


def test_the_smooth_follows_a_wave():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, 20_000)
    at, heights = smooth(x, np.sin(x) + rng.normal(size=len(x)))
    assert_allclose(heights, np.sin(at), atol=0.15)


def test_bins_keep_ties_together():
    x, y = np.array([2, 0.1 + 0.2, 2, 0.3, 5]), np.array([1.0, 2, 3, 6, 7])
    assert_allclose(binned(x, y), [[0.3, 2, 5], [4, 2, 7], [2, 2, 1]])
