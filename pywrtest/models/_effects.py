"""Fixed effects, projected out through their sparse normal equations, with no dummy columns.

The effect with the most levels needs only its means. What it leaves of the others is a small
dense system, or if they too have many levels, is solved by conjugate gradients.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pywrtest._linalg import blocks, diagonal, squared_norms
from pywrtest._types import Array, Mask
from pywrtest.models._groups import Groups

ABSORBED = 1e-8  # iterating on many levels leaves about 1e-10 of a column that they span

_MAX_DENSE_LEVELS = 2000
_MAX_ITERATIONS = 20_000
_MAX_EXACT_LEVERAGE = 2 * 10**7  # rows times levels


class Effects:
    """The levels of `groups`, as columns that have been multiplied by the sparse `scaling`."""

    def __init__(self, groups: Sequence[Groups], scaling: sparse.csr_array) -> None:
        self.groups, self.scaling = tuple(groups), scaling
        largest_first = sorted(groups, key=lambda effect: -effect.count)
        columns = scaling @ sparse.hstack([effect.indicators for effect in largest_first], "csr")
        lengths = np.sqrt(columns.multiply(columns).sum(axis=0))
        self.columns = sparse.csr_array(columns @ diagonal(1 / (lengths + 1e-300)))
        gram, first = sparse.csr_array(self.columns.T @ self.columns), largest_first[0].count
        # A filter that runs across the levels makes even the first effect's columns overlap.
        self._first = first if gram[:first, :first].nnz <= first else 0
        self._cross = gram[: self._first, self._first :]
        self._rest = gram[self._first :, self._first :]
        self._root: Array | None = None  # of the generalised inverse of the small system
        if self._rest.shape[0] <= _MAX_DENSE_LEVELS:
            sizes, vectors = np.linalg.eigh((self._rest - self._cross.T @ self._cross).toarray())
            self._root = vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])

    @property
    def rank(self) -> int:
        """Exact for a small system. Otherwise it supposes that the levels are all connected."""
        if self._root is None:
            return self.columns.shape[1] - len(self.groups) + 1
        return self._first + self._root.shape[1]

    def remove(self, vectors: Array) -> Array:
        """What the effects leave of vectors along the last axis."""
        flat = vectors.reshape(-1, vectors.shape[-1])
        result = np.empty(flat.shape)
        for rows in blocks(*flat.shape, 2**21):
            columns = np.ascontiguousarray(flat[rows].T)
            result[rows] = (columns - self.columns @ self.solve(self.columns.T @ columns)).T
        return result.reshape(vectors.shape)

    def outside(self, vectors: Array) -> Array:
        """The same for a matrix of rows, with zeros for one that the effects hold."""
        rest = self.remove(vectors)
        rest[squared_norms(rest) <= ABSORBED**2 * squared_norms(vectors)] = 0
        return rest

    def solve(self, products: Array) -> Array:
        """Least-squares coefficients of the levels, from some columns' products with them."""
        first, rest = products[: self._first], products[self._first :]
        rest = rest - self._cross.T @ first
        if self._root is None:
            rest = self._iterate(rest, 1e-22 * squared_norms(products.T))
        else:
            rest = self._root @ (self._root.T @ rest)
        return np.vstack([first - self._cross @ rest, rest])

    def _iterate(self, residuals: Array, tolerance: Array) -> Array:
        """Conjugate gradients on every column at once."""
        solution, direction = np.zeros(residuals.shape), residuals.copy()
        sizes = squared_norms(residuals.T)
        for _ in range(_MAX_ITERATIONS):
            if not (active := sizes > tolerance).any():
                return solution
            image = self._rest @ direction - self._cross.T @ (self._cross @ direction)
            step = sizes / np.where(active, np.einsum("ik,ik->k", direction, image), np.inf)
            solution += step * direction
            residuals = residuals - step * image
            before, sizes = sizes, squared_norms(residuals.T)
            direction = residuals + direction * (sizes / np.where(active, before, np.inf))
        raise ValueError(
            "The fixed effects did not converge: their levels are barely connected. Absorb fewer."
        )

    @cached_property
    def leverage(self) -> Array:
        """Exact where that is cheap; otherwise as if the effects were balanced."""
        first, rest = self.columns[:, : self._first], self.columns[:, self._first :]
        leverage = first.multiply(first).sum(axis=1)
        if self._root is None or rest.shape[0] * rest.shape[1] > _MAX_EXACT_LEVERAGE:
            return leverage + (1 - leverage) * np.minimum(rest.multiply(rest).sum(axis=1), 0.9)
        return leverage + squared_norms((rest - first @ self._cross) @ self._root)


def informative_rows(groups: Sequence[Groups], ends: Sequence[Mask]) -> Mask:
    """False for the rows of a level that its effect fits exactly: one alone in its level, or all
    at one of the `ends` of a family's range. Leaving them out can do the same to another level."""
    kept = np.ones(len(groups[0].codes), dtype=bool)
    while True:
        exact = [(np.bincount(g.codes, kept) == 1)[g.codes] for g in groups]
        exact += [(np.bincount(g.codes, kept & ~end) == 0)[g.codes] for g in groups for end in ends]
        if not np.any(dropped := np.any(exact, axis=0) & kept):
            return kept
        kept &= ~dropped
