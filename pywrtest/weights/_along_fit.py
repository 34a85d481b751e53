"""Weights along the fitted mean. They depend on its ranks alone, so a draw needs one sort."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pywrtest._linalg import gram_schmidt
from pywrtest._ordering import Ordering, sort_rows, standardise
from pywrtest._types import Array
from pywrtest.weights._variables import CLIP, cosines

TREND, CURVATURE = "trend along the fit", "curvature along the fit"

# Rows of the table: 0 is the normal score of the rank, 1 and 2 its square and cube, and 3 to 10
# are cosines. Each line is a label, the rows tested together, and the shares of the prior in a
# test of the mean and of the variance.
GROUPS = (
    (TREND, range(0, 1), 0.0, 0.24),
    (CURVATURE, range(1, 2), 0.15, 0.14),
    (CURVATURE, range(1, 3), 0.13, 0.02),
    (CURVATURE, range(3, 6), 0.10, 0.01),
    (CURVATURE, range(3, 11), 0.06, 0.0),
)
WIDTH = 11

_MAX_GRID = 20_001


@lru_cache(maxsize=4)
def _table(points: int) -> Array:
    """The weights on a grid of ranks, each with mean square one."""
    ranks = (np.arange(points) + 1) / (points + 1)
    score = np.clip(ndtri(ranks), -CLIP, CLIP)
    constant = np.full((points, 1), points**-0.5)
    polynomials = gram_schmidt(np.array([score, score**2, score**3]), constant)
    waves = gram_schmidt(cosines(ranks, 9)[1:], np.column_stack([constant, polynomials[0]]))
    return np.vstack([polynomials, waves]) * np.sqrt(points)


@dataclass(frozen=True, eq=False)
class AlongFit:
    """The weights for a batch of fitted means. Tied means share their middle rank."""

    ordering: Ordering

    @classmethod
    def of(cls, indices: Array) -> "AlongFit":
        return cls(sort_rows(standardise(indices)))

    def _at(self, doubled_ranks: np.ndarray, power: int) -> Array:
        points = 2 * self.ordering.order.shape[1] - 1
        if points > _MAX_GRID:
            doubled_ranks, points = doubled_ranks * _MAX_GRID // points, _MAX_GRID
        return (_table(points) ** power).take(doubled_ranks, axis=1)

    def sums(self, values: Array, power: int = 1) -> Array:
        """sum_i weight_i^power values_i for each weight and each fit, shape (WIDTH, fits)."""
        ordering, ordered = self.ordering, self.ordering.gather(values)
        sums = self._at(2 * np.arange(ordered.shape[1]), power) @ ordered.T
        if ordering.tied_rows.size:
            shared = self._at(ordering.starts() + ordering.ends, power)
            sums[:, ordering.tied_rows] = np.einsum(
                "kbi,bi->kb", shared, ordered[ordering.tied_rows]
            )
        return sums

    def features(self) -> Array:
        """The weights of a single fit, in the order of its rows, shape (WIDTH, n)."""
        doubled = np.empty(self.ordering.order.shape[1], dtype=np.intp)
        doubled[self.ordering.order[0]] = sum(self.ordering.ties_of_first_row())
        return self._at(doubled, 1)
