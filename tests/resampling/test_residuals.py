"""The errors that the paper's tests and the comparison tests draw."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import pywrtest as wr
from pywrtest.models.least_squares._null import fit_null
from pywrtest.resampling._residuals import resampled_errors, wild_errors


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
