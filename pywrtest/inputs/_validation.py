"""Where every test starts: the user's arguments are checked once, and become a `Problem`."""

import re
from typing import Any

import pandas as pd

from pywrtest._checks import choice, warn
from pywrtest.inputs._dependence import read_dependence
from pywrtest.inputs._model import Model
from pywrtest.inputs._options import (
    are_names,
    check_data_is_read,
    columns_for,
    needs_covariates,
    variance_function,
    weight_choice,
)
from pywrtest.inputs._searched_variables import Finder, own_variable_info, variables_behind
from pywrtest.inputs._sparse_problem import check_sparse_request, sparse_problem
from pywrtest.inputs.adapters._linearmodels import linearmodels_model
from pywrtest.inputs.adapters._pyfixest import pyfixest_model
from pywrtest.inputs.adapters._sklearn import sklearn_model
from pywrtest.inputs.adapters.r._embedded import r_model
from pywrtest.inputs.adapters.statsmodels._fits import statsmodels_model
from pywrtest.inputs.checks._alignment import frame_beside, frame_of, rows_of, with_data
from pywrtest.inputs.checks._independence import check_independence
from pywrtest.inputs.checks._leaks import check_not_spanned, response_variables
from pywrtest.inputs.checks._request import Request, check_honoured
from pywrtest.inputs.checks._testable import check_not_saturated, check_testable, weak_points
from pywrtest.inputs.fitting._formula import formula_model
from pywrtest.inputs.fitting._lasso import LassoModel
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.tables._columns import check_shape
from pywrtest.inputs.tables._frames import in_pandas
from pywrtest.inputs.tables._responses import read_family
from pywrtest.models._changes import VariableInfo
from pywrtest.models._columns import Columns
from pywrtest.models._linear import LinearMean
from pywrtest.models._problem import Problem, WeightChoice
from pywrtest.models.dependence._structure import allow_for
from pywrtest.models.dependence._whitening import absorbing
from pywrtest.models.glm._pearson import of_mean, of_variance
from pywrtest.models.least_squares._null import NullModel, fit_null
from pywrtest.models.least_squares._target import Target


def as_model(model: Any, data: Any = None, family: Any = None, link: Any = None) -> Model:
    """Whatever was passed as `model`. With a fit, `data` holds the variables that options name."""
    if isinstance(model, str):
        return formula_model(model, data, read_family(family, link))
    if family is not None or link is not None:
        raise ValueError(
            "`family` and `link` go with a formula; a fit has its own. Leave them out."
        )
    if comes_from(model, "sklearn"):
        return sklearn_model(model, data)
    if comes_from(model, "statsmodels"):
        model = statsmodels_model(model)
    elif comes_from(model, "pyfixest"):
        model = pyfixest_model(model)
    elif comes_from(model, "linearmodels"):
        model = linearmodels_model(model)
    elif comes_from(model, "rpy2"):
        model = r_model(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"Cannot test a model of type {type(model).__name__}. Pass a formula with `data`, a "
            "fit from statsmodels, pyfixest, linearmodels or scikit-learn, "
            "or the result of `linear_model` or its like."
        )
    if isinstance(model, LassoModel) and data is not None:
        raise ValueError("This sparse model holds its own data, so leave `data` out.")
    return model if data is None else with_data(model, frame_beside(data, model))


def comes_from(value: Any, library: str) -> bool:
    """Whether `value` is one of a library's objects, found out without importing it."""
    return any(kind.__module__.startswith(f"{library}.") for kind in type(value).__mro__)


def build_problem(model: Model, request: Request) -> Problem:
    """Fit the null model of a test that searches the covariates."""
    return build_problem_and_model(model, request)[0]


def build_weighted_problem(
    model: Model, request: Request, *weighting: Any
) -> tuple[Problem, WeightChoice]:
    """The same for the paper's tests, whose `weighting` is `dimension`, `basis` and `weight`."""
    problem, model = build_problem_and_model(
        model, request, needs_covariates(request.covariates, *weighting)
    )
    return problem, weight_choice(model, problem.covariates, *weighting)


