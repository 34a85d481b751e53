"""Draws of CvM in single precision, for a linear mean whose weight keeps its basis.

A statistic comes out right to about a thousandth of itself. The few that fall near that of the
data are worked out again in full, so that the p-value does not feel it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import project_out
from pywrtest._ordering import coarse_order
from pywrtest._types import Array, precision_for
from pywrtest.models.least_squares._null import NullModel
from pywrtest.paper._process import cramer_von_mises, residual_process
from pywrtest.paper._weight import BasisWeight

MIN_ROWS = 256  # in fewer, sorting is quick anyway, and two rows out of order matter more
NEAR = 0.01

Evaluate = Callable[[Array, int], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class QuickDraws:
    """Takes errors to their statistics and the first few processes, as `exact` does."""

    basis: Array
    weight: BasisWeight
    observed: float
    exact: Evaluate

    @classmethod
    def of(
        cls, null: NullModel, weight: BasisWeight | None, observed: float, exact: Evaluate
    ) -> "QuickDraws | None":
        """None where they do not suit. The errors must be smoothed, so that none are tied; rows
        that the model fits exactly would be tied all the same."""
        if weight is None or null.variance or not null.fit.mean.linear or null.n < MIN_ROWS:
            return None
        if not null.leverage_correction.all():
            return None
        dtype = precision_for()
        weight = BasisWeight(weight.basis.astype(dtype), weight.centred.astype(dtype))
        return cls(null.basis[:].astype(dtype), weight, observed, exact)

    def __call__(self, errors: Array, paths: int) -> tuple[Array, Array]:
        residuals = project_out(errors, self.basis)
        weights = (residuals @ self.weight.basis.T) @ self.weight.centred
        sums, scale = residual_process(coarse_order(residuals), weights)
        statistics = cramer_von_mises(sums, scale).astype(float)
        if (near := np.abs(statistics - self.observed) < NEAR * self.observed).any():
            statistics[near] = self.exact(errors[near].astype(float), 0)[0]
        return statistics, sums[:paths] * scale[:paths, None].astype(float)
