"""The problem of a sparse model: an unpenalised fit of selected columns, and all the others."""

from dataclasses import replace
from functools import partial

import numpy as np

from pywrtest._checks import NothingToTest, choice, warn
from pywrtest.inputs._score_models import score_models
from pywrtest.inputs.checks._independence import check_independence
from pywrtest.inputs.checks._request import Request, check_supported
from pywrtest.inputs.checks._testable import check_estimates, check_testable
from pywrtest.inputs.fitting._lasso import LassoModel, unpenalised_fit
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.predictor._reading import read_sparse_predictor
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.families._family import Family
from pywrtest.models.interface._changes import VariableInfo
from pywrtest.models.interface._problem import Problem
from pywrtest.models.lasso._scores import SelectedColumns
from pywrtest.models.lasso._selection import Selection
from pywrtest.models.lasso._widening import widen

_NOT_SPARSE = (
    "The signal does not look sparse: many columns matter, or much of it is left among those not "
    "selected. The test supposes that few do, so the p-value may be wrong. Use more rows, or fewer "
    "columns chosen without the response."
)


class _QuotedNames(dict[str, VariableInfo]):
    """Any of the many columns may be named in a finding, so each is quoted only when it is."""

    def __init__(self, language: str) -> None:
        self.language = language

    def __missing__(self, name: str) -> VariableInfo:
        code = quote_name(name, self.language)
        return VariableInfo(code, code)


def check_sparse_request(model: LassoModel, request: Request) -> None:
    """Refuse the tests and the options that a sparse model does not support."""
    choice("target", request.target, ("mean", "variance"))
    if request.test != "spec_test":
        raise ValueError(f"`{request.test}` cannot take a sparse model. Use `spec_test`.")
    is_given = {
        '`target="variance"`': request.target == "variance",
        "`variance`": request.variance is not None or request.variance_start is not None,
        "`covariates`": request.covariates is not None,
        "`cluster`": request.cluster is not None and request.cluster is not False,
        "`time`": request.time is not None and request.time is not False,
    }
    for option, given in is_given.items():
        if given:
            raise ValueError(
                f"The test of a sparse model does not support {option}. Fit the columns that "
                "matter by `linear_model` or `generalized_linear_model`, on other rows than those "
                "that chose them."
            )
    check_supported(model._fit, Dependence(), request)
    check_testable(model._fit)


def sparse_problem(model: LassoModel, request: Request) -> Problem:
    """Search the selected columns in full, and screen the others for curvature."""
    check_sparse_request(model, request)
    model, is_complete = _widened(model)
    wide, selection = model._wide, model._selection
    selected = wide.select(selection.columns)
    if len(selected.names) < 2 and len(np.unique(selected.values)) < 3:
        raise NothingToTest(
            "There is nothing to test: fewer than two columns were selected, so none interact, and "
            "no column has enough distinct values for a curve."
        )
    models = score_models(model, "mean", None, request.iid)
    notes = check_estimates(models.mean)
    if selection.dense:
        notes += (_NOT_SPARSE,)
    notes += _check_separation(selection)
    if request.cluster is None and request.time is None:
        notes += check_independence(model, models.mean, model._fit.covariates, request)
    for note in notes:
        warn(note)
    others = np.setdiff1d(np.flatnonzero(np.isfinite(wide.scales)), selection.columns)
    summary = models.summary(
        model=model._description,
        params=model.params,
        param_names=model.names,
        notes=notes,
        searched=selected.variables,
        lists_searched=True,
        not_searched=_not_searched(len(others)),
    )
    tested = SelectedColumns(models.tested, wide, selection, is_complete)
    language = model._source.language
    problem = Problem(tested, selected, summary, _QuotedNames(language), (wide, others))
    predictor = partial(read_sparse_predictor, model, models.mean, selected.variables)
    return replace(problem, knots_ignore_ties=language == "Python", predictor=predictor)


def _widened(model: LassoModel) -> tuple[LassoModel, bool]:
    """Fit as many more columns as the rows allow, and say whether that is all of them."""
    outcome, response = model._fit.outcome, model.response
    family = outcome.family if outcome else Family.named("gaussian")
    with np.errstate(all="ignore"):
        selection, is_complete = widen(model._wide, model._selection, response, family)
    if selection is not model._selection:
        fit = unpenalised_fit(model._wide, selection, response, family)
        check_testable(fit)
        model = replace(model, _fit=fit, _selection=selection)
    return model, is_complete


def _not_searched(count: int) -> tuple[str, ...]:
    """Say what is left out by screening `count` columns for their squares alone."""
    columns = "the column that was" if count == 1 else f"the {count:,} columns that were"
    return (
        (f"products, and curves other than a square, in {columns} not selected",) if count else ()
    )


def _check_separation(selection: Selection) -> tuple[str, ...]:
    """An unpenalised fit cannot include a column that predicts some rows without error."""
    if selection.separating is None:
        return ()
    name, share = selection.separating
    cause = f"Separation: with {name} the response is predicted without error"
    if share > 0.25:
        raise ValueError(
            f"{cause}, so its form cannot be tested. Use more rows, or drop that column."
        )
    return (f"{cause} in some rows, so the test is made without that column.",)
