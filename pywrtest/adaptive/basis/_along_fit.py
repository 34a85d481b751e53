"""Test functions of the fitted index, which find a wrong scale however many covariates there are.

They depend only on the rank of the index. So they are kept in a table, and a draw needs one sort.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pywrtest._linalg import gram_schmidt
from pywrtest._ordering import sort_rows, standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._variables import harmonics

# The numbers of the functions. Powers of the rank are flat, which spreads a sum over many rows.
# Powers of its normal score reach into the tails, which is where links differ.
RANK_SQUARED, RANK_CUBED = 0, 1
NORMAL_SQUARED, NORMAL_CUBED, NORMAL_FOURTH = 2, 3, 4
COSINES = (5, 6, 7)
NORMAL_SCORE = 8
N_ALONG_FIT = 9

# For each value of `ScoreModel.prior_name`, the functions that are tested jointly, and their prior.
_PLAIN = {
    (RANK_SQUARED,): 0.06,
    (RANK_CUBED,): 0.15,
    (RANK_SQUARED, RANK_CUBED): 0.04,
    (NORMAL_SQUARED,): 0.04,
    (NORMAL_SQUARED, NORMAL_CUBED): 0.06,
    (NORMAL_SQUARED, NORMAL_CUBED, NORMAL_FOURTH): 0.02,
    COSINES: 0.03,
}
# A wrong link curves the scores along the fit and nowhere else. The plain prior finds it less often
# ("prior for links" in validation/corrections.py).
_LINK = {
    (RANK_SQUARED,): 0.02,
    (RANK_CUBED,): 0.02,
    (NORMAL_SQUARED,): 0.4,
    (NORMAL_SQUARED, NORMAL_CUBED): 0.36,
    (NORMAL_SQUARED, NORMAL_CUBED, NORMAL_FOURTH): 0.03,
    COSINES: 0.06,
}
PRIORS: dict[str, dict[tuple[int, ...], float]] = {
    "plain": _PLAIN,
    "link": _LINK,
    # The link of a probability is the one that is most often in doubt.
    "binomial link": _LINK | {(NORMAL_SQUARED,): 1.8, (NORMAL_SQUARED, NORMAL_CUBED): 0.8},
    "variance": {(RANK_SQUARED,): 0.14, (RANK_SQUARED, RANK_CUBED): 0.02, (NORMAL_SCORE,): 0.24},
}
# Without an intercept, the constant takes much of the evidence of any departure. What is left would
# be spread too thinly over all the covariates, so most of the prior goes along the fit.
_NO_INTERCEPT = {
    (RANK_SQUARED,): 2.2,
    (RANK_CUBED,): 0.05,
    (RANK_SQUARED, RANK_CUBED): 0.2,
    (NORMAL_SQUARED,): 0.1,
    (NORMAL_SQUARED, NORMAL_CUBED): 0.3,
    (NORMAL_SQUARED, NORMAL_CUBED, NORMAL_FOURTH): 0.35,
    COSINES: 1.2,
}
PRIORS_WITHOUT_INTERCEPT = PRIORS | dict.fromkeys(("plain", "link", "binomial link"), _NO_INTERCEPT)

_MAX_NORMAL_SCORE = 2.6
_MAX_TABLE_LENGTH = 20_001  # A table for every rank of a million rows would take a second to make.


def along_fit(index: Array) -> Array:
    """Return the functions of one fitted index, as an array of shape (N_ALONG_FIT, n)."""
    return table_for(len(index)).take(table_columns(index[None])[0], axis=1, mode="wrap")


def table_for(n: int) -> Array:
    """Return the functions at every rank and half rank of n rows, or on a fine grid of ranks."""
    return _table(min(2 * n - 1, _MAX_TABLE_LENGTH))


def table_columns(indices: Array) -> Indices:
    """Rank each row of `indices`, and return the column of the table for every value.

    Values that are tied up to rounding error share their mean rank.
    """
    count, n = indices.shape
    ordering = sort_rows(standardise(indices))
    twice_rank = np.arange(0, 2 * n, 2)
    if ordering.tied_rows.size:
        twice_rank = np.tile(twice_rank, (count, 1))
        twice_rank[ordering.tied_rows] = ordering.starts() + ordering.ends
    if 2 * n - 1 > _MAX_TABLE_LENGTH:
        twice_rank = twice_rank * _MAX_TABLE_LENGTH // (2 * n - 1)
    return ordering.scatter(twice_rank)


@lru_cache(maxsize=4)
def _table(length: int) -> Array:
    """Return the functions on a grid of ranks, each with mean square one.

    The powers and the cosines are made orthogonal to the constant and the normal score, which
    stand for what the model has already fitted.
    """
    ranks = (np.arange(length) + 1) / (length + 1)
    normal = np.clip(ndtri(ranks), -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
    line = gram_schmidt(np.array([np.ones(length), normal]), np.empty((length, 0)))
    sets = (
        (ranks - 0.5) ** np.array([[2], [3]]),
        normal ** np.array([[2], [3], [4]]),
        harmonics(np.cos(np.pi * ranks), 4)[1:],
    )
    return np.vstack([*(gram_schmidt(one, line.T) for one in sets), line[1]]) * np.sqrt(length)
