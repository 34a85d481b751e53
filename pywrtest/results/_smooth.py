"""The smooth that is drawn through residuals."""

import numpy as np

from pywrtest._types import Array, Indices

_BINS, _FEW_VALUES = 200, 12


def binned(x: Array, y: Array, bins: int = _BINS) -> tuple[Array, Array, Indices]:
    """The means of x and y, and the count, in up to `bins` bins of x that keep ties together."""
    order = slice(None) if np.all(x[1:] >= x[:-1]) else x.argsort()
    x, y, n = x[order], y[order], len(x)
    starts = np.flatnonzero(np.diff(x, prepend=-np.inf) > 1e-9 * (x[-1] - x[0]))
    if len(starts) > bins:
        starts = starts[np.arange(bins) * len(starts) // bins]
    counts = np.diff(starts, append=n)
    return np.add.reduceat(x, starts) / counts, np.add.reduceat(y, starts) / counts, counts


def smooth(
    x: Array, y: Array, span: float = 1, weights: Array | None = None
) -> tuple[Array, Array]:
    """A local linear fit with a Gaussian kernel in the rank of x; for few values, their means.

    `weights` are for points that are distinct and few enough to need no bins.
    """
    n = len(x)
    x, y, counts = binned(x, y)
    if len(x) <= _FEW_VALUES:
        return x, y
    ranks = (counts.cumsum() - counts / 2) / n
    width = span * max(0.2 * n**-0.2, (3 if weights is None else 1) / n)
    kernel = (counts if weights is None else weights) * np.exp(
        -0.5 * np.minimum(((ranks[:, None] - ranks) / width) ** 2, 400)
    )
    kernel /= kernel.sum(axis=1, keepdims=True)
    unit = (x - x[0]) / np.ptp(x)
    offsets = unit - (kernel @ unit)[:, None]
    weighted = kernel * offsets
    slopes = weighted @ y / ((weighted * offsets).sum(axis=1) + 1e-12)
    return x, kernel @ y + slopes * offsets.diagonal()
