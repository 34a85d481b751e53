"""Checking that a library's refit is the model with which the search ended."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest.inputs._model import Model
from pywrtest.inputs._parts import part_model, part_names
from pywrtest.inputs.fitting._columns import refit, refit_rows
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._places import design_of
from pywrtest.inputs.refits._mended import CannotRefit
from pywrtest.models._columns import Columns

# A library places the knots of these among all the rows of the data, even those that it leaves out.
SPLINE = re.compile(r"\b(ns|bs|cr|cs|cc|rcs)\(")
# The share of a column's variance that a spline with other knots must still explain.
_MIN_SHARE_OF_SPLINE = 0.9
# Both models are fitted by our own code, so they differ by little more than rounding error.
_TOLERANCE = 1e-4


def has_estimated_weights(model: Model) -> bool:
    """Say whether the library may have estimated the weights, as `gls` does in R."""
    has_own_estimates = model._metadata.params is not None and not model._fit.maximum
    return has_own_estimates and model._source.weights.has_weights and not model._source.penalised


def is_tuned(model: Model) -> bool:
    """Say whether the library estimates something more for each model, such as a robust scale."""
    return bool(model._fit.maximum and model._fit.maximum.likelihood.is_tuned)


def agreed_model(theirs: Model, ours: Model, first: Model) -> Model:
    """Return our reading of the refit, `theirs`, in the rows and with the data of the search.

    It must be the model `ours`, which the search made from `first`. It may differ in what a library
    chooses afresh: the knots of a spline, the parameters of the errors' covariance, a robust scale.
    """
    theirs = _in_same_rows(theirs, ours, first)
    if not np.allclose(
        theirs.response, ours.response, rtol=1e-6, atol=1e-9 * np.ptp(ours.response)
    ):
        raise _differs("has another response")
    if not _have_same_clusters(theirs, ours):
        raise _differs("has other clusters")
    if penalised := theirs._source.penalised:
        if bool(theirs._fit.effects) != bool(ours._fit.effects):
            raise CannotRefit("the library does not take the strata in its formula")
        source = replace(ours._source, penalised=penalised)
        if penalised.needs_library or ours._fit.maximum:
            return replace(theirs, _source=source, _description=ours._description)
        ours = refit(replace(ours, _source=source))  # It is now pulled towards the same means.
    if theirs._fit.n_parameters != ours._fit.n_parameters:
        raise _differs(
            f"has {theirs._fit.n_parameters} parameters where {ours._fit.n_parameters} are expected"
        )
    reweights = has_estimated_weights(first)
    if not (_have_same_mean(theirs, ours) or _differs_only_as_chosen(theirs, ours, reweights)):
        raise _differs("has other fitted values")
    if bool(theirs._fit.effects) != bool(ours._fit.effects):  # The library used dummies for them.
        return ours
    return replace(theirs, _source=ours._source, _description=ours._description)


def _differs(how: str) -> CannotRefit:
    return CannotRefit(
        f"the refit {how}, so it is not the model that was tested. The data, or another argument "
        "of the first fit, may have changed since it was made"
    )


def _in_same_rows(theirs: Model, ours: Model, first: Model) -> Model:
    """Leave out the rows that only the search left out, such as those that lack a cluster."""
    if theirs.nobs == ours.nobs:
        return theirs
    their_source, source = theirs._source, ours._source
    rows = source.positions_among(first.nobs) if theirs.nobs == first.nobs else None
    if rows is None and their_source.total == source.total and source.used is not None:
        used = np.arange(source.total) if their_source.used is None else their_source.used
        rows = np.flatnonzero(np.isin(used, source.used))
    if rows is None or len(rows) != ours.nobs:
        raise _differs(f"has {theirs.nobs:,} rows where {ours.nobs:,} are expected")
    return refit_rows(theirs, rows)


def _have_same_clusters(theirs: Model, ours: Model) -> bool:
    def partitions(model: Model) -> list[list[int]]:
        clusters = model._metadata.dependence.clusters
        return sorted(pd.factorize(groups.codes)[0].tolist() for groups in clusters)

    return partitions(theirs) == partitions(ours)


def _have_same_mean(theirs: Model, ours: Model) -> bool:
    if ours._fit.maximum:  # Another coding of a term may shift the index of a Cox model.
        return ours._fit.maximum.distance(theirs.fitted) <= 100 * _TOLERANCE
    norm = np.hypot.reduce
    allowed = _TOLERANCE * norm(ours.residuals) + 1e-9 * norm(ours.fitted)
    return bool(norm(theirs.fitted - ours.fitted) <= allowed)


def _differs_only_as_chosen(theirs: Model, ours: Model, reweights: bool) -> bool:
    """Fit our model with their columns and estimated weights, and see that it gives their fit."""
    weights = (theirs._fit.outcome or theirs._fit).weights
    stage, instruments = theirs._fit.first_stage, None
    if stage and ours._fit.first_stage:  # A library has its own names for the columns.
        endogenous = stage.instruments.endogenous | ours._fit.first_stage.instruments.endogenous
        instruments = replace(stage.instruments, endogenous=endogenous)
    own_outcome, outcome = ours._fit.outcome, theirs._fit.outcome
    if own_outcome and outcome and theirs._metadata.params is not None:
        # A mixed fit estimates the parameters of its family beside those of its random effects.
        family = replace(own_outcome.family, alpha=outcome.family.alpha, power=outcome.family.power)
        ours = replace(ours, _fit=replace(ours._fit, outcome=replace(own_outcome, family=family)))
    both = theirs if is_tuned(ours) else ours
    for name in part_names(ours) or ("",):
        design = _with_their_splines(part_model(theirs, name), part_model(ours, name))
        if design is None:
            return False
        estimated = Weights(weights, weight_type="precision") if reweights else None
        both = refit(part_model(both, name), design, weights=estimated, instruments=instruments)
    return both.nobs == theirs.nobs and _have_same_mean(both, theirs)


def _with_their_splines(theirs: Model, ours: Model) -> Columns | None:
    """Return their columns beside ours without the splines, or None if the splines are unlike."""
    own, other = design_of(ours), design_of(theirs)
    is_spline = np.array([bool(SPLINE.search(term)) for term in own.terms or own.names], dtype=bool)
    if is_spline.any():
        splines = standardise(own.values[:, is_spline].T)
        rest = project_out(splines, factorize(other.with_intercept().values).q)
        if np.any(squared_norms(rest) > (1 - _MIN_SHARE_OF_SPLINE) * squared_norms(splines)):
            return None
    return other.beside(own.select(np.flatnonzero(~is_spline)))
