"""The smooth that is drawn through residuals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pywrtest.results._smooth import bin_means, smooth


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
    assert_allclose(bin_means(x, y), [[0.3, 2, 5], [4, 2, 7], [2, 2, 1]])
