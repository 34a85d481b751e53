"""Models that look saturated but still claim something: a constant effect, or no intercept."""

import calendar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same, quick
from problems import problem_of
from scipy import stats

import pywrtest as wr

TWO_WAY = "y ~ treated | state + year"
SINCE = "the effect of treated varies with the time since adoption"


def adoption(years=30, states=24, growth=0.0, cycle=0.0, cohorts=(0.25, 0.5, 0.75, 2)):
    """States are numbered in their order of adoption, so the treatment rises along both factors."""
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.arange(states * years), years)
    first = np.repeat((years * np.array(cohorts)).astype(int), states // len(cohorts))[state]
    since = np.maximum(year + 1 - first, 0)
    effect = 1 + growth * since / years + cycle * np.sin(year)
    y = (since > 0) * effect + rng.normal(size=states)[state] + rng.normal(size=len(state))
    columns = {"state": state, "year": 1990 + year, "treated": (since > 0) * 1, "since": since}
    return pd.DataFrame(columns).assign(y=y)


def relabelled(data, label):
    return data.assign(year=(data.year - 1990).map(label))


def searched(formula, data, **options):
    covariates = problem_of(formula, data, **options).covariates
    return dict(zip(covariates.names, covariates.values.T, strict=True))


@pytest.mark.parametrize("years", [8, 60])
def test_a_growing_effect_is_named_and_its_suggestion_runs(years):
    data = adoption(years, growth=6).sample(frac=1, random_state=0)
    result = quick(TWO_WAY, data, cluster="state")
    assert result.components.component[0] == SINCE
    assert not any("year" in phrase for phrase in result.not_searched)
    expected = quick("y ~ treated + since | state + year", data, cluster="state")
    assert_allclose(quick(result.suggestion, data, cluster="state").params, expected.params)


@pytest.mark.parametrize("years", [12, 60])
def test_an_effect_that_follows_the_calendar_is_named(years):
    result = quick(TWO_WAY, adoption(years, cycle=2), cluster="state")
    assert result.components.component[0] == "the effect of treated varies over the periods"
    assert "treated * (year - " in result.suggestion


def test_a_treatment_that_comes_and_goes_has_only_the_clock_of_the_periods():
    data = adoption()
    data["treated"] *= (data.state + data.year) % 3 > 0
    assert list(searched(TWO_WAY, data, cluster="state")) == ["treated", "periods of treated"]


@pytest.mark.parametrize(
    "respell",
    [
        lambda d: ("y ~ treated | year + state", d),
        lambda d: ("y ~ treated | b + a", d.assign(a=d.state, b=d.year)),
        lambda d: (TWO_WAY, d.assign(treated=d.treated > 0)),
        lambda d: (TWO_WAY, d.assign(treated=np.where(d.treated, "yes", "no"))),
        lambda d: (TWO_WAY, d.assign(year=pd.to_datetime(d.year.astype(str)))),
        lambda d: (TWO_WAY, d.assign(year=5 * d.year)),
        lambda d: (TWO_WAY, d.set_index(["state", "year"])),
        lambda d: ("y ~ treated + C(year) | state", d),
        lambda d: ("y ~ treated | state + region^year", d.assign(region=d.state % 3)),
        lambda d: ("y ~ treated | state + region:t2", d.assign(region=d.state % 3, t2=d.year)),
        lambda d: ("y ~ treated | a^b + year", d.assign(a=d.state % 4, b=d.state // 4)),
        lambda d: ("y ~ treated | state + qtr^yr", d.assign(yr=d.year // 4, qtr=d.year % 4)),
        lambda d: ("y ~ treated | state + yr + qtr", d.assign(yr=d.year // 4, qtr=d.year % 4)),
        lambda d: (TWO_WAY, relabelled(d, lambda k: f"w{k + 5}")),
        lambda d: (TWO_WAY, relabelled(d, lambda k: f"2001m{k + 3}")),
        lambda d: (TWO_WAY, relabelled(d, lambda k: f"Q{k % 4 + 1} {2001 + k // 4}")),
        lambda d: (TWO_WAY, relabelled(d, lambda k: f"{1 + k % 2}/{1 + k // 2}/2001")),
        lambda d: (TWO_WAY, relabelled(d, lambda k: calendar.month_abbr[k + 1])),
    ],
)
def test_every_spelling_has_the_same_clock_and_can_write_it(respell):
    plain = adoption(10)
    formula, data = respell(plain)
    problem = problem_of(formula, data, cluster="state")
    name = "time since adoption of treated"
    clock = problem.covariates.values[:, problem.covariates.names.index(name)]
    assert_array_equal(clock, plain.since)
    written = problem_of(
        f"y ~ {problem.info(name).code}", data, cluster=False
    ).model.null.fit.covariates
    assert_array_equal(written.values[:, 0], plain.since)


def test_the_clock_of_the_periods_counts_the_quarters_of_each_year():
    plain = adoption(10)
    data = plain.assign(yr=plain.year // 4, qtr=plain.year % 4 + 1)
    problem = problem_of("y ~ treated | state + yr^qtr", data, cluster="state")
    written = searched(f"y ~ 0 + {problem.info('periods of treated').code}", data, cluster=False)
    assert_array_equal(list(written.values())[-1], plain.treated * (plain.year - 1991))


@pytest.mark.parametrize("kind", ["float64", "Int64", "boolean"])
def test_a_missing_treatment_costs_the_suggestion_only_its_own_row(kind):
    data = adoption(8, growth=6)
    data["treated"] = data.treated.astype(kind).mask(data.index.isin([0, 7]))
    result = quick(TWO_WAY, data, cluster="state")
    expected = quick("y ~ treated + since | state + year", data, cluster="state")
    mended = quick(result.suggestion, data, cluster="state")
    assert mended.nobs == len(data) - 2
    assert_allclose(mended.params, expected.params)


def test_a_clock_that_is_not_searched_is_named_with_its_remedy():
    data = adoption(10).assign(x=np.sin(np.arange(240)), even=lambda d: d.state % 2)

    def left_out(formula, rows=data, **options):
        phrases = quick(formula, rows, cluster="state", **options).not_searched
        return " ".join(phrase for phrase in phrases if "the effect of" in phrase)

    assert left_out("y ~ treated + x + even | state + year") == left_out("y ~ treated + x") == ""
    assert "effect of treated (to test them in a panel" in left_out("y ~ treated + x | state")
    assert "own covariates" in left_out(TWO_WAY, covariates="x")
    assert "number the periods" in left_out(TWO_WAY, relabelled(data, "qwertyuiop".__getitem__))
    assert "give it up" in left_out(TWO_WAY, data.assign(treated=data.treated * (data.x > -0.5)))
    with pytest.raises(ValueError, match="saturated.*a time named year or period"):
        quick("y ~ treated | state", data, cluster="state")


@pytest.mark.parametrize(
    ("name", "effects"), [("FirstDifferenceOLS", ""), ("PanelOLS", " + EntityEffects")]
)
def test_the_index_of_a_panel_gives_the_time(name, effects):
    kind = getattr(pytest.importorskip("linearmodels"), name)
    data = adoption(8, growth=24).set_index(["state", "year"])
    result = quick(kind.from_formula(f"y ~ treated{effects}", data).fit())
    assert result.components.component[0] == SINCE
    formulas = (result.suggestion, f"y ~ treated + since{effects}")
    assert_allclose(*(kind.from_formula(x, data).fit().resids for x in formulas), atol=1e-8)


@pytest.mark.filterwarnings("ignore")
def test_the_suggestion_for_an_event_study_is_in_the_users_variables():
    pf = pytest.importorskip("pyfixest")
    data = adoption(8, growth=12)
    cohort = data.year.where(data.treated == 1).groupby(data.state).transform("min").fillna(0)
    data = data[["y", "state", "year"]].assign(g=cohort.astype(int))
    fit = pf.event_study(data, "y", "state", "year", "g")
    search = wr.suggest_model(fit, max_steps=1, n_boot=39, rng=1)
    assert search.formula == quick(fit).suggestion
    assert_allclose(pf.feols(search.formula, data).resid(), search.fit.resid(), atol=1e-6)


def test_a_product_adopted_at_once_has_one_clock():
    data = adoption(10, growth=8, cohorts=(0.5, 2))
    data = data.assign(treat=(data.state < 12) * 1, post=(data.year >= 1995) * 1)
    result = quick("y ~ treat * post | state + year", data, cluster="state")
    assert [name for name in result.searched if " of " in name] == ["periods of treat:post"]
    assert "over the periods, and so with the time since" in result.components.component[0]
    assert quick(result.suggestion, data, cluster="state").params[-1] > 0


def test_the_order_of_the_rows_does_not_matter():
    data = adoption(growth=1)
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(*(quick(TWO_WAY, rows, cluster="state") for rows in (data, shuffled)))


def test_one_treated_period_leaves_nothing_to_test():
    with pytest.raises(ValueError, match="nothing to test"):
        quick(TWO_WAY, adoption(2, cohorts=(0.5, 2)), cluster="state")


def test_a_dummy_without_an_intercept_is_a_t_test_of_the_other_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"b": np.arange(400) % 2, "y": rng.normal(size=400)})
    others = data.y[data.b == 0]
    data.loc[data.b == 0, "y"] += 1.5 * others.sem() - others.mean()
    result = quick("y ~ 0 + b", data, n_boot=9999)
    assert result.pvalue == pytest.approx(stats.ttest_1samp(data.y[data.b == 0], 0)[1], abs=0.015)
    assert (result.suggestion, result.effect_size) == (None, 0)

    data["y"] += 1
    result = quick("y ~ 0 + b", data)
    assert (result.components.component[0], result.suggestion) == ("a missing intercept", "y ~ b")
    assert wr.suggest_model("y ~ 0 + b", data, n_boot=39, rng=1).formula == "y ~ b"


@pytest.mark.parametrize(
    ("counts", "finding"),
    [
        (np.random.default_rng(0).negative_binomial(2, 0.4, 150), "overdispersion"),
        (np.random.default_rng(0).binomial(4, 0.7, 150), "underdispersion"),
    ],
)
def test_counts_without_covariates_are_tested_for_their_dispersion(counts, finding):
    data = pd.DataFrame({"k": counts})
    result = quick("k ~ 1", data, family="poisson", target="variance")
    assert (result.pvalue, result.components.query("finding > 0").component.tolist()) == (
        0.025,
        [finding],
    )
    assert f"{counts.var(ddof=1) / counts.mean():.3g} times" in result.advice
    assert len(result.plot()) == 2
    with pytest.raises(ValueError, match='overdispersion with `target="variance"`'):
        quick("k ~ 1", data, family="poisson")
