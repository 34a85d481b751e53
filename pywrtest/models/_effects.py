"""Fixed effects, projected out through their sparse normal equations without dense dummies.

The effect with the most levels is removed by subtracting its means. That leaves a system of
equations for the other effects. It is solved directly if it is small, and by conjugate gradients if
they too have many levels.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pywrtest._linalg import chunk_slices, diagonal, squared_norms
from pywrtest._types import Array, Mask
from pywrtest.models._groups import Groups

# A column is absorbed if the effects leave less than this share of its norm. Conjugate gradients
# leave about 1e-10 of a column that the effects span exactly.
ABSORBED = 1e-8

MAX_DENSE_LEVELS = 2000
_MAX_ITERATIONS = 20_000
MAX_EXACT_LEVERAGE = 2 * 10**7  # leverages are exact while rows times levels is at most this


class Effects:
    """The projection on the indicators of one or more fixed effects.

    Attributes
    ----------
    groups : tuple of Groups
        The levels of each effect.
    scaling : sparse array of shape (n, n)
        The matrix that multiplies the indicators: the roots of the weights, or a whitening filter.
    columns : sparse array of shape (n, levels)
        The scaled indicators, each of length one. The effect with the most levels comes first.
    """

    def __init__(self, groups: Sequence[Groups], scaling: sparse.csr_array) -> None:
        self.groups = tuple(groups)
        self.scaling = scaling
        largest_first = sorted(groups, key=lambda effect: -effect.count)
        columns = scaling @ sparse.hstack([effect.indicators for effect in largest_first], "csr")
        lengths = np.sqrt(columns.multiply(columns).sum(axis=0))
        self.columns = sparse.csr_array(columns @ diagonal(1 / (lengths + 1e-300)))
        gram = sparse.csr_array(self.columns.T @ self.columns)
        first = largest_first[0].count
        # The Gram matrix has the blocks [[I, cross], [cross', rest]], where I has `_first` columns.
        # That is none if a filter runs across the levels, because then even the columns of the
        # first effect are not orthogonal.
        self._first = first if gram[:first, :first].nnz <= first else 0
        self._cross = gram[: self._first, self._first :]
        self._rest = gram[self._first :, self._first :]
        # A square root of the generalised inverse of rest - cross' cross, if that matrix is small.
        self._root: Array | None = None
        if self._rest.shape[0] <= MAX_DENSE_LEVELS:
            sizes, vectors = np.linalg.eigh((self._rest - self._cross.T @ self._cross).toarray())
            self._root = vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])

    @property
    def is_factorized(self) -> bool:
        """Whether `solve` applies a generalised inverse, and so takes any right-hand side."""
        return self._root is not None

    @property
    def rank(self) -> int:
        """The rank of the effects. With very many levels, it supposes that all are connected."""
        if self._root is None:
            return self.columns.shape[1] - len(self.groups) + 1
        return self._first + self._root.shape[1]

    def remove(self, vectors: Array) -> Array:
        """Return the residuals from regressing vectors, along the last axis, on the effects."""
        flat = vectors.reshape(-1, vectors.shape[-1])
        result = np.empty(flat.shape)
        for rows in chunk_slices(*flat.shape, 2**21):
            columns = np.ascontiguousarray(flat[rows].T)
            coefficients = self.solve(self.columns.T @ columns, 1e-28 * squared_norms(flat[rows]))
            result[rows] = (columns - self.columns @ coefficients).T
        return result.reshape(vectors.shape)

    def outside(self, vectors: Array) -> Array:
        """Remove the effects from each row of a matrix, and set a row that they span to zero."""
        rest = self.remove(vectors)
        rest[squared_norms(rest) <= ABSORBED**2 * squared_norms(vectors)] = 0
        return rest

    def solve(self, products: Array, rounding: Array | float = 0.0) -> Array:
        """Return the least-squares coefficients of the levels, from ``columns.T @ vectors``.

        `rounding` is the sum of squares of the rounding error in each column of products. It is all
        that they hold if the effects were removed before, and no iteration could reduce it.
        """
        first, rest = products[: self._first], products[self._first :]
        rest = rest - self._cross.T @ first
        if self._root is None:
            rest = self._iterate(rest, 1e-22 * squared_norms(products.T) + rounding)
        else:
            rest = self._root @ (self._root.T @ rest)
        return np.vstack([first - self._cross @ rest, rest])

    def _iterate(self, residuals: Array, tolerance: Array) -> Array:
        """Solve the system of the other effects by conjugate gradients, for all columns at once."""
        solution = np.zeros(residuals.shape)
        direction = residuals.copy()
        sizes = squared_norms(residuals.T)
        for _ in range(_MAX_ITERATIONS):
            active = sizes > tolerance
            if not active.any():
                return solution
            image = self._rest @ direction - self._cross.T @ (self._cross @ direction)
            step = sizes / np.where(active, np.einsum("ik,ik->k", direction, image), np.inf)
            solution += step * direction
            residuals = residuals - step * image
            before = sizes
            sizes = squared_norms(residuals.T)
            direction = residuals + direction * (sizes / np.where(active, before, np.inf))
        raise ValueError(
            "The fixed effects did not converge: their levels are barely connected. Absorb fewer."
        )

    @cached_property
    def leverage(self) -> Array:
        """The leverage of each row: exact where that is cheap, and otherwise as if balanced."""
        first, rest = self.columns[:, : self._first], self.columns[:, self._first :]
        leverage = first.multiply(first).sum(axis=1)
        if self._root is None or rest.shape[0] * rest.shape[1] > MAX_EXACT_LEVERAGE:
            return leverage + (1 - leverage) * np.minimum(rest.multiply(rest).sum(axis=1), 0.9)
        return leverage + squared_norms((rest - first @ self._cross) @ self._root)


def informative_rows(groups: Sequence[Groups], ends: Sequence[Mask]) -> Mask:
    """Return a mask that is False for the rows that a fixed effect fits exactly.

    Those are a row that is alone in its level, and the rows of a level whose responses are all at
    the same end of the family's range. `ends` has a mask of the rows at each end. Dropping rows can
    put another level in the same position, so the search repeats until it finds no more.
    """
    kept = np.ones(len(groups[0].codes), dtype=bool)
    while True:
        exact = [(np.bincount(g.codes, kept) == 1)[g.codes] for g in groups]
        exact += [(np.bincount(g.codes, kept & ~end) == 0)[g.codes] for g in groups for end in ends]
        dropped = np.any(exact, axis=0) & kept
        if not dropped.any():
            return kept
        kept &= ~dropped
