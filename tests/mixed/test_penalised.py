"""Penalised columns, beside the same algebra with dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

from pywrtest.models._groups import Groups
from pywrtest.models.dependence._random_effects import arrange
from pywrtest.models.families._family import Family
from pywrtest.models.mixed import _laplace
from pywrtest.models.penalised import _columns
from pywrtest.models.penalised._columns import PenalisedColumns, Whitening
from pywrtest.models.penalised._fit import PenalisedLikelihood

N = 40


def terms_of(seed, counts):
    rng = np.random.default_rng(seed)
    return [
        (rng.normal(size=(N, 1 + k % 2)), Groups.of(f"g{k}", rng.integers(count, size=N)))
        for k, count in enumerate(counts)
    ]


def covariance(terms):
    shared = (A @ A.T * (groups.codes[:, None] == groups.codes) for A, groups in terms)
    return np.eye(N) + sum(shared)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.lists(st.integers(1, 30), min_size=1, max_size=3))
def test_whitening_inverts_the_covariance_however_the_terms_are_arranged(seed, counts):
    terms = terms_of(seed, counts)
    inverse = np.linalg.inv(covariance(terms))
    whitening = Whitening(PenalisedColumns.of_groups(arrange(terms, 10).terms))
    G = whitening @ np.eye(N)
    assert_allclose(G.T @ G, inverse, atol=1e-10)
    assert_allclose(whitening.transposed(np.eye(N)), G.T, atol=1e-10)
    assert_allclose(whitening.leverage, 1 - inverse.diagonal(), atol=1e-10)


def test_many_columns_are_whitened_alike_without_a_dense_matrix(monkeypatch):
    columns = PenalisedColumns.of_groups(terms_of(0, [12, 8, 3]))
    expected = Whitening(columns) @ np.eye(N)
    monkeypatch.setattr(_columns, "MAX_DENSE_LEVELS", 0)
    monkeypatch.setattr(np.linalg, "eigh", None)
    assert_allclose(Whitening(columns) @ np.eye(N), expected, atol=1e-9)


def test_nested_terms_are_joined_and_crossed_ones_give_two_ways():
    rows, ones = np.arange(240), np.ones((240, 1))
    region, school, room, item = (
        (ones, Groups.of(name, codes))
        for name, codes in [
            ("r", rows // 80),
            ("s", rows // 20),
            ("c", rows // 5),
            ("i", rows % 20),
        ]
    )

    def arranged(*terms):
        found = arrange(terms, 10)
        return [groups.name for _, groups in found.terms], [way.name for way in found.clusters]

    assert arranged(room, school) == (["s"], ["s"])
    assert arranged(region) == (["r"], [])
    assert arranged(region, room, school) == (["c", "s", "r"], ["s"])
    assert arranged(item, room, school) == (["c", "i", "s"], ["s", "i"])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_fit_maximises_the_literal_laplace_likelihood(family, monkeypatch):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(N), rng.normal(size=N)])
    y = rng.binomial(1, 0.7, N) if family == "binomial" else rng.poisson(1.5, N)
    columns = PenalisedColumns.of_groups([(np.abs(A), g) for A, g in terms_of(2, [12, 4])])
    B = columns.matrix.toarray()

    def loss(params):
        u = np.zeros(B.shape[1])
        for _ in range(25):
            index = X @ params + B @ u
            mean = special.expit(index) if family == "binomial" else np.exp(index)
            variance = mean * (1 - mean) if family == "binomial" else mean
            hessian = np.eye(len(u)) + (B.T * variance) @ B
            u = u + np.linalg.solve(hessian, (y - mean) @ B - u)
        cumulants = np.logaddexp(0, index) if family == "binomial" else mean
        return cumulants.sum() - y @ index + (u @ u + np.linalg.slogdet(hessian)[1]) / 2

    monkeypatch.setattr(_laplace, "_TOLERANCE", 1e-5)
    likelihood = PenalisedLikelihood(Family.named(family), y, np.ones(N), 0.0, X, columns)
    at_modes = likelihood.fit(np.zeros(2))
    expected = optimize.minimize(loss, at_modes.params).x
    assert_allclose(_laplace.fit_laplace(at_modes).params, expected, atol=1e-4)
    assert np.abs(at_modes.params - expected).max() > 0.03
