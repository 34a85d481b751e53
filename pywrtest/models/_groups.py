"""Groups of rows, such as clusters, series, or the levels of a fixed effect."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._ordering import order_by
from pywrtest._types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows into groups.

    Attributes
    ----------
    name : str
        The name of the variable that defines the groups.
    codes : ndarray of int
        The group of each row. Groups are numbered from 0, and no number is unused.
    """

    name: str
    codes: Indices

    @classmethod
    def of(cls, name: str, keys: Indices) -> "Groups":
        """Build the groups from any integer labels."""
        return cls(name, np.unique(keys, return_inverse=True)[1])

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.codes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """The sparse matrix of the groups' indicators, of shape (n, count)."""
        n = len(self.codes)
        return sparse.csr_array((np.ones(n), self.codes, np.arange(n + 1)), (n, self.count))

    @cached_property
    def by_size(self) -> list[Indices]:
        """The rows of the groups, as one array of shape (groups, size) for each size of group.

        Groups of the same size can then be processed together.
        """
        order = self.codes.argsort(kind="stable")
        starts = self.sizes.cumsum() - self.sizes
        sizes = np.unique(self.sizes)
        return [order[starts[self.sizes == size, None] + np.arange(size)] for size in sizes]

    def take(self, rows: Indices) -> "Groups":
        """Return the groups of some of the rows, numbered afresh."""
        return Groups.of(self.name, self.codes[rows])

    def sums(self, values: Array) -> Array:
        """Sum the last axis within the groups."""
        flat = values.reshape(-1, values.shape[-1]) @ self.indicators
        return flat.reshape(*values.shape[:-1], self.count)

    def crossed(self, other: "Groups") -> "Groups":
        """Return a group for each pair of one of these groups and one of `other` that occurs."""
        return Groups.of(f"{self.name}:{other.name}", self.codes * other.count + other.codes)

    def nested_in(self, other: "Groups") -> Mask:
        """Return which of these groups are nested within a single group of `other`."""
        one = np.empty(self.count, dtype=np.intp)
        one[self.codes] = other.codes
        return np.bincount(self.codes, one[self.codes] != other.codes) == 0

    def ranked_by(self, keys: Iterable[Array]) -> "Groups":
        """Renumber the groups by their means of the keys, whatever their labels or row order."""
        order = order_by(np.bincount(self.codes, key) / self.sizes for key in keys)
        return Groups(self.name, order.argsort()[self.codes])

    def split_columns(self, columns: Array) -> sparse.csr_array:
        """Give each group its own copy of `columns`, which is zero in the rows of other groups.

        The result is sparse, and has the shape (n, count * width).
        """
        n, width = columns.shape
        places = (self.codes[:, None] * width + np.arange(width)).ravel()
        pointers = np.arange(n + 1) * width
        return sparse.csr_array((columns.ravel(), places, pointers), (n, self.count * width))


# Some columns, of which each group has its own copy with its own coefficients.
GroupedColumns = tuple[Array, Groups]


@dataclass(frozen=True, eq=False)
class Blockwise:
    """The symmetric block-diagonal matrix I + U diag(changes) U', where U is `directions`.

    Each column of U is zero outside one group of rows.
    """

    directions: sparse.csr_array
    changes: Array

    @classmethod
    def of(cls, columns: Array, groups: Groups, function: Callable[[Array], Array]) -> "Blockwise":
        """Return the matrix whose block for each group is f(A A'), for its rows A of `columns`.

        The function f acts on eigenvalues, and must have f(0) = 1.
        """
        width = min(columns.shape[1], int(groups.sizes.max()))
        vectors = np.zeros((len(columns), width))
        values = np.zeros((groups.count, width))
        if width:
            for rows in groups.by_size:
                left, singular, _ = np.linalg.svd(columns[rows], full_matrices=False)
                rank = singular.shape[1]
                vectors[rows, :rank] = left
                values[groups.codes[rows[:, 0]], :rank] = singular**2
        directions = groups.split_columns(vectors)
        directions.eliminate_zeros()
        return cls(directions, function(values.ravel()) - 1)

    @property
    def T(self) -> "Blockwise":
        return self

    def __matmul__(self, columns: Any) -> Any:
        """Multiply dense or sparse columns by the matrix."""
        return columns + self.directions @ (self._changes_along @ columns)

    @cached_property
    def _changes_along(self) -> sparse.csc_array:
        """The product diag(changes) U'."""
        own = self.directions
        stored = (own.data * self.changes[own.indices], own.indices, own.indptr)
        return sparse.csc_array(stored, own.shape[::-1])
