"""Formulas on awkward data frames, against statsmodels or a design built by hand."""

import decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import pywrtest as wr
from pywrtest.inputs._validation import as_model


def assert_same_fit(model, other):
    assert model.nobs == len(other.fitted)
    assert_allclose(model.fitted, other.fitted, rtol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z",
        "y ~ x * g",
        "y ~ x + g - 1",
        "y ~ 0 + x:g",
        "y ~ (x + z + other) ** 2",
        "y ~ z + g / x",
        "y ~ g + C(k)",
        "y ~ x + flag",
        "y ~ z + C(g, Sum) + C(k):z",
        "y ~ z + C(g, Treatment('b'))",
        "np.log(y) ~ np.sqrt(z) + I(x ** 2) + np.maximum(x, 0)",
        "y ~ x + bs(z, df=5)",
        "y ~ x + I(2 * x) + center(z)",
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_formula_means_what_it_does_in_statsmodels(gappy, formula):
    fit, model = smf.ols(formula, gappy).fit(), as_model(formula, gappy)
    assert_allclose(model.fitted, fit.fittedvalues, rtol=1e-9)
    ours, theirs = wr.tcvm_test(formula, gappy), wr.tcvm_test(fit)
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-7)
    assert ours.n_dropped == theirs.n_dropped == 60 - fit.nobs


@pytest.mark.parametrize(
    ("terms", "used"),
    [
        ("I(x > 0)", "x"),
        ("C(x > 0)", "x"),
        ("np.where(x > 0, z, 0)", "x"),
        ("I(g == 'a')", "g"),
        ("C(k)", "k"),
        ("C(g)", "g"),
        ("poly(x, 3)", "x"),
        ("bs(x, df=3)", "x"),
        ("scale(x)", "x"),
        ("center(x)", "x"),
        ("I(x / np.median(x))", "x"),
        ("Q('x')", "x"),
    ],
)
def test_a_gap_drops_its_row_and_no_other_whatever_wraps_it(gappy, terms, used):
    formula = f"y ~ z + {terms}"
    assert_same_fit(as_model(formula, gappy), as_model(formula, gappy.dropna(subset=["y", used])))


def test_a_filled_gap_keeps_its_row(gappy):
    assert as_model("y ~ x.fillna(0) + x.isna()", gappy).n_dropped == 1


@pytest.mark.parametrize("lag", ["lag(y)", "y.shift(1)"])
def test_a_lag_never_reaches_across_a_gap(gappy, lag):
    expected = as_model("y ~ before + poly(x, 2)", gappy.assign(before=gappy.y.shift()))
    assert_same_fit(as_model(f"y ~ {lag} + poly(x, 2)", gappy), expected)


@pytest.mark.parametrize("name", ["df", 2, "poly", "a", "np"])
def test_gaps_in_a_column_that_is_not_read_drop_nothing(frame, name):
    frame[name] = np.nan
    assert as_model("y ~ poly(x, 2) + bs(z, df=4) + I(g == 'a')", frame).n_dropped == 0


def test_a_dot_is_every_other_column(gappy):
    assert_same_fit(as_model("y ~ . - k", gappy), as_model("y ~ x + z + other + g + flag", gappy))


def test_a_level_that_leaves_with_its_rows_is_not_aliased(frame):
    model = as_model("y ~ x + g", frame.assign(x=frame.x.mask(frame.g == "a")))
    assert (model.names, model.aliased) == (("Intercept", "x", "g[T.c]"), ())


NUMBERS = [{"x": "Float64"}, {"x": object}, {"k": "Int64"}, {"k": "UInt8"}, {"k": object}]
LABELS = [{"g": "category"}, {"g": "string"}, {"g": object}]
TRUTHS = [{"flag": "boolean"}, {"flag": object}, {"flag": "category"}, {"flag": "int8"}]
ARROW = [{"x": "double[pyarrow]", "k": "int64[pyarrow]", "flag": "bool[pyarrow]"}]


@pytest.mark.parametrize("types", [*NUMBERS, *LABELS, *TRUTHS, *ARROW, {"g": "string[pyarrow]"}])
def test_column_types_change_nothing(gappy, types):
    if "pyarrow" in str(types):
        pytest.importorskip("pyarrow")
    formula, typed = "y ~ x + g + flag + C(k) + I(k ** 9):x", gappy.astype(types)
    assert_same_fit(as_model(formula, typed), as_model(formula, gappy))
    fits = [
        wr.linear_model(data.drop(columns="y"), data.y)
        for data in map(pd.DataFrame.dropna, (typed, gappy))
    ]
    assert_same_fit(*fits)


def test_powers_of_integers_do_not_overflow(frame):
    data, formula = frame.assign(k=frame.k * 10**7), "y ~ C(k) + I(k ** 3):x"
    assert_same_fit(as_model(formula, data), as_model(formula, frame))
    assert as_model("y ~ C(k)", frame).names == ("Intercept", "C(k)[T.2]", "C(k)[T.3]")


