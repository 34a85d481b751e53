"""Predictions in the form of a `Fit`, and the level and the slope that would recalibrate them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models._linear import fit_linear
from pywrtest.models.families._family import Family
from pywrtest.models.interface._units import Clusters

# This share of the mean variance is added to that of each row. An event that was predicted to be
# impossible would otherwise have an infinite score, beside which no finding could be measured. It
# cancels in the sum of the scores times a test function, so it does not change the size.
_VARIANCE_FLOOR = 0.05


def given_fit(
    design: Columns, response: Array, weights: Array, predicted: Array, family: Family | None
) -> Fit:
    """Return the fit whose means are `predicted`, and which has no free parameter.

    `design` is that of a recalibration: an intercept, and the predictions on the scale of the link
    unless they are constant. Their coefficients are held at zero and one. The link is canonical.
    """
    information = np.ones(len(response))
    if family:
        information = family.variance(predicted)
        information += _VARIANCE_FLOOR * information.mean()
    params = np.array([0.0, 1.0])
    if len(design.names) == 1:
        params = family.link.index(predicted[:1]) if family else predicted[:1]
    index = design.values @ params
    working = index + (response - predicted) / information
    no_columns = design.select(np.arange(0))
    fit = fit_linear(no_columns, working, weights * information, offset=index)
    mean: Any = fit.mean
    return replace(
        fit,
        mean=replace(mean, design=design),
        params=params,
        fitted=index,
        names=design.names,
        covariates=design.varying(),
        offset=0.0,
        outcome=Outcome(family, response, predicted, weights) if family else None,
        is_given=True,
    )


def slope_error(recalibration: Fit, clusters: Clusters | None) -> float:
    """Return the sandwich standard error of the slope, in a fit of a level and a slope."""
    x, weights, n = recalibration.covariates.values[:, 0], recalibration.weights, recalibration.nobs
    centred = x - np.average(x, weights=weights)
    terms = weights * centred * recalibration.residuals / (weights @ centred**2)
    if clusters is None:
        return float(np.sqrt(terms @ terms * n / (n - 2)))
    count = clusters.ways[0].count
    return float(np.sqrt(clusters.variances(terms) * count / (count - 1) * (n - 1) / (n - 2)))
