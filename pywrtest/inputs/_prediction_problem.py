"""The problem of the default test for predictions or their recalibration, and what that refuses."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pywrtest._checks import choice, silenced, warn
from pywrtest._types import Array
from pywrtest.inputs._dependence import read_dependence
from pywrtest.inputs._model import Model, with_reading
from pywrtest.inputs._options import check_data_is_used, read_columns_option
from pywrtest.inputs._score_models import ScoreModels, score_models
from pywrtest.inputs._suggestions import apply_change, recalibrate
from pywrtest.inputs._weight_type import settle_weights
from pywrtest.inputs.checks._independence import check_independence
from pywrtest.inputs.checks._leaks import check_not_spanned
from pywrtest.inputs.checks._request import Request, check_is_default_test
from pywrtest.inputs.checks._testable import check_not_saturated, check_testable
from pywrtest.inputs.checks._training_rows import check_training_rows
from pywrtest.inputs.fitting._predictions import feature_columns
from pywrtest.inputs.formula._places import with_places
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.search._space import searched_variables
from pywrtest.inputs.tables._dates import calendar_dates
from pywrtest.inputs.tables._features import Coding
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence, with_dependence
from pywrtest.models.interface._changes import Change, VariableInfo
from pywrtest.models.interface._predictions import Predictions
from pywrtest.models.interface._problem import FitSummary, Problem
from pywrtest.models.interface._units import Clusters
from pywrtest.models.predictions._bend import bend_of_link
from pywrtest.models.predictions._fit import slope_error
from pywrtest.models.predictions._scores import PREDICTION, prediction_scores
from pywrtest.models.predictions._stretches import in_stretches
from pywrtest.models.sampling._clusters import with_sampled_clusters
from pywrtest.models.sampling._scores import Sampled, needs_single_rows


def check_prediction_request(request: Request) -> None:
    """Refuse, by name, the tests and the options that are for fitted models."""
    choice("target", request.target, ("mean", "variance"))
    check_is_default_test(request, "predictions")


def prediction_problem(model: Model, request: Request) -> tuple[Problem, Model]:
    """Do what `build_problem` does."""
    check_prediction_request(request)
    check_data_is_used(model, request.covariates, None, request.cluster, request.time)
    coding = model._source.predictions
    assert coding is not None
    model, dependence = _read_dependence(model, coding, request)
    check_testable(model._fit, suits_binary=True)
    model = settle_weights(model, replace(dependence, times=None), request)
    searched, variable_info = _searched(model, coding, request, dependence)
    models = _score_models(model)
    clustering, notes = in_stretches(models.tested, dependence)
    tested = with_sampled_clusters(with_dependence(models.tested, clustering, searched.values))
    if note := model._source.weights.note:
        notes += (note,)
    features = searched.select(np.flatnonzero([name != PREDICTION for name in searched.names]))
    if not dependence and request.cluster is None and request.time is None:
        notes += check_independence(model, models.mean, searched, request)
    summary = FitSummary(
        model=model._description,
        params=model.params,
        param_names=model.names,
        n_dropped=model.n_dropped,
        searched=searched.variables,
        lists_searched=request.covariates is not None,
        not_searched=coding.not_searched if request.covariates is None else (),
    )
    problem = Problem(
        tested,
        searched,
        summary,
        variable_info,
        needs_single_rows=needs_single_rows(tested),
        knots_ignore_ties=model._source.language == "Python",
    )
    if model._fit.is_given:
        notes += check_training_rows(prediction_scores(model._fit), features)
        problem = _with_recalibration(problem, model, models.mean)
        notes += _check_direction(problem, coding)
    elif searched.names:
        check_not_saturated(searched.values, models.tested)
    for note in notes:
        warn(note)
    problem = replace(problem, summary=replace(problem.summary, notes=notes))
    return problem, with_reading(model, note="")


def _read_dependence(model: Model, coding: Coding, request: Request) -> tuple[Model, Dependence]:
    """Read the labels from the user's own columns, which still have their dates and their gaps."""
    table: Any = model._source.data
    if coding.labels is None or (request.cluster is None and request.time is None):
        return read_dependence(model, request.cluster, request.time)
    labelled = table.assign(**{str(name): own.array for name, own in coding.labels.items()})
    model = replace(model, _source=replace(model._source, data=labelled))
    model, dependence = read_dependence(model, request.cluster, request.time)
    return replace(model, _source=replace(model._source, data=table)), dependence


