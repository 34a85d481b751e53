"""Sorting of many rows at once, in which values that differ by rounding error are tied."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pywrtest._types import Array, Indices

# Values on a unit scale that are closer than this are tied.
TIED = 1e-9

# In rows up to this length, a position can be stored in the low bits of a float, and changes it by
# a relative amount below TIED.
_MAX_PACKED = 2**21


@dataclass(frozen=True)
class Ordering:
    """The order of each row of an array, and its ties.

    Attributes
    ----------
    order : ndarray of int
        The positions that sort each row.
    tied_rows : ndarray of int
        The rows that contain ties.
    ends : ndarray of int
        For each of those rows and each sorted position, the last position of its tie.
    """

    order: Indices
    tied_rows: Indices
    ends: Indices

    def gather(self, values: Array) -> Array:
        """Sort `values`, which has a row for each row of the ordering, or is one vector for all."""
        if values.ndim == 1:
            return values.take(self.order, mode="clip")
        return values.ravel().take(self._flat_order(), mode="clip")

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Put sorted values back in their original order, which undoes `gather`."""
        result = np.empty(self.order.size, dtype=values.dtype)
        result[self._flat_order()] = values
        return result.reshape(self.order.shape)

    def share_ties(self, running: Array) -> Array:
        """Give tied positions the running total at the end of their tie, in place."""
        if self.tied_rows.size:
            running[self.tied_rows] = running[self.tied_rows[:, None], self.ends]
        return running

    def starts(self) -> Indices:
        """Return the first position of each tie, in the same layout as `ends`."""
        first = np.diff(self.ends, axis=1, prepend=-1) > 0
        return np.maximum.accumulate(first * np.arange(self.order.shape[1]), axis=1)

    def ties_of_first_row(self) -> tuple[Indices, Indices]:
        """Return the first and last position of each position's tie, in an ordering of one row."""
        alone = np.arange(self.order.shape[1])
        return (self.starts()[0], self.ends[0]) if self.tied_rows.size else (alone, alone)

    def _flat_order(self) -> Indices:
        return self.order + np.arange(0, self.order.size, self.order.shape[1])[:, None]


def sort_rows(values: Array, tolerance: float = TIED) -> Ordering:
    """Return the ordering of each row of a 2-D array of finite values on a unit scale."""
    n = values.shape[1]
    if n <= _MAX_PACKED:
        # NumPy's sort is 2.5 times as fast as its argsort, so each value carries its position.
        mask = (1 << n.bit_length()) - 1
        bits = np.ascontiguousarray(values).view(np.int64) & ~mask
        bits |= np.arange(n)
        ordered = bits.view(np.float64)
        ordered.sort(axis=1)
        order = (bits & mask).astype(np.intp, copy=False)
        if n > 2**12:  # clear the positions, which are large enough to separate tied values
            bits ^= order
    else:
        order = values.argsort(axis=1)
        ordered = np.take_along_axis(values, order, axis=1)
    gaps = ordered[:, 1:] - ordered[:, :-1]
    tied_rows = np.flatnonzero(gaps.min(axis=1) <= tolerance)
    ends = np.full((len(tied_rows), n), n - 1)
    if tied_rows.size:
        ends[:, :-1] = np.where(gaps[tied_rows] > tolerance, np.arange(n - 1), n - 1)
        ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    return Ordering(order, tied_rows, ends)


def coarse_order(values: Array) -> Ordering:
    """Order each row of values on a unit scale approximately, but faster than `sort_rows`.

    The whole real line is mapped to 65,536 levels, which a counting sort orders several times as
    fast. Values that share a level keep their original order, and are not treated as tied.
    """
    levels = np.abs(values)
    levels += 1
    np.divide(values, levels, out=levels)
    levels *= 2**15 - 1
    levels += 2**15
    order = levels.astype(np.uint16).argsort(axis=1, kind="stable")
    return Ordering(order, np.empty(0, np.intp), np.empty((0, values.shape[1]), np.intp))


def order_by(keys: Iterable[np.ndarray]) -> Indices:
    """Return the order by the first key, with ties broken by the second, and so on.

    The keys are on a unit scale. A key is taken from the iterable only if ties remain. Items that
    tie in every key keep their original order.
    """
    order, ranks = _sort_by_keys(keys)
    return order if ranks[-1] == len(order) else order[np.lexsort((order, ranks))]


def ranks_by(keys: Iterable[np.ndarray]) -> Indices:
    """Return each item's rank in the order of `order_by`. Items that tie in every key share one."""
    order, ranks = _sort_by_keys(keys)
    return ranks[order.argsort()]


def _sort_by_keys(keys: Iterable[np.ndarray]) -> tuple[Indices, Indices]:
    """Return an order by the keys, and the dense rank, from 1, at each sorted position."""
    remaining = iter(keys)
    first = next(remaining)
    order = first.argsort()
    ranks = np.cumsum(np.diff(first[order], prepend=-np.inf) > TIED, dtype=np.intp)
    while ranks[-1] < len(order):
        key = next(remaining, None)
        if key is None:
            break
        tied = np.flatnonzero(np.bincount(ranks)[ranks] > 1)
        values = key[order[tied]]
        within = values.argsort()
        within = within[ranks[tied][within].argsort(kind="stable")]
        order[tied] = order[tied][within]
        starts = np.diff(ranks, prepend=0) > 0
        starts[tied[1:]] |= np.diff(values[within]) > TIED
        ranks = starts.cumsum(dtype=np.intp)
    return order, ranks


def standardise(values: Array) -> Array:
    """Centre and scale to unit variance along the last axis. A constant vector becomes zero."""
    centred = values - values.mean(axis=-1, keepdims=True)
    spread = np.sqrt(np.einsum("...i,...i->...", centred, centred) / values.shape[-1])[..., None]
    rounding = 1e-13 * np.abs(values[..., :1])
    centred /= np.where(spread > rounding, spread, np.inf)
    return centred
