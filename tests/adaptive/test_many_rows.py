"""`spec_test` on blocks of rows: the order of the rows, when blocks are used, and their size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pywrtest as wr
from pywrtest.adaptive.blocks import _products

pytestmark = pytest.mark.filterwarnings("ignore:The residuals are alike")


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.uniform(size=n)})
    data = data.assign(k=rng.integers(4, size=n), other=rng.integers(5, size=n))
    data = data.assign(g=rng.choice(list("pqr"), n), w=rng.uniform(0.5, 2, n), t=np.arange(n))
    data = data.assign(firm=data.t // 6, year=data.t % 6, state=rng.integers(25, size=n))
    data = data.assign(day=rng.integers(300, size=n), noise=rng.normal(size=n))
    data["y"] = data.a + data.b + data.noise
    data["spread"] = data.a + data.noise * np.exp(data.b)
    data["event"] = 1 * (0.3 * data.k + rng.logistic(size=n) > 1)
    data["count"] = rng.poisson(np.exp(0.3 * data.a))
    return data


@pytest.fixture(scope="module")
def data():
    return sample(12_000)


BINARY = {"family": "binomial"}
CALLS = {
    "plain": ("y ~ a + b + g", {}),
    "no signal": ("noise ~ a + b", {}),
    "no intercept": ("y ~ a + b - 1", {}),
    "terms that depend on all the rows": ("y ~ scale(a) + poly(b, 2)", {}),
    "estimated weights": ("spread ~ a + b", {}),
    "a variance function": ("spread ~ a + b", {"variance": "~ b"}),
    "the variance": ("y ~ a + b", {"target": "variance"}),
    "counts": ("count ~ a + k", {"family": "poisson"}),
    "their variance": ("count ~ a + k", {"family": "poisson", "target": "variance"}),
    "rows that repeat": ("event ~ k + g", BINARY),
    "rows that differ outside the model": ("event ~ k", {**BINARY, "covariates": "~ k + other"}),
    "many clusters": ("y ~ a + b", {"cluster": "firm"}),
    "clusters that repeat": ("event ~ k", {**BINARY, "cluster": "firm", "covariates": "~ k + g"}),
    "few clusters": ("y ~ a + b", {"cluster": "state"}),
    "two ways": ("y ~ a + b", {"cluster": "~ firm + day"}),
    "two ways that repeat": ("event ~ k", {**BINARY, "cluster": "~ firm + day"}),
    "small effects": ("y ~ a + b | firm", {}),
    "large effects": ("y ~ a + b | state", {}),
    "a panel that repeats": (
        "event ~ year",
        {**BINARY, "cluster": "firm", "time": "year", "covariates": "~ year + a"},
    ),
    "a panel of constant means": (
        "event ~ 1",
        {**BINARY, "cluster": "firm", "time": "year", "covariates": "~ a"},
    ),
    "two ways of small clusters": (
        "event ~ 1",
        {**BINARY, "cluster": "~ I(t // 3) + I(t % 4000)", "covariates": "~ other"},
    ),
    "a response far from zero": ("I(count + 1e8) ~ k + a", {}),
    "the same in clusters": ("I(count + 1e8) ~ k", {"cluster": "firm"}),
    "a series": ("y ~ a + b", {"time": "t"}),
    "a panel": ("y ~ a + b | firm + year", {"cluster": "firm", "time": "year"}),
}


@pytest.mark.parametrize("case", CALLS)
def test_the_order_of_the_rows_does_not_matter(data, case):
    formula, options = CALLS[case]
    given, mixed = (
        wr.spec_test(formula, rows, **options, n_boot=39, rng=1)
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert mixed.statistic == pytest.approx(given.statistic, abs=1e-6)
    assert_allclose(mixed.null_distribution, given.null_distribution, atol=1e-4)
    assert mixed.components.component[0] == given.components.component[0]


@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_nor_do_units_the_order_of_the_columns_or_threads(data, y, family):
    def test(formula, rows, n_jobs=1):
        return wr.spec_test(formula, rows, family=family, n_boot=39, rng=1, n_jobs=n_jobs)

    given = test(f"{y} ~ a + b + k", data)
    changed = test(f"{y} ~ k + b + a", data.assign(a=1e4 - 1e-2 * data.a, k=data.k * 1e7))
    assert changed.statistic == pytest.approx(given.statistic, abs=1e-5)
    threaded = test(f"{y} ~ a + b + k", data, 3)
    assert_array_equal(threaded.null_distribution, given.null_distribution)


def test_rows_that_repeat_are_spread_over_the_blocks():
    """Kept together, they would swell the variances until nothing could be found."""
    rng = np.random.default_rng(0)
    k = rng.integers(5, size=20_000)
    y = 0.2 * k + 0.06 * (k - 2) ** 2 + rng.logistic(size=len(k)) > 0
    assert wr.spec_test(wr.generalized_linear_model(k, y, family="binomial"), rng=1).pvalue == 0.001


@pytest.mark.parametrize("n", [3000, 3001])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + b + C(state)", {}),
        ("y ~ a + b", {"target": "variance"}),
        ("y ~ a + b", {"variance": "~ b"}),
        ("y ~ a + b", {"time": "t"}),
        ("count ~ a + b", {"family": "poisson"}),
        ("I(5 * a + np.exp(noise)) ~ a + b", {}),
    ],
)
def test_every_kind_of_model_is_in_blocks_from_the_same_number_of_rows(n, formula, options):
    result = wr.spec_test(formula, sample(n), **options, n_boot=19, rng=1)
    assert ("blocks" in result.variant) == (n == 3001)


@pytest.mark.parametrize("outliers", [False, True])
def test_the_models_part_of_a_function_can_be_learnt_on_some_rows(monkeypatch, outliers):
    """It changes no score, and their variances by about one part in `ROWS_PER_PARAMETER`."""
    rng, n, found = np.random.default_rng(0), 40_000, []
    X = np.column_stack([rng.lognormal(size=(n, 3)), np.arange(n) < 4])
    X[-3:, 0] *= 1 + 999 * outliers
    model, quick = (
        wr.linear_model(X, X.sum(axis=1) + rng.normal(size=n)),
        _products.approximate_products,
    )

    def both(search, cells, order, workers):
        exact = _products.exact_products(search, cells, np.empty((n, 0)), order, workers)[0]
        found.extend([exact, quick(search, cells, order, workers)])
        return found[-1]

    monkeypatch.setattr(_products, "approximate_products", both)
    wr.spec_test(model, n_boot=19)
    exact, learnt = found[:2]  # Any others are of a second test, without the outliers.
    sds = np.linalg.norm(exact, axis=1)
    assert_allclose(learnt.sum(axis=1) / sds, exact.sum(axis=1) / sds, atol=1e-4)
    excess = (np.linalg.norm(learnt, axis=1) / sds) ** 2 - 1
    assert 0 < np.median(excess) < 3 / _products.ROWS_PER_PARAMETER


@pytest.mark.parametrize(("n", "size"), [(10_500, 1e5), (10_500, 1e10), (3500, 1e4), (300, 1e7)])
@pytest.mark.parametrize("signs", [[1], [1, -1]])
@pytest.mark.filterwarnings("ignore:Neighbouring residuals")
def test_gross_outliers_in_the_response_are_no_evidence(n, size, signs):
    def rejects(seed):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, 2))
        y = size * X.sum(axis=1) ** (len(signs) - 1) + X.sum(axis=1) + rng.normal(size=n)
        y[: len(signs)] += size * np.array(signs)
        return wr.spec_test(wr.linear_model(X, y), n_boot=19, rng=rng, n_jobs=1).pvalue <= 0.05

    assert sum(map(rejects, range(40))) <= stats.binom.ppf(0.999, 40, 0.05)


def test_the_size_with_each_half_as_the_others_pilot():
    def rejects(seed):
        rng = np.random.default_rng(seed)
        X = rng.lognormal(0, 0.5, (3001, 2))
        y = 3 * X.sum(axis=1) + (1 + 0.2 * X[:, 0]) * rng.normal(size=3001)
        result = wr.spec_test(wr.linear_model(X, y), n_boot=19, rng=rng, n_jobs=1)
        assert "blocks" in result.variant
        return result.pvalue <= 0.1

    low, high = stats.binom.interval(0.999, 200, 0.1)
    assert low <= sum(map(rejects, range(200))) <= high


def panel_with_fixed_traits(n_people):
    rng = np.random.default_rng(0)
    person = np.arange(n_people).repeat(7)
    data = pd.DataFrame(rng.normal(size=(len(person), 2)), columns=["a", "y"]).assign(person=person)
    return data.assign(school=rng.normal(size=n_people)[person], age=rng.random(n_people)[person])


@pytest.mark.parametrize("n_people", [400, 450, 1500])
@pytest.mark.parametrize("cluster", [False, "person"])
def test_what_the_fixed_effects_absorb_is_not_counted_as_tested(n_people, cluster):
    """The rows are drawn singly, in blocks, and in blocks with a dictionary from some of them."""
    data, options = panel_with_fixed_traits(n_people), {"cluster": cluster, "n_boot": 19, "rng": 0}
    with pytest.raises(ValueError, match="nothing to test"):
        wr.spec_test("y ~ a | person", data, covariates="~ school + age", **options)
    result = wr.spec_test("y ~ a | person", data, covariates="~ a + school", **options)
    assert set(result.components.variables) - {()} == {("a",), ("a", "school")}
