"""Checked columns become a `Model` here, whether from arrays, a formula or a foreign fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices, read_only
from pywrtest.inputs._labels import Labels, complete_rows
from pywrtest.inputs._model import Model, Source, with_word
from pywrtest.inputs._tables import as_vector, check_shape, starting_values
from pywrtest.models._columns import Columns
from pywrtest.models._curve import Curve, NonlinearMean
from pywrtest.models._effects import informative_rows
from pywrtest.models._groups import Groups
from pywrtest.models._linear import LinearMean, fit_linear
from pywrtest.models._nonlinear import fit_nonlinear

_INTERCEPTS = ("Intercept", "(Intercept)")


def fit_columns(
    design: Columns,
    response: Array,
    *,
    source: Source,
    description: str,
    weights: Any = None,
    offset: Any = None,
    inputs: slice | None = None,
    absorb: Sequence[Labels] = (),
) -> Model:
    """Fit a checked design matrix, without the rows that carry nothing.

    A user's variance function sees the columns `inputs`, by default the non-constant ones.
    """
    w, rows = positive_weights(weights, len(response))
    groups: list[Groups] = []
    if absorb:
        rows = np.arange(len(response)) if rows is None else rows
        kept = _rows_with_company([labels.take(rows) for labels in absorb])
        w, rows = w[kept], rows[kept]
        groups = [labels.take(rows).groups() for labels in absorb]
        design = design.select(np.flatnonzero(~np.isin(design.names, _INTERCEPTS)))
    known: Array | float = 0.0 if offset is None else as_vector(offset, "offset", rows)
    if rows is not None and len(rows) < len(response):
        design, response, source = design.take(rows), response[rows], source.keep(rows)
    check_shape(*design.values.shape)
    seen = design.varying().values if inputs is None else design.values[:, inputs]
    return Model._of(
        fit_linear(design, response, w, known, groups), source, description, read_only(seen)
    )


def _rows_with_company(absorb: Sequence[Labels]) -> Indices:
    """The rows that have every label, and share each with another row."""
    rows = np.flatnonzero(complete_rows(absorb, len(absorb[0].values)))
    rows = rows[informative_rows([labels.take(rows).groups() for labels in absorb])]
    if not len(rows):
        raise ValueError(
            f"No rows are left: each lacks a label of {' or '.join(item.name for item in absorb)}, "
            "or is alone in its level. Fixed effects are for labels that rows share."
        )
    return rows


def refit_rows(model: Model, rows: Indices) -> Model:
    """The same model, fitted to some of its rows."""
    fit, source, word = model._fit, model._source.keep(rows), model._word
    mean, response, weights = fit.mean, fit.response[rows], fit.weights[rows]
    if isinstance(mean, LinearMean):
        absorb = (
            [Labels(g.name, pd.Series(g.codes[rows])) for g in fit.effects.groups]
            if fit.effects
            else []
        )
        design, offset = (
            replace(mean.design, names=fit.names).take(rows),
            np.broadcast_to(fit.offset, fit.nobs)[rows],
        )
        new = fit_columns(
            design,
            response,
            source=source,
            description="",
            weights=weights,
            offset=offset,
            absorb=absorb,
        )
        fit, source = new._fit, new._source
    elif isinstance(mean, NonlinearMean):
        check_shape(len(rows), len(fit.params))
        fit = fit_nonlinear(
            mean.curve.take(rows),
            fit.params,
            fit.names,
            response,
            weights,
            fit.covariates.take(rows),
        )
    kept, inputs = source.among(model.nobs), model._inputs
    inputs = inputs.iloc[kept] if isinstance(inputs, pd.DataFrame) else read_only(inputs[kept])
    return with_word(
        Model._of(fit, source, model._description, inputs), word.dependence, model.nobs
    )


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
    """Fit ``mean(inputs, beta)`` to checked data, without the rows of weight zero."""
    if not callable(mean) or not (jacobian is None or callable(jacobian)):
        raise TypeError("`mean` and `jacobian` must be functions of (X, beta).")
    initial, names = starting_values(start, "start", "beta")
    w, rows = positive_weights(weights, len(response))
    if rows is not None:
        inputs = inputs.iloc[rows] if isinstance(inputs, pd.DataFrame) else read_only(inputs[rows])
        covariates, response, source = covariates.take(rows), response[rows], source.keep(rows)
    check_shape(len(response), len(initial))
    if len(response) < len(initial):
        raise ValueError(
            f"Too few rows: {len(response)} for {len(initial)} parameters. Use a smaller model."
        )
    curve = Curve(mean, jacobian, inputs, len(response))
    fit = fit_nonlinear(curve, initial, names, response, w, covariates)
    return Model._of(
        fit, source, description or f"a nonlinear model with {len(names)} parameters", inputs
    )


def positive_weights(weights: Any, n: int) -> tuple[Array, Indices | None]:
    """The weights above zero, and their rows when some are zero."""
    if weights is None:
        return np.ones(n), None
    values = as_vector(weights, "weights")
    if (values < 0).any() or not values.any():
        raise ValueError(
            "`weights` must be positive, or zero to leave a row out: they are inverse variances."
        )
    rows = None if values.all() else np.flatnonzero(values)
    return values[values > 0], rows


DRISCOLL_KRAAY = (
    "Cannot honour {}: Driscoll-Kraay errors may be correlated both across series and over time. "
    "Give `cluster` yourself; the series and the time together, two-way, come nearest."
)


def check_same_fit(model: Model, residuals: Array, tolerance: float) -> None:
    """Our fit must be the user's, whose `residuals` are given for the rows that it used."""
    fit, rows = model._fit, model._source.among(len(residuals))
    root, theirs = np.sqrt(fit.weights), residuals if rows is None else residuals[rows]
    gap, noise, size = (
        np.hypot.reduce(root * part) for part in (fit.residuals - theirs, fit.residuals, fit.fitted)
    )
    if not gap <= tolerance * noise + 1e-12 * size:
        raise ValueError(
            "This fit is not the least-squares fit of its formula to its data, so the test would "
            "be of another model. It may have stopped early or lost precision, or the fit, its "
            "data or a function that it calls may have changed since. Fit the model again."
        )


INSTRUMENTS = (
    "Cannot test {}: with instruments, the model is not one of the mean given the covariates. "
    "Test its first stage or its reduced form."
)
