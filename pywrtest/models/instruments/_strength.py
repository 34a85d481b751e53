"""How strongly the excluded instruments predict each endogenous column."""

from collections.abc import Sequence

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest.models._fit import Fit
from pywrtest.models._groups import Groups
from pywrtest.models.instruments._fit import first_stage_of


def first_stage_statistics(fit: Fit, clusters: Sequence[Groups] = ()) -> dict[str, float]:
    """Return an F statistic for each endogenous column, given the other endogenous ones.

    It divides the sum of squares that the excluded instruments explain by what they would explain
    by chance, which is estimated in a way that allows for unequal variances and for `clusters`. For
    one endogenous column and independent errors of equal variance, it is about the usual F.
    """
    mean, stage = first_stage_of(fit)
    columns = np.flatnonzero(stage.instruments.is_endogenous(mean.design))
    columns = np.intersect1d(columns, mean.factors.kept)
    # Each direction is that of a column's first-stage fit, less what the other fits explain of it.
    inverse = mean.params_of(np.eye(fit.rank))[:, columns]
    directions = inverse / np.hypot.reduce(inverse, axis=0)
    errors = directions.T @ inverse @ stage.errors(mean.design.values[:, columns].T)
    excluded = stage.factors.q[:][:, stage.is_excluded].T
    used = len(stage.factors.kept) + (fit.effects.rank if fit.effects else 0)
    by_chance = errors**2 @ squared_norms(excluded.T) * (fit.nobs / (fit.nobs - used))
    if clusters:
        way = min(clusters, key=lambda groups: groups.count)
        totals = [squared_norms(way.sums(excluded * own)).sum() for own in errors]
        by_chance = np.array(totals) * way.count / max(way.count - 1, 1)
    # Each of the other endogenous columns uses up one instrument.
    by_chance *= max(len(excluded) - len(columns) + 1, 1) / max(len(excluded), 1)
    return {fit.names[j]: 1 / (own + 1e-300) for j, own in zip(columns, by_chance, strict=True)}
