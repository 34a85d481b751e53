"""Factorisations, sorting and directions against their slow twins."""

import literal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pywrtest._linalg import chunk_slices, factorize, gram_schmidt, running_sums, solve_each
from pywrtest._ordering import sort_rows
from pywrtest.paper import _directions

generators = st.integers(0, 10**6).map(np.random.default_rng)


def assert_factors_of(matrix, factors):
    scale = np.abs(matrix[:, factors.kept]).max(axis=0)
    assert_allclose(factors.q.T @ factors.q, np.eye(len(factors.kept)), atol=1e-12)
    assert_allclose(factors.q @ factors.r / scale, matrix[:, factors.kept] / scale, atol=1e-11)
    assert_array_equal(factors.r, np.triu(factors.r))


@pytest.mark.parametrize("n", [30, 120_000])
@pytest.mark.parametrize("gap", [1, 1e-1, 1e-3, 1e-6, 1e-10])
def test_factorize_keeps_close_columns_and_stays_orthonormal(n, gap):
    matrix = np.random.default_rng(0).normal(size=(n, 5))
    matrix[:, 3] = matrix[:, 0] - matrix[:, 1] + gap * matrix[:, 3]
    factors = factorize(matrix)
    assert len(factors.kept) == 5
    assert_factors_of(matrix, factors)
    assert_allclose(np.abs(factors.r), np.abs(np.linalg.qr(matrix)[1]), rtol=1e-4, atol=1e-9)


@given(generators, st.integers(3, 20), st.integers(1, 9), st.sampled_from([0, 8, 200]))
def test_factorize_keeps_the_columns_that_raise_the_rank_in_any_units(rng, n, width, decades):
    whole = rng.integers(-3, 4, (n, 4)) @ rng.integers(-1, 2, (4, width))
    ranks = [np.linalg.matrix_rank(whole[:, : j + 1]) for j in range(width)]
    matrix = whole * 10 ** rng.uniform(-decades, decades, width)
    factors = factorize(matrix)
    assert_array_equal(factors.kept, np.flatnonzero(np.diff(ranks, prepend=0)))
    assert_factors_of(matrix, factors)


def test_gram_schmidt_gives_the_literal_basis_and_zero_for_what_collapses():
    rng = np.random.default_rng(1)
    design, functions = rng.normal(size=(40, 3)), rng.normal(size=(40, 4))
    functions[:, 1], functions[:, 3] = design @ [1, 2, 3], functions[:, 0] - design[:, 0]
    result = gram_schmidt(functions.T, factorize(design).q)
    assert_allclose(result[[0, 2]] * np.sqrt(40), literal.basis(design, functions), atol=1e-12)
    assert not result[[1, 3]].any()


def test_a_singular_system_spares_the_rest_of_its_batch():
    solutions = solve_each(np.array([2 * np.eye(2), np.ones((2, 2))]), np.ones((2, 2)))
    assert_array_equal(solutions, [[0.5, 0.5], [np.nan, np.nan]])


@pytest.mark.parametrize("n", [2, 3, 64, 255, 256, 2**16 - 1, 2**16, 2**16 + 1])
def test_the_packed_sort_orders_and_finds_ties_as_ranks_do(n):
    rng = np.random.default_rng(n)
    distinct = rng.permutation(np.linspace(-5, 5, n))
    exact = np.array([distinct, distinct.round(1), np.zeros(n) * distinct])
    values = exact + 1e-14 * rng.normal(size=exact.shape) * [[1], [1], [0]]
    ordering = sort_rows(values)
    assert_array_equal(np.sort(ordering.order), np.tile(np.arange(n), (3, 1)))
    assert_array_equal(ordering.gather(exact), np.sort(exact))
    assert_array_equal(ordering.scatter(ordering.gather(values)), values)
    counts = ordering.share_ties(np.tile(np.arange(1.0, n + 1), (3, 1)))
    assert_array_equal(counts, stats.rankdata(np.sort(exact), "max", axis=1))
    lowest = stats.rankdata(np.sort(exact), "min", axis=1)[ordering.tied_rows]
    assert_array_equal(ordering.starts() + 1, lowest)


@given(generators, st.integers(12, 70), st.integers(1, 5))
def test_cumulative_slicing_with_and_without_ties(rng, n, width):
    X = rng.normal(size=(n, width)) @ rng.normal(size=(width, width)) + 3
    Z, y = _directions.whiten(X), X[:, 0] + rng.normal(size=n)
    assert_allclose(Z @ Z.T, literal.whiten(X) @ literal.whiten(X).T, atol=1e-6)
    responses = np.array([y.round(), y, y.clip(max=np.median(y))])
    expected = [literal.slicing_matrix(Z, response) for response in responses]
    assert_allclose(_directions.slicing_matrices(Z, responses), expected, atol=1e-14)


def test_cumulative_slicing_with_a_tie_across_the_end_of_a_block():
    rng, n, width = np.random.default_rng(2), 30_001, 40
    Z = rng.normal(size=(n, width))
    y = (Z[:, 0] + rng.normal(size=n)).round()
    ordered, later = np.sort(y), chunk_slices(n, width)[1:]
    assert later
    assert all(ordered[rows.start - 1] == ordered[rows.start] for rows in later)
    means = {value: Z[y <= value].sum(axis=0) / n for value in np.unique(y)}
    expected = sum(np.mean(y == value) * np.outer(m, m) for value, m in means.items())
    assert_allclose(_directions.slicing_matrices(Z, y[None])[0], expected, atol=1e-14)


@pytest.mark.parametrize(
    ("eigenvalues", "dimension"),
    [([0.3], 1), ([0.5, 0.01, 0], 1), ([0.5, 0.45, 0.01], 2), ([0.6, 0.5, 0.5, 0.1, 0], 3)],
)
def test_the_ridge_ratio_finds_the_drop(eigenvalues, dimension):
    rotation = np.linalg.qr(np.random.default_rng(3).normal(size=(len(eigenvalues),) * 2))[0]
    matrix = rotation * eigenvalues @ rotation.T
    assert _directions.ridge_dimension(matrix, 500) == dimension


@given(generators, st.integers(1, 8), st.integers(10, 10**5))
def test_the_ridge_ratio_matches_its_definition(rng, width, n):
    values = rng.uniform(0, 0.3, width)
    assert _directions.ridge_dimension(np.diag(values), n) == literal.ridge_dimension(values, n)


@pytest.mark.parametrize("second", [0, 0.5, 0.999])
@pytest.mark.parametrize("dimension", [1, 2])
def test_batched_eigenvectors_are_the_leading_ones(second, dimension):
    rotations = np.linalg.qr(np.random.default_rng(4).normal(size=(6, 4, 4)))[0]
    values = 1e-3 * np.array([1, second + 1e-4, second / 2, 0])
    matrices = rotations * values @ rotations.swapaxes(1, 2)
    vectors = _directions.leading_indices(np.eye(4), matrices, dimension)
    expected = rotations.swapaxes(1, 2)[:, :dimension]
    signs = np.sign((vectors * expected).sum(axis=2, keepdims=True))
    assert_allclose(vectors * signs, expected, atol=1e-6)


@pytest.mark.parametrize("length", [1, 15, 16, 17, 32, 100])
@pytest.mark.parametrize(("stack", "width"), [(1, 1), (3, 1), (1, 4), (3, 4)])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_running_sums_are_cumulative_sums(length, stack, width, layout):
    values = np.random.default_rng(0).normal(size=(stack, length, width))
    assert_allclose(running_sums(values.copy(layout)), values.cumsum(axis=1), atol=1e-12)
