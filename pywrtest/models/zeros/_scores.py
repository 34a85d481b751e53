"""One part of a zero-inflated or hurdle model, as the default test sees it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._likelihood_scores import LikelihoodScores
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.zeros._equations import Derivatives, PartEquations
from pywrtest.models.zeros._laws import COUNT, COUNT_THETA

_ADDED_INFORMATION = 0.05  # as a share of the mean, for rows whose response is almost certain


class PartScores(LikelihoodScores):
    """The scores of the predictor number `part`."""

    whole = "the variance of the score residuals"

    def __init__(self, maximum: Maximum, derivatives: Derivatives, part: int) -> None:
        equations, columns = PartEquations(derivatives, part), derivatives.columns[part]
        expected = derivatives.moments.information[part, part]
        root = np.sqrt(derivatives.weights * (expected + _ADDED_INFORMATION * expected.mean()))
        basis = factorize(columns * root[:, None], overwrite=True).q
        super().__init__(maximum, equations, columns, 1 / root, equations.scores(0) / root, basis)
        self.sensitivity = root  # The findings then have the sums that the equations have.
        self.derivatives, self.part = derivatives, part
        law = derivatives.law
        self.subject = "count part" if law.zeros is None else "count part and the zero part"
        if law.counts.has_theta and derivatives.is_flat(COUNT_THETA):
            self.adjustments += ("theta is infinite, so the counts are Poisson",)

    def hypotheses(self) -> tuple[str, str]:
        law = self.derivatives.law
        return (
            f"{'the linear predictor has' if law.zeros is None else 'both linear predictors have'} "
            f"the form of the model (supposing that the counts are {law.counts.name})",
            "the response depends on the covariates in some other way",
        )

    def _refit_with(self, columns: Array) -> Maximum:
        """A term that only separates some rows from the others is not worth suggesting."""
        refitted: Any = super()._refit_with(columns)
        if refitted.derivatives.n_flat(self.part) > self.derivatives.n_flat(self.part):
            raise ValueError("Some estimates of the refit are infinite.")
        return refitted  # type: ignore[no-any-return]

    def plotted_residuals(self) -> PlottedResiduals:
        name = "count" if self.part == COUNT else "zero"
        return replace(
            super().plotted_residuals(),
            label=f"working residual of the {name} part",
            index_label=f"linear predictor of the {name} part",
            hypothesis="if the model is right",
        )
