"""Penalised columns B, and the whitening that takes their place in a test.

A ridge on the coefficients of B gives the same estimates and the same scores as generalised least
squares with the covariance V = I + B B'. So all that is needed of B is a matrix G with G'G = V^-1.
The largest grouping is whitened one group at a time. What that leaves of the other columns is
whitened through their cross products, which are never made dense if the columns are many.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from pywrtest._linalg import chunk_slices, diagonal, squared_norms
from pywrtest._types import Array
from pywrtest.models._effects import MAX_DENSE_LEVELS, MAX_EXACT_LEVERAGE
from pywrtest.models._groups import Blockwise, GroupedColumns

_DIGITS = 11  # that the polynomial in `_Shrinker` gets right


@dataclass(frozen=True, eq=False)
class PenalisedColumns:
    """The columns B: those of `grouped`, if there are any, and then a dense or sparse `rest`."""

    rest: Any
    grouped: GroupedColumns | None = None

    @classmethod
    def of_groups(cls, terms: Sequence[GroupedColumns]) -> "PenalisedColumns":
        """Join several groupings, of which the first should have the most coefficients."""
        if len(terms) == 1:
            return cls(np.empty((len(terms[0][0]), 0)), terms[0])
        rest = [groups.split_columns(columns) for columns, groups in terms[1:]]
        return cls(sparse.csr_array(sparse.hstack(rest)), terms[0])

    @cached_property
    def matrix(self) -> Any:
        if self.grouped is None:
            return self.rest
        columns, groups = self.grouped
        first = groups.split_columns(columns)
        return sparse.csr_array(sparse.hstack([first, self.rest])) if self.rest.shape[1] else first

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    def scaled(self, factors: Array) -> "PenalisedColumns":
        """Return the columns with each row multiplied by its factor."""
        grouped = self.grouped and (self.grouped[0] * factors[:, None], self.grouped[1])
        rest = diagonal(factors) @ self.rest if self.rest.shape[1] else self.rest
        return PenalisedColumns(rest, grouped)


class Whitening:
    """A matrix G with G'G = (I + B B')^-1, for columns B that have the roots of the weights.

    It can spread one row over all the others, so it multiplies only dense vectors.
    """

    is_local = False

    def __init__(self, columns: PenalisedColumns) -> None:
        self._rest = columns.rest
        if columns.grouped:
            self._first = Blockwise.of(*columns.grouped, lambda v: (1 + v) ** -0.5)
        else:
            self._first = Blockwise(sparse.csr_array((self._rest.shape[0], 0)), np.empty(0))
        # The square of the first whitening is I - U diag(shares) U'.
        self._shares = 1 - (1 + self._first.changes) ** 2
        self._shrinker = None
        if self._rest.shape[1]:
            along = diagonal(np.sqrt(self._shares)) @ (self._first.directions.T @ self._rest)
            self._shrinker = _Shrinker(self._rest.T @ self._rest, along)

    def __matmul__(self, vectors: Array) -> Array:
        """Whiten a vector, or each column of a matrix."""
        return self._second(self._first @ vectors)

    def transposed(self, vectors: Array) -> Array:
        """Multiply by G'. After G, that leaves the residuals of the ridge regression on B."""
        return np.asarray(self._first @ self._second(vectors))

    def _second(self, vectors: Array) -> Array:
        if self._shrinker is None:
            return vectors
        coefficients = self._shrinker(self._rest.T @ (self._first @ vectors))
        return vectors - self._first @ (self._rest @ coefficients)

    @cached_property
    def leverage(self) -> Array:
        """That of each row in the ridge regression on B. It is exact where that is cheap."""
        directions, rest, shrinker = self._first.directions, self._rest, self._shrinker
        leverage = (directions * directions) @ self._shares
        if shrinker is None:
            return leverage
        if shrinker.vectors is None or rest.shape[0] * rest.shape[1] > MAX_EXACT_LEVERAGE:
            own = (rest * rest) @ (1 / (1 + shrinker.diagonal))
            return leverage + (1 - leverage) * np.minimum((1 - leverage) * own, 1)
        root = shrinker.vectors / np.sqrt(1 + shrinker.values)
        for part in chunk_slices(len(root), len(leverage), 2**21):
            columns = rest @ root[:, part]
            leverage += squared_norms(self._first @ (self._first @ columns))
        return leverage


def _shrinkage(values: Array) -> Array:
    """Return (1 - (1 + v)^(-1/2)) / v, in a form that has a value at zero."""
    return 1 / (1 + values + np.sqrt(1 + values))


class _Shrinker:
    """It multiplies by `_shrinkage` of the matrix ``gram - along.T @ along``.

    A small matrix is diagonalised. For a large one the function is a Chebyshev polynomial, which
    needs only sparse products.
    """

    def __init__(self, gram: Any, along: Any) -> None:
        self._gram, self._along = gram, along
        self.diagonal = (gram.diagonal() - (along * along).sum(axis=0)).clip(0)
        self.vectors: Array | None = None
        if gram.shape[0] <= MAX_DENSE_LEVELS or not sparse.issparse(gram):
            matrix = gram - along.T @ along
            values, self.vectors = np.linalg.eigh(
                matrix.toarray() if sparse.issparse(matrix) else matrix
            )
            self.values = values.clip(0)
            return
        self._half = (abs(gram).sum(axis=0).max() + 1) / 2  # of a bound on the eigenvalues
        degree = int(_DIGITS * np.log(10) / np.arccosh(1 + 1 / self._half)) + 1

        def shrinkage(x: Any) -> Any:
            return _shrinkage(self._half * (x + 1))

        self._series = chebyshev.chebinterpolate(shrinkage, degree)

    def __call__(self, products: Array) -> Array:
        if self.vectors is not None:
            return self.vectors @ (_shrinkage(self.values) * (products.T @ self.vectors)).T
        current, later = np.zeros((2, *products.shape))
        for coefficient in self._series[:0:-1]:  # Clenshaw's recurrence
            current, later = coefficient * products + 2 * self._mapped(current) - later, current
        return self._series[0] * products + self._mapped(current) - later

    def _mapped(self, vectors: Array) -> Array:
        """Multiply by the matrix, with its eigenvalues moved into the range from -1 to 1."""
        image = self._gram @ vectors - self._along.T @ (self._along @ vectors)
        return image / self._half - vectors
