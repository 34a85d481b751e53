"""Arrays, awkward designs, and the errors for what cannot be tested."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pywrtest as wr

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 2))
Y = 5 + X.sum(axis=1) + RNG.normal(size=40)
W = RNG.uniform(0.5, 2, 40)


def spoil(values, place, bad):
    values = values.copy()
    values[place] = bad
    return values


@pytest.mark.parametrize("intercept", [True, False])
def test_a_weighted_fit_with_an_offset_matches_statsmodels(intercept):
    model = wr.linear_model(X, Y, intercept=intercept, weights=W, offset=W**2)
    fit = sm.WLS(Y - W**2, sm.add_constant(X) if intercept else X, W).fit()
    assert_allclose(model.params, fit.params)
    assert_allclose(model.fitted, fit.fittedvalues + W**2)
    assert_allclose(model.residuals, fit.resid)


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.asfortranarray, pd.DataFrame, np.ma.array, np.int8, np.object_],
)
def test_containers_and_types_change_nothing(convert):
    whole, y = (9 * X).round(), (9 * Y).round()
    assert_allclose(
        wr.linear_model(convert(whole), convert(y)).params, wr.linear_model(whole, y).params
    )


def test_aliased_and_constant_columns_change_nothing(run):
    padded = np.column_stack([X[:, 0], np.full(40, 0.1), X[:, 1], np.zeros(40), X @ [1e8, 3e8]])
    model = wr.linear_model(padded, Y)
    assert (model.aliased, model.rank) == (("x2", "x4", "x5"), 3)
    result, expected = run(model), run(wr.linear_model(X, Y))
    assert result.statistic == pytest.approx(expected.statistic)
    assert result.pvalue == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ x - 1", "y ~ k", "y ~ g + C(k) + flag", "k ~ x", "y ~ x + I(x > 1.9)"]
)
def test_awkward_designs_give_a_pvalue(run, frame, formula):
    for data in (frame, pd.concat([frame, frame])):
        result = run(formula, data)
        assert np.isfinite(result.statistic)
        assert 0 < result.pvalue <= 1


def test_a_row_of_weight_zero_is_left_out(run):
    result = run(wr.linear_model(X, spoil(Y, 0, 1e6), weights=spoil(W, 0, 0)))
    assert (result.nobs, result.n_dropped) == (39, 1)
    assert result.pvalue == run(wr.linear_model(X[1:], Y[1:], weights=W[1:])).pvalue


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"X": spoil(X, (3, 1), np.nan)}, ValueError, "Column 'x2' of `X`.*in 1 of its rows"),
        ({"X": pd.DataFrame({"âge": spoil(W, 0, np.inf)})}, ValueError, "Column 'âge'"),
        ({"X": pd.DataFrame({"g": ["a", "b"] * 19 + ["a", None]})}, ValueError, "Column 'g'"),
        ({"X": pd.Series([None, *range(39)], dtype="Int64", name="k")}, ValueError, "Column 'k'"),
        ({"X": np.ma.masked_greater(X, 1)}, ValueError, "missing"),
        ({"y": spoil(Y, 0, -np.inf)}, ValueError, "`y` has missing"),
        ({"weights": spoil(W, 0, np.nan)}, ValueError, "`weights` has missing"),
        ({"weights": -W}, ValueError, "`weights` must be positive"),
        ({"weights": 0 * W}, ValueError, "`weights` must be positive"),
        ({"y": Y[1:]}, ValueError, "`X` has 40 rows and `y` has 39"),
        ({"weights": W[1:]}, ValueError, "lengths do not match"),
        ({"X": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}, ValueError, "different indexes"),
        ({"y": X}, ValueError, "`y` must be one column"),
        ({"y": pd.Series(["a", "b"] * 20)}, TypeError, "`y` must be numeric"),
        ({"X": X[..., None]}, ValueError, "one or two dimensions"),
        ({"X": X + 1j}, TypeError, "real numbers"),
        ({"X": pd.Series(pd.date_range("2020", periods=40))}, TypeError, "real numbers"),
        ({"X": sparse.csr_array(X)}, TypeError, "sparse"),
        ({"X": 3}, TypeError, "one row for each observation"),
        ({"X": X[:1], "y": Y[:1]}, ValueError, "Too few rows"),
    ],
)
@pytest.mark.parametrize("nonlinear", [False, True])
def test_bad_arrays_say_what_is_wrong(nonlinear, changes, error, message):
    arguments = {"X": X, "y": Y, **changes}
    with pytest.raises(error, match=message):
        if nonlinear:
            wr.nonlinear_model(lambda X, b: b[0], start=[0], **arguments)
        else:
            wr.linear_model(**arguments)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (wr.linear_model(X, 0.1 + X @ [0.3, 7]), "perfect fit"),
        (wr.linear_model(X, np.full(40, 0.1)), "perfect fit"),
        (wr.linear_model(X, np.zeros(40)), "perfect fit"),
        (wr.linear_model(X[:8], Y[:8]), "Too few rows"),
        (wr.linear_model(RNG.normal(size=(40, 45)), Y), "saturated: 40 rows"),
        (wr.linear_model(pd.Series(list("abcd") * 10), Y), "saturated: it has a free value"),
        (wr.linear_model(np.ones(40), Y), "nothing to test"),
        (wr.linear_model(X, 1e200 * Y), "change its units"),
    ],
)
def test_a_model_that_cannot_be_tested_says_why(run, model, message):
    with pytest.raises(ValueError, match=message):
        run(model)


def test_something_else_than_a_model_is_refused(run):
    with pytest.raises(TypeError, match="type ndarray"):
        run(X, Y)


@pytest.mark.parametrize("y", [Y > 5, np.r_[Y[:3], 3 + 2 * (Y[3:] > 5)]])
def test_a_binary_response_gets_a_warning_at_the_callers_line(run, y):
    with pytest.warns(UserWarning, match="binary or nearly so") as caught:
        run(wr.linear_model(X, y))
    assert caught[0].filename == __file__


BAD_OPTIONS = {
    "target": ["Mean", None],
    "n_boot": [0, 99.5, "999", True, np.nan, 10**9],
    "rng": [-1, "seed", 0.5],
    "n_jobs": [0, 1.5, "2"],
    "progress": ["yes"],
    "dimension": [0, 3, 1.5],
    "bootstrap": ["wild"],
    "reestimate": [True],
    "bandwidth": [0, -1, np.inf, np.nan, "cv"],
}


def test_a_bad_option_is_named(run):
    for option in set(BAD_OPTIONS) & set(inspect.signature(run.func).parameters):
        for value in BAD_OPTIONS[option]:
            with pytest.raises(ValueError, match=f"`{option}`"):
                run(wr.linear_model(X, Y), **{option: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": X**2, "dimension": 1}, "give only one"),
        ({"basis": X**2, "covariates": X}, "no effect"),
        ({"weight": W, "reestimate": "coefficients"}, "no coefficients"),
        ({"basis": W, "reestimate": "directions"}, "no directions"),
        ({"weight": X**2}, "one non-constant column"),
        ({"weight": np.ones(40)}, "one non-constant column"),
        ({"basis": 2 * X}, "nothing to test"),
        ({"basis": np.ones(40)}, "nothing to test"),
    ],
)
def test_options_of_the_weight_that_cannot_be_honoured(options, message):
    with pytest.raises(ValueError, match=message):
        wr.cvm_test(wr.linear_model(X, Y), **options)


def test_the_callers_data_are_never_altered(run, gappy):
    before, arrays = gappy.copy(), [values.copy() for values in (X, Y, W)]
    for values in arrays:
        values.flags.writeable = False
    run("y ~ x + g + C(k)", gappy, covariates=["x", "z"], variance="~ z")
    design, y, w = arrays
    run(wr.linear_model(design, y, weights=w, intercept=False), covariates=design, variance=w)
    run(wr.nonlinear_model(lambda X, b: b[0] + X @ b[1:], design, y, start=w[:3], weights=w))
    pd.testing.assert_frame_equal(gappy, before)


@pytest.mark.parametrize("container", [np.array, pd.DataFrame])
@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y, w: wr.linear_model(X, y, weights=w, offset=w),
        lambda X, y, w: wr.linear_model(X, y, intercept=False),
        lambda X, y, w: wr.nonlinear_model(lambda X, b: X @ b, X, y, start=[0, 0], weights=w),
    ],
)
def test_later_changes_to_the_data_do_not_reach_a_model(fit, container):
    given = [container(values.copy()) for values in (X, Y, W)]
    model = fit(*given)
    options = {"n_boot": 19, "rng": 0, "variance": "~ x1" if container is np.array else "~ `0`"}
    before = wr.cvm_test(model, **options)
    for values in given:
        getattr(values, "iloc", values)[:] = 1.0
    assert_array_equal(wr.cvm_test(model, **options).null_distribution, before.null_distribution)
    assert_array_equal(model.response, Y)


def test_a_model_is_immutable_even_after_pickling():
    model = wr.linear_model(X, Y)
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert wr.tcvm_test(copy).pvalue == wr.tcvm_test(model).pvalue
        for name in ("params", "fitted", "residuals", "response", "covariates"):
            with pytest.raises(ValueError, match="read-only"):
                getattr(copy, name)[0] = 0
            with pytest.raises(AttributeError):
                setattr(copy, name, None)