def _searched(
    model: Model, coding: Coding, request: Request, dependence: Dependence
) -> tuple[Columns, dict[str, VariableInfo]]:
    """Return the prediction and the covariates, and how each is written."""
    source, columns = model._source, feature_columns(model)
    if request.covariates is None:
        # The errors of a cluster may share any shift, so its label is no covariate.
        labels = {groups.name for groups in dependence.clusters if dependence.times is None}
        names = [
            factor or name for name, factor in zip(columns.names, columns.factors, strict=True)
        ]
        columns = columns.select(np.flatnonzero([name not in labels for name in names]))
        codes = {name: quote_name(name, source.language) for name in columns.variables}
        variable_info = {name: VariableInfo(code, code) for name, code in codes.items()}
    else:
        with_features = replace(model, _fit=replace(model._fit, covariates=columns))
        columns = read_columns_option(request.covariates, with_features, "covariates").varying()
        is_new = ~np.isin(columns.names, [coding.predicted, coding.index])
        columns, variable_info = columns.select(np.flatnonzero(is_new)), {}
        if columns.names:
            columns, variable_info = searched_variables(columns, with_features, request.covariates)
    check_not_spanned(columns, model.response, model.residuals)
    table: Any = source.data
    rows = slice(None) if source.used is None else source.used
    index, predicted = (table[name].to_numpy()[rows] for name in (coding.index, coding.predicted))
    own = Columns(index[:, None], (coding.index,), ("",)).varying()
    if not own.names:
        return columns, with_places(variable_info, columns, model)
    raw = predicted if coding.family else None
    variable_info[coding.index] = VariableInfo(coding.index, coding.predicted, raw)
    searched = own.beside(columns)
    variable_info = with_places(variable_info, searched, model)
    variable_info[PREDICTION] = variable_info.pop(coding.index)
    return replace(searched, names=(PREDICTION, *columns.names)), variable_info


def _score_models(model: Model) -> ScoreModels:
    fit = model._fit
    if not fit.is_given:
        models = score_models(model, "mean", None)
        suggesting: Any = getattr(models.tested, "inner", models.tested)
        suggesting.keeps_link = True
        return models
    scores, weights = prediction_scores(fit), (fit.outcome or fit).weights
    if model._source.weights.kind != "sampling" or weights.min() == weights.max():
        return ScoreModels(scores, scores)
    scores.adjustments = ("sampling weights",)
    return ScoreModels(Sampled(scores, weights), scores)


def _with_recalibration(problem: Problem, model: Model, scores: Any) -> Problem:
    """Fit the level and the slope, which the result reports and the test does not use."""
    plain = slope = bend = None
    params = np.full(len(model.names), np.nan)
    with suppress(ValueError), silenced():
        plain = recalibrate(model)
        params = plain.params
        if len(params) == 2 and not plain.aliased:
            slope = _interval(plain, problem.model.units.clusters)
            bend = scores.bend = bend_of_link(scores, model._fit, plain._fit)

    def recalibrated(change: Change) -> Array:
        mended = apply_change(model, problem, change) if change.terms or not plain else plain
        if mended.nobs < model.nobs:
            raise ValueError("Some rows are predicted without error.")
        return mended.fitted

    coding: Any = model._source.predictions
    dates = () if coding.labels is None else calendar_dates(coding.labels)
    summary = replace(problem.summary, params=params)
    return replace(
        problem, summary=summary, predictions=Predictions(slope, recalibrated, bend, dates)
    )


def _interval(plain: Model, clusters: Clusters | None) -> tuple[float, float, float]:
    df = clusters.ways[0].count - 1 if clusters else plain.nobs - 2
    slope = float(plain.params[1])
    margin = float(special.stdtrit(df, 0.975)) * slope_error(plain._fit, clusters)
    return slope, slope - margin, slope + margin


def _check_direction(problem: Problem, coding: Coding) -> tuple[str, ...]:
    slope = problem.predictions and problem.predictions.slope
    if not slope or slope[2] >= 0 or not coding.family or coding.family.name != "binomial":
        return ()
    event = coding.classes[1] if coding.classes else 1
    return (
        f"The response is {event} less often where the prediction is higher. If `predicted` is the "
        "probability of the other class, give one minus it.",
    )
