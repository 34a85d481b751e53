"""The diagnosis speaks in the user's variables, and what it suggests runs and helps."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import problem_of
from r_hosts import embedded
from scipy.signal import lfilter

import pywrtest as wr
from pywrtest.adaptive.diagnosis._pieces import natural_spline
from pywrtest.inputs._validation import as_model

OPTIONS = {"n_boot": 199, "rng": 0, "n_jobs": 1}


def sample(mean, n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abce"))
    data["b"] = 0.5 * data.a + 0.87 * data.b
    data = data.assign(
        w=rng.lognormal(size=n),
        k=rng.integers(1, 6, n),
        g=rng.choice(["north", "south", "west"], n),
        unit=np.arange(n) // 10,
    )
    return data.assign(y=data.a + mean(data) + data.e)


def spec(*arguments, **options):
    return wr.spec_test(*arguments, **OPTIONS | options)


def findings(result):
    table = result.components
    return list(table[table.finding > 0].sort_values("finding").component)


@pytest.mark.parametrize(
    "terms", ["a + I(a**2) + b", "poly(a, 2) + b", "bs(a, df=4) + b", "a * b", "np.exp(a) + b"]
)
def test_terms_are_searched_and_named_as_their_variables(terms):
    result = spec(f"y ~ {terms}", sample(lambda d: 1.5 * np.sin(4 * d.a)))
    assert {name for names in result.components.variables for name in names} == {"a", "b"}
    assert findings(result)[0] == "curvature in a"
    assert ("beyond what the model has" in repr(result)) == (terms != "a * b")


def test_the_way_a_model_is_written_changes_no_number():
    data = sample(lambda d: 0.1 * d.a**3)
    one, other = (spec(f"y ~ b + {terms}", data) for terms in ("a + I(a**2)", "poly(a, 2)"))
    assert one.statistic == pytest.approx(other.statistic)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda d: 0.8 * d.a**2, {"curvature in a"}),
        (lambda d: 0.5 * d.b**2 + 0.6 * d.a * d.c, {"curvature in b", "interaction of a and c"}),
    ],
)
def test_overlapping_components_are_listed_once(mean, expected):
    result = spec("y ~ a + b + c", sample(mean))
    assert set(findings(result)) == expected
    assert (result.components.pvalue <= 0.05).sum() > len(expected)


MENDS = {
    "a + b + I(b**2)": ("a + b", lambda d: 0.7 * d.b**2, {}),
    "a + w + np.log(w)": ("a + w", lambda d: 2 * np.log(d.w), {}),
    "a + C(k)": ("a + k", lambda d: 1.5 * (d.k % 2), {}),
    "a + c + np.maximum(c": ("a + c", lambda d: 6 * np.maximum(d.c - 0.5, 0), {}),
    "a + cr(c, df=": ("a + c", lambda d: 2 * np.sin(3 * d.c), {}),
    "a + b + c + b:c": ("a + b + c", lambda d: d.b * d.c, {}),
    "a + c + g + c:g": ("a + c + g", lambda d: d.c * (d.g == "west"), {}),
    "a + c": ("a", lambda d: d.c, {"covariates": "~ . + c"}),
    "a + b": ("a + b - 1", lambda d: 1, {}),
}


@pytest.mark.parametrize("expected", MENDS)
def test_the_simplest_term_is_suggested_and_runs_in_statsmodels(expected):
    terms, mean, options = MENDS[expected]
    data = sample(mean)
    result = spec(f"y ~ {terms}", data, **options)
    assert result.suggestion.startswith(f"y ~ {expected}")
    assert result.suggestion in " ".join(repr(result).split())
    fit = smf.ols(result.suggestion, data).fit()
    assert fit.scale < 1.1 * data.e.var()
    assert_allclose(as_model(result.suggestion, data).fitted, fit.fittedvalues, atol=1e-8)


def test_a_model_that_passes_is_left_alone():
    data = sample(lambda d: 0)
    assert spec("y ~ a + b", data).suggestion is None
    search = wr.suggest_model("y ~ a + b", data, **OPTIONS)
    assert (search.formula, search.passes, len(search.steps)) == ("y ~ a + b", True, 0)
    assert "optimistic" not in repr(search)


def test_a_multiplicative_response_is_logged():
    data = sample(lambda d: 0).eval("y = exp(0.4 * (a + b + c) + 0.3 * e)")
    result = spec("y ~ a + b + c", data)
    assert result.suggestion == "np.log(y) ~ a + b + c"
    assert findings(result)[0] == "curvature along the fit"


def test_another_link_is_suggested():
    data = sample(lambda d: 0, 3000)
    data["y"] = np.random.default_rng(1).poisson(20 + 2.5 * (data.a + data.b - data.c).clip(-7.9))
    result = spec("y ~ a + b + c", data, family="poisson")
    assert result.suggested_link == "identity" and "identity" in repr(result)
    search = wr.suggest_model("y ~ a + b + c", data, family="poisson", **OPTIONS)
    assert (search.link, search.steps.change[0]) == ("identity", "use the identity link")


def test_a_link_far_from_the_truth_is_replaced():
    data = sample(lambda d: 0)
    data["y"] = np.random.default_rng(0).gamma(5, np.exp(0.4 * data.a + 0.4 * data.b))
    assert spec("y ~ a + b", data, family="gamma").suggested_link == "log"


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16"])
def test_a_suggestion_does_not_overflow_small_integers(dtype):
    data = sample(lambda d: d.b**2)
    data["b"] = (15 * data.b + 64).astype(dtype)
    assert smf.ols(spec("y ~ a + b", data).suggestion, data).fit().scale < 1.1 * data.e.var()


def test_the_search_may_end_in_a_perfect_fit():
    search = wr.suggest_model("y ~ a + b", sample(lambda d: 0).eval("y = a + b * b"), **OPTIONS)
    assert search.passes and search.formula == "y ~ a + b + I(b**2)"


def test_fixed_effects_are_kept():
    data = sample(lambda d: 0.6 * d.b**2 + np.sin(d.unit))
    result = spec(pf.feols("y ~ a + b | unit", data, vcov={"CRV1": "unit"}))
    assert result.suggestion.replace(" ", "") == "y~a+b+I(b**2)|unit"
    assert pf.feols(result.suggestion, data).coef().iloc[-1] == pytest.approx(0.6, abs=0.1)


def test_an_offset_is_kept():
    data = sample(lambda d: 0)
    data["y"] = np.random.default_rng(1).poisson(data.w * np.exp(1 + 0.3 * data.a * data.c))
    formula = "y ~ a + c + offset(np.log(w))"
    assert spec(formula, data, family="poisson").suggestion == f"{formula} + a:c"
    fit = smf.glm("y ~ a + c", data, family=sm.families.Poisson(), exposure=data.w).fit()
    search = wr.suggest_model(fit, **OPTIONS)
    assert search.passes and search.formula == "y ~ a + c + a:c"


def test_a_series_is_mended():
    data = sample(lambda d: 0.6 * d.b**2 + lfilter([0, 0.6], [1, -0.6], d.e))
    search = wr.suggest_model("y ~ a + b", data, time=True, **OPTIONS)
    assert search.passes and search.formula == "y ~ a + b + I(b**2)"


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.text("ab +-:*~|()[]'\"$#é.", min_size=1, max_size=8).filter(lambda s: s != "a"))
def test_any_column_name_stays_a_name(name):
    data = sample(lambda d: d.c**2, 200)
    frame = data[["y", "a"]].assign(**{name: data.c})
    suggestion = spec("y ~ a", frame, covariates=["a", name]).suggestion
    assert as_model(suggestion, frame).residuals.var() < 1.1 * data.e.var()


def test_for_arrays_the_columns_are_named():
    data = sample(lambda d: d.a * d.c)
    model = wr.linear_model(data[["a", "b", "c"]].to_numpy(), data.y)
    assert spec(model).suggestion == "add x1:x3"
    assert wr.suggest_model(model, **OPTIONS).formula == "y ~ x1 + x2 + x3 + x1:x3"


def test_a_suggested_variance_passes():
    data = sample(lambda d: (np.exp(0.5 * d.c) - 1) * d.e)
    result = spec("y ~ a + b + c", data, target="variance")
    assert result.suggestion == "~ c"
    assert spec("y ~ a + b + c", data, target="variance", variance="~ c").pvalue > 0.05


def test_the_search_shows_each_step():
    data = sample(lambda d: 0.5 * d.b**2 + 0.6 * d.a * d.c)
    before = data.copy()
    search = wr.suggest_model("y ~ a + b + c", data, **OPTIONS)
    assert set(search.steps.change) == {"add I(b**2)", "add a:c"} and search.passes
    for step in search.steps.itertuples():
        assert spec(step.formula, data).pvalue == step.pvalue
    assert repr(search).count("optimistic") == search._repr_html_().count("optimistic") == 1
    short = wr.suggest_model("y ~ a + b + c", data, max_steps=1, **OPTIONS)
    assert not short.passes and "`max_steps` is reached" in repr(short)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"level": 1.5}, "between"), ({"level": 1e-4}, "n_boot"), ({"max_steps": -1}, "max_steps")],
)
def test_bad_options_of_the_search_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        wr.suggest_model("y ~ a", sample(lambda d: 0), **options)


def test_a_nonlinear_mean_is_not_searched():
    data = sample(lambda d: 0)
    model = wr.nonlinear_model(lambda X, b: b[0] * X.a, data[["a"]], data.y, start=[1])
    with pytest.raises(ValueError, match="Use `spec_test`"):
        wr.suggest_model(model)


def test_a_pass_in_few_rows_has_no_effect_and_proves_little():
    results = [spec("y ~ a + b", sample(lambda d: 0, 16, seed)) for seed in range(30)]
    passed = [result for result in results if result.pvalue > 0.05]
    assert len(passed) > 20 and {result.effect_size for result in passed} == {0}
    assert min(result.effect_interval[1] for result in passed) > 0.2


def test_a_trifle_among_many_rows_is_shown_to_be_one():
    result = spec("y ~ a + b", sample(lambda d: 0.03 * d.a * d.b, 100_000))
    low, high = result.effect_interval
    assert result.pvalue <= 0.05 and 0 < low < 0.03**2 * 1.25 < high < 0.003


def test_a_gain_is_that_of_leaving_each_row_out():
    data = sample(lambda d: 0.5 * d.b**2, 40)
    start = problem_of("y ~ a + b", data).model.remainder

    def error(formula):
        fits = (smf.ols(formula, data.drop(i)).fit() for i in data.index)
        return sum((data.y[i] - fit.predict(data.loc[[i]])[i]) ** 2 for i, fit in enumerate(fits))

    literal = 40 * np.log(error("y ~ a + b") / error("y ~ a + b + I(b**2)"))
    assert start.gain(start.directions_of(data.b.to_numpy()[None] ** 2)) == pytest.approx(literal)


def test_the_spline_is_that_of_r():
    x = np.linspace(0, 3, 20) ** 2
    theirs = np.array(embedded()("c(splines::ns(seq(0, 3, length = 20)^2, knots = c(1, 4)))"))
    both = np.vstack([natural_spline(x, np.array([1, 4])), x**0, theirs.reshape(3, 20)])
    assert np.linalg.matrix_rank(both, 1e-8) == np.linalg.matrix_rank(both[:4]) == 4


def test_the_plot_has_the_users_units_and_the_suggested_curve():
    data = sample(lambda d: np.log(d.w) ** 2).eval("y = 100 * y")
    ax = spec("y ~ a + np.log(w)", data).plot()[0]
    residuals = smf.ols("y ~ a + np.log(w)", data).fit().resid
    assert ax.get_xlabel() == "w"
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack([data.w, residuals]))
    (curve,) = [line for line in ax.lines if line.get_label() == "suggested term"]
    x, y = curve.get_data()
    assert np.median(abs(y - 100 * (np.log(x) ** 2 - 1))) < 25
    plt.close("all")


def test_a_logistic_model_has_its_suggested_curve_too():
    data = sample(lambda d: 0, 2000)
    data["y"] = data.a + data.c**2 - 1 > np.random.default_rng(1).logistic(size=2000)
    ax = spec("y ~ a + c", data, family="binomial").plot()[0]
    (curve,) = [line for line in ax.lines if line.get_label() == "suggested term"]
    assert 0.5 < np.polyfit(*curve.get_data(), 2)[0] < 1.2
    plt.close("all")


def test_a_coded_factor_goes_by_its_own_name():
    result = spec("y ~ a + C(k)", sample(lambda d: 2 * d.a * (d.k == 1)))
    assert findings(result) == ["interaction of a and k"]
    legend = result.plot()[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list("12345")
    plt.close("all")


def test_an_r_fit_is_answered_in_r():
    fit = embedded()("lm(medv ~ splines::bs(lstat, df = 5) + rm, MASS::Boston)")
    result = spec(fit)
    assert {name for names in result.components.variables for name in names} == {"lstat", "rm"}
    assert "**" not in result.suggestion and "np." not in result.suggestion


def test_adding_an_intercept_keeps_a_term_that_was_taken_out():
    data = sample(lambda d: 2)[["y", "a", "b", "c"]]
    assert spec("y ~ . + 0 - c", data).suggestion == "y ~ . + 1 - c"
