"""What must not change a result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pywrtest as wr
from pywrtest.resampling import _bootstrap


@st.composite
def samples(draw):
    """A generator, X, y and weights, with or without ties and duplicated rows."""
    rng, n = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(30, 60))
    X = rng.normal(size=(n, draw(st.integers(1, 4))))
    y = 12 + X.sum(axis=1) + 0.3 * X[:, 0] ** 2 + rng.normal(size=n)
    if draw(st.booleans()):
        X, y = X.round(1), (2 * y).round()
    rows = rng.integers(n, size=n) if draw(st.booleans()) else np.arange(n)
    w = rng.uniform(0.3, 3, n) if draw(st.booleans()) else np.ones(n)
    return rng, X[rows], y[rows], w[rows]


def changes(rng, X, y, w):
    """Equivalent data, and whether the same draws fall on the same rows."""
    rows, width = rng.permutation(len(y)), X.shape[1]
    units = rng.choice([-1, 1], width) * 10 ** rng.uniform(-6, 6, width)
    yield "row order", (X[rows], y[rows], w[rows]), False
    yield "column order", (X[:, ::-1], y, w), True
    yield "units of X", (X * units, y, w), True
    yield "origin of X", (X + rng.uniform(-1000, 1000, width), y, w), True
    yield "units of the weights", (X, y, 1e5 * w), True
    yield "origin of y", (X, y + 1e4, w), True


def check_invariance(run, sample, options):
    def result(X, y, w):
        return run(wr.linear_model(X, y, weights=w), **options(X))

    _, X, y, w = sample
    # The statistic of spec_test is built from bootstrap ranks, so it moves with the draws.
    expected, from_draws = result(X, y, w), run.func is wr.spec_test
    for name, changed, same_draws in changes(*sample):
        found = result(*changed)
        if same_draws or not from_draws:
            assert found.statistic == pytest.approx(expected.statistic, rel=1e-5), name
        if same_draws:
            assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-5), name
    power = {wr.pcvm_test: 2, wr.dcov_test: 1}.get(run.func, 0)  # these two have units
    for unit in (1e-9, 1e9):
        found = result(X, unit * y, w)
        assert found.statistic / unit**power == pytest.approx(expected.statistic, rel=1e-5)
        assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-5)


@given(sample=samples())
def test_order_units_and_origin(run, sample):
    check_invariance(run, sample, lambda X: {})


@pytest.mark.parametrize("run", ["spec_test", "cvm_test", "tcvm_test"], indirect=True)
@pytest.mark.parametrize(("target", "fitted"), [("variance", 0), ("variance", 1), ("mean", 1)])
@settings(max_examples=6)
@given(sample=samples())
def test_order_units_and_origin_with_variance_functions(run, target, fitted, sample):
    def options(X):
        # The first of the covariates, found again whatever has been done to them.
        spread = np.abs(X - X.mean(axis=0)).max(axis=0) / X.std(axis=0)
        return {"target": target, "variance": X[:, spread.argmin()] if fitted else None}

    check_invariance(run, sample, options)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_workers_change_nothing(resample, frame, monkeypatch, nonlinear):
    monkeypatch.setattr(_bootstrap, "_BATCH_ELEMENTS", 600)  # several batches from a small job
    X, y = frame[["x", "z"]].to_numpy(), frame.y
    model = wr.linear_model(X, y)
    if nonlinear:
        model = wr.nonlinear_model(lambda X, b: b[0] * np.exp(X @ b[1:]), X, y, start=[1, 0, 0])
    first, *others = (resample(model, n_boot=199, n_jobs=n_jobs) for n_jobs in (1, 2, -1, None))
    for other in others:
        assert_array_equal(other.null_distribution, first.null_distribution)
        assert other.pvalue == first.pvalue


def test_the_seed_decides_the_draws(resample, frame):
    def draws(rng):
        return list(resample("y ~ x + z", frame, rng=rng).null_distribution)

    generator = np.random.default_rng(1)
    assert draws(1) == draws(generator) != draws(generator)
    assert draws(1) != draws(2)
    assert draws(None) != draws(None)
