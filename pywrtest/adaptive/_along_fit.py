"""Weights along the fitted mean, which find a wrong scale however many covariates there are.

They depend on its ranks alone, so a draw needs one sort.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pywrtest._linalg import gram_schmidt
from pywrtest._ordering import Ordering, sort_rows, standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive._variables import harmonics
from pywrtest.models.least_squares._null import NullModel

TREND, CURVATURE = "trend along the fit", "curvature along the fit"

# Weights 0 and 1 are the square and the cube of the rank, 2 to 4 are powers of its normal score, 5
# to 7 cosines of it, and 8 the normal score itself. Powers of the rank are flat, which spreads a
# score over many rows; those of the normal score see the tails, where links differ.
WIDTH, SQUARE = 9, 0
# The prior of each group depends on the model. One with no intercept spends half of its level on
# the constant, and what is left would be spread too thin. A wrong link bends the residuals along
# the fit and nowhere else, and a probability's link is the most often in doubt.
KINDS = ("plain", "no intercept", "link", "binomial link", "variance")
GROUPS = (
    (CURVATURE, range(0, 1), (0.06, 2.2, 0.02, 0.02, 0.14)),
    (CURVATURE, range(1, 2), (0.15, 0.05, 0.02, 0.02, 0)),
    (CURVATURE, range(0, 2), (0.04, 0.2, 0, 0, 0.02)),
    (CURVATURE, range(2, 3), (0.04, 0.1, 0.4, 1.8, 0)),
    (CURVATURE, range(2, 4), (0.06, 0.3, 0.36, 0.8, 0)),
    (CURVATURE, range(2, 5), (0.02, 0.35, 0.03, 0.03, 0)),
    (CURVATURE, range(5, 8), (0.03, 1.2, 0.06, 0.06, 0)),
    (TREND, range(8, 9), (0, 0, 0, 0, 0.24)),
)

_CLIP = 2.6  # of the normal score
_MAX_GRID = 20_001


@lru_cache(maxsize=4)
def _table(points: int) -> Array:
    """The weights on a grid of ranks, each with mean square one."""
    ranks = (np.arange(points) + 1) / (points + 1)
    score = np.clip(ndtri(ranks), -_CLIP, _CLIP)
    line = gram_schmidt(np.array([np.ones(points), score]), np.empty((points, 0)))
    powers = np.arange(2, 5)[:, None]
    sets = ((ranks - 0.5) ** powers[:2], score**powers, harmonics(np.cos(np.pi * ranks), 4)[1:])
    return np.vstack([*(gram_schmidt(one, line.T) for one in sets), line[1]]) * np.sqrt(points)


def along_fit(indices: Array) -> Array:
    """The weights for each row of fitted means, shape (WIDTH, fits, n)."""
    places = places_of(exact_order(indices))
    return table_for(indices.shape[1]).take(places, axis=1, mode="wrap")


def exact_order(indices: Array) -> Ordering:
    """Of each row of fitted means, with ties judged on a unit scale."""
    return sort_rows(standardise(indices))


def table_for(n: int) -> Array:
    """The weights at every rank and half rank of n rows, or on a fine grid of them."""
    return _table(min(2 * n - 1, _MAX_GRID))


def places_of(ordering: Ordering) -> Indices:
    """The column of that table for each fitted mean. Ties share a rank."""
    count, n = ordering.order.shape
    doubled = np.arange(0, 2 * n, 2)
    if ordering.tied_rows.size:
        doubled = np.tile(doubled, (count, 1))
        doubled[ordering.tied_rows] = ordering.starts() + ordering.ends
    if 2 * n - 1 > _MAX_GRID:
        doubled = doubled * _MAX_GRID // (2 * n - 1)
    return ordering.scatter(doubled)


def has_direction(null: NullModel, rows: Indices | slice) -> bool:
    """Whether the fitted means vary clearly more than their estimation alone would make them.

    If not, they point wherever the errors do, and no draw around them would copy that.
    """
    index, slopes = null.observed.index[0][rows], null.slopes_at(rows)
    if np.ptp(index) <= 1e-12 * np.abs(index).max():
        return False
    least = 2 + 4 / max(slopes.shape[1] - 1, 1)  # for the ratio, which is like an F statistic
    return bool(index.var() > least * slopes.var(axis=0).sum())
