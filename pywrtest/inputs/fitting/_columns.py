"""Fitting a `Model` to checked columns, from arrays, from a formula or from another library."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import warn
from pywrtest._types import Array, Indices, read_only
from pywrtest.inputs._model import FitMetadata, Model, Source, with_metadata
from pywrtest.inputs.fitting._likelihoods import refit_likelihood
from pywrtest.inputs.fitting._separation import separating_variables
from pywrtest.inputs.fitting._tables_of_counts import patterns_of
from pywrtest.inputs.fitting._tangents import refit_tangent
from pywrtest.inputs.fitting._weights import Weights, positive_weights, read_weights
from pywrtest.inputs.tables._columns import as_vector, check_shape, starting_values
from pywrtest.inputs.tables._labels import Labels, complete_rows
from pywrtest.inputs.tables._responses import MIN_EVENTS, check_events, check_range, count_events
from pywrtest.models._columns import Columns
from pywrtest.models._effects import informative_rows
from pywrtest.models._first_stage import Instruments
from pywrtest.models._groups import Groups
from pywrtest.models._linear import fit_linear
from pywrtest.models.families._family import Family
from pywrtest.models.glm._fit import Separated, fit_generalized
from pywrtest.models.instruments._fit import fit_two_stage
from pywrtest.models.nonlinear._curve import Curve, NonlinearMean
from pywrtest.models.nonlinear._fit import fit_nonlinear
from pywrtest.models.predictions._fit import given_fit

_INTERCEPTS = ("Intercept", "(Intercept)")


def fit_columns(
    design: Columns,
    response: Array,
    *,
    source: Source,
    description: str,
    weights: Weights | Array | None = None,
    offset: Any = None,
    inputs: slice | None = None,
    absorb: Sequence[Labels] = (),
    family: Family | None = None,
    given: Array | None = None,
    instruments: Instruments | None = None,
) -> Model:
    """Fit a linear or generalized linear model to a checked design matrix.

    Rows that carry no information are left out: those of weight zero, those that a fixed effect
    fits exactly, and those that are separated. `inputs` selects the columns that a user's variance
    function receives; by default these are the non-constant ones. `weights` are read here,
    unless they are an array, which holds those of an earlier fit of the same `source`. If the
    means are `given`, as predictions are, they are kept and nothing is fitted.
    """
    if family and family.is_least_squares:
        family = None
    if instruments and family:
        raise ValueError("Only a least-squares model can have instruments. Leave `family` out.")
    if isinstance(weights, np.ndarray):
        rows, row_weights = np.arange(len(response)), weights
    else:
        patterns = partial(_patterns, design, offset, absorb)
        if instruments:
            patterns = partial(_patterns, design.beside(instruments.excluded), offset, absorb)
        width = len(design.names) + len(absorb)
        rows, row_weights, reading = read_weights(
            weights or Weights(), response, family, source, patterns, width
        )
        source = replace(source, weights=reading)
    if family:
        check_range(response[rows], family)
    if absorb:
        kept = _rows_for_effects([labels.take(rows) for labels in absorb], response[rows], family)
        rows, row_weights = rows[kept], row_weights[kept]
        design = design.select(np.flatnonzero(~np.isin(design.names, _INTERCEPTS)))
    check_shape(len(rows), len(design.names))
    offset = 0.0 if offset is None else as_vector(offset, "offset", rows)
    groups = [labels.take(rows).groups() for labels in absorb]
    if not np.array_equal(rows, np.arange(len(response))):
        design = design.take(rows)
        instruments = instruments and instruments.take(rows)
        response = response[rows]
        source = source.keep(rows)
    if given is not None:
        if family:
            check_events(response, family)
        fit = given_fit(design, response, row_weights, given[rows], family)
    elif instruments:
        fit = fit_two_stage(design, instruments, response, row_weights, offset, groups)
    elif family is None:
        fit = fit_linear(design, response, weights=row_weights, offset=offset, absorbed=groups)
    else:
        check_events(response, family)
        anchor = source.penalised.fitted if source.penalised else None
        try:
            fit = fit_generalized(design, response, row_weights, offset, groups, family, anchor)
        except Separated as separation:
            rest = _rows_not_separated(separation, design, response, family)
            return fit_columns(
                design.take(rest),
                response[rest],
                source=source.keep(rest),
                description=description,
                weights=row_weights[rest],
                offset=np.broadcast_to(offset, len(response))[rest],
                absorb=_labels_of_groups(groups, rest),
                family=family,
            )
        description = f"{description} ({family.description})"
    if source.penalised:
        design = source.penalised.without_bases(design)
    variance_inputs = design.varying().values if inputs is None else design.values[:, inputs]
    return Model._from_fit(fit, source, description, read_only(variance_inputs))


def _labels_of_groups(effects: Sequence[Groups], rows: Indices) -> list[Labels]:
    """Return the labels of fixed effects in `rows`, so that a refit can absorb them again."""
    return [Labels(groups.name, pd.Series(groups.codes[rows])) for groups in effects]


def _patterns(design: Columns, offset: Any, absorb: Sequence[Labels]) -> Indices:
    """Number the rows so that those which the model cannot tell apart share a number."""
    columns = [np.zeros(len(design.values)), *design.values.T]
    if offset is not None:
        columns.append(np.asarray(offset).ravel())
    return patterns_of(columns + [labels.values.to_numpy() for labels in absorb])


def _rows_not_separated(
    separation: Separated, design: Columns, response: Array, family: Family
) -> Indices:
    """Return the rows that are not separated, with a warning. Raise an error if too few are left.

    A row that is predicted without error says nothing about the form of the model.
    """
    rest = np.flatnonzero(~separation.rows)
    names = ", ".join(separating_variables(separation.direction, design)) or "the fixed effects"
    cause = f"Separation: the response is predicted without error by {names}"
    if (
        len(rest) < max(len(response) / 2, MIN_EVENTS)
        or count_events(response[rest], family) < MIN_EVENTS
    ):
        raise ValueError(
            f"{cause}, so the estimates are infinite. Use fewer terms, "
            "pool levels, or use more rows."
        ) from None
    warn(
        f"{cause} in {separation.rows.sum():,} rows, which are left out. "
        "Pool those levels, or drop the term."
    )
    return rest


def _rows_for_effects(absorb: Sequence[Labels], response: Array, family: Family | None) -> Indices:
    """Return the rows that have every label, and that the fixed effects do not fit exactly."""
    rows = np.flatnonzero(complete_rows(absorb, len(response)))
    # A level is also fitted exactly if all its responses are at one end of the family's range.
    ends = []
    if family:
        ends = [response[rows] == end for end in (0, 1) if family.is_on_boundary(np.full(1, end))]
    rows = rows[informative_rows([labels.take(rows).groups() for labels in absorb], ends)]
    if not len(rows):
        raise ValueError(
            f"No rows are left: each lacks a label of {' or '.join(item.name for item in absorb)}, "
            "or is alone in its level. Fixed effects are for labels that rows share."
        )
    return rows


def refit_rows(model: Model, rows: Indices, weights: Weights | None = None) -> Model:
    """Fit the same model again to some of its rows. A linear one may be given other `weights`."""
    fit = model._fit
    if isinstance(fit.mean, NonlinearMean):
        check_shape(len(rows), len(fit.params))
        source = model._source.keep(rows)
        fit = fit_nonlinear(
            fit.mean.curve.take(rows),
            start=fit.params,
            names=fit.names,
            response=fit.response[rows],
            weights=fit.weights[rows],
            covariates=fit.covariates.take(rows),
        )
    else:
        again = refit if fit.mean.linear else refit_tangent
        refitted = again(model, rows=rows, weights=weights)
        fit, source = refitted._fit, refitted._source
    inputs = _take_inputs(model._inputs, source.positions_among(model.nobs))
    smaller = Model._from_fit(fit, source, model._description, inputs)
    return with_metadata(smaller, model._metadata.dependence, model.nobs)


def _take_inputs(inputs: Any, rows: Indices | None) -> Any:
    """Return `rows` of the data frame or array that a user's function receives."""
    return inputs.iloc[rows] if isinstance(inputs, pd.DataFrame) else read_only(inputs[rows])


