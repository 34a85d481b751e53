"""A dense or sparse matrix with too many columns to fit at once, used mainly through products."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import chunk_slices
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns

_SAMPLED = 250  # the most columns that `Wide.sample` returns
_DENSE_FROM = 0.3  # from this share of non-zero entries, sparse storage saves nothing
_CLIP = 2.6  # columns are clipped at this many standard deviations before they are squared


@dataclass(frozen=True, eq=False)
class Wide:
    """The candidate columns of a sparse model, which are ``values + origins``.

    Attributes
    ----------
    values : ndarray or sparse array of shape (n, p)
        The columns minus their origins. A sparse array is stored by columns.
    names : tuple of str
        The name of each column.
    origins : ndarray
        The value subtracted from each column; zero unless the column lies far from zero.
    means : ndarray
        The column means of `values`.
    scales : ndarray
        The standard deviations (divisor n). That of a constant column is stored as infinity.
    """

    values: Any
    names: tuple[str, ...]
    origins: Array
    means: Array
    scales: Array

    @classmethod
    def of(cls, matrix: Any, names: tuple[str, ...]) -> "Wide":
        """Copy a finite matrix, and compute the means and scales of its columns."""
        n, width = matrix.shape
        origins = np.zeros(width)
        if sparse.issparse(matrix) and matrix.nnz < _DENSE_FROM * n * width:
            values = sparse.csc_array(matrix, copy=True)
            values.eliminate_zeros()
        else:
            values = matrix.toarray() if sparse.issparse(matrix) else np.array(matrix, order="C")
            # Sums of squares would lose the spread of a column that lies far from zero.
            origins = np.where(np.abs(values[0]) > 100 * np.ptp(values, axis=0), values[0], 0)
            values -= origins
        means = np.ones(n) @ values / n
        squares = _sums_of_squares(values, np.ones(n)) / n
        variances = squares - means**2
        scales = np.sqrt(np.where(variances > 1e-12 * squares, variances, np.inf))
        return cls(values=values, names=names, origins=origins, means=means, scales=scales)

    @property
    def width(self) -> int:
        return len(self.names)

    def sample(self) -> Indices:
        """Return the positions of an evenly spaced sample of the columns that vary."""
        varying = np.flatnonzero(np.isfinite(self.scales))
        return varying[:: math.ceil(len(varying) / _SAMPLED)]

    def products(self, vectors: Array) -> Array:
        """Return the inner product of each vector along the last axis with each standardised
        column.
        """
        centred = vectors - vectors.mean(axis=-1, keepdims=True)
        return np.asarray(centred @ self.values) / self.scales

    def squares(self, weights: Array) -> Array:
        """Return the weighted sum of squares of each standardised column."""
        cross = self.means * (2 * (weights @ self.values) - self.means * weights.sum())
        return (_sums_of_squares(self.values, weights) - cross) / self.scales**2

    def standardised(self, columns: Indices | list[int]) -> Array:
        """Return some columns as a dense array, centred and scaled to unit variance."""
        return (self._dense(columns) - self.means[columns]) / self.scales[columns]

    def select(self, columns: Indices) -> Columns:
        """Return some columns with their names, in their original units."""
        names = tuple(self.names[j] for j in columns)
        return Columns(self._dense(columns) + self.origins[columns], names, ("",) * len(names))

    def index(self, params: Array) -> Array:
        """Return the index. `params` has an intercept, and then a coefficient for each column."""
        return np.asarray(params[0] + self.origins @ params[1:] + self.values @ params[1:])

    def _dense(self, columns: Indices | list[int]) -> Array:
        chosen = self.values[:, columns]
        return np.asarray(chosen.toarray() if sparse.issparse(chosen) else chosen)


def _sums_of_squares(values: Any, weights: Array) -> Array:
    """Return the weighted sum of squares of each column, without squaring a large dense array."""
    if sparse.issparse(values):
        return np.asarray(weights @ values.multiply(values))
    totals = np.zeros(values.shape[1])
    for rows in chunk_slices(len(values), values.shape[1], 2**16):
        totals += weights[rows] @ values[rows] ** 2
    return totals


def bounded_squares(standardised: Array) -> Array:
    """Return the clipped squares, which are the test functions of a sparse model."""
    return np.minimum(standardised**2, _CLIP**2)