@pytest.mark.parametrize("dtype", [object, "string"])
def test_text_stays_text_inside_code(gappy, dtype):
    data, doses = gappy.astype({"g": dtype}), {"a": 1, "b": 2, "c": 7}
    expected = as_model("y ~ dose", gappy.assign(dose=gappy.g.map(doses)))
    assert_same_fit(as_model("y ~ {g.map(doses)}", data), expected)
    assert as_model("y ~ {g.fillna('none')}", data).rank == 4
    assert_same_fit(
        as_model("y ~ g + I(g == 'a'):x", data),
        as_model("y ~ g + I(g == 'a'):x", gappy.dropna(subset="g")),
    )


def test_more_unusual_columns(frame):
    expected = as_model("y ~ z + g + flag", frame.drop(index=2))
    odd = frame.assign(
        z=frame.z.map(decimal.Decimal),
        g=pd.Categorical(frame.g, ["unseen", "c", "a", "b"], ordered=True),
        flag=frame.flag.astype("boolean").mask(frame.index == 2),
    )
    assert_same_fit(as_model("y ~ z + g + flag", odd), expected)
    assert as_model("y ~ g", odd).names == ("Intercept", "g[T.a]", "g[T.b]")


@pytest.mark.parametrize("name", ["my x", "größe", "a.b", "µ", "price ($)", "体重", "log", 0])
def test_unusual_column_names(gappy, name):
    written = name if str(name).isidentifier() else f"`{name}`"
    model = as_model(f"y ~ {written} + np.exp({written})", gappy.rename(columns={"x": name}))
    assert_same_fit(model, as_model("y ~ x + np.exp(x)", gappy))


def test_functions_and_variables_come_from_the_callers_scope(gappy):
    def cube(values):
        return values**3

    degree, outside, matrix = 2, gappy.other.to_numpy(), gappy[["other", "z"]].to_numpy()  # noqa: F841
    shuffled, z = gappy.other[::-1], "the column comes first"  # noqa: F841
    expected = as_model("y ~ x + I(x ** 2) + I(x ** 3) + z + other", gappy)
    for terms in ("z + outside", "z + shuffled", "matrix"):
        assert_same_fit(as_model(f"y ~ poly(x, degree) + cube(x) + {terms}", gappy), expected)
    result = wr.tcvm_test("y ~ cube(z)", gappy, covariates="~ cube(z) + outside")
    assert result.param_names == ("Intercept", "cube(z)")


def test_the_callers_names_do_not_hide_those_of_the_formula(frame):
    C, I, scale, log = 1, np.eye(2), 2.0, []  # noqa: E741, F841
    model = as_model("y ~ C(k) + I(2 * x) + scale(other) + log(z)", frame)
    assert_same_fit(model, as_model("y ~ C(k) + x + other + np.log(z)", frame))


def test_a_series_in_scope_with_other_labels_is_refused(frame):
    outside = frame.other.set_axis(frame.index + 1)  # noqa: F841
    with pytest.raises(ValueError, match="index of 'outside'"):
        as_model("y ~ x + outside", frame)


def test_data_can_be_a_dict(gappy):
    assert_array_equal(
        as_model("y ~ x + g", gappy.to_dict("list")).params, as_model("y ~ x + g", gappy).params
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + absent", "absent"),
        ("y ~ x + (", "Cannot evaluate"),
        ("y ~ my x", "backticks"),
        ("~ x", "must have the form"),
        ("y | x ~ z", "instruments"),
        ("g ~ x", "one numeric column"),
        ("y + z ~ x", "one numeric column"),
        ("y ~ I(x ^ 2)", r"write \*\*"),
        ("y ~ x + day - 1", "'day' holds dates"),
        ("y ~ wave", "'wave' holds complex"),
        ("y ~ np.log(k - 1)", r"'np.log\(k - 1\)'.*infinite"),
        ("y ~ x + C(k, levels=[1, 2])", "outside of the nominated levels"),
        ("y ~ x + empty", "Too few rows"),
        ("y ~ x + twice", "two columns named 'twice'"),
    ],
)
def test_a_bad_formula_says_what_is_wrong(frame, formula, message):
    data = frame.assign(day=pd.date_range("2020", periods=60), wave=1j * frame.x, empty=np.nan)
    data = pd.concat([data, frame[["x", "z"]].set_axis(["twice"] * 2, axis=1)], axis=1)
    with pytest.raises(ValueError, match=message) as caught:
        wr.tcvm_test(formula, data)
    assert "\x1b" not in str(caught.value)


def test_a_formula_needs_a_data_frame(frame):
    with pytest.raises(ValueError, match="needs `data`"):
        wr.tcvm_test("y ~ x")
    with pytest.raises(TypeError, match="`data` must be a data frame"):
        wr.tcvm_test("y ~ x", frame.to_numpy())


@pytest.mark.parametrize("term", ["label", "C(number)"])
def test_a_factor_with_a_level_for_each_row_is_refused_before_it_is_coded(term):
    data = pd.DataFrame({"y": np.arange(3000.0), "number": np.arange(3000)})
    with pytest.raises(ValueError, match="3,000 levels"):
        wr.tcvm_test(f"y ~ {term}", data.assign(label=data.number.astype(str)))
