"""`cluster` and fixed effects: against dummies and literal sums, in any spelling, and refusals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import assert_same, make_panel, quick
from problems import problem_of
from scipy import linalg, stats

import pywrtest as wr
from pywrtest import _types
from pywrtest._linalg import diagonal
from pywrtest._parallel import Workers
from pywrtest.adaptive.blocks import _layout, _products, _scorers
from pywrtest.adaptive.statistic._search import plan_searches
from pywrtest.models import _effects
from pywrtest.models._groups import Blockwise, Groups
from pywrtest.models.interface._units import Clusters

F = "y ~ x + z"


@pytest.fixture
def panel():
    return make_panel()


def literal_variance(products, *labels):
    def one_way(same):
        return products @ same @ products

    same = [way[:, None] == way for way in labels]
    if len(same) == 1:
        return one_way(same[0])
    return max(one_way(same[0] | same[1]), one_way(same[0]) / 2, one_way(same[1]) / 2)


@given(st.integers(0, 1000), st.integers(1, 2))
def test_variances_sum_over_the_pairs_that_share_a_cluster(seed, ways):
    rng = np.random.default_rng(seed)
    labels = [rng.integers(0, count, 30) for count in (4, 20)[-ways:]]
    clusters = Clusters(tuple(Groups.of("g", way) for way in labels))
    functions, scores = rng.normal(size=(3, 30)), rng.normal(size=(2, 30))
    expected = [[literal_variance(w * e, *labels) for e in scores] for w in functions]
    assert_allclose(clusters.variances_of_products(functions, scores), expected)
    assert_allclose(clusters.variances(functions[:, None] * scores), expected)


@pytest.mark.parametrize("count", [10, 15])
def test_a_draw_is_one_sign_on_each_clusters_restored_residuals(count):
    rng = np.random.default_rng(0)
    groups = Groups.of("g", np.r_[np.arange(count), rng.integers(0, count, 50)])
    basis = np.linalg.qr(rng.normal(size=(count + 50, 3)))[0]
    residuals = rng.normal(size=len(basis))
    drawn = Clusters((groups,)).wild_errors(residuals, basis)(rng, 600)
    for code in range(count):
        rows = groups.codes == code
        root = linalg.sqrtm(np.eye(rows.sum()) - basis[rows] @ basis[rows].T)
        multipliers = drawn[:, rows] / np.linalg.solve(root, residuals[rows])
        assert np.ptp(multipliers, axis=1).max() < 1e-9
        assert np.unique(multipliers.round(6)).tolist() == [-1, 1]


@given(st.integers(0, 1000))
def test_the_whitening_of_random_effects_is_the_inverse_root_of_their_covariance(seed):
    rng = np.random.default_rng(seed)
    groups, A = Groups.of("g", rng.integers(0, 8, 25)), rng.normal(size=(25, 3))
    covariance = np.eye(25) + (A @ A.T) * (groups.codes[:, None] == groups.codes)
    root = Blockwise.of(A, groups, lambda v: (1 + v) ** -0.5) @ np.eye(25)
    assert_allclose(root @ covariance @ root, np.eye(25), atol=1e-10)


@pytest.mark.parametrize("dense", [2000, 0])
@given(st.integers(0, 1000), st.integers(1, 3))
def test_effects_are_a_regression_on_dummies(monkeypatch, dense, seed, count):
    monkeypatch.setattr(_effects, "MAX_DENSE_LEVELS", dense)
    rng = np.random.default_rng(seed)
    groups = [Groups.of("g", rng.integers(0, levels, 60)) for levels in (5, 25, 12)[:count]]
    root, vectors = rng.uniform(0.3, 3, 60), rng.normal(size=(2, 60))
    dummies = np.hstack([np.eye(g.count)[g.codes] for g in groups]) * root[:, None]
    hat, effects = (
        dummies @ np.linalg.pinv(dummies, 1e-10),
        _effects.Effects(groups, diagonal(root)),
    )
    assert_allclose(effects.remove(vectors), vectors - vectors @ hat, atol=1e-8)
    if dense:
        assert effects.rank == round(np.trace(hat))
        assert_allclose(effects.leverage, np.diag(hat), atol=1e-8)


def test_two_effects_with_thousands_of_levels_each_converge():
    rng, firm = np.random.default_rng(0), np.arange(10_200) // 4
    worker, x = rng.permutation(firm), rng.normal(size=len(firm))
    model = wr.linear_model(x, x + rng.normal(size=len(x)), absorb=[firm, worker])
    for levels in (firm, worker):
        assert_allclose(np.bincount(levels, model.residuals), 0, atol=1e-8)
    assert abs(x @ model.residuals) < 1e-6


def test_absorbed_effects_give_the_fit_of_dummies(panel):
    ours = wr.linear_model(
        panel[["x", "z"]], panel.y, weights=panel.w, absorb=panel[["firm", "year"]]
    )
    dummies = wr.linear_model(
        panel[["x", "z", "firm"]].assign(t=panel.year.astype(str)), panel.y, weights=panel.w
    )
    assert_allclose(ours.params, dummies.params[1:3])
    assert_allclose(ours.fitted, dummies.fitted)
    assert "fixed effects of firm: 25 levels" in repr(ours)


def test_the_statistic_with_a_cluster_for_each_row_is_that_of_rows(panel):
    for formula in (F, f"{F} - 1", f"{F} | firm"):
        alone = quick(formula, panel, cluster=np.arange(len(panel)))
        assert alone.statistic == pytest.approx(quick(formula, panel, cluster=False).statistic)


def test_the_effects_themselves_do_not_move_the_test(panel):
    shifted = panel.assign(y=panel.y + 50 * panel.size_ + panel.year**2)
    assert_same(*(quick(f"{F} | firm + year", d, cluster="firm") for d in (panel, shifted)))


SPELLINGS = {
    "formula": lambda d: "~ firm",
    "list": lambda d: ["firm"],
    "series": lambda d: d.firm.sample(frac=1, random_state=0),
    "text": lambda d: d.firm.tolist(),
    "category": lambda d: pd.Categorical(d.firm, categories=["unused", *d.firm.unique()[::-1]]),
    "dates": lambda d: pd.to_datetime(pd.factorize(d.firm)[0], unit="D"),
    "floats": lambda d: d.size_.to_numpy(),
    "large integers": lambda d: 2**62 + pd.factorize(d.firm)[0],
    "code": lambda d: "~ C(firm.str.upper())",
    "nested pair": lambda d: "~ firm + firm:year",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_clusters_in_any_spelling(panel, spelling):
    before = panel.copy()
    assert_same(
        quick(F, panel, cluster=SPELLINGS[spelling](panel)), quick(F, panel, cluster="firm")
    )
    pd.testing.assert_frame_equal(panel, before)


@pytest.mark.parametrize("cluster", ["firm", "~ firm + year"])
def test_neither_the_order_of_rows_nor_an_index_matters(panel, cluster):
    moved = panel.sample(frac=1, random_state=1).set_index(["firm", "year"])
    assert_same(*(quick(f"{F} | firm", d, cluster=cluster) for d in (panel, moved)))


def test_interacted_effects(panel):
    joined = panel.assign(cell=panel.region + panel.year.astype(str))
    expected = quick(f"{F} | firm + cell", joined, cluster="firm")
    for term in ("region:year", "region^year", "`region` ^ C(year)"):
        assert_same(quick(f"{F} | firm + {term}", panel, cluster="firm"), expected)
    arrays = wr.linear_model(panel[["x", "z"]], panel.y, absorb=[panel.firm, joined.cell])
    assert_same(quick(arrays, cluster=panel.firm), expected)
    assert_same(
        quick("y ~ . | firm + cell", joined[["y", "x", "z", "firm", "cell"]], cluster="firm"),
        expected,
    )


def test_singletons_and_missing_labels_are_left_out_and_counted(panel):
    chain = panel.head(3).assign(firm=["new", "new", None], year=[1900, 2003, 2003])
    result = quick(f"{F} | firm + year", pd.concat([chain, panel]), cluster="firm")
    assert_same(result, quick(f"{F} | firm + year", panel, cluster="firm"))
    assert "3 dropped for a missing value, a zero weight or an exact fit" in " ".join(
        repr(result).split()
    )


@pytest.mark.parametrize("kind", ["formula", "effects", "nonlinear"])
def test_a_row_without_a_cluster_is_left_out(panel, kind):
    def test(d):
        if kind != "nonlinear":
            return quick(
                F + " | year" * (kind == "effects"),
                d,
                cluster="firm",
                covariates=d[["x", "w"]].to_numpy(),
            )
        curve = lambda X, b: b[0] + b[1] * np.exp(b[2] * X[:, 0])  # noqa: E731
        model = wr.nonlinear_model(curve, d[["x"]].to_numpy(), d.y + np.exp(d.x), start=[0, 1, 1])
        return quick(model, cluster=d.firm)

    gappy = panel.assign(firm=panel.firm.mask(panel.index % 11 == 0))
    assert_same(test(gappy), test(gappy.dropna()), 1e-4)
    assert test(gappy).n_dropped == gappy.firm.isna().sum()


def test_a_covariate_that_the_effects_absorb_can_still_interact(panel):
    data = panel.assign(y=panel.y + panel.x * panel.size_)
    result = quick("y ~ x + z + size_ | firm", data, cluster="firm", n_boot=199)
    assert result.aliased == ("size_",)
    assert result.components.component[0] == "interaction of x and size_"
    assert result.plot()[0].has_data()


def test_functions_are_made_from_the_raw_covariates(panel):
    data = panel.assign(y=panel.y + 0.5 * panel.x**2)
    result = quick(f"{F} | firm + year", data, cluster="firm", n_boot=199)
    assert (result.components.component[0], result.pvalue < 0.02) == ("curvature in x", True)
    assert "25 clusters of firm; fixed effects of firm (25 levels) and year" in result.variant


def test_clusters_restore_the_size():
    """200 replications. The bounds are the 0.1% points of a rate of 0.05 and of one of 0.4."""
    rejected = [
        [quick(F, make_panel(seed), cluster=cluster).pvalue <= 0.05 for cluster in ("firm", False)]
        for seed in range(200)
    ]
    valid, naive = np.sum(rejected, axis=0)
    assert (
        1 <= valid <= stats.binom.ppf(0.999, 200, 0.05) < stats.binom.ppf(0.001, 200, 0.2) < naive
    )


MANY_ROWS = {
    "few clusters": (F, "firm", None),
    "effects across the clusters": (f"{F} | firm + year", "firm", None),
    "two-way": (f"{F} - 1", "~ firm + year", None),
    "filtered": (f"{F} | firm + year", "firm", "year"),
    "a filter across the effects": (f"{F} | region", None, True),
}


@pytest.mark.parametrize("case", MANY_ROWS)
@pytest.mark.parametrize("dense_levels", [0, 1000])
def test_one_pass_gives_the_products_of_whole_functions(monkeypatch, panel, case, dense_levels):
    monkeypatch.setattr(_products, "_MAX_CROSSING_LEVELS", dense_levels)
    monkeypatch.setattr(_types, "FAST", np.float64)
    formula, cluster, time = MANY_ROWS[case]
    problem, rows = problem_of(formula, panel, cluster=cluster, time=time), np.arange(len(panel))
    search = plan_searches(problem, rows[::2])[-1]
    blocks = Groups.of("blocks", rows % 17)
    cells = blocks.split_columns(np.random.default_rng(0).normal(size=(len(rows), 2)))
    order, further = blocks.codes.argsort(), np.empty((len(rows), 0))
    found = _products.exact_products(search, cells, further, order, Workers())[0]
    functions = search.dictionary.evaluate(np.arange(len(search.dictionary.values)))
    assert_allclose(found, search.model.residualize(functions) @ cells, atol=1e-8)


def test_cells_stand_in_for_the_rows_of_a_cluster(panel):
    model = problem_of(F, panel, cluster="firm").model
    ways = model.units.ways
    cells, first = _scorers.cells_of(model.scores, model.basis, ways[0], np.ones(25, dtype=bool))
    in_rows = Clusters(ways).wild_errors(model.scores, model.basis)(np.random.default_rng(0), 3)
    in_cells = Clusters((ways[0].take(first),)).wild_errors(
        cells.T @ model.scores, cells.T @ model.basis
    )
    assert_allclose(cells @ in_cells(np.random.default_rng(0), 3).T, in_rows.T, atol=1e-10)


@pytest.mark.parametrize("case", MANY_ROWS)
def test_many_rows_find_a_departure_and_its_size(monkeypatch, case):
    monkeypatch.setattr(_layout, "MAX_ROWS_DRAWN_SINGLY", 1000)
    monkeypatch.setattr(_layout, "MAX_TRAINING_ROWS", 1000)
    formula, cluster, time = MANY_ROWS[case]
    data = make_panel(
        firms=30 if case == "few clusters" else 600, years=100 if case == "few clusters" else 14
    )
    data = data.assign(y=data.y + 2 * ((data.w - 1.25) ** 2 - 0.1875))
    formula = formula.replace("z", "z + w")
    result = quick(formula, data, cluster=cluster, time=time, n_boot=99)
    assert (result.pvalue <= 0.05, result.components.component[0]) == (True, "curvature in w")
    monkeypatch.setattr(_layout, "MAX_ROWS_DRAWN_SINGLY", 10**6)
    exact = quick(formula, data, cluster=cluster, time=time, n_boot=99)
    assert result.effect_size == pytest.approx(exact.effect_size, abs=0.05)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (F, {"cluster": "region"}, "Too few clusters: region has 3.*at least 10"),
        (F, {"cluster": "~ firm + region:flag"}, "Too few clusters"),
        (F, {"cluster": "~ firm + year + region"}, "one variable or two"),
        (F, {"cluster": "frim"}, "Cannot find 'frim'"),
        (F, {"cluster": "~ firm * year"}, "joined by"),
        (F, {"cluster": [1, 2, 3]}, "lengths do not match"),
        (F, {"cluster": True}, "a label for each row"),
        (F, {"cluster": "firm", "errors": "iid"}, "iid.*does not support `cluster`"),
        (f"{F} | firm", {"target": "variance"}, "variance.*does not support absorbed"),
        (f"{F} | firm", {"variance": "~ x"}, "does not support absorbed"),
        (f"{F} | firm[x]", {}, "varying slopes"),
        (f"{F} | firm | w", {}, "After one bar come only fixed effects"),
        (f"{F} + (1 | firm)", {}, "random effects"),
        ("y ~ x | z", {}, "alone in its level"),
        ("y ~ flag | firm", {}, "nothing to test"),
        ("y ~ size_ | firm", {}, "nothing to test"),
    ],
)
def test_refusals(panel, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(formula, panel, **options)


@pytest.mark.parametrize("name", ["cvm", "tcvm", "zheng", "pcvm", "dcov"])
def test_the_other_tests_refuse_and_point_to_spec_test(panel, name):
    test = getattr(wr, f"{name}_test")
    for formula, options in [(F, {"cluster": "firm"}), (F, {"time": True}), (f"{F} | firm", {})]:
        with pytest.raises(ValueError, match=f"{name}_test.*does not support.*spec_test"):
            test(formula, panel, **options)


def test_a_comparison_notes_the_refusals(panel):
    table = wr.compare_tests(F, panel, cluster="firm", n_boot=39, rng=1)
    assert table.pvalue[0] == quick(F, panel, cluster="firm").pvalue
    assert table.note[1:].str.contains("does not support `cluster`").all()
