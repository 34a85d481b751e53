"""The test functions before any projection, in groups that share a pattern of change."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import along_fit
from pywrtest.adaptive.blocks._sweep import sweep
from pywrtest.adaptive.statistic._search import Search

# It takes matrices with a row for each row of the data, and an order of the rows in which their
# entries come in runs. It returns the product of the functions with each matrix.
Products = Callable[[Sequence[Any], Indices], list[Array]]


class FunctionGroup(NamedTuple):
    """Some consecutive test functions. `values` is None if the rows are too many to hold them."""

    pattern: int
    values: Array | None
    products: Products


def function_groups(search: Search, workers: Workers) -> list[FunctionGroup]:
    """Return all the functions of a search, in the order of their numbers."""
    dictionary, modified = search.dictionary, search.modified

    def in_predictor(pattern: int, index: Array) -> FunctionGroup:
        along = along_fit(index)
        if dictionary.has_every_row:
            return _held(np.vstack([along, dictionary.unprojected]), pattern)

        def products(matrices: Sequence[Any], rows: Indices) -> list[Array]:
            swept = sweep(search, matrices, rows, workers, is_scaled=False)
            return [
                np.vstack([_times(along, m), own]) for m, own in zip(matrices, swept, strict=True)
            ]

        return FunctionGroup(pattern, None, products)

    groups = [in_predictor(k, index) for k, index in enumerate(search.model.indices)]
    if modified:
        bases = np.array([modified.base(k) for k in range(modified.n_bases)])
        groups += [_held(bases, k + 1) for k in range(modified.modifier.patterns)]
    if dictionary.has_every_row:
        return groups
    return [group._replace(values=None) for group in groups]


def _held(values: Array, pattern: int) -> FunctionGroup:
    return FunctionGroup(pattern, values, lambda matrices, _: [_times(values, m) for m in matrices])


def _times(values: Array, matrix: Any) -> Array:
    """Multiply by a matrix that may be sparse."""
    return np.asarray(matrix.T @ values.T).T
