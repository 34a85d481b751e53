"""The sum of the scores times each test function, and the variance of that sum.

This is the one place where such a variance is estimated. The data and every bootstrap draw pass
through it alike, which is what lets the bootstrap calibrate the statistic.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.models.interface._units import Clusters


class Sums(NamedTuple):
    """Both arrays have a row for each test function, and a column for each draw."""

    values: Array
    variances: Array

    def standardised(self, floor: Array | float = 1e-300) -> Array:
        """Return the t statistics. `floor` is added to the variances."""
        return self.values / np.sqrt(self.variances + floor)


class Summer:
    """It sums scores times some test functions, in the precision that they have.

    Parameters
    ----------
    functions : array of shape (k, n) or (k, draws, n)
        Functions that serve every draw, which may be a sparse array; or those of each draw.
    clusters : Clusters, optional
        The scores may be correlated within these. Otherwise they are all independent.
    shrinkage : float
        How far each sum's own variance is moved towards one that is pooled over all the rows.
    squares : array, optional
        What to use for the squares of the functions.
    """

    def __init__(
        self,
        functions: Any,
        clusters: Clusters | None = None,
        shrinkage: float = 0.0,
        squares: Any = None,
    ) -> None:
        self.functions = functions
        self.clusters = clusters
        self.shrinkage = shrinkage
        if squares is not None:
            self.squares = squares

    def __call__(self, scores: Array, spreads: Array) -> Sums:
        """Sum each row of `scores`. The `spreads` are those of a `ScoreBatch`."""
        return Sums(_products(self.functions, scores), self.variances(spreads))

    def variances(self, spreads: Array) -> Array:
        if not self.clusters and spreads.shape[1] == 1:
            return self._pooled_variances(spreads)
        own = self._own_variances(spreads)
        if not self.shrinkage:
            return own
        return own + self.shrinkage * (self._pooled_variances(spreads) - own)

    def _own_variances(self, spreads: Array) -> Array:
        """Add up the squared contributions of the rows or the clusters."""
        if self.clusters is None:
            return _products(self.squares, spreads * spreads)
        if self.functions.ndim == 2:
            return self.clusters.variances_of_products(self.functions, spreads)
        return self.clusters.variances(self.functions * spreads)

    def _pooled_variances(self, spreads: Array) -> Array:
        """Take all the rows to have one variance, and one covariance within the clusters."""
        variance = np.mean(spreads * spreads, axis=1)
        if self.clusters is None:
            return self._sums_of_squares * variance
        covariances = self.clusters.covariances(spreads)
        shared = sum(a * b for a, b in zip(self._between_clusters, covariances, strict=True))
        return self._sums_of_squares * (variance - covariances.sum(axis=0)) + shared

    @cached_property
    def _between_clusters(self) -> list[Array]:
        """For each way, the sum of the squared totals of each function in the clusters."""
        totals = [way.sums(self.functions) for way in (self.clusters.ways if self.clusters else ())]
        return [_with_draws(squared_norms(one)) for one in totals]

    @cached_property
    def squares(self) -> Any:
        return self.functions * self.functions

    @cached_property
    def _sums_of_squares(self) -> Array:
        """They have one column, or one for each draw."""
        ones = np.ones(self.functions.shape[-1], self.functions.dtype)
        return _with_draws(self.squares @ ones)


def _with_draws(values: Array) -> Array:
    """Turn values that serve every draw into a column."""
    return values[:, None] if values.ndim == 1 else values


def _products(functions: Any, vectors: Array) -> Array:
    """Multiply each function by each row of `vectors`, or by its own draw's row."""
    if functions.ndim == 2:
        return functions @ vectors.T
    return (functions.swapaxes(0, 1) @ vectors[:, :, None])[..., 0].T
