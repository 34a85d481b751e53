"""Where every test starts. The user's arguments are checked once, and become a problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pywrtest._checks import choice, warn
from pywrtest.inputs._dependence import read_dependence
from pywrtest.inputs._likelihood_problem import check_likelihood_request, likelihood_problem
from pywrtest.inputs._model import Model, with_reading
from pywrtest.inputs._options import (
    check_data_is_used,
    needs_covariates,
    read_columns_option,
    variance_function,
    weight_choice,
)
from pywrtest.inputs._prediction_problem import check_prediction_request, prediction_problem
from pywrtest.inputs._score_models import ScoreModels, score_models
from pywrtest.inputs._sparse_problem import check_sparse_request, sparse_problem
from pywrtest.inputs._weight_type import settle_weights, with_weight_type
from pywrtest.inputs.adapters._lifelines import convert_lifelines
from pywrtest.inputs.adapters._linearmodels import convert_linearmodels
from pywrtest.inputs.adapters._pyfixest import convert_pyfixest
from pywrtest.inputs.adapters._remembered import remembered
from pywrtest.inputs.adapters._same_fit import Conversion, checked_model
from pywrtest.inputs.adapters._sklearn import convert_sklearn, steps_of
from pywrtest.inputs.adapters._sksurv import convert_sksurv
from pywrtest.inputs.adapters.r._embedded import convert_r
from pywrtest.inputs.adapters.statsmodels._fits import convert_statsmodels
from pywrtest.inputs.additive._search import with_smooths
from pywrtest.inputs.checks._alignment import frame_for_fit, with_data
from pywrtest.inputs.checks._independence import check_independence
from pywrtest.inputs.checks._instruments import check_first_stage, check_instruments
from pywrtest.inputs.checks._lags import check_lags
from pywrtest.inputs.checks._leaks import check_not_spanned
from pywrtest.inputs.checks._request import Request, check_supported, check_weight_type
from pywrtest.inputs.checks._testable import (
    check_estimates,
    check_has_covariates,
    check_not_saturated,
    check_testable,
    check_weighted_counts,
)
from pywrtest.inputs.fitting._formula import formula_model
from pywrtest.inputs.fitting._lasso import LassoModel
from pywrtest.inputs.fitting._likelihood_formula import kind_of, likelihood_formula_model
from pywrtest.inputs.fitting._weights import Weights, read_weight_type
from pywrtest.inputs.formula._places import with_places
from pywrtest.inputs.predictor._reading import read_predictor
from pywrtest.inputs.search._effects import add_absorbed_factors
from pywrtest.inputs.search._space import searched_variables
from pywrtest.inputs.search._treatments import add_clocks
from pywrtest.inputs.tables._columns import check_shape
from pywrtest.inputs.tables._responses import read_family
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence, with_dependence
from pywrtest.models.dispersion._choice import needs_own_draws, variance_with_dependence
from pywrtest.models.interface._problem import FitSummary, Problem
from pywrtest.models.least_squares._target import ResidualProblem, Target, WeightChoice
from pywrtest.models.mixed._scores import mixed_scores
from pywrtest.models.sampling._clusters import with_sampled_clusters
from pywrtest.models.sampling._scores import needs_single_rows

_ADAPTERS: dict[str, Callable[[Any, str | None], Conversion]] = {
    "statsmodels": convert_statsmodels,
    "pyfixest": convert_pyfixest,
    "linearmodels": convert_linearmodels,
    "rpy2": convert_r,
}
# These libraries' fits keep no data, so their adapters are given the user's.
_WITH_DATA: dict[str, Callable[[Any, Any], Conversion]] = {
    "lifelines": convert_lifelines,
    "sksurv": convert_sksurv,
}


def as_model(
    model: Any,
    data: Any = None,
    family: Any = None,
    link: Any = None,
    weights: Any = None,
    weight_type: Any = None,
    quantile: Any = None,
) -> Model:
    """Turn whatever was passed as `model` into a `Model`.

    Beside a fit, `data` holds the variables that other options name.
    """
    memory = remembered(model)
    weight_type = read_weight_type(weight_type) or memory.weight_type
    if isinstance(model, str):
        if kind := kind_of(model, family, quantile):
            given = Weights(weights, weight_type=weight_type)
            return likelihood_formula_model(kind, model, data, family, link, given)
        return formula_model(model, data, read_family(family, link), weights, weight_type)
    last = steps_of(model)[-1] if comes_from(model, "sklearn") else model  # of a pipeline
    library_with_data = next((name for name in _WITH_DATA if comes_from(last, name)), None)
    is_sklearn = comes_from(model, "sklearn") and not library_with_data
    if weights is not None and not is_sklearn:
        raise ValueError(
            "`weights` goes with a formula; a fit has its own. Fit the model with them, and say "
            "what they mean in `weight_type`."
        )
    if family is not None or link is not None:
        raise ValueError(
            "`family` and `link` go with a formula; a fit has its own. Leave them out."
        )
    if quantile is not None:
        raise ValueError(
            "`quantile` goes with a formula; a fit is tested as it was made. Leave it out, or pass "
            "the formula and `data`."
        )
    if is_sklearn:  # Its fits keep no data and no weights, so this adapter needs them itself.
        model = checked_model(convert_sklearn(model, data, weights, weight_type))
        model, data = _made_by("sklearn", model), None
    elif library_with_data:
        model, data = checked_model(_WITH_DATA[library_with_data](model, data)), None
    for library, adapter in _ADAPTERS.items():
        if comes_from(model, library):
            model = checked_model(adapter(model, weight_type))
            model = _made_by(library, memory.applied_to(model))
    if not isinstance(model, Model):
        raise TypeError(
            f"Cannot test a model of type {type(model).__name__}. Pass a formula with `data`, a "
            "fit from statsmodels, pyfixest, linearmodels, lifelines, scikit-learn or "
            "scikit-survival, or the result of `linear_model` or a similar function. For any other "
            "model, give its predictions of new rows to `prediction_model`."
        )
    if isinstance(model, LassoModel) and data is not None:
        raise ValueError("This sparse model holds its own data, so leave `data` out.")
    if weight_type:
        model = with_weight_type(model, weight_type)
    return model if data is None else with_data(model, frame_for_fit(data, model))


def _made_by(library: str, model: Model) -> Model:
    source = model._source
    return model if source.library else replace(model, _source=replace(source, library=library))


def comes_from(value: Any, library: str) -> bool:
    """Say whether `value` is an object of a library, without importing that library."""
    return any(kind.__module__.startswith(f"{library}.") for kind in type(value).__mro__)


def build_problem(
    model: Model, request: Request, max_rows_for_iid: float = np.inf
) -> tuple[Problem, Model]:
    """Return the problem of the default test, and the model without the rows that it leaves out.

    Those are the rows that lack a cluster or a time. Beyond `max_rows_for_iid`, the errors are not
    taken as identically distributed even if the request allows it.
    """
    if isinstance(model, LassoModel):
        return sparse_problem(model, request), model
    if model._source.predictions:
        return prediction_problem(model, request)
    if model._fit.maximum:
        return likelihood_problem(model, request)
    model, dependence, covariates = _check(model, request, searches=True)
    has_own = set(model._fit.covariates.variables) <= set(covariates.variables)
    covariates, variable_info = searched_variables(covariates, model, request.covariates)
    variance = variance_function(request.variance, request.variance_start, model)
    identical_errors = request.iid and model.nobs <= max_rows_for_iid
    models = score_models(model, request.target, variance, identical_errors)
    if request.target == "variance":
        tested = variance_with_dependence(models.tested, models.mean, dependence, covariates.values)
        singly = needs_own_draws(tested, dependence)
    else:
        tested = with_dependence(models.tested, dependence, covariates.values, mixed_scores)
        tested = with_sampled_clusters(tested)
        singly = needs_single_rows(tested)
    space = add_absorbed_factors(model, tested, covariates, variable_info, is_wanted=has_own)
    searched, variable_info, not_searched, unclocked = add_clocks(model, tested, space, has_own)
    if tested.constant is None and tested.extra is None:  # Otherwise that at least is left to test.
        check_has_covariates(covariates, model._fit)
        check_not_saturated(searched.values, models.tested, unclocked)
    variable_info = with_places(variable_info, searched, model)
    summary = _summarise(model, request, models, covariates, dependence)
    summary = replace(summary, searched=searched.variables, not_searched=unclocked + not_searched)
    problem = Problem(tested, searched, summary, variable_info, needs_single_rows=singly)
    problem = replace(problem, knots_ignore_ties=model._source.language == "Python")
    if request.target == "mean":
        predictor = partial(read_predictor, model, models.mean, tested, dependence, summary.params)
        problem = replace(problem, predictor=predictor)
    if (drift := model._metadata.drift) is not None:
        params, names = np.append(drift, summary.params), ("(Intercept)", *summary.param_names)
        problem = replace(problem, summary=replace(summary, params=params, param_names=names))
    problem = with_smooths(problem, model)
    return problem, with_reading(model, note="")  # Its refits need not repeat the warning.


def build_residual_problem(model: Model, request: Request) -> ResidualProblem:
    """Return the problem of a test that needs least squares on independent rows."""
    return _residual_problem(model, request, searches=True)[0]


def build_weighted_problem(
    model: Model, request: Request, dimension: Any, basis: Any, weight: Any
) -> tuple[ResidualProblem, WeightChoice]:
    """Do the same for the paper's tests, and read the options that choose their weight function."""
    searches = needs_covariates(request.covariates, dimension, basis, weight)
    problem, model = _residual_problem(model, request, searches)
    return problem, weight_choice(model, problem.covariates, dimension, basis, weight)


