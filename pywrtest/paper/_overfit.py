"""How far a weight that was fitted to the marks follows them by chance.

A fixed weight's product with the marks is like one normal. That of a weight fitted in k functions
is like the length of k normals, and the best of several bases is longer still. The two have the
same law once the second is cut back to the length that one normal has at the same p-value.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pywrtest._types import Array, Indices


def best_basis(
    shares: Array, sizes: Sequence[float], priors: Sequence[float], df: int
) -> tuple[Indices, Array]:
    """For each fit, the basis with the most evidence, and the factor that cuts its product back.

    `shares` holds what each basis explains of the marks' sum of squares, shape (bases, fits). The
    marks have `df` degrees of freedom.
    """
    k, prior = np.array(sizes)[:, None], np.array(priors)[:, None] / sum(priors)
    shares = shares.clip(1e-300, 1)
    weighted = special.betainc(np.maximum(df - k, 0.5) / 2, k / 2, 1 - shares) / prior
    best = np.argmin(weighted - 1e-300 * shares, axis=0)  # the second term orders underflows
    with np.errstate(divide="ignore"):
        pvalues = -np.expm1(np.log1p(-np.minimum(weighted.min(axis=0) * prior, 1)).sum(axis=0))
    t = special.stdtrit(max(df - 1, 1), np.maximum(pvalues, 1e-100) / 2)
    explained = np.take_along_axis(shares, best[None], axis=0)[0]
    factors = np.sqrt(t**2 / (t**2 + max(df - 1, 1)) / explained)
    # So far out the cut is a trifle, and the quantile is no longer reliable.
    return best, np.where(pvalues > 1e-100, np.minimum(factors, 1), 1)
