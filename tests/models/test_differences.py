"""Panels in first differences, beside regressions on differences that pandas takes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import assert_same, make_panel, quick
from problems import problem_of

import pywrtest as wr
from pywrtest.inputs._model import Source
from pywrtest.inputs.adapters._same_fit import Conversion, checked_model
from pywrtest.inputs.fitting._columns import refit_rows
from pywrtest.inputs.fitting._differences import fit_differences
from pywrtest.inputs.tables._labels import Labels
from pywrtest.models._columns import Columns


def in_differences(data, names=("x", "z"), **options):
    formula = f"y ~ {' + '.join(names)}"
    return fit_differences(
        Columns(data[list(names)].to_numpy(dtype=float), names, ("",) * len(names)),
        data.y.to_numpy(),
        series=Labels("firm", data.firm).groups(),
        periods=data.year.to_numpy(),
        source=Source(len(data), data=data, index=data.index, response_name="y", formula=formula),
        description=formula,
        **options,
    )


def literal_residuals(data, target, weights, has_intercept):
    """Regress the yearly changes in `target` on those in x and z, and keep the later rows."""
    levels = data[["firm", "year", "x", "z"]].assign(target=target).set_index(["firm", "year"])
    before = levels.rename(index=lambda year: year + 1, level="year").reindex(levels.index)
    changes = (levels - before).assign(one=float(has_intercept)).mul(np.sqrt(weights), axis=0)
    known = changes.target.notna().to_numpy()
    design, response = changes[["x", "z", "one"]][known], changes.target[known]
    estimates = np.linalg.lstsq(design, response, rcond=None)[0]
    residuals = pd.Series(0.0, data.index)
    residuals[known] = (response - design @ estimates).to_numpy()
    return estimates[:2], residuals


@pytest.mark.parametrize("has_intercept", [False, True])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_scores_and_test_functions_are_differenced_as_the_model_is(is_weighted, has_intercept):
    data = make_panel().sample(frac=1, random_state=0)
    weights = data.w.to_numpy() if is_weighted else None
    model = in_differences(data, weights=weights, has_intercept=has_intercept)
    tested, used = problem_of(model).model, model._source.used
    weights = np.ones(len(data)) if weights is None else weights

    estimates, residuals = literal_residuals(data, data.y, weights, has_intercept)
    residuals = residuals.to_numpy()[used]
    assert_allclose(quick(model).params, estimates)
    assert_allclose(tested.scores, residuals / np.sqrt(np.mean(residuals**2)), atol=1e-9)
    assert np.ptp(tested.index - data[["x", "z"]].to_numpy()[used] @ estimates) < 1e-9
    square = literal_residuals(data, data.x**2, weights, has_intercept)[1].to_numpy()[used]
    assert_allclose(tested.residualize(data.x.to_numpy()[used] ** 2), square, atol=1e-9)


def test_a_square_in_levels_is_found_and_suggested_in_levels():
    data = make_panel()
    data["y"] += 0.4 * data.x**2
    result = quick(in_differences(data))
    assert result.components.component[0] == "curvature in x"
    assert result.suggestion == "y ~ x + z + I(x**2)"
    assert "25 clusters of firm" in result.variant
    assert "first differences within firm" in result.variant
    mended = wr.suggest_model(in_differences(data), n_boot=39, rng=1)
    assert (mended.formula, mended.passes) == (result.suggestion, True)


def test_the_order_of_the_rows_and_the_level_of_a_firm_change_nothing():
    data = make_panel()
    moved = data.assign(y=data.y + 50 * data.size_**3).sample(frac=1, random_state=1)
    assert_same(quick(in_differences(data)), quick(in_differences(moved)))


def test_a_row_that_is_left_out_takes_both_its_differences_with_it():
    data = make_panel().groupby("firm").filter(lambda firm: len(firm) >= 11)
    data = data[data.groupby("firm").year.diff().fillna(1).eq(1).groupby(data.firm).cummin()]
    model = in_differences(data, has_intercept=True)
    used = model._source.used
    used = np.arange(len(data)) if used is None else used
    middle = np.flatnonzero(data.year.to_numpy()[used] == 2004)[-1]
    shorter = problem_of(refit_rows(model, np.delete(np.arange(model.nobs), middle))).model
    rest = data.drop(data.index[used[middle]])
    expected = literal_residuals(rest, rest.y, np.ones(len(rest)), True)[1]
    scores = shorter.scores[shorter.scores != 0]
    assert_allclose(np.corrcoef(scores[abs(scores) > 1e-9], expected[expected != 0])[0, 1], 1)


@pytest.mark.parametrize("option", [{"cluster": False}, {"cluster": "year"}, {"time": "year"}])
def test_options_that_would_part_the_rows_of_a_firm_are_refused(option):
    with pytest.raises(ValueError, match="First differences tie the rows of each firm"):
        quick(in_differences(make_panel()), **option)


def test_too_few_firms_are_refused():
    with pytest.raises(ValueError, match="Too few clusters.*fit in levels"):
        quick(in_differences(make_panel(firms=6)))


def test_the_same_fit_check_compares_the_residuals_of_the_differences():
    data = make_panel()
    weights, y = data.w.to_numpy(), data.y.to_numpy()
    model = in_differences(data, weights=weights)

    def conversion(weights):
        residuals = literal_residuals(data, data.y, weights, False)[1] / np.sqrt(weights)
        return Conversion(model, y - residuals.to_numpy(), 1e-6)

    assert checked_model(conversion(weights)) is model
    with pytest.raises(ValueError, match="not the first-difference fit"):
        checked_model(conversion(np.ones(len(data))))
