"""Sums over the rows at risk at each event, and over the events at which each row is at risk.

Both are cumulative sums, so their cost is proportional to the number of rows.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pywrtest._types import Array, Indices, Mask


class RiskSets:
    """The risk sets of rows that are observed from just after `start` up to `stop`.

    The events are numbered by stratum and then by time. A *tie* is all the events at one time in
    one stratum, of which there is usually one. Arrays of values have the rows or the events along
    their first axis.

    Attributes
    ----------
    events : ndarray of int
        The row of each event.
    ties : ndarray of int
        The tie of each event.
    first, last : ndarray of int
        Each row is at risk at the ties from `first` up to, but not including, `last`.
    fractions : ndarray
        Efron's approximation takes this share of each tied row to have failed before the event.
        In Breslow's it is zero.
    """

    def __init__(
        self, start: Array | None, stop: Array, failed: Mask, strata: Indices, efron: bool
    ) -> None:
        n = len(stop)
        ranks = np.unique(stop if start is None else np.append(stop, start), return_inverse=True)[1]
        origins = strata * (ranks.max() + 2)
        exits = origins + ranks[:n] + 1
        entries = origins if start is None else origins + ranks[n:] + 1
        rows = np.flatnonzero(failed)
        self.events = rows[exits[rows].argsort(kind="stable")]
        is_new = np.diff(exits[self.events], prepend=-1) > 0
        self.ties = is_new.cumsum() - 1
        self.tie_starts = np.flatnonzero(is_new)
        self.tie_sizes = np.diff(self.tie_starts, append=len(rows))
        keys = exits[self.events[self.tie_starts]]
        self.first = np.searchsorted(keys, entries, "right")
        self.last = np.searchsorted(keys, exits, "right")
        places = np.arange(len(rows)) - self.tie_starts[self.ties]
        self.fractions = places / self.tie_sizes[self.ties] * efron
        self.has_ties = len(keys) < len(rows)

    @cached_property
    def _changes(self) -> sparse.csr_array:
        """A row for each row of the data, with +1 at its last tie and -1 before its first."""
        ends = np.column_stack([self.first, self.last]).ravel() - 1
        is_used = (ends >= 0) & (self.first < self.last).repeat(2)
        signs = np.tile([-1.0, 1.0], len(self.last))[is_used]
        pointers = np.append(0, is_used.cumsum()[1::2])
        shape = (len(self.last), len(self.tie_starts))
        return sparse.csr_array((signs, ends[is_used], pointers), shape)

    def over_rows(self, values: Array, weights: Array) -> Array:
        """For each event, sum `values` times `weights` over the rows at risk."""
        changes = self._changes
        scaled = changes.data * weights.repeat(np.diff(changes.indptr))
        sums = sparse.csr_array((scaled, changes.indices, changes.indptr), changes.shape).T @ values
        np.cumsum(sums[::-1], axis=0, out=sums[::-1])
        if not self.has_ties:
            return sums
        sums = sums[self.ties]
        if self.fractions.any():
            tied = self.tie_sums(_scaled(values[self.events], weights[self.events]))
            sums -= _scaled(tied[self.ties], self.fractions)
        return sums

    def over_events(self, values: Array) -> Array:
        """For each row, sum `values` over the events at which it is at risk."""
        sums = self._changes @ self.tie_sums(values).cumsum(axis=0)
        if self.fractions.any():
            sums[self.events] -= self.tie_sums(_scaled(values, self.fractions))[self.ties]
        return sums

    def tie_sums(self, values: Array) -> Array:
        """Sum the values of the events within each tie."""
        return np.add.reduceat(values, self.tie_starts, axis=0) if self.has_ties else values

    def tie_means(self, values: Array) -> Array:
        """Replace the value of each event by the mean of its tie."""
        if not self.has_ties:
            return values
        return _scaled(self.tie_sums(values), 1 / self.tie_sizes)[self.ties]

    @cached_property
    def leaves_survivors(self) -> Mask:
        """Whether, at each event, some row is at risk that does not fail at that time."""
        at_risk = (self._changes.T @ np.ones(len(self.last)))[::-1].cumsum()[::-1]
        return (at_risk > self.tie_sizes)[self.ties]


def _scaled(values: Array, factors: Array) -> Array:
    """Multiply a vector, or each row of a matrix, by its factor."""
    return values * (factors if values.ndim == 1 else factors[:, None])
