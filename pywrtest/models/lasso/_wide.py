"""More columns than could be fitted at once, dense or sparse, and read only through products."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import blocks
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns

_SAMPLED = 250
_DENSE_FROM = 0.3  # a sparse matrix with this share of entries saves nothing


@dataclass(frozen=True, eq=False)
class Wide:
    """The columns are ``values + origins``. A constant one has the scale infinity."""

    values: Any  # an array, or a sparse array by columns
    names: tuple[str, ...]
    origins: Array
    means: Array  # of `values`
    scales: Array  # standard deviations, with the divisor n

    @classmethod
    def of(cls, matrix: Any, names: tuple[str, ...]) -> "Wide":
        """From a finite matrix, which is copied."""
        (n, width), origins = matrix.shape, np.zeros(matrix.shape[1])
        if sparse.issparse(matrix) and matrix.nnz < _DENSE_FROM * n * width:
            values = sparse.csc_array(matrix, copy=True)
            values.eliminate_zeros()
        else:
            values = matrix.toarray() if sparse.issparse(matrix) else np.array(matrix, order="C")
            # Sums of squares would lose the spread of a column that lies far from zero.
            origins = np.where(np.abs(values[0]) > 100 * np.ptp(values, axis=0), values[0], 0)
            values -= origins
        means = np.ones(n) @ values / n
        squares = _squares(values, np.ones(n)) / n
        variances = squares - means**2
        scales = np.sqrt(np.where(variances > 1e-12 * squares, variances, np.inf))
        return cls(values, names, origins, means, scales)

    @property
    def width(self) -> int:
        return len(self.names)

    def sample(self) -> Indices:
        """Some of the varying columns, evenly spaced."""
        varying = np.flatnonzero(np.isfinite(self.scales))
        return varying[:: -(-len(varying) // _SAMPLED)]

    def products(self, vectors: Array) -> Array:
        """Of vectors along the last axis, with each standardised column."""
        centred = vectors - vectors.mean(axis=-1, keepdims=True)
        return np.asarray(centred @ self.values) / self.scales

    def squares(self, weights: Array) -> Array:
        """The weighted sum of squares of each standardised column."""
        cross = self.means * (2 * (weights @ self.values) - self.means * weights.sum())
        return (_squares(self.values, weights) - cross) / self.scales**2

    def standardised(self, columns: Indices | list[int]) -> Array:
        return (self._dense(columns) - self.means[columns]) / self.scales[columns]

    def select(self, columns: Indices) -> Columns:
        """In their own units."""
        names = tuple(self.names[j] for j in columns)
        return Columns(self._dense(columns) + self.origins[columns], names, ("",) * len(names))

    def index(self, params: Array) -> Array:
        """The linear index, from an intercept and a coefficient for each column."""
        return np.asarray(params[0] + self.origins @ params[1:] + self.values @ params[1:])

    def _dense(self, columns: Indices | list[int]) -> Array:
        chosen = self.values[:, columns]
        return np.asarray(chosen.toarray() if sparse.issparse(chosen) else chosen)


def _squares(values: Any, weights: Array) -> Array:
    if sparse.issparse(values):
        return np.asarray(weights @ values.multiply(values))
    return sum(
        (weights[rows] @ values[rows] ** 2 for rows in blocks(len(values), values.shape[1], 2**16)),
        np.zeros(values.shape[1]),
    )
