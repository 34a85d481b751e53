"""Steps 1 and 2 of `cvm_test`: the directions in which the response varies, and their number.

Cumulative slicing (Zhu, Zhu and Feng, 2010) reduces many covariates to one or two indices, in which
a weight function can be estimated.
"""

import numpy as np

from pywrtest._linalg import chunk_slices, factorize, running_sums
from pywrtest._ordering import Ordering, sort_rows, standardise
from pywrtest._types import Array


def whiten(covariates: Array) -> Array:
    """Return centred columns that span the covariates and have identity covariance (divisor n)."""
    n, width = covariates.shape
    # Centring by a column of ones lets the rank decision use each column's size before centring.
    padded = np.empty((n, width + 1))
    padded[:, 0] = 1
    padded[:, 1:] = covariates
    whitened = factorize(padded, overwrite=True).q[:, 1:]
    whitened *= np.sqrt(n)
    return whitened


def slicing_matrices(whitened: Array, responses: Array) -> Array:
    """Return the matrix of cumulative slicing for each row of `responses`.

    That is M = mean_j m_j m_j', with m_j = mean_i z_i 1(y_i <= y_j) for the whitened covariates z.
    """
    n, width = whitened.shape
    ordering = sort_rows(standardise(responses))
    repeats = _tie_sizes(ordering)
    matrices = np.zeros((len(responses), width, width))
    for fits in chunk_slices(len(responses), n * width, 2**16):
        carried: Array | float = 0.0
        for rows in chunk_slices(n, width):
            ordered = whitened[ordering.order[fits, rows]]
            ordered[:, 0] += carried
            sums = running_sums(ordered)
            carried = sums[:, -1].copy()
            if repeats is not None:
                sums *= np.sqrt(repeats[fits, rows, None])
            matrices[fits] += sums.swapaxes(1, 2) @ sums
    return matrices / n**3


def _tie_sizes(ordering: Ordering) -> Array | None:
    """Return the size of each tie at its last sorted position, and 0 at its other positions.

    Tied rows share the running sum at that position. The result is None if there are no ties.
    """
    if not ordering.tied_rows.size:
        return None
    repeats = np.ones(ordering.order.shape)
    for row, ends in zip(ordering.tied_rows, ordering.ends, strict=True):
        repeats[row] = np.bincount(ends)
    return repeats


def ridge_dimension(matrix: Array, n: int) -> int:
    """Return the number of indices, by the minimum ridge-type eigenvalue ratio.

    That is argmin_j (lambda_{j+1}^2 + c) / (lambda_j^2 + c), with c = log(n) / n.
    """
    ridged = np.linalg.eigvalsh(matrix)[::-1] ** 2 + np.log(n) / n
    return int(np.argmin(ridged[1:] / ridged[:-1])) + 1 if len(ridged) > 1 else 1


def leading_indices(whitened: Array, matrices: Array, dimension: int) -> Array:
    """Project the covariates on the leading eigenvectors of each matrix.

    The result has the shape (fits, dimension, n).
    """
    if dimension == 1 and len(matrices) > 1:
        vectors = _top_eigenvectors(matrices)
    else:
        vectors = np.linalg.eigh(matrices)[1][..., : -dimension - 1 : -1].swapaxes(1, 2)
    flat = vectors.reshape(-1, whitened.shape[1]) @ whitened.T
    return flat.reshape(len(matrices), dimension, len(whitened))


def _top_eigenvectors(matrices: Array) -> Array:
    """Return the leading eigenvector of each matrix, by squaring it until it has rank one.

    For a batch of matrices this is far faster than `numpy.linalg.eigh`.
    """
    power = matrices + 1e-30 * np.eye(matrices.shape[1])
    for _ in range(20):
        power /= np.einsum("bii->b", power)[:, None, None]
        power = power @ power
        diagonal = np.einsum("bii->bi", power)
        if diagonal.sum(axis=1).min() > 1 - 1e-7:
            break
    vectors = power[np.arange(len(power)), diagonal.argmax(axis=1)]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