def fit_function(
    mean: Callable[[Any, Array], Any],
    inputs: Any,
    response: Array,
    *,
    covariates: Columns,
    start: Any,
    source: Source,
    jacobian: Callable[[Any, Array], Any] | None = None,
    weights: Any = None,
    description: str | None = None,
) -> Model:
    """Fit the nonlinear ``mean(inputs, beta)`` to checked data, leaving out rows of weight zero."""
    if not callable(mean) or not (jacobian is None or callable(jacobian)):
        raise TypeError("`mean` and `jacobian` must be functions of (X, beta).")
    initial, names = starting_values(start, "start", "beta")
    weights, rows = positive_weights(weights, len(response))
    if rows is not None:
        inputs = _take_inputs(inputs, rows)
        covariates = covariates.take(rows)
        response = response[rows]
        source = source.keep(rows)
    check_shape(len(response), len(initial))
    if len(response) < len(initial):
        raise ValueError(
            f"Too few rows: {len(response)} for {len(initial)} parameters. Use a smaller model."
        )
    curve = Curve(mean, jacobian, inputs, len(response))
    fit = fit_nonlinear(
        curve, start=initial, names=names, response=response, weights=weights, covariates=covariates
    )
    description = description or f"a nonlinear model with {len(names)} parameters"
    return Model._from_fit(fit, source, description, inputs)


def refit(
    model: Model,
    design: Columns | None = None,
    transform: Callable[[Array], Array] | None = None,
    link: str = "",
    rows: Indices | None = None,
    weights: Weights | None = None,
    instruments: Instruments | None = None,
) -> Model:
    """Fit a linear or generalized linear model again, with some changes.

    The new model may have another `design`, a `transform` of the response, another `link`, fewer
    `rows` or other `weights` for them. It keeps the offset, the fixed effects and the dependence.
    It keeps its `instruments` too, unless others are given.
    """
    fit = model._fit
    if fit.maximum:
        return refit_likelihood(model, design, rows, weights)
    observed = fit.outcome or fit  # Whichever holds the user's own response and weights.
    is_given = fit.is_given and design is None  # A design asks for a recalibration.
    if design is None:
        mean: Any = fit.mean
        design = replace(mean.design, names=fit.names)
    source = model._source
    if rows is None:
        rows = np.arange(fit.nobs)
    else:
        source = source.keep(rows)
    response = observed.response[rows]
    if transform:
        response = transform(response)
    family = fit.outcome.family if fit.outcome else None
    if family and link:
        family = replace(family, link_name=link)
    if fit.first_stage:
        instruments = (instruments or fit.first_stage.instruments).take(rows)
    refitted = fit_columns(
        design.take(rows),
        response,
        source=source,
        description=model._description,
        weights=weights or observed.weights[rows],
        offset=np.broadcast_to(fit.offset, fit.nobs)[rows],
        absorb=_labels_of_groups(fit.effects.groups, rows) if fit.effects else [],
        family=family,
        given=model.fitted[rows] if is_given else None,
        instruments=instruments,
    )
    dependence = model._metadata.dependence
    if refitted.nobs == model.nobs:
        return replace(refitted, _metadata=FitMetadata(dependence))
    return with_metadata(refitted, dependence, model.nobs)
