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
from pywrtest.paper._density import (
    CANDIDATES,
    BinnedSample,
    cross_validation_bandwidth,
    density_score,
)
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
    score = density_score(points, bandwidth)
    assert_allclose(score, literal.score(points, bandwidth), atol=1e-3 / bandwidth)
    loss = BinnedSample(points, bandwidth, bandwidth).cross_validation_loss(bandwidth)
    assert loss == pytest.approx(literal.cross_validation_loss(points, bandwidth), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["normal", "skewed"])
def test_the_bandwidth_has_the_least_loss_among_those_tried(kind, seed):
    points = sorted_points(kind, 40, seed)
    losses = [literal.cross_validation_loss(points, h) for h in CANDIDATES * 40**-0.2]
    chosen = cross_validation_bandwidth(points)
    assert literal.cross_validation_loss(points, chosen) == pytest.approx(min(losses), rel=1e-4)


@given(st.sampled_from(KINDS), st.integers(20, 130), st.sampled_from([2, 3]), st.integers(0, 999))
def test_the_transform_is_equation_3_4(kind, n, count, seed):
    points, g = sorted_points(kind, n, seed), np.random.default_rng(seed).normal(size=n) ** 2
    phi = literal.score(points, 0.5)
    scores = score_matrix(points, phi, count == 3, truncated=True)
    assert_allclose(scores, literal.truncated_scores(points, phi, count))
    starts, ends = ties(points)
    stop = stopping_point(ends, MIN_TAIL)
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
    scores, (starts, ends) = score_matrix(points, -points, count == 3, False), ties(points)
    drift = scores @ np.arange(1.0, count + 1)
    found = martingale_transform(drift, scores, starts, ends, stopping_point(ends, MIN_TAIL))
    assert np.abs(found).max() < 1e-8 * np.abs(drift.cumsum()).max()


def test_the_statistic_stops_short_of_the_end_and_splits_no_tie():
    assert stopping_point(np.arange(10_000), MIN_TAIL) == 9900
    assert stopping_point(np.arange(30), MIN_TAIL) == 30 - MIN_TAIL
    assert stopping_point(np.r_[np.arange(10), [29] * 20], MIN_TAIL) == 10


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


def sample(duplicates, n=90):
    rng = np.random.default_rng(5)
    X = rng.normal(size=(n, 3))
    y = X.sum(axis=1) + 0.3 * X[:, 0] ** 2 + rng.standard_t(5, n)
    rows = rng.integers(n, size=n) if duplicates else np.arange(n)
    return X[rows], y[rows], np.column_stack([np.ones(n), X[rows]])


def last_point(values):
    return max(v for v in values if np.sum(~literal.at_most(values, v)) >= MIN_TAIL)


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize("duplicates", [False, True])
def test_the_statistic_from_data_to_number(variance, duplicates):
    X, y, design = sample(duplicates)
    result = wr.tcvm_test(wr.linear_model(X, y), variance=X[:, 0] if variance else None)
    sd = np.exp(design[:, : 1 + variance] @ result.theta / 2)[:, None]
    eta = (y - design @ result.params) / sd[:, 0]
    eta /= eta.std()
    scores = literal.truncated_scores(
        eta, literal.score(eta, result.bandwidth), 2 + variance, False
    )
    functions = literal.least_squares_residuals(
        design / sd, literal.powers(literal.indices(X, y)) / sd
    )
    g, factor = literal.cut_back(eta, [functions], [1], len(y) - 4)
    trimmed = g - (1 - factor) * (g @ g) / (eta @ eta) * eta
    left = np.mean(literal.least_squares_residuals(scores, g) ** 2) / (1 - 4 / (2 * len(y)))
    expected = literal.tcvm(eta, trimmed, scores, last_point(eta)) * np.var(trimmed) / left
    assert result.statistic == pytest.approx(expected, rel=1e-3)
    assert result.pvalue == brownian_square_sf(result.statistic)


def test_as_printed_is_the_papers_statistic():
    rng = np.random.default_rng(6)
    X = rng.normal(size=(120, 2))
    y = np.exp(X @ [0.6, 0.4]) + rng.standard_t(3, 120) + 40 * (np.arange(120) == 0)
    model = wr.nonlinear_model(lambda X, b: np.exp(X @ b), X, y, start=[0.5, 0.5])
    with pytest.warns(UserWarning, match="rejects too many true models"):
        result = wr.tcvm_test(model, as_printed=True)
    eta = model.residuals / model.residuals.std()
    h = min(CANDIDATES * 120**-0.2, key=lambda h: literal.cross_validation_loss(eta, h))
    scores = literal.truncated_scores(eta, literal.score(eta, h), 2)
    functions = literal.powers(literal.indices(X, y))
    g = literal.weight(X * model.fitted[:, None], functions, model.residuals, model.fitted)
    t0 = np.quantile(eta, 0.99, method="inverted_cdf")
    assert result.statistic == pytest.approx(literal.tcvm(eta, g, scores, t0), rel=1e-3)
    assert "as printed: weight, bandwidth" in result.variant and len(result.notes) == 1

    default = wr.tcvm_test(model)
    for name in ("weight", "bandwidth", "stop", "truncation", "scale", "small_sample"):
        one = wr.tcvm_test(model, as_printed=[name])
        assert one.statistic != pytest.approx(default.statistic, rel=1e-4), name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"as_printed": "units"}, "`as_printed` must be one of"),
        ({"as_printed": 1}, "`as_printed` must be one of"),
        ({"as_printed": ["bandwidth"], "bandwidth": 1}, "give only one"),
        ({"as_printed": "weight", "weight": "~ I(x**2)"}, "give only one"),
        ({"as_printed": True, "target": "variance"}, "prints no test of the variance"),
    ],
)
def test_as_printed_refuses_what_it_cannot_do(frame, options, message):
    with pytest.raises(ValueError, match=message):
        wr.tcvm_test("y ~ x + z", frame, **options)


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize("duplicates", [False, True])
def test_the_variance_from_data_to_number(variance, duplicates):
    X, y, design = sample(duplicates)
    n, nuisance = len(y), design[:, : 1 + variance]
    result = wr.tcvm_test(
        wr.linear_model(X, y), target="variance", variance=X[:, 0] if variance else None
    )
    sizes = np.abs(y - design @ result.params) / np.exp(nuisance @ result.theta / 2)
    marks, bases = sizes**2 / np.mean(sizes**2) - 1, literal.variance_bases(X, y, nuisance)
    g, factor = literal.cut_back(marks, bases, [12, 80, 8], n - 1 - variance)
    trimmed = g - (1 - factor) * (g @ g) / (marks @ marks) * marks
    kept = literal.at_most(sizes, last_point(sizes))
    beyond = np.array([literal.at_most(-sizes, -size) for size in sizes[kept]])
    steps = trimmed[kept] - beyond @ trimmed / beyond.sum(axis=1)
    gains = beyond @ marks / beyond.sum(axis=1) - marks[kept]
    gains /= gains.mean()
    path = beyond[:, kept] @ (np.sqrt(gains) * steps) / np.linalg.norm(g)
    expected = path**2 @ gains * n / kept.sum() ** 2 * (1 - 4 / (2 * n))
    assert result.statistic == pytest.approx(expected, rel=1e-5)
    assert result.bandwidth is None


def test_few_rows_get_a_warning(frame):
    with pytest.warns(UserWarning, match="With 15 rows"):
        wr.tcvm_test("y ~ x", frame[:15])
