"""Orthonormal bases and projections. Every decision about a matrix's rank is made here."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from pywrtest._implicit import Implicit
from pywrtest._types import Array, Indices

# With all columns scaled to length one, a column is aliased if a combination of earlier columns
# matches it to this tolerance, per unit of the coefficients' norm. Exactly dependent columns match
# to about 1e-15, and those of NIST's Filip polynomial, which must all be kept, to 1e-10.
ALIASED = 2e-13
# A derived column has collapsed when projection leaves less than this share of its norm.
COLLAPSED = 1e-6

# From this many rows, a model's basis is stored as an `Implicit` if the design is well conditioned.
# Without it, a test of a million rows holds the data twice and takes a third longer.
MANY_ROWS = 2**16
# Below this condition number, the Cholesky factor of the Gram matrix gives an accurate basis.
_FAIR_CONDITION = 1e4
# Below this one it does so in a single pass.
_GOOD_CONDITION = 30

_CHUNK_ELEMENTS = 2**19
_RUN = 16  # `running_sums` adds up this many rows with each product by `_TRIANGLE`
_TRIANGLE = np.tri(_RUN)


@dataclass(frozen=True)
class Factors:
    """The QR factorisation ``matrix[:, kept] = q @ r``.

    Attributes
    ----------
    q : ndarray or Implicit
        Orthonormal columns.
    r : ndarray
        An upper triangular matrix.
    kept : ndarray of int
        The columns of the matrix that are not aliased, in increasing order.
    """

    q: Array
    r: Array
    kept: Indices


def chunk_slices(length: int, width: int, elements: int = _CHUNK_ELEMENTS) -> list[slice]:
    """Split `length` rows of `width` numbers into slices of about `elements` numbers each."""
    step = max(1, elements // max(width, 1))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def factorize(matrix: Array, tolerance: float = ALIASED, *, overwrite: bool = False) -> Factors:
    """Return the QR factors of the columns that do not depend linearly on earlier columns.

    With `overwrite`, the memory of `matrix` may be used for q.
    """
    matrix = np.asarray(matrix)
    n, width = matrix.shape
    r, condition = _cholesky_factor(gram_matrix(matrix))
    if condition < _FAIR_CONDITION:
        kept = np.arange(width)
        inverse = lapack.dtrtri(r)[0]
        q = matrix if overwrite else np.empty((n, width))
        for rows in chunk_slices(n, width):
            q[rows] = matrix[rows] @ inverse
    else:
        r, kept = _householder_factor(matrix, tolerance)
        q = np.empty((n, len(kept)))
        if len(kept):
            for rows in chunk_slices(n, width):
                q[rows] = solve_triangular(r, matrix[rows, kept].T, trans="T", check_finite=False).T
    if condition > _GOOD_CONDITION and len(kept):  # a second pass restores orthogonality
        correction = np.linalg.cholesky(q.T @ q).T
        inverse = lapack.dtrtri(correction)[0]
        for rows in chunk_slices(n, width):
            q[rows] = q[rows] @ inverse
        r = correction @ r
    return Factors(q, r, kept)


def factorize_scaled(matrix: Array, scale: Array) -> Factors:
    """Return the QR factors of `matrix` with its rows multiplied by `scale`.

    With many rows q is an `Implicit` that refers to both arguments, so they must not change later.
    """
    n, width = matrix.shape
    unscaled = bool(np.all(scale == 1))
    if n >= MANY_ROWS and width:
        tall: Any = matrix if isinstance(matrix, Implicit) else Implicit(matrix, np.eye(width))
        if not unscaled:
            tall = tall.scaled(scale)
        r, condition = _cholesky_factor(gram_matrix(matrix if unscaled else tall))
        if condition < _FAIR_CONDITION:
            tall = tall.mixed(lapack.dtrtri(r)[0])
            if condition > _GOOD_CONDITION:
                correction = np.linalg.cholesky(gram_matrix(tall)).T
                tall = tall.mixed(lapack.dtrtri(correction)[0])
                r = correction @ r
            return Factors(tall, r, np.arange(len(r)))
    if unscaled:
        return factorize(matrix)
    return factorize(matrix * scale[:, None], overwrite=True)


def scale_rows(matrix: Any, factors: Array) -> Any:
    """Return ``factors[:, None] * matrix``, as an `Implicit` if `matrix` is one."""
    return matrix.scaled(factors) if isinstance(matrix, Implicit) else factors[:, None] * matrix


def sparse_product(left: Any, matrix: Any) -> Array:
    """Return ``left @ matrix`` for a sparse `left`, without expanding an `Implicit` matrix."""
    return matrix.premultiply_sparse(left) if isinstance(matrix, Implicit) else left @ matrix


def gram_matrix(matrix: Any, rows: Indices | None = None) -> Array:
    """Return X'X over all rows of the matrix X, or over `rows`, without making a large copy."""
    if rows is None and not isinstance(matrix, Implicit):
        pieces: list[Any] = [slice(None)]
    else:
        count = len(matrix if rows is None else rows)
        width = matrix.shape[1]
        pieces = chunk_slices(count, width, max(2**16, 256 * width))
    gram = np.zeros((matrix.shape[1],) * 2)
    with np.errstate(over="ignore", invalid="ignore"):
        for piece in pieces:
            part = matrix[piece if rows is None else rows[piece]]
            gram += part.T @ part
    return gram


