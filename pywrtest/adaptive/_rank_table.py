"""The rank of a value among a sample's, from a table: a search for each of many values is slow."""

import numpy as np

from pywrtest._types import Array

# Nodes on each side of the median. It is no round number, so that no round value lies midway
# between two nodes, where rounding error would decide.
_REACH = 653 * np.pi
MAX_ERROR = 1e-3  # of a rank between 0 and 1


class RankTable:
    """Nodes are closest near the median and reach to infinity, to suit any tails.

    Where the rank rises too fast for them, as it does among near ties, it is found exactly.
    """

    def __init__(self, distinct: Array, ranks: Array) -> None:
        self.distinct, self.ranks = distinct, ranks
        low, self.median, high = np.interp([0.25, 0.5, 0.75], ranks, distinct)
        self.scale, self.middle = (high - low) or np.ptp(distinct), round(_REACH)
        edges = (np.arange(-self.middle, self.middle + 2) - 0.5) / _REACH
        edges = self.median + self.scale * (edges / np.maximum(1 - np.abs(edges), 1e-9))
        at_edges = np.interp(edges, distinct, ranks)
        self.waves = np.cos(np.pi / 2 * (at_edges[1:] + at_edges[:-1]))
        self.waves[np.diff(at_edges) > 2 * MAX_ERROR] = np.nan
        self.has_gaps = bool(np.isnan(self.waves).any())

    def wave(self, values: Array) -> Array:
        """cos(pi rank) of each value."""
        places = values - self.median
        sizes = np.abs(places)
        sizes += self.scale
        places /= sizes
        places *= _REACH
        places += self.middle + 0.5
        waves = self.waves.take(places.astype(np.intp), mode="clip")
        if self.has_gaps:
            gaps = np.flatnonzero(np.isnan(waves))
            waves[gaps] = np.cos(np.pi * np.interp(values[gaps], self.distinct, self.ranks))
        return waves
