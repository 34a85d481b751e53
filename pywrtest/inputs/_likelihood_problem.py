"""The problem of the default test for a model with a `Likelihood`, and what that refuses."""

from dataclasses import replace
from functools import partial

from pywrtest._checks import choice, warn
from pywrtest.inputs._dependence import read_dependence
from pywrtest.inputs._model import Model, with_reading
from pywrtest.inputs._options import check_data_is_used, read_columns_option
from pywrtest.inputs._parts_problem import with_parts
from pywrtest.inputs.additive._search import with_smooths
from pywrtest.inputs.checks._lags import check_lags
from pywrtest.inputs.checks._leaks import check_not_spanned
from pywrtest.inputs.checks._request import Request, check_is_default_test, check_weight_type
from pywrtest.inputs.checks._testable import check_has_covariates, check_not_saturated
from pywrtest.inputs.formula._places import with_places
from pywrtest.inputs.predictor._reading import read_predictor
from pywrtest.inputs.search._effects import add_absorbed_factors
from pywrtest.inputs.search._space import searched_variables
from pywrtest.inputs.tables._columns import check_shape
from pywrtest.models.dependence._structure import with_dependence
from pywrtest.models.interface._likelihood import Maximum, MaximumOfParts
from pywrtest.models.interface._problem import FitSummary, Problem
from pywrtest.models.sampling._clusters import with_sampled_clusters
from pywrtest.models.sampling._scores import needs_single_rows


def check_likelihood_request(maximum: Maximum, request: Request) -> None:
    """Refuse, by name, the tests and the options that are for other models."""
    choice("target", request.target, ("mean", "variance"))
    subject = f"a {maximum.likelihood.description}"
    check_is_default_test(request, subject)
    has_time = request.time is not None and request.time is not False
    if has_time and not maximum.likelihood.allows_series:
        raise ValueError(
            f"`time`, which is for serial correlation, does not support {subject}. Leave it out."
        )


def likelihood_problem(model: Model, request: Request) -> tuple[Problem, Model]:
    """Do what `build_problem` does."""
    check_likelihood_request(_maximum(model), request)
    check_data_is_used(model, request.covariates, None, request.cluster, request.time)
    model, dependence = read_dependence(model, request.cluster, request.time)
    maximum, own = _maximum(model).in_clusters(dependence.clusters), model._fit.covariates
    reading = model._source.weights
    notes = maximum.notes + ((reading.note,) if reading.note else ())
    covariates = own
    if request.covariates is not None:
        covariates = read_columns_option(request.covariates, model, "covariates").varying()
        check_not_spanned(covariates, model.response, model.response)
    check_shape(*covariates.values.shape)
    check_has_covariates(covariates, model._fit)
    has_own = set(own.variables) <= set(covariates.variables)
    covariates, variable_info = searched_variables(covariates, model, request.covariates)
    scores = maximum.score_model(covariates)
    if scores.equations and len(dependence.clusters) > 1:
        raise ValueError(
            f"Two-way clusters are not supported in a {maximum.likelihood.description}. Give one "
            "variable in `cluster`."
        )
    if dependence.times:
        check_weight_type(reading.kind, dependence, request)
        notes += check_lags(model, dependence)
    if scores.equations and scores.constant is not None:
        raise ValueError(
            f"A {maximum.likelihood.description} without an intercept cannot be tested. Add one."
        )
    if reading.kind == "sampling":
        scores.adjustments += ("sampling weights",)
    tested = with_sampled_clusters(with_dependence(scores, dependence, covariates.values))
    space = add_absorbed_factors(model, tested, covariates, variable_info, is_wanted=has_own)
    searched = space.covariates
    has_parts = isinstance(maximum, MaximumOfParts)
    if not (has_parts or (scores.equations and scores.equations.modifier)):
        check_not_saturated(searched.values, scores)
    for note in notes:
        warn(note)
    params = model.params if model._metadata.params is None else model._metadata.params
    summary = FitSummary(
        model=model._description,
        params=params,
        param_names=model.names,
        theta=maximum.theta,
        theta_names=maximum.theta_names,
        aliased=model.aliased,
        n_dropped=model.n_dropped,
        notes=notes,
        searched=searched.variables,
        lists_searched=request.covariates is not None,
        not_searched=space.not_searched,
    )
    # The fit that is tested may treat ties otherwise than the user's own does.
    reported = replace(model, _metadata=replace(model._metadata, params=params))
    problem = Problem(
        tested,
        searched,
        summary,
        with_places(space.variable_info, searched, model),
        needs_single_rows=needs_single_rows(tested),
        knots_ignore_ties=model._source.language == "Python",
        predictor=partial(read_predictor, reported, scores, tested, dependence, params),
    )
    if isinstance(maximum, MaximumOfParts):
        problem = with_parts(problem, model, maximum, dependence, space.variable_info)
    return with_smooths(problem, model), with_reading(model, note="")


def _maximum(model: Model) -> Maximum:
    assert model._fit.maximum is not None
    return model._fit.maximum
