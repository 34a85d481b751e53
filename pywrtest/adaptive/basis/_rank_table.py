"""The rank of a value within a sample, looked up in a table because a binary search is slow."""

import numpy as np

from pywrtest._types import Array

# The number of bins on each side of the median. It is not a round number, so that no round value
# lies on the edge between two bins, where rounding error would decide.
_BINS = 653 * np.pi
MAX_ERROR = 1e-3  # of a rank between 0 and 1


class RankTable:
    """A value x falls in the bin that is proportional to d / (|d| + scale), with d = x - median.

    So the bins are narrowest near the median, and reach to infinity. Where the rank rises too
    fast within a bin, as it does near ties, the table has a gap and the rank is found exactly.
    """

    def __init__(self, distinct: Array, ranks: Array) -> None:
        self.distinct = distinct
        self.ranks = ranks
        lower, self.median, upper = np.interp([0.25, 0.5, 0.75], ranks, distinct)
        self.scale = (upper - lower) or np.ptp(distinct)
        self.middle = round(_BINS)
        edges = (np.arange(-self.middle, self.middle + 2) - 0.5) / _BINS
        edges = self.median + self.scale * (edges / np.maximum(1 - np.abs(edges), 1e-9))
        edge_ranks = np.interp(edges, distinct, ranks)
        self.cosines = np.cos(np.pi / 2 * (edge_ranks[1:] + edge_ranks[:-1]))
        self.cosines[np.diff(edge_ranks) > 2 * MAX_ERROR] = np.nan
        self.has_gaps = bool(np.isnan(self.cosines).any())

    def cosine_of_rank(self, values: Array) -> Array:
        """Return cos(pi r), where r is the rank of each value between 0 and 1."""
        bins = values - self.median
        denominators = np.abs(bins)
        denominators += self.scale
        bins /= denominators
        bins *= _BINS
        bins += self.middle + 0.5
        cosines = self.cosines.take(bins.astype(np.intp), mode="clip")
        if self.has_gaps:
            gaps = np.flatnonzero(np.isnan(cosines))
            cosines[gaps] = np.cos(np.pi * np.interp(values[gaps], self.distinct, self.ranks))
        return cosines
