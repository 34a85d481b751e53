"""Quick checks of size and power at level 0.05. The full grids are in validation/.

The bounds come from the binomial law alone: a test whose size is anywhere in the promised range
falls outside them with probability below 0.001 on each side.
"""

from functools import partial

import literal
import numpy as np
import pytest
from scipy import stats

import pywrtest as wr

LARGEST_SIZE = {"cvm": 0.07, "tcvm": 0.07}
SMALLEST_SIZE = 0.03

ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "two humps": lambda rng, n: rng.choice([-1, 1], n) + 0.5 * rng.normal(size=n),
}


def draw(rng, n, p, errors="normal", signal=1, curve=0, spread=0):
    X = rng.normal(size=(n, p))
    index = X.sum(axis=1) / np.sqrt(p)
    return X, signal * index + curve * index**2 + np.exp(spread * index) * ERRORS[errors](rng, n)


def cvm(X, y, rng, **options):
    return wr.cvm_test(wr.linear_model(X, y), n_boot=39, rng=rng, n_jobs=1, **options).pvalue


def tcvm(X, y, rng, **options):
    return wr.tcvm_test(wr.linear_model(X, y), **options).pvalue


def rejections(test, replications, **design):
    generators = np.random.default_rng(0).spawn(replications)
    return sum(test(*draw(rng, **design), rng) <= 0.05 for rng in generators)


def bounds(replications, largest):
    return stats.binom.ppf([0.001, 0.999], replications, [SMALLEST_SIZE, largest])


@pytest.mark.parametrize("test", [cvm, tcvm])
@pytest.mark.parametrize(
    "design",
    [
        {"n": 30, "p": 3, "errors": "exponential"},
        {"n": 100, "p": 10},
        {"n": 100, "p": 3, "errors": "t3"},
        {"n": 60, "p": 3, "signal": 0},
    ],
    ids=str,
)
def test_size_for_the_mean(test, design):
    low, high = bounds(400, LARGEST_SIZE[test.__name__])
    assert low <= rejections(test, 400, **design) <= high


def test_the_same_bounds_catch_a_weight_that_is_held_fixed():
    def as_printed(X, y, rng):
        design = np.column_stack([np.ones(len(y)), X])
        e, functions = (
            literal.least_squares_residuals(design, y),
            literal.powers(literal.indices(X, y)),
        )
        return cvm(X, y, rng, weight=literal.weight(design, functions, e))

    assert rejections(as_printed, 150, n=100, p=10) > bounds(150, LARGEST_SIZE["cvm"])[1]


@pytest.mark.filterwarnings("ignore:As printed")
def test_a_narrow_kernel_keeps_the_size_unless_the_weight_is_left_overfitted():
    low, high = bounds(400, 0.07)
    design = {"n": 150, "p": 3, "errors": "two humps"}
    assert low <= rejections(partial(tcvm, bandwidth=0.15), 400, **design) <= high
    assert rejections(partial(tcvm, bandwidth=0.15, as_printed="overfit"), 400, **design) > high


@pytest.mark.parametrize("test", [cvm, tcvm])
@pytest.mark.parametrize(
    "design", [{"p": 3}, {"p": 10, "signal": 0, "errors": "exponential"}], ids=str
)
def test_size_for_the_variance(test, design):
    low, high = bounds(400, 0.07)
    assert low <= rejections(partial(test, target="variance"), 400, n=100, **design) <= high


@pytest.mark.parametrize("test", [cvm, tcvm])
def test_size_for_the_mean_under_a_modelled_variance(test):
    def modelled(X, y, rng):
        return test(X, y, rng, variance=X)

    low, high = bounds(300, 0.08)
    assert low <= rejections(modelled, 300, n=80, p=2, spread=0.5) <= high


@pytest.mark.parametrize(
    ("test", "options", "design", "power"),
    [
        (cvm, {}, {"n": 300, "curve": 0.4}, 0.9),
        (tcvm, {}, {"n": 300, "curve": 0.4}, 0.5),
        (cvm, {"target": "variance"}, {"n": 300, "spread": 0.4}, 0.9),
        (tcvm, {"target": "variance"}, {"n": 300, "spread": 0.4}, 0.9),
    ],
)
def test_power_against_a_clear_departure(test, options, design, power):
    count = rejections(partial(test, **options), 40, p=4, **design)
    assert count >= stats.binom.ppf(0.001, 40, power)