def build_problem_and_model(
    model: Model, request: Request, searches: bool = True
) -> tuple[Problem, Model]:
    """The problem, and the model without the rows that have no cluster or no time."""
    choice("target", request.target, ("mean", "variance"))
    if isinstance(model, LassoModel):
        check_sparse_request(model, request)
        return sparse_problem(model, _null(model, request), request), model
    if searches:
        check_data_is_read(
            model, request.covariates, request.variance, request.cluster, request.time
        )
    model, dependence = read_dependence(model, request.cluster, request.time)
    check_honoured(model._fit, dependence, request)
    check_testable(model._fit)
    columns = _covariates(model, request.covariates, searches)
    variable_info: dict[str, VariableInfo] = {}
    if request.test == "spec_test":
        columns, variable_info = _variables(columns, model, request.covariates)
    plain = _null(model, request)
    null, structure = allow_for(plain, dependence)
    target = Target.of(request.target, null)
    if searches:
        check_not_saturated(columns.values, Target.of(request.target, plain))
    notes = weak_points(plain.unwhitened)
    if not dependence and request.cluster is None and request.time is None:
        notes += check_independence(
            model, null.unwhitened, columns, redirect=request.test != "spec_test"
        )
    for note in notes:
        warn(note)
    params = (
        null.params if model._metadata.params is None or null.variance else model._metadata.params
    )
    own = request.covariates is None
    return Problem(
        null,
        target,
        columns,
        own,
        model._description,
        model.n_dropped,
        params,
        structure,
        notes,
        variable_info,
        _is_plain(model),
    ), model


def _variables(
    columns: Columns, model: Model, covariates: Any
) -> tuple[Columns, dict[str, VariableInfo]]:
    if (
        model._source.data is None
        and covariates is None
        and not any(":" in n for n in columns.terms or columns.names)
    ):
        return columns, own_variable_info(columns, model._source.language)
    (frame, rows), table = frame_of(model), in_pandas(covariates)
    if isinstance(table, pd.DataFrame):
        frame, rows = table, rows_of(covariates, model, "covariates")
    elif model._source.data is None or not (
        covariates is None or isinstance(covariates, str | Columns) or are_names(covariates)
    ):
        frame = pd.DataFrame()
    return variables_behind(
        columns, Finder(frame, rows, response_variables(model)), model._source.language
    )


def _null(model: Model, request: Request) -> NullModel:
    fit, outcome = model._fit, model._fit.outcome
    of_family = outcome and outcome.family.power and request.target == "variance"
    known = outcome and (outcome.is_binary or (of_family and not outcome.family.free))
    variance = variance_function(request.variance, request.variance_start, model)
    null = fit_null(fit, variance, 1.0 if known else None)
    if fit.effects and isinstance(fit.mean, LinearMean):
        null = absorbing(null, fit.mean)
    if outcome is None:
        return null
    return of_variance(null, outcome) if of_family else of_mean(null, outcome)


def _covariates(model: Model, covariates: Any, searches: bool) -> Columns:
    columns = model._fit.covariates
    if covariates is not None:
        columns = columns_for(covariates, model, "covariates").varying()
    check_shape(*columns.values.shape)
    if covariates is not None or not model._fit.mean.linear:
        check_not_spanned(columns, model.response, model.residuals)
    if searches and not columns.names:
        raise ValueError(
            "There is nothing to test: no covariate varies. Name the variables to look at "
            "in `covariates`."
        )
    return columns


def _is_plain(model: Model) -> bool:
    formula = model._source.formula
    left = "" if formula is None else split_outside_brackets(formula, "~")[0]
    return model._fit.mean.linear and bool(re.fullmatch(r"[\w.]*|`[^`]*`|Q\([^()]*\)", left))
