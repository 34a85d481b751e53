"""The picture of a log hazard ratio against time, from Schoenfeld's residuals.

Grambsch and Therneau (1994): a residual over its variance estimates how far the coefficient lies
from its fitted value at the time of that event.
"""

import numpy as np
from scipy import stats

from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models.interface._plotted import Estimate, PlottedEffects, PlottedEstimates
from pywrtest.models.survival._cox_equations import CoxEquations

_POINTS = 100


def hazard_ratio_picture(
    equations: CoxEquations, index: Array, covariates: Columns, name: str | None
) -> PlottedEstimates:
    """Draw the effect of the variable `name`, or of the whole linear predictor if that is None."""
    if name is None:
        label = "multiple of the fitted log hazard ratios"
        return PlottedEstimates({"": _curve(equations, index, 1.0)}, "time", label, 1.0, "fitted")
    own, shown, slopes, against, _ = PlottedEffects.of(index, covariates, name)
    contrasts = _contrasts(own.values, equations.hazards.expected())
    curves = {own.names[j]: _curve(equations, contrasts[:, j], slopes[j]) for j in shown}
    if len(curves) > 1:
        return PlottedEstimates(curves, "time", f"log hazard ratio{against}", by=name)
    label = f"log hazard ratio of {own.names[0]}{against}"
    return PlottedEstimates(curves, "time", label, float(slopes[0]), "fitted")


def _contrasts(dummies: Array, weights: Array) -> Array:
    """Take the other dummies out of each, so that it compares its level with the reference."""
    centred = dummies - np.average(dummies, axis=0, weights=weights)
    inverse = np.linalg.pinv((centred.T * weights) @ centred)
    return centred @ inverse / inverse.diagonal().clip(1e-300)


def _curve(equations: CoxEquations, column: Array, slope: float) -> Estimate:
    """Fit lines locally in the rank of the time. The limits take the rows as independent."""
    hazards, times = equations.hazards, equations.times
    centred = column - column.mean()
    means, squares = hazards.means(np.column_stack([centred, centred**2])).T
    variances = np.maximum(squares - means**2, 1e-9 * centred.var())
    residuals = centred[equations.risk_sets.events] - equations.risk_sets.tie_means(means)
    ranks = (stats.rankdata(times) - 0.5) / len(times)
    bins = np.unique((ranks * _POINTS).astype(np.intp), return_inverse=True)[1]
    weights = hazards.event_weights

    def sums(values: Array) -> Array:
        return np.bincount(bins, values)

    counts, precision = np.bincount(bins), sums(weights * variances)
    places = sums(ranks) / counts
    distances = places - places[:, None]
    kernel = np.exp(-0.5 * (distances / (0.45 * len(times) ** -0.2)) ** 2)
    kernel /= (kernel @ precision)[:, None]
    centres = (kernel * distances) @ precision
    distances -= centres[:, None]
    spreads = (kernel * distances**2) @ precision + 1e-6
    smoother = kernel * (1 - distances * (centres / spreads)[:, None])
    heights = slope + smoother @ sums(weights * residuals)
    margins = 1.96 * np.sqrt(smoother**2 @ sums(weights**2 * variances))
    return Estimate(sums(times) / counts, heights, heights - margins, heights + margins)
