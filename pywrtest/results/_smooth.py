"""The smooth that is drawn through residuals."""

import numpy as np

from pywrtest._types import Array

_BINS, _FEW_VALUES = 200, 12


def smooth(x: Array, y: Array) -> tuple[Array, Array]:
    """A local linear fit with a Gaussian kernel in the rank of x; for few values, their means."""
    order = x.argsort()
    x, y, n = x[order], y[order], len(x)
    starts = np.flatnonzero(np.diff(x, prepend=-np.inf) > 1e-9 * (x[-1] - x[0]))
    if len(starts) > _BINS:
        starts = starts[np.arange(_BINS) * len(starts) // _BINS]
    counts = np.diff(starts, append=n)
    x, y = np.add.reduceat(x, starts) / counts, np.add.reduceat(y, starts) / counts
    if len(starts) <= _FEW_VALUES:
        return x, y
    ranks = (starts + counts / 2) / n
    kernel = counts * np.exp(
        -0.5 * np.minimum(((ranks[:, None] - ranks) / (0.2 * n**-0.2)) ** 2, 400)
    )
    kernel /= kernel.sum(axis=1, keepdims=True)
    offsets = x - (kernel @ x)[:, None]
    weighted = kernel * offsets
    slopes = weighted @ y / ((weighted * offsets).sum(axis=1) + (1e-6 * np.ptp(x)) ** 2)
    return x, kernel @ y + slopes * offsets.diagonal()
