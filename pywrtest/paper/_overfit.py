"""A correction for the overfitting of a weight function that was estimated from the scores.

Under the null, the product of a fixed weight function with the scores behaves like one normal
variable. If the weight function was fitted in k basis functions, the product behaves like the
length of a vector of k normals, and for the best of several bases it is longer still. The two have
the same distribution once the second is shrunk to the size that one normal has at the same p-value.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pywrtest._types import Array, Indices

# Below this p-value the shrinkage is negligible, and the t quantile is no longer reliable.
_MIN_PVALUE = 1e-100


def best_basis(
    shares: Array, sizes: Sequence[float], priors: Sequence[float], df: int
) -> tuple[Indices, Array]:
    """Choose the basis with the most evidence for each fit, and return its shrinkage factor too.

    Parameters
    ----------
    shares : ndarray of shape (bases, fits)
        The share of the scores' sum of squares that each basis explains.
    sizes, priors : sequence of float
        The number of functions in each basis, and its prior probability up to a constant.
    df : int
        The degrees of freedom of the scores.

    Returns
    -------
    best : ndarray of shape (fits,)
        The basis whose F test has the smallest p-value relative to its prior.
    shrinkage : ndarray of shape (fits,)
        The factor, at most 1, for the product of the weight function with the scores.
    """
    k = np.array(sizes)[:, None]
    prior = np.array(priors)[:, None] / sum(priors)
    shares = shares.clip(1e-300, 1)
    adjusted = special.betainc(np.maximum(df - k, 0.5) / 2, k / 2, 1 - shares) / prior
    # Subtracting a trace of the shares breaks ties among p-values that have underflowed to zero.
    best = np.argmin(adjusted - 1e-300 * shares, axis=0)
    with np.errstate(divide="ignore"):
        pvalues = -np.expm1(np.log1p(-np.minimum(adjusted.min(axis=0) * prior, 1)).sum(axis=0))
    t = special.stdtrit(max(df - 1, 1), np.maximum(pvalues, _MIN_PVALUE) / 2)
    explained = np.take_along_axis(shares, best[None], axis=0)[0]
    shrinkage = np.sqrt(t**2 / (t**2 + max(df - 1, 1)) / explained)
    return best, np.where(pvalues > _MIN_PVALUE, np.minimum(shrinkage, 1), 1)
