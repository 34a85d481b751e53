"""Fitting a panel in first differences, from its rows in levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model, Source, with_metadata
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.tables._labels import Labels
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._differences import Differences
from pywrtest.models.dependence._structure import Dependence


def fit_differences(
    design: Columns,
    response: Array,
    *,
    series: Groups,
    periods: Indices,
    source: Source,
    description: str,
    weights: Array | None = None,
    has_intercept: bool = False,
    clusters: tuple[Groups, ...] = (),
) -> Model:
    """Fit the differences between rows of one of the `series` whose `periods` are one apart.

    Every argument has a value for each row in levels. A weight is that of the difference which ends
    in its row. The `clusters` are the series unless others are given.

    The `Model` holds the fit in levels with an effect for each unbroken run of periods, and the
    differences as a part of its dependence, much as a mixed model holds its random effects.
    """
    order = np.lexsort((periods, series.codes))
    follows = (np.diff(series.codes[order]) == 0) & (np.diff(periods[order]) == 1)
    if weights is not None:
        follows &= weights[order[1:]] > 0
    previous, runs = np.full(len(order), -1), np.zeros(len(order), dtype=np.intp)
    previous[order[1:][follows]] = order[:-1][follows]
    runs[order[1:]] = np.cumsum(~follows)
    if weights is not None:
        weights = np.where(previous >= 0, weights, 0)
    model = fit_columns(
        design,
        response,
        source=source,
        description=f"{description} (in first differences)",
        absorb=[Labels(series.name, pd.Series(runs))],
    )
    differences = Differences(series, previous, weights, has_intercept)
    dependence = Dependence(clusters or (series,), differences=differences)
    model = with_metadata(model, dependence, len(response))
    estimates = _least_squares(model)[0][: len(model.names)]
    return replace(model, _metadata=replace(model._metadata, params=estimates))


def excess_residuals(model: Model, residuals: Array) -> Array:
    """Return how far another library's `residuals` of the differences are from ours.

    They are not weighted, and each stands in the later row of its difference.
    """
    differences: Any = model._metadata.dependence.differences
    later = differences.previous >= 0
    return residuals[later] - _least_squares(model)[1][later] / differences.roots[later]


def _least_squares(model: Model) -> tuple[Array, Array]:
    """Return the estimates in first differences, and a weighted residual for each of its rows."""
    differences: Any = model._metadata.dependence.differences
    mean: Any = model._fit.mean
    return differences.least_squares(mean.design.values, model.response)