def _cholesky_factor(gram: Array) -> tuple[Array, float]:
    """Return the Cholesky factor R of a Gram matrix, and a measure of its condition.

    The measure is the Frobenius norm of the inverse of R, for columns scaled to length one. It is
    infinite if the factorisation fails, and R must then not be used.
    """
    norms = np.sqrt(gram.diagonal())
    if not norms.size or not np.all((norms > 1e-140) & (norms < 1e140)):
        return gram, np.inf
    r, failed = lapack.dpotrf(gram / np.outer(norms, norms))
    return r * norms, np.inf if failed else float(np.linalg.norm(lapack.dtrtri(r)[0]))


def _householder_factor(matrix: Array, tolerance: float) -> tuple[Array, Indices]:
    """Return R by Householder QR on chunks of rows, and the columns that are not aliased."""
    n, width = matrix.shape
    if not width:
        return np.empty((0, 0)), np.arange(0)
    pieces = chunk_slices(n, width, max(_CHUNK_ELEMENTS, 8 * width**2))
    r = _triangle(np.vstack([_triangle(matrix[rows]) for rows in pieces]))
    norms = np.hypot.reduce(np.abs(r), axis=0)
    kept = _independent_columns(r / np.where(norms > 0, norms, 1), tolerance)
    return _triangle(r[:, kept])[: len(kept)], kept


