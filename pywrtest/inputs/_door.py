"""Where every test starts: the user's arguments are checked once, and become a `Problem`."""

from typing import Any

from pywrtest._checks import choice
from pywrtest.inputs._alignment import with_data
from pywrtest.inputs._formula import as_frame, formula_model
from pywrtest.inputs._model import Model
from pywrtest.inputs._options import (
    check_data_is_read,
    columns_for,
    needs_covariates,
    variance_function,
    weight_choice,
)
from pywrtest.inputs._statsmodels import statsmodels_model
from pywrtest.inputs._tables import check_shape
from pywrtest.inputs._testable import check_not_saturated, check_testable
from pywrtest.inputs.r._embedded import r_model
from pywrtest.models._null import fit_null
from pywrtest.models._problem import Problem, WeightChoice
from pywrtest.models._target import Target


def as_model(model: Any, data: Any = None) -> Model:
    """Whatever was passed as `model`. With a fit, `data` holds the variables that options name."""
    if isinstance(model, str):
        return formula_model(model, data)
    if comes_from(model, "statsmodels"):
        model = statsmodels_model(model)
    elif comes_from(model, "rpy2"):
        model = r_model(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"Cannot test a model of type {type(model).__name__}. Pass a formula with `data`, a "
            "statsmodels OLS or WLS fit, or the result of `linear_model` or `nonlinear_model`."
        )
    return model if data is None else with_data(model, as_frame(data))


def comes_from(value: Any, library: str) -> bool:
    """Whether `value` is one of a library's objects, found out without importing it."""
    return any(kind.__module__.startswith(f"{library}.") for kind in type(value).__mro__)


def pose(
    model: Model,
    target: Any,
    variance: Any,
    variance_start: Any,
    covariates: Any,
    *,
    searches: bool = True,
) -> Problem:
    """Fit the null model. A test that `searches` the covariates needs some to search."""
    choice("target", target, ("mean", "variance"))
    if searches:
        check_data_is_read(model, covariates, variance)
    fit, own = model._fit, covariates is None
    check_testable(fit)
    columns = fit.covariates if own else columns_for(covariates, model, "covariates").varying()
    check_shape(*columns.values.shape)
    if searches and not columns.names:
        raise ValueError(
            "There is nothing to test: no covariate varies. Name the variables to look at "
            "in `covariates`."
        )
    null = fit_null(fit, variance_function(variance, variance_start, model))
    tested = Target.of(target, null)
    if searches:
        check_not_saturated(columns.values, tested.nuisance, tested.multiplier, target)
    return Problem(null, tested, columns, own, model._description, model.n_dropped)


def pose_with_weight(
    model: Model, target: Any, variance: Any, variance_start: Any, covariates: Any, *weighting: Any
) -> tuple[Problem, WeightChoice]:
    """The same for the paper's tests, whose `weighting` is `dimension`, `basis` and `weight`."""
    searches = needs_covariates(covariates, *weighting)
    problem = pose(model, target, variance, variance_start, covariates, searches=searches)
    return problem, weight_choice(model, problem.covariates, *weighting)
