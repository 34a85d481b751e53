"""Directions by cumulative slicing, and their number by the ridge eigenvalue ratio."""

import numpy as np

from pywrtest._linalg import blocks, factorize
from pywrtest._ordering import Ordering, sort_rows, standardise
from pywrtest._types import Array

_RUN = 16  # rows that one triangular product accumulates


def whiten(covariates: Array) -> Array:
    """Centred columns with identity covariance (divisor n) that span the covariates."""
    n, width = covariates.shape
    # The column of ones lets the rank see how large each column was before centring.
    padded = np.empty((n, width + 1))
    padded[:, 0], padded[:, 1:] = 1, covariates
    whitened = factorize(padded, overwrite=True).q[:, 1:]
    whitened *= np.sqrt(n)
    return whitened


def slicing_matrices(whitened: Array, responses: Array) -> Array:
    """M = mean_j m_j m_j' with m_j = mean_i z_i 1(y_i <= y_j), for each row of `responses`."""
    n, width = whitened.shape
    ordering = sort_rows(standardise(responses))
    repeats = _repeats(ordering)
    matrices = np.zeros((len(responses), width, width))
    for fits in blocks(len(responses), n * width, 2**16):
        carried: Array | float = 0.0
        for rows in blocks(n, width):
            sums = _running_sums(whitened, ordering.order[fits, rows], carried)
            carried = sums[:, -1].copy()
            if repeats is not None:
                sums *= np.sqrt(repeats[fits, rows, None])
            matrices[fits] += sums.swapaxes(1, 2) @ sums
    return matrices / n**3


def _repeats(ordering: Ordering) -> Array | None:
    """How many rows share the running sum at each sorted position; None without ties."""
    if not ordering.tied_rows.size:
        return None
    repeats = np.ones(ordering.order.shape)
    for row, ends in zip(ordering.tied_rows, ordering.ends, strict=True):
        repeats[row] = np.bincount(ends)
    return repeats


def _running_sums(whitened: Array, order: np.ndarray, carried: Array | float) -> Array:
    """Cumulative sums of the rows `order`. Triangular products are 3 times as fast as cumsum."""
    fits, length = order.shape
    padded = np.zeros((fits, -(-length // _RUN) * _RUN), dtype=np.intp)
    padded[:, :length] = order
    runs = whitened[padded.reshape(fits, -1, _RUN)]
    runs[:, 0, 0] += carried
    runs[:, 1:, 0] += (np.ones(_RUN) @ runs[:, :-1]).cumsum(axis=1)
    return (np.tri(_RUN) @ runs).reshape(fits, -1, whitened.shape[1])[:, :length]


def ridge_dimension(matrix: Array, n: int) -> int:
    """argmin_j (lambda_{j+1}^2 + c) / (lambda_j^2 + c), with c = log(n) / n."""
    ridged = np.linalg.eigvalsh(matrix)[::-1] ** 2 + np.log(n) / n
    return int(np.argmin(ridged[1:] / ridged[:-1])) + 1 if len(ridged) > 1 else 1


def leading_indices(whitened: Array, matrices: Array, dimension: int) -> Array:
    """The covariates along the leading eigenvectors of each matrix, shape (fits, dimension, n)."""
    if dimension == 1 and len(matrices) > 1:
        vectors = _top_eigenvectors(matrices)
    else:
        vectors = np.linalg.eigh(matrices)[1][..., : -dimension - 1 : -1].swapaxes(1, 2)
    flat = vectors.reshape(-1, whitened.shape[1]) @ whitened.T
    return flat.reshape(len(matrices), dimension, len(whitened))


def _top_eigenvectors(matrices: Array) -> Array:
    """Square each matrix until it has rank one, which for a batch is far faster than eigh."""
    power = matrices + 1e-30 * np.eye(matrices.shape[1])
    for _ in range(20):
        power /= np.einsum("bii->b", power)[:, None, None]
        power = power @ power
        diagonal = np.einsum("bii->bi", power)
        if diagonal.sum(axis=1).min() > 1 - 1e-7:
            break
    vectors = power[np.arange(len(power)), diagonal.argmax(axis=1)]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
