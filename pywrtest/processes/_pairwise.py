"""The n x n matrices and statistics of the three comparison tests."""

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._linalg import blocks
from pywrtest._ordering import TIED, standardise
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices


def unit_scale(covariates: Array) -> Array:
    """Centred columns with standard deviation one (divisor n - 1)."""
    n = len(covariates)
    return np.ascontiguousarray(standardise(covariates.T).T) * np.sqrt((n - 1) / n)


def quadratic_forms(matrix: Array, vectors: Array) -> Array:
    """v' A v for each row v."""
    return np.einsum("bi,bi->b", vectors @ matrix, vectors)


def zheng_kernel(points: Array, bandwidth: float) -> Array:
    """The Gaussian product kernel with a zero diagonal, up to a factor that cancels."""
    kernel = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(kernel, np.inf)
    kernel -= kernel.min()  # or many covariates would make every entry underflow
    kernel *= -0.5 / bandwidth**2
    kernel[kernel < -200] = -np.inf  # squares of such entries are subnormal, and very slow
    return np.exp(kernel, out=kernel)


def zheng_statistics(kernel: Array, squared_kernel: Array, residuals: Array) -> Array:
    """e'Ke / sqrt(2 sum K_ij^2 e_i^2 e_j^2) for each row e."""
    variance = 2 * quadratic_forms(squared_kernel, residuals**2)
    return quadratic_forms(kernel, residuals) / np.sqrt(np.where(variance > 0, variance, np.inf))


def angle_matrix(points: Array, workers: Workers) -> Array:
    """A_ij = sum_r (pi - the angle at X_r between X_i and X_j).

    A term is pi when two of its three points coincide, and 2 pi when all do.
    """
    same = cdist(points, points) <= TIED
    distinct, codes, counts = np.unique(
        same.argmax(axis=1), return_inverse=True, return_counts=True
    )
    points, n = points[distinct], len(points)
    matrix = np.empty((len(points), len(points)))
    size = max(4, int(np.sqrt(2**17 / len(points))))
    bands = blocks(len(points), 1, size)
    angles = workers.map(lambda band: _angle_sums(points, counts, band), bands, "angles")
    for band, sums in zip(bands, angles, strict=True):
        matrix[band, band.start :] = np.pi * n - sums
    matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T + np.diag(np.pi * (n + counts))
    return matrix[np.ix_(codes, codes)]


def _angle_sums(points: Array, counts: Indices, band: slice) -> Array:
    """The angles summed over r, for i in `band` and j from its start on; points are distinct."""
    later = points[band.start :]
    sums = np.zeros((band.stop - band.start, len(later)))
    for centres in blocks(len(points), sums.size, 2**16):
        lengths = cdist(points[centres], later)
        at_centre = lengths == 0
        lengths[at_centre] = np.inf
        rays = later - points[centres, None, :]
        rays /= lengths[..., None]
        cosines = rays[:, : len(sums)] @ rays.swapaxes(1, 2)
        cosines[at_centre[:, : len(sums)]] = 1
        cosines.swapaxes(1, 2)[at_centre] = 1
        sums += np.tensordot(counts[centres], _arccos(cosines), 1)
    return sums


def _arccos(cosines: Array) -> Array:
    # arccos magnifies rounding error near -1 and 1, where points lie on one line.
    straight = np.abs(cosines) > 1 - 1e-14
    cosines[straight] = np.sign(cosines[straight])
    return np.arccos(cosines, out=cosines)


def u_centred_distances(points: Array) -> Array:
    """Distances less their row and column effects, as in the unbiased distance covariance."""
    n, matrix = len(points), cdist(points, points)
    totals = matrix.sum(axis=1)
    matrix -= totals / (n - 2)
    matrix -= (totals / (n - 2) - totals.sum() / ((n - 1) * (n - 2)))[:, None]
    np.fill_diagonal(matrix, 0)
    return matrix


def dcov_statistics(centred: Array, residuals: Array) -> Array:
    """sum_ij A_ij |e_i - e_j| / (n - 3) for each row e. One U-centred factor is enough.

    As |a - b| = 2 max(a, b) - a - b, and the rows of A sum to zero, only the maxima count.
    """
    n, columns = len(centred), np.ascontiguousarray(residuals.T)
    totals = np.zeros(len(residuals))
    for band in blocks(n, len(residuals), 2**15):  # a band of rows stays in the cache
        earlier = columns[band]
        maxima = np.empty(earlier.shape)
        for i in range(band.start + 1, n):
            count = min(i, band.stop) - band.start
            np.maximum(earlier[:count], columns[i], out=maxima[:count])
            totals += centred[i, band][:count] @ maxima[:count]
    return 4 * totals / (n - 3)
