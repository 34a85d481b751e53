"""Terms, dates and labels that are easily misread, and formulas that are too large."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import assert_same

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.inputs.formula._limits import bounded_parser

N = 120
RNG = np.random.default_rng(0)
D = pd.DataFrame(RNG.normal(size=(N, 4)), columns=["y", "x", "z", "degree"]).assign(
    t=np.arange(N), id=np.arange(N) % 20, days=RNG.integers(0, 60, N), f=list("abc") * (N // 3)
)
D["y"] += D.x
D["w"] = np.exp(D.z)
DAY = pd.Timestamp("2024-01-01") + pd.to_timedelta(D.days, unit="D")
d = D.assign(y=D.y + D.x**2, unused=D.x.mask(D.t < 30))


def quick(*arguments, **options):
    """It is defined here so that formulas can see this module's names."""
    return wr.spec_test(*arguments, n_boot=39, rng=1, **options)


def before(values):
    return np.append(0, values[:-1])


@pytest.mark.parametrize("fit", [lambda f: (f, D), lambda f: [smf.ols(f, D).fit()]])
@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("np.arange(len(y))", D.t),
        ("I(y.index)", D.t),
        ("y.shift()", D.y.shift()),
        ("np.roll(y, 1)", np.roll(D.y, 1)),
        ("before(y)", before(D.y)),
        ("I(np.r_[0, y[:-1]])", before(D.y)),
    ],
)
def test_the_response_is_not_searched_through_a_term(fit, term, values):
    assert_same(quick(*fit(f"y ~ x + {term}")), quick("y ~ x + v", D.assign(v=values)))


@pytest.mark.filterwarnings("ignore:Neighbouring")
def test_a_part_of_the_response_is_searched_only_if_it_is_a_covariate():
    assert quick("I(y - z) ~ x + np.exp(z)", D).searched == ("x", "z")
    assert quick("y.diff() ~ x", D[["y", "x", "z"]], covariates="~ .").searched == ("x", "z")


def test_the_name_of_an_argument_is_no_variable():
    assert quick("y ~ bs(x, df=4, degree=2)", D).searched == ("x",)


def test_columns_of_another_table_are_variables_of_their_own():
    other = D.assign(w=D.degree, x=D.degree)
    result = quick("d.y ~ np.log(d.w) + d.x", other)
    assert_same(result, quick("y ~ z + x", d))
    assert result.suggestion == "d.y ~ np.log(d.w) + d.x + I(d.x**2)"
    assert_same(quick(smf.ols("d.y ~ np.log(d.w) + d['x']", other).fit()), result)


@pytest.mark.parametrize(
    "day",
    [DAY, DAY.dt.date, DAY.dt.tz_localize("UTC"), DAY.dt.to_period("D"), DAY - DAY.min()],
    ids=lambda day: str(day.dtype),
)
def test_dates_are_searched_as_numbers(day):
    data = D.assign(y=D.y + ((D.days - 30) / 15) ** 2, day=day)
    expected = quick("y ~ x", data, covariates=["days"])
    for covariates in (day, day.to_numpy(), ["day"], "~ day"):
        result = quick("y ~ x", data, covariates=covariates)
        assert_same(result, expected, 1e-5)
    assert as_model(result.suggestion, data).residuals.var() < 1.5


def test_dates_that_become_a_factor_get_a_warning():
    with pytest.warns(UserWarning, match="holds dates, and is taken as a factor"):
        as_model("y ~ day", D.assign(day=DAY.dt.date))


@pytest.mark.parametrize(("kind", "start"), [(pl.Int64, 2**60), (pl.Int128, 2**100)])
def test_large_labels_stay_distinct_beside_a_null(kind, start):
    labels = [None, *(start + int(k) for k in D.id[1:])]
    expected = quick("y ~ x", D[1:], cluster="id")
    table = pl.from_pandas(D).with_columns(big=pl.Series(labels, dtype=kind))
    assert_same(quick("y ~ x", table, cluster="big"), expected)
    assert_same(quick("y ~ x", D, cluster=labels), expected)
    assert_same(quick("y ~ x", D.to_dict("list") | {"big": labels}, cluster="big"), expected)
    assert_same(quick("y ~ x", table), quick("y ~ x", D))


@pytest.mark.parametrize(
    "term",
    [
        "C(f, Treatment(1))",
        "C(f, Treatment(-1))",
        "C(id, Treatment(3))",
        "C(f, Sum(0))",
        "C(f, Sum)",
    ],
)
def test_a_reference_level_is_read_as_statsmodels_reads_it(term):
    assert_allclose(as_model(f"y ~ {term}", D).params, smf.ols(f"y ~ {term}", D).fit().params)


def test_pi_is_known_and_a_builtin_is_no_column():
    assert_allclose(as_model("y ~ sin(pi * x)", D).params, as_model("y ~ sin(np.pi * x)", D).params)
    with pytest.raises(ValueError, match="'type' is not a column of `data`"):
        as_model("y ~ type", D)


MANY = [f"a{j}" for j in range(24)]


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=30000)",
        "cr(x, 30000)",
        "poly(x, 10**6)",
        "bs(x, knots=np.linspace(-1, 1, 30000))",
        "C(id, levels=range(10**10))",
        f"({' + '.join(MANY)})**12",
        " * ".join(MANY),
    ],
    ids=lambda terms: terms[:20],
)
def test_a_huge_formula_is_refused_before_it_is_expanded(terms):
    with pytest.raises(ValueError, match="the limit is 2,000"):
        as_model(f"y ~ {terms}", D)


def test_a_high_power_of_a_few_terms_is_expanded():
    assert as_model("y ~ (x + z + t)**1000000", D).names == as_model("y ~ x * z * t", D).names


FORMULAS = st.recursive(
    st.sampled_from("abcd"),
    lambda terms: (
        st.builds("({} {} {})".format, terms, st.sampled_from("++*:/"), terms)
        | st.builds("({}**{})".format, terms, st.integers(1, 3))
    ),
    max_leaves=6,
)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(FORMULAS)
def test_the_bounded_parser_gives_the_terms_of_formulaic(text):
    assert str(Formula(text, _parser=bounded_parser())) == str(Formula(text))
