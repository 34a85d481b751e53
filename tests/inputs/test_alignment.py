"""Options that hold columns stay with their rows, however they are given."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pywrtest as wr

INDEXES = {
    "range": pd.RangeIndex(60),
    "reversed": pd.Index(np.arange(60)[::-1]),
    "text": pd.Index([f"row {i}" for i in range(60)]),
    "duplicates": pd.Index(np.arange(60) // 3),
    "multi": pd.MultiIndex.from_product([range(6), list("abcdefghij")]),
}


def complete_rows(data):
    return (data.x.notna() & data.y.notna()).to_numpy()


def zero_weights(data):
    filled = data.fillna({"x": 0, "y": 0})
    return wr.linear_model(filled[["x"]], filled.y, weights=complete_rows(data))


MODELS = {
    "formula": lambda d: ("y ~ x", d),
    "statsmodels formula": lambda d: (smf.ols("y ~ x", d).fit(), None),
    "statsmodels frames": lambda d: (sm.OLS(d.y, sm.add_constant(d.x), missing="drop").fit(), None),
    "zero weights": lambda d: (zero_weights(d), None),
}


def reference(data, option):
    rows = data[complete_rows(data)]
    model = wr.linear_model(rows.x.to_numpy(), rows.y.to_numpy())
    return pytest.approx(wr.tcvm_test(model, **{option: rows.z.to_numpy()}).statistic, rel=1e-7)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("option", ["covariates", "variance", "basis", "weight"])
def test_every_way_to_give_a_column_agrees_after_rows_are_dropped(gappy, option, kind, index):
    data = gappy.set_axis(INDEXES[index])
    (model, beside), expected = MODELS[kind](data), reference(data, option)
    used = data.z[complete_rows(data)]
    values = [data.z, data[["z"]], data.z.to_numpy(), used, list(used)]
    values += [data.z[::-1]] * data.index.is_unique
    for value in values:
        assert wr.tcvm_test(model, beside, **{option: value}).statistic == expected
    for value in ("z", ["z"], "~ z"):
        assert wr.tcvm_test(model, data, **{option: value}).statistic == expected


@pytest.mark.parametrize("kind", list(MODELS)[1:])
def test_data_beside_a_fit_is_matched_by_label(gappy, kind):
    fit, extra = MODELS[kind](gappy)[0], pd.DataFrame({"z": [9.0]}, index=[99])
    for data in (gappy[::-1], gappy[complete_rows(gappy)], pd.concat([extra, gappy]), gappy[["z"]]):
        assert wr.tcvm_test(fit, data, covariates="~ z").statistic == reference(gappy, "covariates")


@pytest.mark.parametrize("kind", list(MODELS)[1:])
def test_data_beside_a_fit_adds_to_the_variables_that_it_knows(gappy, kind):
    expected = wr.tcvm_test("y ~ x", gappy, covariates=["x", "z"]).statistic
    result = wr.tcvm_test(MODELS[kind](gappy)[0], gappy[["z"]], covariates="~ x + z")
    assert result.statistic == pytest.approx(expected)


def test_data_beside_a_fit_to_arrays_is_matched_by_position(frame):
    model = wr.linear_model(frame.x.to_numpy(), frame.y.to_numpy())
    data = frame.set_axis(INDEXES["reversed"]).assign(x1=frame.z)
    assert wr.tcvm_test(model, data, covariates="z").statistic == reference(frame, "covariates")


@pytest.mark.parametrize("variance", ["~ g", "~ C(code)", "~ g * z", "g"])
def test_a_level_whose_rows_were_dropped_leaves_the_variance(frame, variance):
    data = frame.assign(x=frame.x.mask(frame.g == "a"), code=frame.g.map(ord))
    expected = wr.tcvm_test("y ~ x", data.dropna(), variance=variance).statistic
    assert wr.tcvm_test("y ~ x", data, variance=variance).statistic == pytest.approx(expected)


FITS = {
    "statsmodels": lambda d: smf.ols("y ~ np.log(z)", d).fit(),
    "frame": lambda d: wr.linear_model(d[["x"]], d.y.to_numpy()),
    "series": lambda d: wr.linear_model(d.x.to_numpy(), d.y),
}


@pytest.mark.parametrize("kind", FITS)
def test_data_in_another_order_than_the_fit_is_refused(frame, kind):
    with pytest.raises(ValueError, match="not what the model was fitted to"):
        wr.tcvm_test(FITS[kind](frame), frame.sort_values("y", ignore_index=True), covariates="z")


def test_new_data_is_not_taken_for_the_data_of_the_fit(frame):
    with pytest.raises(ValueError, match="Column 'y' of `data` is not what the model was fitted"):
        wr.tcvm_test(FITS["statsmodels"](frame), frame.assign(y=frame.y**2), covariates="z")


@pytest.mark.parametrize("test", [wr.spec_test, wr.cvm_test, wr.zheng_test, wr.compare_tests])
def test_data_that_no_option_reads_is_not_ignored(frame, test):
    with pytest.raises(ValueError, match="`data` has no effect"):
        test(FITS["series"](frame), frame[["z", "other"]])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("k", "'k'.*missing"),
        ("~ z + k", "missing values in 'k', in 1 of the rows"),
        ("~ I(k > 1)", "missing values in 'k'"),
        (["z", "g"], "'g'.*missing"),
        (["z", "absent"], "names 'absent'"),
        (["z", "y"], "holds the response"),
        ("~ z + y", "holds the response"),
        (np.arange(59.0), "lengths do not match"),
        (pd.Series(np.arange(60.0), index=np.arange(60) + 30), "index of `covariates`"),
    ],
)
def test_columns_that_cannot_be_used_are_refused(gappy, value, message):
    with pytest.raises(ValueError, match=message):
        wr.tcvm_test("y ~ x", gappy, covariates=value)
