"""Rows that belong together: a cluster, a series, or a level of a fixed effect."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import diagonal
from pywrtest._ordering import order_by
from pywrtest._types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Groups:
    """The group of each row, numbered from 0 with no number unused."""

    name: str
    codes: Indices

    @classmethod
    def of(cls, name: str, keys: Indices) -> "Groups":
        """From any integers."""
        return cls(name, np.unique(keys, return_inverse=True)[1])

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.codes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """Shape (n, count)."""
        n = len(self.codes)
        return sparse.csr_array((np.ones(n), self.codes, np.arange(n + 1)), (n, self.count))

    @cached_property
    def by_size(self) -> list[Indices]:
        """The rows of the groups, as one array (groups, size) for each size, to work on at once."""
        order, starts = self.codes.argsort(kind="stable"), self.sizes.cumsum() - self.sizes
        sizes = np.unique(self.sizes)
        return [order[starts[self.sizes == size, None] + np.arange(size)] for size in sizes]

    def take(self, rows: Indices) -> "Groups":
        return Groups.of(self.name, self.codes[rows])

    def sums(self, values: Array) -> Array:
        """Sum the last axis within the groups."""
        flat = values.reshape(-1, values.shape[-1]) @ self.indicators
        return flat.reshape(*values.shape[:-1], self.count)

    def crossed(self, other: "Groups") -> "Groups":
        """A group for each pair that occurs."""
        return Groups.of(f"{self.name}:{other.name}", self.codes * other.count + other.codes)

    def inside(self, other: "Groups") -> Mask:
        """Which of these groups lie within a single group of `other`."""
        one = np.empty(self.count, dtype=np.intp)
        one[self.codes] = other.codes
        return np.bincount(self.codes, one[self.codes] != other.codes) == 0

    def ranked_by(self, keys: Iterable[Array]) -> "Groups":
        """Renumbered by their means of the keys, so that neither labels nor row order matter."""
        order = order_by(np.bincount(self.codes, key) / self.sizes for key in keys)
        return Groups(self.name, order.argsort()[self.codes])

    def apart(self, columns: Array) -> sparse.csr_array:
        """Each group's rows of `columns` in columns of its own, shape (n, count * width)."""
        n, width = columns.shape
        places = (self.codes[:, None] * width + np.arange(width)).ravel()
        pointers = np.arange(n + 1) * width
        return sparse.csr_array((columns.ravel(), places, pointers), (n, self.count * width))


@dataclass(frozen=True, eq=False)
class Blockwise:
    """The symmetric matrix I + U diag(changes) U', each column of U lying within one group."""

    directions: sparse.csr_array
    changes: Array

    @classmethod
    def of(cls, columns: Array, groups: Groups, function: Callable[[Array], Array]) -> "Blockwise":
        """f(A A') for each group's rows A of `columns`; f acts on eigenvalues, and f(0) = 1."""
        width = min(columns.shape[1], int(groups.sizes.max()))
        vectors, values = np.zeros((len(columns), width)), np.zeros((groups.count, width))
        for rows in groups.by_size if width else []:
            left, singular, _ = np.linalg.svd(columns[rows], full_matrices=False)
            rank = singular.shape[1]
            vectors[rows, :rank], values[groups.codes[rows[:, 0]], :rank] = left, singular**2
        directions = groups.apart(vectors)
        directions.eliminate_zeros()
        return cls(directions, function(values.ravel()) - 1)

    @property
    def T(self) -> "Blockwise":
        return self

    def __matmul__(self, columns: Any) -> Any:
        """For dense or sparse columns."""
        along = self.directions.T @ columns
        return columns + self.directions @ (diagonal(self.changes) @ along)
