"""Forecasts of a series, whose errors are clustered in stretches of time.

A forecast is made from past responses, so it follows past errors. A filter would mix those errors
into the present one, and forecasts of several steps ahead would be rejected even if they were
right. Stretches need only that errors far apart are unrelated.
"""

from dataclasses import replace

import numpy as np

from pywrtest._ordering import standardise
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._series import Timeline
from pywrtest.models.dependence._structure import MIN_CLUSTERS, MIN_PERIODS, Dependence
from pywrtest.models.interface._score_model import ScoreModel

# The share of a sum's variance that may lie between stretches, and the share that brings a warning.
_AIMED_LOSS, _TOLERABLE_LOSS = 0.05, 0.2


def in_stretches(model: ScoreModel, dependence: Dependence) -> tuple[Dependence, tuple[str, ...]]:
    """Replace any times by clusters, and return any warning.

    Series that are many are clusters already. A few are all cut at the same times.
    """
    if dependence.times is None:
        return dependence, ()
    series = dependence.clusters[0] if dependence.clusters else None
    if series is not None and series.count >= MIN_CLUSTERS:
        return replace(dependence, times=None), ()
    name, times = dependence.times
    distinct, ranks = np.unique(times, return_inverse=True)
    periods = len(distinct)
    if periods < MIN_PERIODS:
        raise ValueError(
            f"Too few periods: {name} has {periods}, and forecasts of a series need at least "
            f"{MIN_PERIODS}. Use more periods, or at least {MIN_CLUSTERS} series."
        )
    scores = standardise(model.without_constant(model.scores))
    previous = Timeline.of(name, times, series).earlier(1)
    products = (scores * scores[previous])[previous >= 0]
    correlation = float(np.clip(products.sum() / max(len(products), 1), 0, 0.99))
    # Under an autoregression, stretches of length L lose about this share of the variance, over L.
    reach = 2 * correlation / (1 - correlation**2)
    count = max(int(periods / max(periods ** (1 / 3), reach / _AIMED_LOSS)), MIN_CLUSTERS)
    stretches = Groups.of(f"consecutive periods of {name}", ranks * count // periods)
    notes: tuple[str, ...] = ()
    if reach * count / periods > _TOLERABLE_LOSS:
        notes = (
            f"Neighbouring errors are so alike (a correlation of {correlation:.2f}) that "
            f"{periods:,} periods are few, and the p-value may be too small. Use a longer series.",
        )
    return Dependence((stretches,)), notes
