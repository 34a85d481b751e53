"""Weights along the fitted mean, which find a wrong scale however many covariates there are.

They depend on its ranks alone, so a draw needs one sort.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pywrtest._linalg import gram_schmidt
from pywrtest._ordering import sort_rows, standardise
from pywrtest._types import Array, Indices
from pywrtest.spec._variables import CLIP, cosines

TREND, CURVATURE = "trend along the fit", "curvature along the fit"

# Weights 0 and 1 are the square and the cube of the rank, 2 to 7 are cosines of it, and 8 is
# its normal score. Each line is a label, the weights tested together, and their shares of the
# prior in a test of the mean and of the variance.
GROUPS = (
    (CURVATURE, range(0, 1), 0.06, 0.14),
    (CURVATURE, range(0, 2), 0.14, 0.02),
    (CURVATURE, range(2, 5), 0.05, 0.0),
    (CURVATURE, range(2, 8), 0.04, 0.0),
    (TREND, range(8, 9), 0.0, 0.24),
)
WIDTH, SQUARE = 9, 0
# A model with no intercept spends half of its level on the constant. What is left would be spread
# too thin, so the prior of these few weights is multiplied by this.
WITHOUT_INTERCEPT = 7
# A wrong link bends the residuals along the fit and nowhere else, and a probability's link is the
# most often in doubt. The prior of the square is multiplied by this, and with the cube by its root.
WITH_A_LINK, WITH_A_BINOMIAL_LINK = 6, 25

_MAX_GRID = 20_001


@lru_cache(maxsize=4)
def _table(points: int, linked: bool) -> Array:
    """The weights on a grid of ranks, each with mean square one.

    Powers of the rank are flatter than powers of the fit. That spreads a score over more rows,
    which a wild bootstrap rewards with both power and size. A `linked` model takes powers of the
    normal score instead, since it is in the tails that links differ.
    """
    ranks = (np.arange(points) + 1) / (points + 1)
    score = np.clip(ndtri(ranks), -CLIP, CLIP)
    line = gram_schmidt(np.array([np.ones(points), score]), np.empty((points, 0)))
    base = score if linked else ranks - 0.5
    polynomials = gram_schmidt(np.array([base**2, base**3]), line.T)
    waves = gram_schmidt(cosines(ranks, 7)[1:], line.T)
    return np.vstack([polynomials, waves, line[1]]) * np.sqrt(points)


def along_fit(indices: Array, linked: bool) -> Array:
    """The weights for each row of fitted means, shape (WIDTH, fits, n)."""
    table, places = ranked(indices, linked)
    return table.take(places, axis=1, mode="clip")


def ranked(indices: Array, linked: bool) -> tuple[Array, Indices]:
    """A table of the weights, and the column of it for each fitted mean. Ties share a rank."""
    ordering, n = sort_rows(standardise(indices)), indices.shape[1]
    doubled = np.arange(0, 2 * n, 2)
    if ordering.tied_rows.size:
        doubled = np.tile(doubled, (len(indices), 1))
        doubled[ordering.tied_rows] = ordering.starts() + ordering.ends
    points = min(2 * n - 1, _MAX_GRID)
    if points < 2 * n - 1:
        doubled = doubled * points // (2 * n - 1)
    return _table(points, linked), ordering.scatter(doubled)
