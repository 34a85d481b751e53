"""Rows as the units, drawn from the family: a binary response, or a test of a family's variance."""

from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive._rows import Order, RowUnits
from pywrtest.adaptive._scores import Batch
from pywrtest.models._fit import Outcome
from pywrtest.models._problem import Problem
from pywrtest.models.least_squares._null import Fits
from pywrtest.resampling._family import family_errors
from pywrtest.resampling._rows import Sampler


class FamilyUnits(RowUnits):
    """Every mark has the same variance under the null, so no score needs its own."""

    def __init__(self, problem: Problem, outcome: Outcome) -> None:
        self.outcome = outcome
        super().__init__(problem, robust=False)
        self.variant = "draws from the fitted family"

    def _sampler(self, problem: Problem) -> Sampler:
        return family_errors(self.null.unwhitened, self.outcome)

    def _spreads(self, marks: Array, fits: Fits) -> Array:
        """A binary response's is known, and only moves with the number of events, as it would in
        a refit. An estimate would swing with a single unlikely event."""
        if not self.outcome.is_binary:
            return super()._spreads(marks, fits)
        mean = self.outcome.mean
        variances = mean * (1 - mean)
        sign = np.sign(self.outcome.family.link.slope(self.null.fitted))
        change = (fits.errors - self.null.residuals) @ (sign * (1 - 2 * mean) * np.sqrt(variances))
        return np.maximum(1 + change / variances.sum(), 0.3)[:, None]

    def _batch(self, fits: Fits, dtype: Any, order: Order) -> Batch:
        """Overdispersion inflates the marks' variance too, so the constant is scored against the
        family's own. The other weights are not, or it would make every one of them significant."""
        batch = super()._batch(fits, dtype, order)
        if self.constant is None or self.outcome.is_binary:
            return batch
        known = 2 * (1 + max(self.outcome.family.alpha, 0))
        shift = (batch.marks @ self.constant)[:, None] * (np.sqrt(batch.spreads / known) - 1)
        return batch._replace(marks=batch.marks + shift * self.constant)