def _triangle(matrix: Array) -> Array:
    """Return the factor R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _independent_columns(columns: Array, tolerance: float) -> Indices:
    """Return which unit columns, by position, do not depend on earlier ones; see `ALIASED`."""
    size = min(columns.shape)
    q = np.zeros((size, len(columns)))  # an orthonormal row for each column that is kept
    inverse = np.zeros((size, size))  # the inverse of their factor R
    kept: list[int] = []
    for j, column in enumerate(columns.T):
        k = len(kept)
        rest = project_out(project_out(column, q[:k].T), q[:k].T)
        length = np.linalg.norm(rest)
        coefficients = inverse[:k, :k] @ (q[:k] @ column)
        if k < size and length > tolerance * np.hypot(1, np.linalg.norm(coefficients)):
            q[k] = rest / length
            inverse[:k, k] = -coefficients / length
            inverse[k, k] = 1 / length
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def project_out(vectors: Array, basis: Array, dual: Array | None = None) -> Array:
    """Remove the span of the orthonormal columns of `basis` from vectors along the last axis.

    With `dual`, whose products with `basis` form the identity matrix, the projection is oblique.
    What is left is then orthogonal to `dual`, and `basis` need not be orthonormal.
    """
    flat = vectors.reshape(-1, vectors.shape[-1])
    projection = (flat @ (basis if dual is None else dual)) @ basis.T
    return np.subtract(flat, projection, out=projection).reshape(vectors.shape)


def project_on(vectors: Array, bases: Array) -> Array:
    """Project each row of `vectors` on the span of the orthonormal rows of a basis.

    `bases` is either one basis for all the vectors, or a stack with one basis for each.
    """
    if bases.ndim == 2:
        return vectors @ bases.T @ bases
    return ((bases @ vectors[:, :, None]).swapaxes(1, 2) @ bases)[:, 0]


def principal_rows(vectors: Array, floor: float) -> Array:
    """Return the principal directions of `vectors` with a sum of squares above `floor`.

    The directions are orthonormal rows.
    """
    sizes, directions = np.linalg.eigh(vectors @ vectors.T)
    kept = sizes > floor
    return (directions[:, kept] / np.sqrt(sizes[kept])).T @ vectors


def squared_norms(vectors: Array) -> Array:
    """Return the sums of squares along the last axis."""
    if isinstance(vectors, Implicit) and not vectors.transposed:
        return vectors.squared_row_norms
    return np.einsum("...i,...i->...", vectors, vectors)


def running_sums(values: Array) -> Array:
    """Return the cumulative sums down the rows of each matrix in a stack.

    `values` may be overwritten. Multiplying short runs of rows by a triangular matrix of ones is
    about three times as fast as `numpy.cumsum`.
    """
    stack, length, width = values.shape
    whole = length - length % _RUN
    runs = values[:, :whole].reshape(stack, -1, _RUN, width)
    sums = np.empty_like(values, order="C")
    ones = np.ones(_RUN, values.dtype)
    triangle = _TRIANGLE.astype(values.dtype, copy=False)
    # The total of all earlier runs is first added to the first row of each run.
    if width == 1:  # a single matrix product then covers all the runs
        runs[:, 1:, 0, 0] += (runs[:, :-1, :, 0] @ ones).cumsum(axis=1)
        np.matmul(runs[..., 0], triangle.T, out=sums[:, :whole].reshape(stack, -1, _RUN))
    else:
        runs[:, 1:, 0] += (ones @ runs[:, :-1]).cumsum(axis=1)
        np.matmul(triangle, runs, out=sums[:, :whole].reshape(runs.shape))
    sums[:, whole:] = values[:, whole:].cumsum(axis=1) + (sums[:, whole - 1, None] if whole else 0)
    return sums


def spans(basis: Array, vectors: Array) -> bool:
    """Return whether every vector along the last axis lies in the span of `basis`."""
    rest = squared_norms(project_out(vectors, basis))
    return bool(np.all(rest <= COLLAPSED**2 * squared_norms(vectors)))


def gram_schmidt(vectors: Array, basis: Array) -> Array:
    """Make each stack of vectors, shape (..., k, n), orthonormal and orthogonal to `basis`.

    A vector that collapses becomes zero, so that all stacks keep one shape.
    """
    floors = COLLAPSED**2 * squared_norms(vectors)
    result = project_out(vectors, basis)
    for j in range(result.shape[-2]):
        vector, earlier = result[..., j : j + 1, :], result[..., :j, :]
        if j:
            vector -= (vector @ earlier.swapaxes(-1, -2)) @ earlier
        size = squared_norms(vector)
        vector /= np.sqrt(np.where(size > floors[..., j : j + 1], size, np.inf))[..., None]
    return result


def extend(basis: Array, vector: Array) -> Array:
    """Append an orthonormal column for `vector` to `basis`, unless `basis` already spans it."""
    column = gram_schmidt(vector[None, :], basis)[0]
    return np.column_stack([basis, column]) if column.any() else basis


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve ``matrices[b] @ x = vectors[b]`` for each b. A singular system gives a row of NaN."""
    with suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], dtype=float)
    solutions = np.full(vectors.shape, np.nan)
    for b, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        with suppress(np.linalg.LinAlgError):
            solutions[b] = np.linalg.solve(matrix, vector)
    return solutions


def diagonal(values: Array) -> sparse.csr_array:
    """Return a sparse diagonal matrix."""
    places = np.arange(len(values) + 1)
    return sparse.csr_array((values, places[:-1], places), (len(values), len(values)))
