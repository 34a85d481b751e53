"""The calibration of each kind on its own draws, and the sum of the searches."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import pywrtest as wr
from pywrtest.adaptive.statistic import _calibration
from pywrtest.adaptive.statistic._calibration import Calibration
from pywrtest.adaptive.statistic._combination import combine, verdict
from pywrtest.adaptive.statistic._evidence import KINDS, Summary
from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models._groups import Groups
from pywrtest.models.interface._units import Clusters

PRIORS = np.full(len(KINDS), 1 / len(KINDS))


def log_evidence(z):
    return np.log(0.2) + 0.45 * z**2 - np.log(10) / 2


def pvalue(z, calibrate=True):
    """That of the first column of t statistics, with a row for each kind."""
    logs = log_evidence(z)
    if not calibrate:
        totals = special.logsumexp(logs, axis=0)
        return np.mean(totals >= totals[0])
    zeros = np.zeros(z.shape[1])
    found = verdict([combine(Summary(logs, logs, zeros, zeros, zeros), PRIORS, False)], [1.0])
    return (1 + np.sum(found.draws >= found.statistic)) / z.shape[1]


@given(st.integers(0, 10**6), st.sampled_from([20, 100, 400]), st.sampled_from([1, 3, 30]))
def test_the_limit_against_one_value_at_a_time(seed, size, wildness):
    sample = log_evidence(wildness * np.random.default_rng(seed).normal(size=size))
    top = np.sort(sample)[::-1]
    count = max(round(size / 10), 4)
    slope = min(1, 3 * np.log(count / 2) / (top[1] - top[count - 1]))
    expected = []
    for value in sample:
        share = max(np.sum(sample >= value - 1e-9) - 1, 1) / size
        limit = np.log(0.2 * (1 + 0.2 / share)) + slope * max(value - top[1], 0)
        expected.append(min(value, limit))
    found = Calibration(sample, 0.2)(sample)
    assert_allclose(found, expected)
    assert np.all(np.diff(found[sample.argsort()]) >= 0)


def test_the_data_have_each_rank_exactly_once():
    """So the level is exact, however wild a kind is."""
    z = np.random.default_rng(0).normal(size=(5, 40)) * [[1], [1], [2], [1], [20]]
    pvalues = [pvalue(np.roll(z, -k, axis=1)) for k in range(40)]
    assert_allclose(np.sort(pvalues), np.arange(1, 41) / 40)


def test_a_wild_kind_does_not_drown_the_others():
    z = np.random.default_rng(0).normal(size=(200, 5, 200)) * [[1], [1], [1], [1], [5]]
    z[:, 0, 0] += 4.5
    assert np.mean([pvalue(one) <= 0.05 for one in z]) > 0.9
    assert np.mean([pvalue(one, calibrate=False) <= 0.05 for one in z]) < 0.1


def test_the_statistic_does_not_depend_on_the_draws(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(150, 3))
    model = wr.linear_model(X, X.sum(axis=1) + X[:, 0] * rng.normal(size=150))
    results = [wr.spec_test(model, n_boot=99, rng=seed) for seed in range(3)]
    assert "also weighted" in results[0].variant
    monkeypatch.setattr(_calibration, "_LENIENCE", 1e100)
    plain = wr.spec_test(model, n_boot=99, rng=0)
    assert not np.allclose(plain.null_distribution, results[0].null_distribution)
    for result in results:
        assert result.statistic == pytest.approx(plain.statistic)
        assert result.pvalue == (1 + np.sum(result.null_distribution >= result.statistic)) / 100


@pytest.mark.parametrize("count", [1, 2])
def test_pooled_variances_in_clusters_against_a_covariance_matrix(count):
    rng = np.random.default_rng(0)
    labels = rng.integers(12, size=(count, 90))
    scores = rng.normal(size=(2, 90)) + 0.6 * rng.normal(size=(2, 12))[:, labels].sum(axis=1)
    functions = rng.normal(size=(3, 90))
    clusters = Clusters(tuple(Groups.of("g", one) for one in labels))
    found = Summer(functions, clusters, shrinkage=1.0).variances(scores)
    for draw, s in enumerate(scores):
        covariance = np.mean(s**2) * np.eye(90)
        for one in labels:
            pairs = (one[:, None] == one) & ~np.eye(90, dtype=bool)
            covariance += pairs * np.clip(np.outer(s, s)[pairs].mean(), 0, np.mean(s**2) / count)
        assert_allclose(found[:, draw], np.diag(functions @ covariance @ functions.T))
    each = Summer(np.stack([functions] * 2, axis=1), clusters, shrinkage=1.0).variances(scores)
    assert_allclose(each, found)
