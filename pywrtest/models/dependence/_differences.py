"""A panel that is fitted in first differences.

The model stays one of the levels, so a test function is a function of the covariates in levels, and
is differenced as they are. Functions of the differenced covariates would miss a square in the
levels, and their findings could not be written into the model's formula.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pywrtest._linalg import diagonal, project_out
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Groups
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.interface._wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class Differences:
    """Which rows of a panel are subtracted from which.

    Attributes
    ----------
    series
        The unit, such as the firm, to which each row belongs.
    previous
        The row that is subtracted from each row, or -1 if there is none.
    weights
        The inverse variance of the difference that ends in each row, or None if they are equal.
    has_intercept
        Whether the differences have an intercept, which is a trend in the levels.
    """

    series: Groups
    previous: Indices
    weights: Array | None = None
    has_intercept: bool = False

    def take(self, rows: Indices) -> "Differences":
        """Return the differences that have both their ends among `rows`."""
        places = np.full(len(self.previous) + 1, -1)  # The last entry keeps -1 as it is.
        places[rows] = np.arange(len(rows))
        weights = None if self.weights is None else self.weights[rows]
        previous = places[self.previous[rows]]
        return Differences(self.series.take(rows), previous, weights, self.has_intercept)

    @cached_property
    def roots(self) -> Array:
        """The root of the weight of each row's difference, or zero if none ends in that row."""
        return np.where(self.previous >= 0, 1.0 if self.weights is None else self.weights**0.5, 0.0)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The square matrix that takes the differences, and multiplies them by `roots`."""
        n, later = len(self.previous), np.flatnonzero(self.previous >= 0)
        lag = sparse.csr_array((self.roots[later], (later, self.previous[later])), (n, n))
        return sparse.csr_array(diagonal(self.roots) - lag)

    def least_squares(self, design: Array, response: Array) -> tuple[Array, Array]:
        """Fit the differences. Return the estimates, and the residuals times `roots`.

        The estimate of any intercept comes after those of the columns of `design`.
        """
        columns, changes = self.matrix @ design, self.matrix @ response
        # On the scale of its levels, a column that changes only by rounding error counts as zero.
        scales = np.abs(design).max(axis=0) + 1e-300
        if self.has_intercept:
            columns, scales = np.column_stack([columns, self.roots]), np.append(scales, 1)
        estimates = np.linalg.lstsq(columns / scales, changes, rcond=1e-11)[0] / scales
        return estimates, changes - columns @ estimates


class Differenced(Wrapper):
    """A linear model with an effect for each unit, moved to its fit in first differences.

    Each score stands in the later row of its difference, and a unit's first row has the score zero.
    """

    def __init__(self, inner: ScoreModel, differences: Differences) -> None:
        super().__init__(inner)
        step = differences.matrix
        self.effects = None  # The differences remove them.
        self.whitening = (step,)
        self.ranks_without_own_row = False  # No score belongs to one row of the levels.
        self._n_differences = int(np.count_nonzero(differences.roots))
        self.adjustments = (
            f"{self._n_differences:,} first differences within {differences.series.name}",
        )
        design, slopes = step @ inner.basis, inner.slopes
        if differences.has_intercept:  # Like a fixed effect, it is no part of the index.
            design = np.column_stack([design, differences.roots / np.sqrt(self.n)])
            slopes = np.column_stack([slopes, np.zeros(self.n)])
        # A trend among the covariates becomes the intercept, so the columns may be dependent.
        left, singular, right = np.linalg.svd(design, full_matrices=False)
        kept = singular > 1e-8 * differences.roots.max()
        self.basis = left[:, kept]
        slopes = slopes @ right[kept].T / singular[kept]
        scores = step @ inner.scores
        self.index = inner.index + slopes @ (scores @ self.basis)
        scores = project_out(scores, self.basis)
        unit = float(np.sqrt(np.mean(scores**2)))
        self.scores = scores / unit
        self.slopes = slopes * unit

    @property
    def residual_df(self) -> int:
        return self._n_differences - self.nuisance.shape[1]
