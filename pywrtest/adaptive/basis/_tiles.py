"""The features of all the function sets, made a few sets at a time to save time and memory."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._shapes import FunctionSet
from pywrtest.adaptive.basis._variables import Rows

_FEATURES_PER_TILE = 48  # enough for a matrix product to be fast, and few enough for the cache


def tiles(sets: Iterable[FunctionSet], rows: Rows) -> Iterator[Array]:
    """Yield arrays of shape (sets, features of each, rows), in the order of `sets`."""
    for is_pair, run in groupby(sets, lambda one: one.is_pair):
        make_tiles = _all_pairs if is_pair else _stacked
        yield from make_tiles(run, rows)


def _stacked(sets: Iterable[FunctionSet], rows: Rows) -> Iterator[Array]:
    """Stack consecutive sets that have the same number of features."""
    waiting: list[Array] = []
    for one in sets:
        features = one.features(rows)
        is_full = len(waiting) * len(features) >= _FEATURES_PER_TILE
        if waiting and (is_full or len(features) != len(waiting[0])):
            yield np.array(waiting)
            waiting = []
        waiting.append(features)
    yield np.array(waiting)


def _all_pairs(sets: Iterable[FunctionSet], rows: Rows) -> Iterator[Array]:
    """Multiply each number by all those after it at once.

    Pair by pair, a test of a million rows and 50 covariates takes a quarter longer.
    """
    numbers = dict.fromkeys(v for one in sets for v in one.variables)
    values = np.concatenate([rows.linear(v) for v in numbers])
    count, first = len(values), 0
    while first < count - 1:
        # Where the products of each further number would end within this tile.
        ends = np.cumsum(np.arange(count - 1 - first, 0, -1))
        ends = ends[: np.searchsorted(ends, _FEATURES_PER_TILE) + 1]
        tile = np.empty((ends[-1], values.shape[1]), values.dtype)
        for k, end in enumerate(ends.tolist(), first):
            np.multiply(values[k], values[k + 1 :], out=tile[end - (count - 1 - k) : end])
        first += len(ends)
        yield tile[:, None]
