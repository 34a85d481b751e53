"""One pass over many rows, which multiplies every test function by some columns.

No test function is ever held for all the rows. So where a function should be whitened, the columns
are multiplied by the transpose of the whitening instead.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import chunk_slices, diagonal
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices, precision_for
from pywrtest.adaptive.statistic._search import Search

# With fewer rows in a chunk, the threads would spend their time waiting for the interpreter.
_CHUNK_ROWS, _CHUNK_ELEMENTS = 20_000, 2**21
_MIN_RUN, _MAX_RUN = 32, 256  # rows; see `_SparseProduct`


def sweep(
    search: Search, matrices: Sequence[Any], rows: Indices, workers: Workers, is_scaled: bool = True
) -> list[Array]:
    """Return, for each matrix, its products over `rows` with all the dictionary's functions.

    Each result has a row for each function. The functions have been scaled and whitened as in
    `ScoreModel.score_shift`, but the fixed effects have not been removed from them. A sparse matrix
    is fast if neighbours in `rows` have their entries in the same few columns. Unless it
    `is_scaled`, a function is not multiplied by the model's sensitivity.
    """
    model, dictionary = search.model, search.dictionary
    if not all(getattr(step, "is_local", True) for step in model.whitening):
        return _sweep_by_functions(search, matrices)
    matrices = [_unwhitened(matrix, model.whitening) for matrix in matrices]
    n_features = dictionary.rotation.shape[1]
    # Fixed effects can span a function exactly, and only double precision then leaves nothing.
    # Single precision would also magnify the error of an imprecise fit, which row order moves.
    dtype = np.float64 if model.effects or model.is_imprecise else precision_for(model.sensitivity)
    widest = max(matrix.shape[1] for matrix in matrices)
    run_length = int(np.clip(4 * model.n // widest, _MIN_RUN, _MAX_RUN))

    def multiply(chunk: Indices) -> list[tuple[Any, Array]]:
        padding = (0, -len(chunk) % run_length)  # Rows of zeros fill the last run.
        scale = np.pad(model.sensitivity[chunk] if is_scaled else np.ones(len(chunk)), padding)
        chunk = np.pad(chunk, padding, "edge")
        products = [
            _SparseProduct(diagonal(scale) @ matrix[chunk], run_length, n_features, dtype)
            if sparse.issparse(matrix)
            else _DenseProduct(matrix[chunk] * scale[:, None], n_features, dtype)
            for matrix in matrices
        ]
        start = 0
        for features in dictionary.features(chunk, dtype):
            for product in products:
                product.add(slice(start, start + len(features)), features)
            start += len(features)
        return [product.result() for product in products]

    # An even number of equal chunks lets two threads finish together.
    max_rows = min(_CHUNK_ROWS, _CHUNK_ELEMENTS // dictionary.covariates.shape[1])
    n_chunks = 2 * -(-len(rows) // (2 * max_rows))
    chunk_length = -(-len(rows) // (n_chunks * run_length)) * run_length
    chunks = [rows[part] for part in chunk_slices(len(rows), 1, chunk_length)]
    totals = [np.zeros((matrix.shape[1], n_features)) for matrix in matrices]
    for results in workers.map(multiply, chunks, "scores"):
        for total, (columns, values) in zip(totals, results, strict=True):
            total[columns] += values
    return [dictionary.rotation @ total.T for total in totals]


def _sweep_by_functions(search: Search, matrices: Sequence[Any]) -> list[Array]:
    """Whiten a few functions at a time in all the rows, since sparse columns would become dense."""
    model, dictionary = search.model, search.dictionary
    products: list[list[Array]] = [[] for _ in matrices]
    for features in dictionary.features(np.arange(model.n), np.float64):
        for part in chunk_slices(len(features), model.n, _CHUNK_ELEMENTS):
            shifts = model.score_shift(features[part]).T
            for found, matrix in zip(products, matrices, strict=True):
                found.append(matrix.T @ shifts)
    return [dictionary.rotation @ np.hstack(found).T for found in products]


def _unwhitened(matrix: Any, whitening: tuple[Any, ...]) -> Any:
    """Multiply by the transpose of each step of the whitening, last first."""
    for step in reversed(whitening):
        matrix = step.T @ matrix
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix


class _DenseProduct:
    """The products of the features with the columns of a dense matrix, in one chunk of rows."""

    def __init__(self, matrix: Array, n_features: int, dtype: Any) -> None:
        self.matrix = matrix.astype(dtype)
        self.products = np.empty((n_features, matrix.shape[1]), dtype)

    def add(self, numbers: slice, features: Array) -> None:
        np.matmul(features, self.matrix, out=self.products[numbers])

    def result(self) -> tuple[Any, Array]:
        """Return the columns that the chunk meets, and a row of products for each."""
        return slice(None), self.products.T


class _SparseProduct:
    """The same for a sparse matrix.

    A short run of rows has entries in only a few columns. So each run is stored as a small dense
    matrix, with a *slot* for each of those columns, and all the runs are multiplied at once.
    """

    def __init__(
        self, matrix: sparse.csr_array, run_length: int, n_features: int, dtype: Any
    ) -> None:
        n, width = matrix.shape
        runs, rows_in_run = np.divmod(np.arange(n).repeat(np.diff(matrix.indptr)), run_length)
        # Each pair of a run and a column that has an entry gets the next slot of that run.
        pairs, pair_of_entry = np.unique(runs * width + matrix.indices, return_inverse=True)
        pair_runs, pair_columns = np.divmod(pairs, width)
        slots = np.arange(len(pairs)) - np.searchsorted(pair_runs, pair_runs)
        n_runs, n_slots = n // run_length, slots.max(initial=0) + 1
        self.runs = np.zeros((n_runs, n_slots, run_length), dtype)
        self.runs[runs, slots[pair_of_entry], rows_in_run] = matrix.data
        self.products = np.empty((n_runs, n_slots, n_features), dtype)
        self.columns, positions = np.unique(pair_columns, return_inverse=True)
        entries = (np.ones(len(pairs), dtype), (positions, pair_runs * n_slots + slots))
        self.slots_to_columns = sparse.csr_array(entries, (len(self.columns), n_runs * n_slots))

    def add(self, numbers: slice, features: Array) -> None:
        in_runs = features.reshape(len(features), len(self.runs), -1).transpose(1, 2, 0)
        np.matmul(self.runs, in_runs, out=self.products[..., numbers])

    def result(self) -> tuple[Any, Array]:
        by_slot = self.products.reshape(self.slots_to_columns.shape[1], -1)
        return self.columns, self.slots_to_columns @ by_slot
