"""Warn of lags that do not follow the time order, and of a lagged response with a unit root."""

import re

import numpy as np

from pywrtest.inputs._model import Model
from pywrtest.models.dependence._series import Timeline
from pywrtest.models.dependence._structure import Dependence

_MAX_LAG = 12
_MAX_ROWS = 200  # that are compared, to recognise a lagged response
# The coefficients of a lagged response are as good as one if their sum falls short of it by less
# than this over the number of rows. With a unit root they mostly do so, if there is no trend.
_NEAR_ONE = 5


def check_lags(model: Model, dependence: Dependence) -> tuple[str, ...]:
    """Return warnings about the lagged covariates of a model whose rows have a time."""
    if dependence.times is None:
        return ()
    series = dependence.clusters[0] if dependence.clusters else None
    timeline = Timeline.of(*dependence.times, series)
    # A panel fit from R has its own lag(), which knows the firms and the years.
    shifts_rows = model._source.language == "Python" and any(
        re.search(r"(?<![\w.`])lag\(", name) for name in model.names
    )
    if shifts_rows and (series is not None or np.any(np.diff(timeline.periods) < 0)):
        return (
            "lag() takes the row before, which here is not always the period before in the same "
            "series. Sort the rows by time, and make the lags as columns, within each series.",
        )
    total = _sum_of_lag_coefficients(model, timeline)
    if total > 1 - _NEAR_ONE / model.nobs:
        return (
            f"The coefficients of the lagged response add up to {total:.3f}, which is as good as a "
            "unit root. The lags can then take in any trend, and the p-value cannot be trusted. "
            "Test the model without them, or a model of the differences.",
        )
    return ()


def _sum_of_lag_coefficients(model: Model, timeline: Timeline) -> float:
    """Find the columns of a linear model that repeat its response, and add up their estimates."""
    fit = model._fit
    if fit.outcome or not fit.mean.linear:
        return 0.0
    rows, covariates, total = timeline.order[:_MAX_ROWS], fit.covariates, 0.0
    estimates = dict(zip(fit.names, fit.params, strict=True))
    for lag in range(1, _MAX_LAG + 1):
        earlier = timeline.earlier(lag, rows)
        known = earlier >= 0
        if known.sum() > _MAX_LAG:
            same = covariates.values[rows[known]] == fit.response[earlier[known], None]
            names = (covariates.names[j] for j in np.flatnonzero(same.all(axis=0)))
            total += sum(estimates.get(name, 0) for name in names)  # An instrument has none.
    return float(total)
