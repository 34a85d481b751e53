"""The features of all the terms, a few terms at a time, so that they are never all held at once."""

from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive._families import Term
from pywrtest.adaptive._variables import Rows

_FEATURES = 48  # enough for a matrix product to be quick, and few enough for the cache


def tiles(terms: Iterable[Term], rows: Rows) -> Iterator[Array]:
    """Arrays (terms, features of each, rows), in the order of `terms`."""
    for is_pair, run in groupby(terms, lambda term: term.is_pair):
        yield from (_all_pairs if is_pair else _stacked)(run, rows)


def _stacked(terms: Iterable[Term], rows: Rows) -> Iterator[Array]:
    waiting: list[Array] = []
    for term in terms:
        piece = term.features(rows)
        if waiting and (len(piece) != len(waiting[0]) or len(waiting) * len(piece) >= _FEATURES):
            yield np.array(waiting)
            waiting = []
        waiting.append(piece)
    yield np.array(waiting)


def _all_pairs(terms: Iterable[Term], rows: Rows) -> Iterator[Array]:
    """One multiplication gives the products of a number with all those after it."""
    numbers = dict.fromkeys(v for term in terms for v in term.variables)
    lines = np.concatenate([rows.linear(v) for v in numbers])
    count, first = len(lines), 0
    while first < count - 1:
        ends = np.cumsum(np.arange(count - 1 - first, 0, -1))
        ends = ends[: np.searchsorted(ends, _FEATURES) + 1]
        tile = np.empty((ends[-1], lines.shape[1]), lines.dtype)
        for k, end in enumerate(ends.tolist(), first):
            np.multiply(lines[k], lines[k + 1 :], out=tile[end - (count - 1 - k) : end])
        first += len(ends)
        yield tile[:, None]
