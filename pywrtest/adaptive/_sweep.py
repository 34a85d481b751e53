"""One sweep over many rows, which leaves each weight's products with some columns.

No weight is ever held for all the rows. So whatever is done to a weight is done, transposed, to
those columns.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import blocks, diagonal
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices, precision_for
from pywrtest.adaptive._search import Search
from pywrtest.models.least_squares._null import NullModel

# With fewer rows in a chunk, threads spend their time queuing for the interpreter.
_CHUNK_ROWS, _CHUNK_ELEMENTS = 20_000, 2**21
_RUN_ROWS = (32, 256)


def sweep(search: Search, parts: list[Any], order: Indices, workers: Workers) -> list[Array]:
    """The products over the rows `order` with each matrix of `parts`, shape (weights, columns).

    A sparse one is quick if neighbours in `order` have their entries in the same few columns.
    """
    null, dictionary, multiplier = search.null, search.dictionary, search.target.multiplier
    parts, count = [_transposed(null, part) for part in parts], dictionary.rotation.shape[1]
    # Effects can hold a weight wholly, and only double precision leaves nothing of it then.
    dtype = np.float64 if null.effects else precision_for(multiplier)
    length = int(np.clip(4 * null.n // max(part.shape[1] for part in parts), *_RUN_ROWS))

    def work(rows: Indices) -> list[tuple[Any, Array]]:
        padding = (0, -len(rows) % length)  # rows that count for nothing fill the last run
        rows, scale = np.pad(rows, padding, "edge"), np.pad(multiplier[rows], padding)
        tallies = [
            _SparseTally(diagonal(scale) @ part[rows], length, count, dtype)
            if sparse.issparse(part)
            else _DenseTally(part[rows] * scale[:, None], count, dtype)
            for part in parts
        ]
        own = slice(0)
        for features in dictionary.tiles(rows, dtype):
            own = slice(own.stop, own.stop + len(features))
            for tally in tallies:
                tally.add(own, features)
        return [tally.result() for tally in tallies]

    # An even number of equal chunks lets two threads finish together.
    most = min(_CHUNK_ROWS, _CHUNK_ELEMENTS // dictionary.covariates.shape[1])
    pairs = -(-len(order) // (2 * most))
    step = -(-len(order) // (2 * pairs * length)) * length
    totals = [np.zeros((part.shape[1], count)) for part in parts]
    for found in workers.map(work, [order[rows] for rows in blocks(len(order), 1, step)], "scores"):
        for total, (columns, products) in zip(totals, found, strict=True):
            total[columns] += products
    return [dictionary.rotation @ total.T for total in totals]


def _transposed(null: NullModel, columns: Any) -> Any:
    for step in reversed(null.whitening):
        columns = step.T @ columns
    return sparse.csr_array(columns) if sparse.issparse(columns) else columns


class _DenseTally:
    """The products of `count` features with the columns of a chunk of rows."""

    def __init__(self, piece: Array, count: int, dtype: Any) -> None:
        self.piece, self.products = piece.astype(dtype), np.empty((count, piece.shape[1]), dtype)

    def add(self, own: slice, features: Array) -> None:
        np.matmul(features, self.piece, out=self.products[own])

    def result(self) -> tuple[Any, Array]:
        return slice(None), self.products.T


class _SparseTally:
    """The same for sparse columns. Each short run of rows meets so few that they are kept dense,
    in the slots of `stack`, shape (runs, slots, rows)."""

    def __init__(self, piece: sparse.csr_array, length: int, count: int, dtype: Any) -> None:
        n, width = piece.shape
        runs, places = np.divmod(np.arange(n).repeat(np.diff(piece.indptr)), length)
        pairs, numbers = np.unique(runs * width + piece.indices, return_inverse=True)
        owners, columns = np.divmod(pairs, width)
        slots = np.arange(len(pairs)) - np.searchsorted(owners, owners)
        shape = (n // length, slots.max(initial=0) + 1)
        self.stack = np.zeros((*shape, length), dtype)
        self.stack[runs, slots[numbers], places] = piece.data
        self.products = np.empty((*shape, count), dtype)
        self.met, columns = np.unique(columns, return_inverse=True)
        entries = (np.ones(len(pairs), dtype), (columns, owners * shape[1] + slots))
        self.adding = sparse.csr_array(entries, (len(self.met), shape[0] * shape[1]))

    def add(self, own: slice, features: Array) -> None:
        runs = features.reshape(len(features), len(self.stack), -1).transpose(1, 2, 0)
        np.matmul(self.stack, runs, out=self.products[..., own])

    def result(self) -> tuple[Any, Array]:
        return self.met, self.adding @ self.products.reshape(self.adding.shape[1], -1)
