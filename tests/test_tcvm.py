"""The score, the martingale transform and the limiting law of TCvM."""

import literal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pywrtest as wr
from pywrtest.paper._brownian import brownian_square_sf
from pywrtest.paper._density import BinnedSample, density_score
from pywrtest.paper._transform import MIN_TAIL, martingale_transform, score_matrix, stopping_point


def sorted_points(kind, n=150, seed=0):
    rng = np.random.default_rng(seed)
    values = {
        "normal": rng.normal(size=n),
        "heavy": rng.standard_t(2, n),
        "skewed": rng.exponential(size=n),
        "tied": rng.normal(size=n).round(1),
        "outlier": np.r_[rng.normal(size=n - 1), 60],
    }[kind]
    return np.sort(values - values.mean()) / values.std()


KINDS = ["normal", "heavy", "skewed", "tied", "outlier"]


def ties(points):
    return (stats.rankdata(points, method).astype(int) - 1 for method in ("min", "max"))


# Binning at 64 bins a bandwidth leaves a relative error of the order of 1 / 64^2.
@pytest.mark.parametrize("bandwidth", [0.1, 0.4, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_the_binned_score_and_loss_match_the_kernel_sums(kind, bandwidth):
    points = sorted_points(kind)
    score, used = density_score(points, bandwidth, 1.06)
    assert used == bandwidth
    assert_allclose(score, literal.score(points, bandwidth), atol=1e-3 / bandwidth)
    loss = BinnedSample(points, bandwidth, bandwidth).cross_validation_loss(bandwidth)
    assert loss == pytest.approx(literal.cross_validation_loss(points, bandwidth), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["normal", "skewed"])
def test_the_bandwidth_has_the_least_loss_among_those_tried(kind, seed):
    points = sorted_points(kind, 40, seed)
    losses = [
        literal.cross_validation_loss(points, h) for h in (1.06 * 1.2 ** np.arange(6)) * 40**-0.2
    ]
    chosen = density_score(points, None, 1.06)[1]
    assert literal.cross_validation_loss(points, chosen) == pytest.approx(min(losses), rel=1e-4)


@given(st.sampled_from(KINDS), st.integers(20, 130), st.sampled_from([2, 3]), st.integers(0, 999))
def test_the_transform_is_equation_3_4(kind, n, count, seed):
    points, g = sorted_points(kind, n, seed), np.random.default_rng(seed).normal(size=n) ** 2
    phi = literal.score(points, 0.5)
    scores = score_matrix(points, phi, scale_estimated=count == 3)
    assert_allclose(scores, literal.truncated_scores(points, phi, count))
    starts, ends = ties(points)
    stop = stopping_point(ends)
    found = martingale_transform(g - g.mean(), scores, starts, ends, stop) / np.sqrt(n)
    assert_allclose(found, literal.transformed_process(points, g, scores)[:stop], atol=1e-5)


@pytest.mark.parametrize("count", [2, 3])
def test_the_transform_where_gamma_is_singular(count):
    # A Laplace score is constant in each tail, and the last points are fewer than the scores.
    points, g = sorted_points("tied", 60), np.cos(np.arange(60.0))
    scores = literal.truncated_scores(points, -np.sign(points), count)
    found = martingale_transform(g - g.mean(), scores, *ties(points), 60) / np.sqrt(60)
    assert_allclose(found, literal.transformed_process(points, g, scores), atol=1e-9)


@pytest.mark.parametrize("count", [2, 3])
def test_the_transform_removes_the_drifts_at_any_size(count):
    points = sorted_points("normal", 40_000)
    scores, (starts, ends) = score_matrix(points, -points, count == 3), ties(points)
    drift = scores @ np.arange(1.0, count + 1)
    found = martingale_transform(drift, scores, starts, ends, stopping_point(ends))
    assert np.abs(found).max() < 1e-8 * np.abs(drift.cumsum()).max()


def test_the_statistic_stops_short_of_the_end_and_splits_no_tie():
    assert stopping_point(np.arange(10_000)) == 9900
    assert stopping_point(np.arange(30)) == 30 - MIN_TAIL
    assert stopping_point(np.r_[np.arange(10), [29] * 20]) == 10


@pytest.mark.parametrize(
    ("x", "tail"),  # from mgcv::psum.chisq
    [(0.1, 0.838997), (0.5278, 0.305598), (1.196, 0.099972), (1.656, 0.049981), (2.787, 0.010006)],
)
def test_tail_values_of_the_brownian_law(x, tail):
    assert brownian_square_sf(x) == pytest.approx(tail, abs=1e-6)


def test_the_far_tail_of_the_brownian_law():
    assert brownian_square_sf(6) == pytest.approx(0.0001356, abs=1e-7)
    # The first chi-square dominates; the rest multiply its tail by sqrt(4 / pi) + O(1 / x).
    for x in (20, 100, 500):
        ratio = brownian_square_sf(x) / stats.chi2.sf(x * np.pi**2 / 4, 1)
        assert ratio == pytest.approx(np.sqrt(4 / np.pi), rel=0.1 / x)
    assert 0 < brownian_square_sf(1e6) < 1e-300


@pytest.mark.parametrize("s", [0.1, 1, 30])
def test_the_brownian_law_has_cameron_and_martins_laplace_transform(s):
    integral = integrate.quad(lambda x: np.exp(-s * x) * brownian_square_sf(x), 0, np.inf)[0]
    assert 1 - s * integral == pytest.approx(np.cosh(np.sqrt(2 * s)) ** -0.5, abs=1e-8)


def test_the_brownian_tail_falls_from_one():
    tails = [brownian_square_sf(x) for x in [0, *np.geomspace(0.01, 400, 300)]]
    assert tails[0] == 1
    assert (np.diff(tails) < 0).all()


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize("target", ["mean", "variance"])
@pytest.mark.parametrize("duplicates", [False, True])
def test_the_statistic_from_data_to_number(target, variance, duplicates):
    rng, n = np.random.default_rng(5), 90
    X = rng.normal(size=(n, 3))
    y = X.sum(axis=1) + 0.3 * X[:, 0] ** 2 + rng.standard_t(5, n)
    rows = rng.integers(n, size=n) if duplicates else np.arange(n)
    X, y = X[rows], y[rows]
    result = wr.tcvm_test(
        wr.linear_model(X, y), target=target, variance=X[:, 0] if variance else None
    )

    design, t = np.column_stack([np.ones(n), X]), literal.indices(X, y)
    of_variance = design[:, : 1 + variance]
    sd = np.exp(of_variance @ result.theta / 2)[:, None]
    eta = (y - design @ result.params) / sd[:, 0]
    eta /= eta.std()
    count = 3 if variance or target == "variance" else 2
    scores = literal.truncated_scores(eta, literal.score(eta, result.bandwidth), count)

    # Three departures from the paper: with three scores the weight is estimated from what they span
    # of the marks, and rho^2 is the variance of what the scores leave of the weight, over
    # 1 - p / 2n.
    marks = eta if target == "mean" else eta**2 / np.mean(eta**2) - 1
    if count == 3:
        marks = marks - literal.least_squares_residuals(scores, marks)
    if target == "mean":
        g = literal.weight(design / sd, literal.powers(t) / sd, marks)
    else:
        g = literal.weight(of_variance, literal.powers(t, first=1), marks)
    left = np.mean(literal.least_squares_residuals(scores, g - g.mean()) ** 2) / np.var(g)
    left /= 1 - design.shape[1] / (2 * len(eta))
    t0 = max(e for e in eta if np.sum(~literal.at_most(eta, e)) >= MIN_TAIL)
    assert result.statistic == pytest.approx(literal.tcvm(eta, g, scores, t0) / left, rel=1e-3)
    assert result.pvalue == brownian_square_sf(result.statistic)


def test_few_rows_get_a_warning(frame):
    with pytest.warns(UserWarning, match="With 15 rows"):
        wr.tcvm_test("y ~ x", frame[:15])
