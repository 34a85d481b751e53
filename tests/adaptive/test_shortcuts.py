"""Each shortcut that is taken for speed or memory, against the long way."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from test_many_rows import CALLS, sample

import pywrtest as wr
from pywrtest import _linalg, _types
from pywrtest._implicit import Implicit
from pywrtest._ordering import coarse_order, order_by
from pywrtest.adaptive.basis._rank_table import MAX_ERROR, RankTable
from pywrtest.adaptive.basis._variables import Number
from pywrtest.adaptive.blocks import _layout
from pywrtest.paper import _quick

pytestmark = pytest.mark.filterwarnings("ignore:The residuals are alike")
seeds = st.integers(0, 10**6)


@given(seeds, st.booleans())
def test_an_implicit_matrix_acts_as_the_array_does(seed, scaled):
    rng = np.random.default_rng(seed)
    values, mixing, scale = rng.normal(size=(9, 4)), rng.normal(size=(4, 3)), rng.random(9)
    tall = Implicit(values, mixing).scaled(scale) if scaled else Implicit(values, mixing)
    whole, v, m = values @ mixing * scale[:, None] ** scaled, rng.random(9), rng.random((3, 3))
    for use in [
        lambda a: v @ a,
        lambda a: a.T @ v,
        lambda a: a @ m,
        lambda a: m @ a.T,
        lambda a: a @ m[0],
        lambda a: a.T @ a,
        lambda a: np.ones((2, 2, 9)) @ a,
        lambda a: a[[4, 1]],
        lambda a: a[np.array([[4, 1], [0, 2]])],
        lambda a: a[2:, 1],
        lambda a: a[[4, 1], [0, 2]],
        lambda a: a.T[1:],
        lambda a: 2 - a / v[:, None],
        lambda a: np.hstack([a, a]),
        lambda a: pickle.loads(pickle.dumps(a))[:],
        lambda a: _linalg.scale_rows(a, v)[:],
        lambda a: _linalg.sparse_product(sparse.csr_array(np.eye(9)[:2]), a),
        lambda a: _linalg.gram_matrix(a, np.array([7, 2])),
        lambda a: _linalg.squared_norms(a.T),
        _linalg.squared_norms,
        _linalg.gram_matrix,
    ]:
        assert_allclose(use(tall), use(whole), atol=1e-12)


@pytest.mark.parametrize("origin", [0, 300])
@pytest.mark.parametrize("weights", [False, True])
def test_a_fit_to_many_rows_holds_one_copy_of_them(origin, weights):
    rng, n = np.random.default_rng(0), _linalg.MANY_ROWS
    X, y, w = rng.normal(origin, size=(n, 40)), rng.normal(size=n), rng.uniform(1, 2, n) ** weights
    tracemalloc.start()
    model = wr.linear_model(X, y, weights=w)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * X.nbytes
    design = np.column_stack([np.ones(n), X]) * np.sqrt(w)[:, None]
    assert_allclose(model.params, np.linalg.lstsq(design, y * np.sqrt(w), rcond=None)[0], atol=1e-8)
    assert_allclose(_linalg.gram_matrix(model._fit.basis), np.eye(41), atol=1e-11)


def both_ways(monkeypatch, module, name, value, call):
    first = call()
    monkeypatch.setattr(module, name, value)
    return first, call()


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("case", CALLS)
def test_an_implicit_basis_changes_no_result(monkeypatch, case, in_blocks):
    (formula, options), data = CALLS[case], sample(900).eval("y = y + 0.3 * a**2")
    monkeypatch.setattr(_layout, "MAX_ROWS_DRAWN_SINGLY", 500 if in_blocks else 900)
    monkeypatch.setattr(_layout, "MAX_TRAINING_ROWS", 500)
    monkeypatch.setattr(_layout, "N_BLOCKS", 300)
    monkeypatch.setattr(_types, "FAST", np.float64)
    whole, implicit = both_ways(
        monkeypatch,
        _linalg,
        "MANY_ROWS",
        10,
        lambda: wr.spec_test(formula, data, **options, n_boot=39, rng=1),
    )
    assert implicit.statistic == pytest.approx(whole.statistic, abs=1e-6)
    assert_allclose(implicit.null_distribution, whole.null_distribution, atol=1e-6)
    assert implicit.suggestion == whole.suggestion


@pytest.mark.parametrize("options", [{}, {"variance": "~ b"}])
def test_nor_any_of_the_other_tests(monkeypatch, run, options):
    whole, implicit = both_ways(
        monkeypatch, _linalg, "MANY_ROWS", 10, lambda: run("y ~ a + b", sample(300), **options)
    )
    assert (implicit.statistic, implicit.pvalue) == pytest.approx((whole.statistic, whole.pvalue))


@pytest.mark.parametrize("n", [900, 10_500])
@pytest.mark.parametrize("case", list(CALLS)[:14])
def test_single_precision_changes_a_draw_by_next_to_nothing(monkeypatch, case, n):
    (formula, options), data = CALLS[case], sample(n)
    single, double = both_ways(
        monkeypatch,
        _types,
        "FAST",
        np.float64,
        lambda: wr.spec_test(formula, data, **options, n_boot=99, rng=1),
    )
    assert single.statistic == pytest.approx(double.statistic, abs=1e-12 if n == 900 else 1e-4)
    assert_allclose(single.null_distribution, double.null_distribution, atol=0.01, rtol=0.01)
    assert np.median(np.abs(single.null_distribution - double.null_distribution)) < 1e-3


@pytest.mark.parametrize("n", [256, 3000])
@pytest.mark.parametrize("formula", ["y ~ a + b", "count ~ k + g", "I(a + noise**5) ~ a + b - 1"])
def test_quick_draws_of_cvm_give_the_same_pvalue(monkeypatch, formula, n):
    quick, exact = both_ways(
        monkeypatch,
        _quick,
        "MIN_ROWS",
        10**9,
        lambda: wr.cvm_test(formula, sample(n), reestimate="coefficients", rng=1),
    )
    assert (quick.statistic, quick.pvalue) == (exact.statistic, exact.pvalue)
    errors = np.abs(quick.null_distribution / exact.null_distribution - 1)
    assert 0 < np.median(errors) < 1e-3 and np.quantile(errors, 0.99) < _quick.NEAR
    assert_allclose(quick._process.null_paths.std(), exact._process.null_paths.std(), rtol=1e-3)


@given(seeds, st.sampled_from([0.1, 1, 10]))
def test_the_coarse_order_only_swaps_near_neighbours(seed, scale):
    values = (scale * np.random.default_rng(seed).standard_t(2, (3, 500))).astype(np.float32)
    ordering = coarse_order(values)
    ordered = ordering.gather(values)
    assert_array_equal(np.sort(ordering.order), np.tile(np.arange(500), (3, 1)))
    assert np.diff(ordered / (1 + np.abs(ordered))).min() > -(2**-14)


@given(seeds, st.integers(1, 60), st.integers(1, 4))
def test_order_by_is_a_stable_sort_on_each_key_in_turn(seed, n, count):
    rng = np.random.default_rng(seed)
    keys = rng.integers(3, size=(count, n))
    assert_array_equal(order_by(keys + 1e-13 * rng.random(keys.shape)), np.lexsort(keys[::-1]))


LAWS = {
    "normal": lambda rng, n: rng.normal(1e6, 1e-3, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "crowded at zero": lambda rng, n: rng.gamma(0.05, size=n),
    "counts": lambda rng, n: 1.0 * rng.poisson(2, n),
    "mostly zero": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.02),
    "two tight humps": lambda rng, n: rng.normal(size=n) + 1e6 * (rng.random(n) < 0.3),
}


@pytest.mark.parametrize("law", LAWS)
def test_ranks_from_the_table(law):
    x = LAWS[law](np.random.default_rng(0), 20_000)
    number = Number.learn("x", x, np.arange(2000))
    ranks = np.arccos(RankTable(number.distinct, number.ranks).cosine_of_rank(x)) / np.pi
    assert_allclose(ranks, np.interp(x, number.distinct, number.ranks), atol=MAX_ERROR, rtol=0)
