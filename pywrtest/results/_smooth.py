"""The smooth curve that plots draw through the residuals."""

import numpy as np

from pywrtest._types import Array, Indices

_BINS = 80


def bin_means(x: Array, y: Array, bins: int = _BINS) -> tuple[Array, Array, Indices]:
    """Return the mean of x, the mean of y, and the count in each of up to `bins` bins of x.

    Tied values of x are always in the same bin.
    """
    order = slice(None) if np.all(x[1:] >= x[:-1]) else x.argsort()
    x, y = x[order], y[order]
    n = len(x)
    starts = np.flatnonzero(np.diff(x, prepend=-np.inf) > 1e-9 * (x[-1] - x[0]))
    if len(starts) > bins:
        starts = starts[np.arange(bins) * len(starts) // bins]
    counts = np.diff(starts, append=n)
    return np.add.reduceat(x, starts) / counts, np.add.reduceat(y, starts) / counts, counts


def smooth(
    x: Array, y: Array, span: float = 1, weights: Array | None = None
) -> tuple[Array, Array]:
    """Return points on a local linear fit of y on x, with a Gaussian kernel in the rank of x.

    `span` multiplies the bandwidth. With `weights`, the points are means in bins already, and x
    must be increasing.
    """
    n = len(x)
    x, y, counts = bin_means(x, y) if weights is None else (x, y, np.ones(n, dtype=np.intp))
    if len(x) <= 2:
        return x, y
    ranks = (counts.cumsum() - counts / 2) / n
    min_points = 3 if weights is None else 1
    bandwidth = span * max(0.2 * n**-0.2, min_points / n)
    squared_distances = np.minimum(((ranks[:, None] - ranks) / bandwidth) ** 2, 400)
    kernel = (counts if weights is None else weights) * np.exp(-0.5 * squared_distances)
    kernel /= kernel.sum(axis=1, keepdims=True)
    unit = (x - x[0]) / np.ptp(x)
    offsets = unit - (kernel @ unit)[:, None]
    weighted = kernel * offsets
    slopes = weighted @ y / ((weighted * offsets).sum(axis=1) + 1e-12)
    return x, kernel @ y + slopes * offsets.diagonal()
