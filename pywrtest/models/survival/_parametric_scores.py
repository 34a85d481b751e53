"""A censored regression, as the default test sees it.

Censoring ties the estimate of the scale to the scores of the index, so the sums come from
`ParametricEquations`. The model does not say when a row would have been censored, and so cannot
draw new responses.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array
from pywrtest.models._groups import Groups
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._equations import Equations
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._likelihood_scores import LikelihoodScores
from pywrtest.models.interface._plotted import PlottedResiduals

_BINS = 8  # along the index, in which the rows' information is averaged
_ADDED_INFORMATION = 0.05  # as a share of the mean, for rows that are almost sure to be censored


class Derivatives(NamedTuple):
    """Those of each row's log likelihood in its index and its log scale; then minus the second."""

    location: Array
    scale: Array
    location_location: Array
    location_scale: Array
    scale_scale: Array


class ParametricEquations(Equations):
    """The parameters are the coefficients of `columns`, and a log scale for each of `scales`."""

    def __init__(
        self,
        derivatives: Derivatives,
        columns: Array,
        scales: Groups | None,
        weights: Array,
        information_slopes: Callable[[], Array],
    ) -> None:
        self._information_slopes = information_slopes
        self.derivatives = derivatives
        self.columns = columns
        self.weights = weights
        self._dummies = scales.indicators.toarray() if scales else np.empty((len(weights), 0))

    def _by_parameter(self, of_index: Array, of_scale: Array) -> Array:
        parts = [self.columns * of_index[:, None], self._dummies * of_scale[:, None]]
        return np.hstack(parts) * self.weights[:, None]

    def contributions(self) -> Array:
        """Return each row's derivatives in the parameters."""
        return self._by_parameter(self.derivatives.location, self.derivatives.scale)

    @cached_property
    def hessian(self) -> Array:
        of_scales = self._by_parameter(
            self.derivatives.location_scale, self.derivatives.scale_scale
        )
        return np.vstack([self.columns.T @ self.slopes(0), self._dummies.T @ of_scales])

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.hessian)

    def scores(self, pattern: int) -> Array:
        return self.weights * self.derivatives.location

    def slopes(self, pattern: int) -> Array:
        return self._by_parameter(
            self.derivatives.location_location, self.derivatives.location_scale
        )

    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        """Take nothing off for the scale. Its observed share grows with the sum itself, and could
        leave no variance at all."""
        width = self.columns.shape[1]
        known = functions**2 @ (self.weights * self.derivatives.location_location)
        slopes = functions @ self.slopes(pattern)[:, :width]
        taken = np.linalg.solve(self.hessian[:width, :width], slopes.T)
        return known, known - np.einsum("kp,pk->k", slopes, taken)

    def information_slopes(self) -> Array:
        return self._information_slopes()

    def leverage(self) -> Array:
        width = self.columns.shape[1]
        moves = self.slopes(0)[:, :width] @ np.linalg.inv(self.hessian[:width, :width])
        return np.einsum("ip,ip->i", moves, self.columns)

    def influence(self) -> Array:
        return self.contributions() @ self.covariance


class ParametricScores(LikelihoodScores):
    """`better_distribution` names one that fits clearly better than the model's, or returns ""."""

    subject = "location"
    whole = "the variance of the score residuals"

    def __init__(
        self,
        maximum: Maximum,
        equations: ParametricEquations,
        unit: float,
        better_distribution: Callable[[], str],
    ) -> None:
        expected = _smoothed(
            equations.derivatives.location_location, maximum.index + maximum.offset
        )
        root = np.sqrt(equations.weights * expected)
        basis = factorize(equations.columns * root[:, None], overwrite=True).q
        scores = equations.scores(0) / root
        super().__init__(maximum, equations, equations.columns * unit, unit / root, scores, basis)
        self._better_distribution = better_distribution

    def hypotheses(self) -> tuple[str, str]:
        return (
            "the linear predictor has the form of the model (supposing that its distribution is "
            "right)",
            "the response depends on the covariates in some other way",
        )

    def advise(self, kinds: list[str], change: Change | None) -> str:
        if better := self.is_small and self._better_distribution():
            return (
                f"the {better} distribution fits clearly better, and with censoring a wrong one "
                "can look like a wrong form: try it too"
            )
        return ""

    def plotted_residuals(self) -> PlottedResiduals:
        residuals = super().plotted_residuals()
        label = "working residual in bins"
        return replace(residuals, label=label, hypothesis="if the model is right")


def _smoothed(information: Array, index: Array) -> Array:
    """Estimate the expected information. A row's own depends on its response, as its score does."""
    edges = np.unique(np.quantile(index, np.arange(1, _BINS) / _BINS, method="lower"))
    bins = np.unique(np.searchsorted(edges + 1e-9 * np.ptp(index), index), return_inverse=True)[1]
    centres, means = (np.bincount(bins, x) / np.bincount(bins) for x in (index, information))
    return np.interp(index, centres, means.clip(0)) + _ADDED_INFORMATION * np.abs(means).mean()