def _residual_problem(
    model: Model, request: Request, searches: bool
) -> tuple[ResidualProblem, Model]:
    if isinstance(model, LassoModel):
        check_sparse_request(model, request)
    if model._source.predictions:
        check_prediction_request(request)
    if model._fit.maximum:
        check_likelihood_request(model._fit.maximum, request)
    model, dependence, covariates = _check(model, request, searches)
    variance = variance_function(request.variance, request.variance_start, model)
    models = score_models(model, request.target, variance)
    if searches:
        check_not_saturated(covariates.values, models.tested)
    summary = _summarise(model, request, models, covariates, dependence)
    null = models.mean.null
    target = Target.of(request.target, null)
    return ResidualProblem(null, target, covariates, request.covariates is None, summary), model


class _Checked(NamedTuple):
    model: Model
    dependence: Dependence
    covariates: Columns


def _check(model: Model, request: Request, searches: bool) -> _Checked:
    """Read the dependence and the covariates, and refuse whatever cannot be tested.

    `searches` says whether the test looks for a departure in the covariates.
    """
    choice("target", request.target, ("mean", "variance"))
    if searches:
        check_data_is_used(
            model, request.covariates, request.variance, request.cluster, request.time
        )
    model, dependence = read_dependence(model, request.cluster, request.time)
    check_instruments(model._fit, request)
    check_supported(model._fit, dependence, request)
    if request.target == "variance" and model._metadata.variance_refusal:
        raise ValueError(model._metadata.variance_refusal)
    check_testable(model._fit)
    model = settle_weights(model, dependence, request)
    check_weight_type(model._source.weights.kind, dependence, request)
    covariates = model._fit.covariates
    if request.covariates is not None:
        covariates = read_columns_option(request.covariates, model, "covariates").varying()
    check_shape(*covariates.values.shape)
    if request.covariates is not None or not model._fit.mean.linear:
        check_not_spanned(covariates, model.response, model.residuals)
    if searches and request.test != "spec_test":
        check_has_covariates(covariates, model._fit)
    return _Checked(model, dependence, covariates)


def _summarise(
    model: Model, request: Request, models: ScoreModels, covariates: Columns, dependence: Dependence
) -> FitSummary:
    """Warn of any reason to doubt the p-value, and return what the result says of the fit."""
    notes = check_estimates(models.mean, bool(dependence.random)) + check_lags(model, dependence)
    notes += check_first_stage(model._fit, dependence)
    if request.target == "variance":
        notes += check_weighted_counts(model._fit.outcome)
    if note := model._source.weights.note:
        notes += (note,)
    if not dependence and request.cluster is None and request.time is None:
        notes += check_independence(model, models.mean, covariates, request)
    for note in notes:
        warn(note)
    null, params = models.mean.null, model._metadata.params
    summary = models.summary(
        model=model._description,
        params=null.params if params is None or null.variance else params,
        param_names=model._fit.names,
        n_dropped=model.n_dropped,
        notes=notes,
        searched=covariates.variables,
        lists_searched=request.covariates is not None,
    )
    if dependence.random and model._fit.outcome:  # Its dispersion is of a fit without the effects.
        return replace(summary, theta=np.empty(0), theta_names=())
    return summary
