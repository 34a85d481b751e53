"""`time`: the filter against its definition, times of every type, and the guard."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.datasets import mroz
from numpy.testing import assert_allclose
from panels import assert_same, make_panel, quick
from problems import problem_of
from r_hosts import embedded
from scipy import signal, stats
from statsmodels.datasets import macrodata
from statsmodels.tsa.arima_process import arma_acovf

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._series import Timeline, innovation_filter

F = "y ~ x + z"


def make_series(seed=0, n=150, polynomial=(1, -0.7)):
    rng = np.random.default_rng(seed)
    x, z = signal.lfilter([0.45], [1, -0.9], rng.normal(size=(2, n)))
    y = x + z + signal.lfilter([1], polynomial, rng.normal(size=n))
    return pd.DataFrame({"t": np.arange(n), "x": x, "z": z, "y": y})


def model_of(formula, data, cluster=None, time="t"):
    return problem_of(formula, data, cluster=cluster, time=time).model


@given(
    st.integers(0, 1000),
    st.sampled_from([((1,), [0.9]), ((1, 2), [0.5, 0.3]), ((1, 4, 5), [0.3, 0.6, -0.18])]),
)
def test_each_row_of_the_filter_is_a_standardised_error_of_prediction(seed, model):
    (lags, coefficients), rng = model, np.random.default_rng(seed)
    kept = rng.permutation(80)[:65]
    series, times = kept // 40, kept % 40
    polynomial = np.r_[1, np.zeros(lags[-1])]
    polynomial[list(lags)] = -np.array(coefficients)
    covariance = arma_acovf(polynomial, [1], 40)[np.abs(times[:, None] - times)] * (
        series[:, None] == series
    )
    timeline = Timeline.of("t", times.astype(float), Groups.of("g", series))
    found = innovation_filter(timeline, lags, np.array(coefficients)).toarray()
    for i in range(len(kept)):
        before = [j for j in np.argsort(kept) if kept[j] < kept[i]][-lags[-1] :]
        row = np.eye(len(kept))[i]
        row[before] = -np.linalg.solve(covariance[np.ix_(before, before)], covariance[before, i])
        assert_allclose(found[i], row / np.sqrt(row @ covariance @ row), atol=1e-8)


@pytest.mark.parametrize(
    ("polynomial", "words"),
    [
        ((1, -0.7), "of order 1"),
        ((1, -0.4, -0.4), "of order 2"),
        ((1, *[0] * 11, -0.6), "on the lags 1, 12, 13"),
    ],
)
def test_the_autoregression_is_found(polynomial, words):
    data = make_series(n=3000, polynomial=polynomial)
    assert (
        f"time order of t, filtered by an autoregression {words}"
        in quick(F, data, time="t").variant
    )
    row = model_of(F, data).whitening[0].toarray()[100, 100 : 100 - len(polynomial) : -1]
    assert_allclose(row, polynomial, atol=0.06)


TIMES = {
    "years": lambda t: 1800 + t,
    "fractions": lambda t: 1950 + t / 12,
    "packed months": lambda t: 100 * (1990 + t // 12) + t % 12 + 1,
    "month ends": lambda t: (
        pd.date_range("2000-02-01", periods=150, freq="MS")[t] - pd.Timedelta(days=1)
    ),
    "quarters": lambda t: pd.period_range("1980Q1", periods=150, freq="Q")[t],
    "quarters as text": lambda t: [f"{1980 + k // 4} Q{k % 4 + 1}" for k in t],
    "working days": lambda t: pd.bdate_range("2024-01-01", periods=150)[t],
    "dates": lambda t: pd.date_range("2024-01-01", periods=150, freq="7D")[t].date,
    "dates as text": lambda t: pd.date_range("2024-01-01", periods=150)[t].astype(str),
    "local hours": lambda t: pd.date_range("2024-10-25", periods=150, freq="h", tz="Europe/Rome")[
        t
    ],
    "local days": lambda t: pd.date_range("2024-01-25", periods=150, tz="Europe/Rome")[t],
    "durations": lambda t: pd.to_timedelta(t, unit="min"),
    "categories": lambda t: pd.Categorical(t),
    "ordered labels": lambda t: pd.Categorical.from_codes(
        t, [f"w{k}" for k in range(150)], ordered=True
    ),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_type_in_any_order_with_gaps(kind):
    data = make_series().drop(index=[7, 40, 41, 42, 99])
    shuffled = data.sample(frac=1, random_state=0)
    shuffled = shuffled.assign(when=TIMES[kind](shuffled.t.to_numpy()))
    assert_same(quick(F, shuffled, time="when"), quick(F, data, time="t"))


def test_a_dropped_row_leaves_a_gap():
    data = make_series()
    expected = quick(F, data.drop(index=[5, 60]), time="~ t")
    assert_same(quick(F, data.assign(x=data.x.mask(data.t.isin([5, 60]))), time=True), expected)
    assert_same(quick(F, data, time=data.t.mask(data.t.isin([5, 60]))), expected)
    assert quick(F, data.drop(index=[5, 60]), time=True).statistic != pytest.approx(
        expected.statistic
    )


def test_a_few_series_may_each_have_their_own_level():
    data = pd.concat([make_series(seed, 60).assign(g=seed) for seed in range(3)])
    result = quick(F, data, cluster="g", time="t")
    assert "within each g" in result.variant and "clusters" not in result.variant
    moved = quick(F, data.assign(y=data.y + 9 * data.g), cluster="g", time="t")
    assert moved.statistic == pytest.approx(result.statistic)


def test_many_series_are_clusters_too():
    variant = quick(f"{F} | firm", make_panel(), cluster="firm", time="year").variant
    assert "25 clusters of firm" in variant and "time order of year within each firm" in variant


def test_a_lagged_response_keeps_the_size():
    """200 replications. The bound is the 0.1% point of a rate of 0.07."""

    def rejects(seed):
        data = make_series(seed, polynomial=(1,))
        data["y"] = signal.lfilter([1], [1, -0.6], data.y)
        data = data.assign(past=data.y.shift()).dropna()
        return quick(f"{F} + past", data, time="t", rng=seed).pvalue <= 0.05

    assert 1 <= sum(map(rejects, range(200))) <= stats.binom.ppf(0.999, 200, 0.07)


def test_time_restores_the_size_and_finds_a_bend():
    """200 replications. The bounds are the 0.1% points of a rate of 0.05 and of one of 0.25."""
    rejected = [
        [quick(F, make_series(seed, 100), time=time).pvalue <= 0.05 for time in ("t", False)]
        for seed in range(200)
    ]
    valid, naive = np.sum(rejected, axis=0)
    assert (
        1 <= valid <= stats.binom.ppf(0.999, 200, 0.05) < stats.binom.ppf(0.001, 200, 0.25) < naive
    )
    data = make_series(n=400)
    result = quick(F, data.assign(y=data.y + data.x * data.z), time="t", n_boot=199)
    assert (result.pvalue, result.components.component[0]) == (0.005, "interaction of x and z")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (make_panel(), {"time": "year"}, "year is repeated in the series.*`cluster`"),
        (
            make_panel(),
            {"time": "year", "cluster": "region"},
            "repeated within a region.*`cluster`",
        ),
        (make_panel(), {"time": "year", "cluster": "~ firm + w"}, "must be one variable"),
        (make_panel(firms=4), {"time": "year", "cluster": "firm"}, "Too few rows to estimate"),
        (make_series(n=20), {"time": True}, "Too few rows to estimate"),
        (make_series(), {"time": ["01/02/2024"] * 150}, "order is not known"),
        (make_series(), {"time": np.full(150, np.inf)}, "infinite"),
        (make_series(), {"time": np.full(150, np.nan)}, "missing in every row"),
        (make_series(), {"time": "~ t + x"}, "takes one variable"),
        (make_series(), {"time": True, "target": "variance"}, "does not support `time`"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        quick(F, data, **options)


def test_every_test_warns_of_a_series(run):
    with pytest.warns(UserWarning, match="Neighbouring residuals.*`time`"):
        result = run(F, make_series())
    assert "Warning" in repr(result) and len(result.notes) == 1


def test_the_warning_names_the_factor_in_shuffled_rows():
    with pytest.warns(UserWarning, match="alike within firm.*`cluster`") as caught:
        wr.compare_tests(F, make_panel().sample(frac=1, random_state=0), n_boot=19)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_there_is_no_warning_once_the_user_has_spoken_or_the_effects_are_absorbed():
    assert quick(F, make_series(), time=False).notes == ()
    assert quick(F, make_panel(), cluster=False).notes == ()
    assert quick(f"{F} | firm", make_panel()).notes == ()
    assert quick(f"{F} | firm + year", make_panel(firms=500)).notes == ()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bend", [np.zeros_like, np.square, np.sign, lambda x: np.sin(3 * x)])
@pytest.mark.parametrize("by", ["x", "y"])
def test_a_bend_in_sorted_rows_is_not_taken_for_dependence(bend, by):
    """100 replications. The bound is the 0.1% point of a rate of 0.02."""
    fired = 0
    for seed in range(100):
        x, z, noise = np.random.default_rng(seed).normal(size=(3, 200))
        data = pd.DataFrame(
            {"x": x, "z": z, "y": x + bend(x) + 0.3 * noise, "bin": (4 * x).round()}
        )
        fired += bool(wr.tcvm_test(F, data.sort_values(by)).notes)
    assert fired <= stats.binom.ppf(0.999, 100, 0.02)


def notes_of(data, family=None):
    return problem_of(as_model("y ~ x", data, family)).summary.notes


LAWS = {
    "rare events": ("binomial", lambda rng, x: rng.random(len(x)) < 0.05),
    "sparse counts": ("poisson", lambda rng, x: rng.poisson(0.1 * np.exp(x / 2))),
    "skewed": (None, lambda rng, x: x + rng.lognormal(0, 1.5, len(x))),
    "mistyped": (None, lambda rng, x: np.where(x == x[99], 999, rng.normal(0.4 * x**2))),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("law", LAWS)
def test_independent_errors_of_any_distribution_get_no_warning(law):
    """50 replications. The bound is the 0.1% point of a rate of 0.02."""
    family, draw = LAWS[law]
    fired = 0
    for rng in map(np.random.default_rng, range(50)):
        x = rng.normal(size=500)
        data = pd.DataFrame({"x": x, "y": draw(rng, x), "label": rng.integers(40, size=500)})
        fired += bool(notes_of(data, family))
    assert fired <= stats.binom.ppf(0.999, 50, 0.02)


@pytest.mark.filterwarnings("ignore")
def test_clusters_are_found_among_rare_events_and_beside_an_outlier():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000), "label": rng.integers(40, size=2000)})
    latent = 1.5 * rng.normal(size=40)[data.label] + rng.logistic(size=2000)
    assert "alike within label" in notes_of(data.assign(y=latent > 3.5), "binomial")[0]
    assert "alike within label" in notes_of(data.assign(y=np.append(1e6, latent[1:])))[0]


@pytest.mark.filterwarnings("ignore")
def test_a_measurement_is_not_offered_as_a_cluster():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    minutes = (10 * rng.lognormal(size=2000)).round()
    for y in (noise + 3 * (minutes > 15), noise + 2 * np.sin(minutes / 4)):
        data = pd.DataFrame({"x": x, "y": y, "minutes": minutes})
        assert not any("alike" in note for note in notes_of(data))
    data = pd.DataFrame({"x": x, "y": noise, "band": pd.qcut(noise, 12).astype(str)})
    assert not any("alike" in note for note in notes_of(data))


@pytest.mark.filterwarnings("ignore")
def test_the_guard_on_real_data():
    """Prices rise in most quarters; the other data are sorted by the response."""
    quarters = macrodata.load_pandas().data
    assert "`time`" in wr.tcvm_test("np.log(cpi) ~ np.log(m1) + unemp", quarters).notes[0]
    assert wr.tcvm_test(embedded()("lm(Days ~ Eth + Sex + Age + Lrn, MASS::quine)")).notes == ()
    women = mroz.load()
    assert quick("inlf ~ educ + exper + age", women, family="binomial").notes == ()
