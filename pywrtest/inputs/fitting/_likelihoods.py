"""Fitting a `Model` of any `Likelihood`, whether a formula or another library's fit gives it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pywrtest._linalg import diagonal
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Indices, read_only
from pywrtest.inputs._model import FitMetadata, Model, Source
from pywrtest.inputs.fitting._separation import separating_variables
from pywrtest.inputs.fitting._tables_of_counts import is_table_of_categories, patterns_of
from pywrtest.inputs.fitting._weights import TABLE_NOTE, Weights, read_weights
from pywrtest.inputs.tables._columns import as_vector, check_shape
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models._fit import Fit
from pywrtest.models._newton import NotConverged
from pywrtest.models.interface._likelihood import Likelihood, Maximum, MaximumOfParts, Monotone

_INTERCEPTS = ("Intercept", "(Intercept)")
_WHOLE_WEIGHTS = (
    'The weights are taken as sampling weights. Give `weight_type="sampling"` to confirm that, or '
    '"frequency" if each counts identical rows.'
)


@dataclass(frozen=True, eq=False)
class LinearIndex:
    """What stands for the mean in the `Fit` of a likelihood."""

    design: Columns
    linear = True


@single_blas_thread()
def fit_likelihood(
    likelihood: Likelihood,
    design: Columns,
    *,
    source: Source,
    description: str,
    weights: Weights | Array | None = None,
    offset: Any = None,
) -> Model:
    """Fit the model to a checked design, without the rows of weight zero.

    `weights` are read here, unless they are an array, which holds those of an earlier fit of the
    same `source`.
    """
    n = len(design.values)
    if isinstance(weights, np.ndarray):
        rows, row_weights = np.arange(n), weights
    else:
        rows, row_weights, source = _read_weights(weights or Weights(), likelihood, design, source)
    if likelihood.absorbs_intercept:
        design = design.select(np.flatnonzero(~np.isin(design.names, _INTERCEPTS)))
    check_shape(len(rows), len(design.names))
    offset = np.zeros(len(rows)) if offset is None else as_vector(offset, "offset", rows)
    if not np.array_equal(rows, np.arange(n)):
        likelihood, design, source = likelihood.take(rows), design.take(rows), source.keep(rows)
    fit = _as_fit(_maximise(likelihood, design, row_weights, offset))
    description = f"{description} ({likelihood.description})"
    return Model._from_fit(fit, source, description, read_only(fit.covariates.values))


def _read_weights(
    given: Weights, likelihood: Likelihood, design: Columns, source: Source
) -> tuple[Indices, Array, Source]:
    """A likelihood fixes the variance. Sampling weights are the default, since a test that takes
    counts for them stays valid, and one that errs the other way does not."""
    allowed = likelihood.weight_types
    if given.values is not None and given.weight_type not in (None, *allowed):
        claim = "are" if "precision" in allowed else "cannot be"
        names = "` or `".join(f'weight_type="{name}"' for name in allowed)
        raise ValueError(
            f"The weights of this {likelihood.description} {claim} inverse variances. "
            f"Give `{names}`."
        )
    is_guess = given.values is not None and given.weight_type is None
    n = len(design.values)
    is_table = is_guess and likelihood.has_categories and _is_table(given, likelihood, design)
    guess = "frequency" if is_table else allowed[0]
    rows, values, reading = read_weights(
        given._replace(weight_type=guess) if is_guess else given,
        likelihood.response,
        None,
        source,
        lambda: np.arange(n),
        len(design.names),
    )
    may_be_counts = "frequency" in allowed and np.all(values == values.round()) and values.max() > 1
    if is_table:
        reading = replace(reading, note=TABLE_NOTE)
    elif is_guess and not given.is_robust and may_be_counts:
        reading = replace(reading, note=_WHOLE_WEIGHTS)
    return rows, values, replace(source, weights=reading)


def _is_table(given: Weights, likelihood: Likelihood, design: Columns) -> bool:
    """Say whether the weights are whole numbers, and the rows list each category in turn."""
    counts = as_vector(given.values, "weights")
    if np.any(counts != counts.round()) or counts.max() <= 1:
        return False
    others = likelihood.other_columns
    patterns = patterns_of(
        [np.zeros(len(counts)), *design.values.T, *(others.values.T if others else ())]
    )
    return is_table_of_categories(patterns, patterns_of([likelihood.response]))


def _maximise(likelihood: Likelihood, design: Columns, weights: Array, offset: Array) -> Maximum:
    try:
        return likelihood.maximise(design, weights, offset)
    except Monotone as monotone:
        names = ", ".join(separating_variables(monotone.direction, design))
        if limit := likelihood.at_limit(names):
            with suppress(NotConverged):
                return limit.maximise(design, weights, offset)
        lacking = "lacks a category" if likelihood.has_categories else "has no events"
        raise ValueError(
            f"Monotone likelihood: it keeps rising as the effect of {names} grows, so that the "
            f"estimate is infinite. This happens if a level {lacking}, or if a covariate puts "
            "the responses in perfect order. Pool such levels, or drop the term."
        ) from None
    except (NotConverged, np.linalg.LinAlgError):
        cause = (
            " It may have a monotone likelihood, as it does if the covariates put the responses in "
            "perfect order."
        ) * (likelihood.estimator == Likelihood.estimator)
        raise NotConverged(
            f"The fit ({likelihood.description}) did not converge.{cause} Use fewer terms."
        ) from None


def _as_fit(maximum: Maximum) -> Fit:
    """Join any parts, with the name of each in front of its columns, as in zero_age."""
    if not isinstance(maximum, MaximumOfParts):
        return fit_of_predictor(maximum)
    fits = {name: fit_of_predictor(part) for name, part in maximum.parts.items()}
    mean: Any = LinearIndex(
        reduce(Columns.beside, [part.design for part in maximum.parts.values()])
    )
    return replace(
        next(iter(fits.values())),
        mean=mean,
        params=np.concatenate([fit.params for fit in fits.values()]),
        names=tuple(f"{part}_{name}" for part, fit in fits.items() for name in fit.names),
        aliased=tuple(f"{part}_{name}" for part, fit in fits.items() for name in fit.aliased),
        fitted=maximum.mean,
        residuals=maximum.likelihood.response - maximum.mean,
        covariates=maximum.all_columns.varying(),
    )


def fit_of_predictor(maximum: Maximum) -> Fit:
    """Return the fit of a model's only linear predictor, or of one of its parts."""
    likelihood, design = maximum.likelihood, maximum.design
    strata = likelihood.combined_strata if likelihood.absorbs_intercept else None
    mean: Any = LinearIndex(design)
    # A column that only the strata make redundant can still interact with others.
    covariates = design if strata else design.select(maximum.kept)
    if likelihood.other_columns:
        covariates = covariates.joined(likelihood.other_columns)
    return Fit(
        mean=mean,
        params=maximum.params,
        fitted=maximum.fitted,
        residuals=maximum.residuals,
        names=design.names,
        aliased=tuple(np.delete(np.array(design.names, dtype=object), maximum.kept)),
        basis=np.empty((len(design.values), 0)),
        weights=maximum.weights,
        response=likelihood.response,
        covariates=covariates.varying(),
        offset=maximum.offset,
        effects=Effects([strata], diagonal(np.sqrt(maximum.weights))) if strata else None,
        maximum=maximum,
    )


def refit_likelihood(
    model: Model,
    design: Columns | None = None,
    rows: Indices | None = None,
    weights: Weights | None = None,
    likelihood: Likelihood | None = None,
) -> Model:
    """Fit the model again with another design, fewer rows, other weights or another likelihood."""
    maximum, source = model._fit.maximum, model._source
    assert maximum is not None
    design, likelihood = design or maximum.design, likelihood or maximum.likelihood
    if rows is None:
        rows = np.arange(model.nobs)
    else:
        design, likelihood, source = design.take(rows), likelihood.take(rows), source.keep(rows)
    refitted = fit_likelihood(
        likelihood,
        design,
        source=source,
        description=model._description.removesuffix(f" ({maximum.likelihood.description})"),
        weights=weights or maximum.weights[rows],
        offset=maximum.offset[rows],
    )
    dependence = model._metadata.dependence
    if refitted._source is not model._source:
        kept = refitted._source.positions_among(model.nobs)
        dependence = dependence if kept is None else dependence.take(kept)
    return replace(refitted, _metadata=FitMetadata(dependence))
