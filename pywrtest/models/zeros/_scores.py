"""One part of a zero-inflated or hurdle model, as the default test sees it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import factorize, project_out
from pywrtest._types import Array
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._likelihood_scores import LikelihoodScores
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.zeros._equations import PartEquations
from pywrtest.models.zeros._laws import COUNT

_ADDED_INFORMATION = 0.05  # as a share of the mean, for rows whose response is almost certain


class PartScores(LikelihoodScores):
    """`trusted` names any random effects whose groups no clusters hold."""

    whole = "the variance of the score residuals"

    def __init__(self, maximum: Maximum, equations: PartEquations, trusted: list[str]) -> None:
        derivatives, part, expected = equations.derivatives, equations.part, equations.row_variances
        columns, expected = derivatives.columns[part], expected + 1e-12
        root = np.sqrt(derivatives.weights * (expected + _ADDED_INFORMATION * expected.mean()))
        basis = factorize(columns * root[:, None], overwrite=True).q
        scores = project_out(equations.sum_scores / root, basis)
        super().__init__(maximum, equations, columns, 1 / root, scores, basis)
        self.sensitivity = root  # The findings then have the sums that the equations have.
        self.derivatives, self.part, self._trusted = derivatives, part, trusted
        law = derivatives.law
        self.subject = "count part" if law.zeros is None else "count part and the zero part"

    def hypotheses(self) -> tuple[str, str]:
        law, random = self.derivatives.law, ""
        if self._trusted:
            random = f", and that the random effects of {' and '.join(self._trusted)} are right"
        return (
            f"{'the linear predictor has' if law.zeros is None else 'both linear predictors have'} "
            f"the form of the model (supposing that the counts are {law.counts.name}{random})",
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
