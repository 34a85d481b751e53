"""The few outlying rows without which the verdict of `spec_test` changes."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import pywrtest as wr
from pywrtest.adaptive.influence import _search
from pywrtest.simulation import Design, run_study

WILD = 40  # the position of the mistyped row

# A wild row can pass for dependence, and these tests are not about that warning.
pytestmark = pytest.mark.filterwarnings("ignore:.*takes the rows as independent")


def spec(*arguments, rng=1, **options):
    return wr.spec_test(*arguments, n_boot=99, rng=rng, n_jobs=1, **options)


def search_of(*arguments, **options):
    """Return the search that `spec_test` makes, before it has run."""
    searches = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_search.InfluenceSearch, "run", lambda self, _: searches.append(self))
        spec(*arguments, **options)
    return searches[0]


def sample(seed=0, n=300, curve=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "e"]).rename("case {}".format)
    mean = data.x + 0.5 * data.z + curve * data.x**2
    return data.assign(
        y=mean + data.e,
        count=rng.poisson(np.exp(1 + 0.3 * mean)),
        event=(rng.random(n) < special.expit(mean)).astype(int),
        firm=np.arange(n) // 6,
        day=np.arange(n),
    ).drop(columns="e")


def mistyped(data, rows=(WILD,), **values):
    data = data.copy()
    for name, value in values.items():
        data.iloc[list(rows), data.columns.get_loc(name)] = value
    return data


def hidden(seed=0, n=300, rows=(WILD,)):
    return mistyped(sample(seed, n, curve=0.6), rows, y=999, x=0)


def line(X, beta):
    return beta[0] + np.exp(beta[1]) * X.x + beta[2] * X.z


def bowl(X, theta, fitted):
    return np.exp(theta[0]) * (1 + 0.1 * X[:, 1] ** 2) + 0 * fitted


def wide(data, convert=lambda table: table):
    noise = {f"w{j}": np.sin((j + 2) * data.day**2) for j in range(40)}
    return wr.lasso_model(convert(data[["x", "z"]].assign(**noise)), data.y)


def formula(text="y ~ x + z", **options):
    return lambda data: {"model": text, "data": data, **options}


def made(seed, **values):
    return mistyped(sample(seed), **values)


def strong_signal(seed):
    """The response is not so wild that the lasso selects nothing."""
    return mistyped(hidden(seed).assign(y=lambda d: d.y + 6 * d.x + 6 * d.z), y=100)


# Each kind has a function that makes its data from a seed, and one that makes the arguments.
KINDS = {
    "formula": (hidden, formula()),
    "missing values": (lambda seed: mistyped(hidden(seed), [3, 7], z=np.nan), formula()),
    "iid": (hidden, formula(errors="iid")),
    "effects": (hidden, formula("y ~ x + z | firm")),
    "series": (hidden, formula(time="day")),
    "many rows": (lambda seed: mistyped(sample(seed, 3100, 0.1), y=1e6, x=0), formula()),
    "vectors": (
        lambda seed: mistyped(hidden(seed).astype({"firm": float}), [3], firm=np.nan),
        lambda d: formula(cluster=d.firm.to_numpy(), covariates=d[["x", "z"]].to_numpy())(d),
    ),
    "weights": (
        hidden,
        lambda d: {"model": wr.linear_model(d[["x", "z"]], d.y, weights=d.day % 3)},
    ),
    "variance function": (hidden, formula(variance=bowl, variance_start=[0.0])),
    "variance matrix": (
        lambda seed: made(seed, x=999),
        lambda d: formula(variance=d[["z"]].to_numpy())(d),
    ),
    "nonlinear": (
        hidden,
        lambda d: {"model": wr.nonlinear_model(line, d[["x", "z"]], d.y, start=[0, 0, 1])},
    ),
    "sparse": (strong_signal, lambda d: {"model": wide(d)}),
    "covariate": (lambda seed: made(seed, x=999), formula()),
    "variance": (lambda seed: made(seed, x=20), formula(target="variance")),
    "logistic": (
        lambda seed: made(seed, x=999, event=0),
        formula("event ~ x + z", family="binomial"),
    ),
    "negative binomial": (
        lambda seed: made(seed, x=99),
        formula("count ~ x + z", family="negative_binomial"),
    ),
    "wild count": (
        lambda seed: made(seed, count=60),
        formula("count ~ x + z", family="poisson", target="variance"),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_row_is_named_just_when_dropping_it_changes_the_verdict(kind):
    make, arguments = KINDS[kind]
    for seed in range(5):  # A wild row does not change the verdict in every sample.
        data = make(seed)
        result = spec(**arguments(data))
        without = spec(**arguments(data.drop(f"case {WILD}")))
        low, high = sorted([result.pvalue, without.pvalue])
        changes = low <= 0.05 < high and high / low > 4.999
        expected = [{"row": f"case {WILD}", "pvalue": without.pvalue}] if changes else []
        assert result.influential_rows.to_dict("records") == expected
        if changes:
            break
    assert changes
    second = search_of(**arguments(data))._test_without((WILD,))
    assert second.statistic == pytest.approx(without.statistic, rel=1e-3)


def test_a_mixed_model_keeps_its_groups():
    import statsmodels.formula.api as smf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = smf.mixedlm("y ~ x + z", hidden(), groups="firm").fit()
    assert spec(fit).influential_rows.row.tolist() == [f"case {WILD}"]


def test_a_row_leaves_a_gap_in_a_series_as_a_missing_value_does():
    second = search_of("y ~ x + z", hidden(), time=True)._test_without((WILD,))
    gap = spec("y ~ x + z", mistyped(hidden(), y=np.nan), time=True)
    assert second.statistic == pytest.approx(gap.statistic, rel=1e-6)


def test_rows_that_mask_each_other_are_all_named_and_an_idle_one_is_not():
    data = hidden(rows=[5, 40, 200])
    result = spec(wr.linear_model(data[["x", "z"]].to_numpy(), data.y.to_numpy()))
    assert result.influential_rows.row.tolist() == [5, 40, 200]
    assert "rows 5, 40 and 200 (counting from 0)" in " ".join(repr(result).split())
    idle = mistyped(hidden(), [9], z=999, y=500)  # It lies on the fit, far out in z.
    assert spec("y ~ x + z", idle).influential_rows.row.tolist() == [f"case {WILD}"]


def test_a_group_that_tilts_the_fit_is_found_although_no_row_of_it_stands_out():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=44), rng.normal(7, 0.1, size=4))
    y = np.append(x[:44], [-3] * 4) + 0.5 * rng.normal(size=48)
    named = spec(wr.linear_model(x, y)).influential_rows.row
    assert len(named) and named.min() >= 44


def test_a_row_with_a_frequency_is_named_once():
    data = made(0, x=999, event=0)
    model = wr.generalized_linear_model(
        data[["x", "z"]], data.event, family="binomial", frequencies=1 + (data.day == WILD)
    )
    assert spec(model).influential_rows.row.tolist() == [f"case {WILD}"]


def test_the_columns_of_a_sparse_matrix_are_selected_again():
    def model(data):
        return wide(data, lambda table: sparse.csr_array(table.where(table > 0.9, 0)))

    data = sample().assign(y=lambda d: d.y + 3 * d.z)
    second = search_of(model(data))._test_without((WILD,))
    assert second.statistic == pytest.approx(spec(model(data.drop(f"case {WILD}"))).statistic)


@pytest.fixture
def second_tests(monkeypatch):
    """A list that grows by one with each second test."""
    calls, run_test = [], _search.run_test
    monkeypatch.setattr(_search, "run_test", lambda *given: calls.append(1) or run_test(*given))
    return calls


def test_ordinary_samples_get_no_second_test(second_tests):
    for seed in range(10):
        data = sample(seed, curve=0.3 * (seed % 2))
        data["rare"] = (data.day < 2).astype(int)
        data["event"] *= data.day % 8 == 0
        for result in spec("y ~ x + z + rare", data), spec("event ~ x", data, family="binomial"):
            assert result.influential_rows.shape == (0, 2)
            assert "Influence" not in repr(result)
    assert not second_tests


@pytest.mark.parametrize(
    ("first", "second", "is_named"),
    [(0.04, 0.06, False), (0.06, 0.04, False), (0.001, 0.04, False), (0.04, 0.3, True)],
)
def test_a_drift_across_the_level_is_no_news(monkeypatch, first, second, is_named):
    data = hidden()
    search = search_of(wr.linear_model(data[["x", "z"]], data.y))
    monkeypatch.setattr(search, "_pvalue", lambda _: second)
    assert (search.run(first) is not None) == is_named


def test_the_first_test_and_the_callers_generator_are_left_alone(second_tests):
    generators = np.random.default_rng(3), np.random.default_rng(3)
    result = spec("y ~ x + z", hidden(), rng=generators[0])
    with _search.influence_unchecked():
        plain = spec("y ~ x + z", hidden(), rng=generators[1])
    assert len(second_tests) == 1
    assert np.array_equal(result.null_distribution, plain.null_distribution)
    assert (result.pvalue, generators[0].random()) == (plain.pvalue, generators[1].random())


def test_the_second_test_neither_warns_nor_raises(second_tests):
    data = made(0, x=999, event=0)
    with pytest.warns(UserWarning) as caught:
        spec("event ~ x + z", data, cluster=False)
    assert second_tests
    assert ["binary or nearly so" in str(item.message) for item in caught] == [True]
    # Without the wild row, the fit is perfect and there is nothing to test.
    exact = mistyped(data.assign(x=sample().x, y=2 * sample().x), y=999)
    assert spec("y ~ x", exact).influential_rows.empty


def test_a_hidden_departure_is_not_printed_as_a_pass():
    result = spec("y ~ x + z", hidden().rename({f"case {WILD}": "<b>"}))
    text = " ".join(repr(result).split())
    assert "inconclusive" in text and "no departure found" not in text
    assert 'Without row "<b>" the model is rejected' in text and "curvature in x" in text
    assert "&lt;b&gt;" in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_rejection_says_on_which_row_it_rests():
    data = made(0, x=999).set_index(["firm", "day"])
    result = spec("y ~ x + z", data)
    assert result.influential_rows.row.tolist() == [(WILD // 6, WILD)]
    assert "The rejection rests on one outlying row" in repr(result)


def test_the_other_functions_pass_the_rows_on():
    options = {"n_boot": 99, "rng": 1}
    table = wr.compare_tests("y ~ x + z", hidden(), tests="spec", **options)
    assert f"case {WILD}" in table.note[0]
    suggested = wr.suggest_model("y ~ x + z", hidden(), **options)
    assert suggested.influential_rows.row.tolist() == [f"case {WILD}"]
    assert "passes only because of one outlying row" in repr(suggested)
    chased = wr.suggest_model("y ~ x + z", made(0, x=999), max_steps=1, **options)
    assert "The rejection rests on" in repr(chased)


def test_a_study_skips_the_search_unless_its_test_is_the_users_own(second_tests):
    design = Design("wild", lambda _: (hidden()[["x", "z"]], hidden().y))
    run_study([design], ["spec"], n_rep=1, n_boot=99, n_jobs=1, rng=1)
    assert not second_tests
    run_study([design], {"own": lambda model: spec(model)}, n_rep=1, n_jobs=1, rng=1)
    assert second_tests
