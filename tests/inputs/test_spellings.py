"""However a model is spelled, the same variables are searched, and the suggestion runs."""

import linearmodels
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from problems import problem_of
from r_hosts import embedded

import pywrtest as wr
from pywrtest.adaptive.basis._shapes import MAX_INTERACTING_LEVELS
from pywrtest.inputs.search._effects import MAX_SEARCHED_LEVELS

pytestmark = pytest.mark.filterwarnings("ignore:Neighbouring residuals")

N = 336
RNG = np.random.default_rng(0)
D = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["x", "z", "e"])
D = D.assign(t=np.arange(N), v=RNG.lognormal(size=N), g=RNG.choice(list("abcd"), N))
D = D.assign(firm=D.t // 8, year=D.t % 8, day=D.t % 7, **{k: 1 * (D.g == k) for k in "bcd"})
SINE, COSINE = "np.sin(2 * np.pi * t / 12)", "np.cos(2 * np.pi * t / 12)"
HARMONIC = 1.5 * np.sin(4 * np.pi * D.t / 12)
REFERENCE_SLOPE = 3 * D.z * (D.g == "a")


def quick(*model, **options):
    return wr.spec_test(*model, n_boot=39, rng=0, n_jobs=1, **options)


def with_departure(departure):
    return D.assign(y=D.z + D.e + departure)


def cycles(t):
    return np.column_stack([np.sin(2 * np.pi * t / 12), np.cos(2 * np.pi * t / 12)])


@pytest.mark.parametrize(
    ("terms", "departure"),
    [
        (f"{SINE} + {COSINE}", HARMONIC),
        (f"g + g:{SINE} + g:{COSINE}", HARMONIC),
        ("cycles(t)", HARMONIC),
        ("I(t % 7)", 0.4 * D.day**2),
        ("cr(t % 7, df=3)", 0.3 * (D.day - 3) ** 3),
        ("C(t % 7)", 4 * D.z * (D.day == 2)),
        ("b + c + d", REFERENCE_SLOPE),
    ],
)
def test_a_departure_in_a_term_is_found_and_mended(terms, departure):
    data = with_departure(departure)
    result = quick(f"y ~ z + {terms}", data)
    assert result.pvalue == 0.025
    assert smf.ols(result.suggestion, data).fit().scale < 1.15 * D.e.var()


@pytest.mark.parametrize(
    ("variable", "term", "column"),
    [
        ("t", SINE, np.sin(2 * np.pi * D.t / 12)),
        ("t", "I(t % 7)", D.day),
        ("t", "C(t % 7)", D.day.astype(str)),
        ("x", "I(x > 0.5)", 1 * (D.x > 0.5)),
        ("x", "np.maximum(x, 0)", np.maximum(D.x, 0)),
        ("v", "np.log(v)", np.log(D.v)),
        ("x + v", "I(x / v)", D.x / D.v),
    ],
)
def test_a_term_is_searched_as_its_column_would_be(variable, term, column):
    data = with_departure(0.2 * D.z**2).assign(column=column)
    one, other = (quick(f"y ~ z + {variable} + {last}", data) for last in (term, "column"))
    assert one.statistic == pytest.approx(other.statistic)


@pytest.mark.parametrize(
    "terms", ["x + I(x**2) + I(x**3) + I(x**4)", "x + I(x * z)", "bs(x, df=12)", "np.exp(x)"]
)
def test_powers_products_and_splines_are_left_to_their_variables(terms):
    assert quick(f"y ~ z + {terms}", with_departure(0)).searched == ("z", "x")


def test_a_factor_has_one_statistic_in_every_spelling():
    data = with_departure(0.2 * REFERENCE_SLOPE)
    expected = quick("y ~ z + g", data).statistic
    panel = data.set_index(["firm", "year"])
    for model in [
        smf.ols("y ~ z + b + c + d", data).fit(),
        pf.feols("y ~ z + C(g)", data),
        wr.linear_model(data[["z", "b", "c", "d"]].to_numpy(), data.y),
        wr.linear_model(pd.get_dummies(data[["z", "g"]]), data.y),
        linearmodels.PooledOLS.from_formula("y ~ 1 + z + g", panel).fit(),
    ]:
        assert quick(model, cluster=False).statistic == pytest.approx(expected)


def test_a_linearmodels_suggestion_names_the_factor():
    panel = with_departure(REFERENCE_SLOPE).set_index(["firm", "year"])
    fit = linearmodels.PooledOLS.from_formula("y ~ 1 + z + g", panel).fit()
    assert quick(fit).suggestion.endswith("z:g")


def test_indicators_that_miss_each_other_by_chance_stay_apart():
    data = with_departure(0).assign(p=1 * (D.t < 9), q=1 * (D.t > N - 9))
    assert quick("y ~ z + p + q", data).searched == ("z", "p", "q")


@pytest.mark.parametrize(("effect", "term"), [("g", "z:g"), ("year", "z:C(year)")])
def test_an_absorbed_factor_is_searched_for_slopes(effect, term):
    data = with_departure(4 * D.z * (D[effect] == D[effect][0]))
    for result in (quick(f"y ~ z | {effect}", data), quick(pf.feols(f"y ~ z | {effect}", data))):
        assert result.components.component[0] == f"interaction of z and {effect}"
        assert result.suggestion == f"y ~ z + {term} | {effect}"
    assert pf.feols(result.suggestion, data).resid().var() < 1.05 * D.e.var()


def test_the_search_goes_on_after_slopes_are_added_to_arrays():
    data = with_departure(REFERENCE_SLOPE + D.x**2)
    model = wr.linear_model(data[["z", "x"]], data.y, absorb=data[["firm", "g"]].to_numpy())
    steps = wr.suggest_model(model, n_boot=39, rng=0, max_steps=2).steps
    assert set(steps.change) == {"add z:Q('absorb (column 2)')", "add I(x**2)"}


def test_an_absorbed_factor_that_is_not_searched_is_named():
    def left_out(effects, **options):
        problem = problem_of(f"y ~ z | {effects}", with_departure(0), **options)
        return [phrase.split()[-1] for phrase in problem.summary.not_searched]

    assert MAX_SEARCHED_LEVELS == MAX_INTERACTING_LEVELS
    assert left_out("firm + year") == left_out("firm + year", cluster="firm") == ["firm"]
    assert left_out("year", cluster="firm") == []
    assert left_out("year", cluster=D.year + 8 * (D.t % 3)) == []
    assert left_out("t % 12", cluster=D.t % 12) == ["12"]
    assert quick("y ~ z | g", with_departure(0), covariates="~ x").searched == ("x",)
    assert quick("y ~ z | g", with_departure(0), covariates="~ . + x").searched == ("z", "x", "g")


def test_the_same_in_r(tmp_path):
    r = embedded()
    D.assign(y=with_departure(HARMONIC).y, u=with_departure(REFERENCE_SLOPE).y).to_csv(
        tmp_path / "d.csv", index=False
    )
    r(f"""spelled <- read.csv("{tmp_path / "d.csv"}")
    mend <- function(...) suppressWarnings(spec_test(..., n_boot = 39, seed = 1))$suggestion""")
    for formula in ["y ~ z + sin(2 * pi * t / 12) + cos(2 * pi * t / 12)", "u ~ z + b + c + d"]:
        sigma = r(f"sigma(lm(mend(lm({formula}, spelled)), spelled))")[0]
        assert sigma**2 < 1.15 * D.e.var()
    assert r("deparse1(mend(u ~ z | g, spelled))")[0] == "u ~ z + z:g | g"


def test_powers_get_one_test_as_terms_and_as_columns():
    rng = np.random.default_rng(0)
    x, z, e = rng.normal(size=(3, 200))
    data = pd.DataFrame({"x": x, "z": z, "y": x + 0.2 * x * z + e, "xxx": x**3})
    data["xx"] = (x**2 / 100).astype(np.float32)
    data["near"] = x**2 + rng.normal(size=200) / 1000
    terms, columns, nearly = (
        wr.spec_test(f"y ~ {powers} + x + z", data, n_boot=19, rng=0)
        for powers in ("I(x**3) + I(x**2)", "xxx + xx", "xxx + near")
    )
    assert columns.searched == terms.searched == ("x", "z")
    assert columns.statistic == pytest.approx(terms.statistic, abs=1e-4)
    assert len(nearly.searched) == 3
