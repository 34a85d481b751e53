"""A filtered series whose covariates may respond to its past errors, as a lagged response does.

Errors that happen to follow a slow test function make the lagged response follow it too. The model
then seems to hold part of the function, so the variance of its sum is understated just when that
sum is large. Draws that hold the covariates fixed lack this, and true models of trending series
would be rejected twice too often ("feedback" in validation/corrections.py).
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pywrtest._linalg import project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._series import Timeline
from pywrtest.models.dependence._whitening import Whitened
from pywrtest.models.interface._score_model import ScoreModel

# The understatement grows with the squared t statistic. It is matched at this value, which is a
# little above what a test function needs to be significant.
_SQUARED_T = 16.0


class Filtered(Whitened):
    """Any model of a series, turned into innovations by the filter `step`."""

    def __init__(
        self, inner: ScoreModel, step: Any, timeline: Timeline, absorb: Groups | None = None
    ) -> None:
        super().__init__(inner, step, absorb)
        self.timeline = timeline
        self.shrinkage = inner.shrinkage

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        """Add to the random signs faint paths that persist as the feedback does."""
        errors = super().draw_errors(generator, size)
        for share, persistence in self._feedback:
            shocks = generator.normal(0, np.sqrt(_SQUARED_T * share / self.n), (self.n, size))
            bands = np.array([np.ones(self.n), np.full(self.n, -persistence)])
            errors[:, self.timeline.order] += linalg.solve_banded((1, 0), bands, shocks).T
        return errors

    def variances(self, influence: Array, fit: ScoreModel) -> Array:
        """If the scores of `fit` were not filtered, write their sums as sums of innovations."""
        if fit is self:
            return super().variances(influence, fit)
        step, order = self.whitening[-1], self.timeline.order
        triangle = sparse.csc_matrix(step[order][:, order].T)
        triangle.indices, triangle.indptr = (
            triangle.indices.astype("i"),
            triangle.indptr.astype("i"),
        )
        weights = splu(triangle, permc_spec="NATURAL").solve(influence[:, order].T).T
        return squared_norms(weights * (step @ fit.scores)[order]) * (self.n / fit.residual_df)

    @cached_property
    def _feedback(self) -> list[tuple[float, float]]:
        """For each lag, the share of that period's score that the model's columns reveal, beyond
        chance, and the autocorrelation of the combination that reveals it.

        With several lags of the response, the combination that reveals the last score is nearly
        that score itself, which does not persist. So each further lag is sought in the remaining
        combinations, for as long as it is revealed far beyond chance.
        """
        previous, width = self.timeline.earlier(1), self.basis.shape[1]
        found: list[tuple[float, float]] = []
        used = np.empty((width, 0))
        for lag in range(1, width + 1):
            earlier = self.timeline.earlier(lag)
            coordinates = project_out(
                np.where(earlier >= 0, self.scores[earlier], 0) @ self.basis, used
            )
            chance = width if lag == 1 else 3 * width
            share = (float(squared_norms(coordinates)) - chance) / self.n
            if share <= 0:
                break
            column = self.basis @ coordinates
            products = column @ np.where(previous >= 0, column[previous], 0)
            found.append((share, float(products / (column @ column + 1e-300))))
            used = np.column_stack([used, coordinates / np.linalg.norm(coordinates)])
        return found
