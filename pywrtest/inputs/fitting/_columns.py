"""Checked columns become a `Model` here, whether from arrays, a formula or a foreign fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import warn
from pywrtest._types import Array, Indices, read_only
from pywrtest.inputs._model import FitMetadata, Model, Source, with_metadata
from pywrtest.inputs.tables._columns import as_vector, check_shape, starting_values
from pywrtest.inputs.tables._labels import Labels, complete_rows
from pywrtest.inputs.tables._responses import MIN_EVENTS, check_events, check_range, count_events
from pywrtest.models._columns import Columns
from pywrtest.models._effects import informative_rows
from pywrtest.models._linear import fit_linear
from pywrtest.models.families._family import Family
from pywrtest.models.glm._fit import Separated, fit_generalized
from pywrtest.models.nonlinear._curve import Curve, NonlinearMean
from pywrtest.models.nonlinear._fit import fit_nonlinear

MAX_REPEATED_ROWS = 5_000_000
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
    family: Family | None = None,
    frequencies: Any = None,
) -> Model:
    """Fit a checked design matrix, without the rows that carry nothing.

    A user's variance function sees the columns `inputs`, by default the non-constant ones.
    """
    family = None if family and family.is_least_squares else family
    rows, w = _rows_and_weights(response, weights, frequencies, family)
    if absorb:
        kept = _rows_with_company([labels.take(rows) for labels in absorb], response[rows], family)
        rows, w = rows[kept], w[kept]
        design = design.select(np.flatnonzero(~np.isin(design.names, _INTERCEPTS)))
    check_shape(len(rows), len(design.names))
    whole = np.array_equal(rows, np.arange(len(response)))
    used, y = (design, response) if whole else (design.take(rows), response[rows])
    known: Array | float = 0.0 if offset is None else as_vector(offset, "offset", rows)
    groups = [labels.take(rows).groups() for labels in absorb]
    source = source if whole else source.keep(rows)
    if family is None:
        fit = fit_linear(used, y, w, known, groups)
    else:
        check_events(y, family)
        try:
            fit = fit_generalized(used, y, w, known, groups, family)
        except Separated as separation:
            rest = _without_separated(separation, used, y, family)
            parts: dict[str, Any] = {
                "weights": w[rest],
                "offset": np.broadcast_to(known, len(y))[rest],
                "family": family,
            }
            labels = [Labels(g.name, pd.Series(g.codes[rest])) for g in groups]
            return fit_columns(
                used.take(rest),
                y[rest],
                source=source.keep(rest),
                description=description,
                absorb=labels,
                **parts,
            )
        description = f"{description} ({family.description})"
    seen = used.varying().values if inputs is None else used.values[:, inputs]
    return Model._of(fit, source, description, read_only(seen))


def _rows_and_weights(
    response: Array, weights: Any, frequencies: Any, family: Family | None
) -> tuple[Indices, Array]:
    """The rows of positive weight, each as often as its frequency says."""
    w, positive = positive_weights(weights, len(response))
    rows = np.arange(len(response)) if positive is None else positive
    counts = (
        np.ones(len(rows)) if frequencies is None else as_vector(frequencies, "frequencies", rows)
    )
    if family:
        check_range(response[rows], family)
        # Whole weights on a response of zeros and ones count rows; they are not trials in a group.
        if (
            family.name == "binomial"
            and family.at_an_end(response[rows]).all()
            and np.all(w == w.round())
        ):
            w, counts = np.ones(len(w)), counts * w
    if np.all(counts == 1):
        return rows, w
    if np.any((counts < 0) | (counts != counts.round())):
        raise ValueError(
            "Frequency weights count rows, so they must be whole numbers. Give others as `weights`."
        )
    if counts.sum() > MAX_REPEATED_ROWS:
        raise ValueError(
            f"The weights stand for {counts.sum():,.0f} repeated rows, and the limit is "
            f"{MAX_REPEATED_ROWS:,}. Give successes and failures, or totals with an exposure."
        )
    return rows.repeat(counts.astype(np.intp)), w.repeat(counts.astype(np.intp))


def _without_separated(
    separation: Separated, design: Columns, response: Array, family: Family
) -> Indices:
    """Rows that are predicted without error say nothing of the model's form."""
    rest, own = np.flatnonzero(~separation.rows), design.varying()
    shares = np.abs(
        np.linalg.lstsq(own.with_intercept().values, separation.direction, rcond=None)[0][1:]
    ) * own.values.std(axis=0)
    blamed = [
        own.factors[j] or own.names[j]
        for j in np.argsort(-shares)
        if shares[j] > 0.1 * shares.max()
    ]
    names = ", ".join(list(dict.fromkeys(blamed))[:4]) or "the fixed effects"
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


def _rows_with_company(absorb: Sequence[Labels], response: Array, family: Family | None) -> Indices:
    """The rows that have every label, and that their levels' effects do not fit exactly."""
    rows = np.flatnonzero(complete_rows(absorb, len(response)))
    ends = [response[rows] == end for end in (0, 1) if family and family.at_an_end(np.full(1, end))]
    rows = rows[informative_rows([labels.take(rows).groups() for labels in absorb], ends)]
    if not len(rows):
        raise ValueError(
            f"No rows are left: each lacks a label of {' or '.join(item.name for item in absorb)}, "
            "or is alone in its level. Fixed effects are for labels that rows share."
        )
    return rows


def refit_rows(model: Model, rows: Indices) -> Model:
    """The same model, fitted to some of its rows."""
    fit, source = model._fit, model._source.keep(rows)
    if isinstance(fit.mean, NonlinearMean):
        check_shape(len(rows), len(fit.params))
        parts = (fit.response[rows], fit.weights[rows], fit.covariates.take(rows))
        fit = fit_nonlinear(fit.mean.curve.take(rows), fit.params, fit.names, *parts)
    else:
        new = refit(model, rows=rows)
        fit, source = new._fit, new._source
    kept, inputs = source.among(model.nobs), model._inputs
    inputs = inputs.iloc[kept] if isinstance(inputs, pd.DataFrame) else read_only(inputs[kept])
    return with_metadata(
        Model._of(fit, source, model._description, inputs), model._metadata.dependence, model.nobs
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


def refit(
    model: Model,
    design: Columns | None = None,
    transform: Callable[[Array], Array] | None = None,
    link: str = "",
    rows: Indices | None = None,
) -> Model:
    """A linear index again, with its weights, offset, effects and dependence; but with another
    design, scale or link, or in fewer rows."""
    fit, given = model._fit, model._fit.outcome or model._fit
    mean: Any = fit.mean
    at, family = (
        np.arange(fit.nobs) if rows is None else rows,
        fit.outcome.family if fit.outcome else None,
    )
    new = fit_columns(
        (design or replace(mean.design, names=fit.names)).take(at),
        transform(given.response[at]) if transform else given.response[at],
        source=model._source if rows is None else model._source.keep(rows),
        description=model._description,
        weights=given.weights[at],
        offset=np.broadcast_to(fit.offset, fit.nobs)[at],
        absorb=[Labels(g.name, pd.Series(g.codes[at])) for g in fit.effects.groups]
        if fit.effects
        else [],
        family=replace(family, link_name=link) if family and link else family,
    )
    dependence = model._metadata.dependence
    return (
        replace(new, _metadata=FitMetadata(dependence))
        if new.nobs == model.nobs
        else with_metadata(new, dependence, model.nobs)
    )
