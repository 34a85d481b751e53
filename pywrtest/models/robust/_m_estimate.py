"""An M-estimator of regression, which sets the sum of psi(residual / scale) x to zero.

The scale is the library's own, and is held fixed. If psi falls back towards zero the equations have
several roots, so every fit starts from the library's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest._linalg import factorize
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._newton import Objective, minimise
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.robust._psi import Psi
from pywrtest.models.robust._scores import BoundedScores
from pywrtest.models.robust._slopes import corrected_slopes
from pywrtest.models.robust._solution import Solution

_REACH = 0.5  # in units of the scale, on each side of a residual, over which psi's slope is taken
_LEAST_WEIGHT = 1e-4  # of a row that psi rejects
_SKEWED = 0.5  # Residuals with this skewness, once outliers are pulled in, get advice.


@dataclass(frozen=True, eq=False)
class MEstimate(Likelihood):
    """A response, and the library's robust fit of it.

    Attributes
    ----------
    start
        The library's fitted values.
    has_precision_weights
        Whether the root of a weight multiplies the residual. Otherwise a weight multiplies psi.
    stands_for
        The name of the library's estimator, if that is no M-estimator and only gives the start.
    """

    response: Array
    psi: Psi
    scale: float
    start: Array
    has_precision_weights: bool = False
    stands_for: str = ""

    description = "robust regression"
    effect_scale = ""
    estimator = "robust"
    allows_series = True
    is_tuned = True

    @property
    def weight_types(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("precision",) if self.has_precision_weights else ("sampling", "frequency")

    def take(self, rows: Indices) -> "MEstimate":
        return replace(self, response=self.response[rows], start=self.start[rows])

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "MFit":
        if not self.scale > 1e-10 * np.median(np.abs(self.response)):
            raise NothingToTest(
                "The scale of this robust fit is zero: it passes exactly through half of the rows "
                "or more, so there is nothing to test. If the response has many ties, use a model "
                "for counts or for ordered categories."
            )
        scales = np.full(len(weights), self.scale)
        case_weights = weights / weights.mean()
        if self.has_precision_weights:
            scales, case_weights = scales / np.sqrt(weights), np.ones(len(weights))
        factors = factorize(design.values / scales[:, None], overwrite=True)
        # The unknowns are a move from the start, so a response far from zero loses no digits.
        base = ((self.start - offset) / scales) @ factors.q
        target = (self.response - offset) / scales - factors.q @ base
        objective = _RobustLoss(self.psi, factors.q, target, case_weights)
        move = minimise(objective, objective.start((self.response - self.start) / scales))
        params = np.zeros(len(design.names))
        params[factors.kept] = np.linalg.solve(factors.r, base + move)
        return MFit(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=params,
            kept=factors.kept,
            log_likelihoods=-objective.loss(move),
            residuals=self.response - offset - design.values @ params,
            scales=scales,
        )


class _RobustLoss(Objective):
    """The loss of ``target - columns @ point``."""

    max_iterations = 500

    def __init__(self, psi: Psi, columns: Array, target: Array, weights: Array) -> None:
        self.psi, self.columns, self.target, self.weights = psi, columns, target, weights

    def start(self, residuals: Array) -> Array:
        """Return the point nearest to the fit that has these residuals, in the rows it trusts."""
        weighted = self.columns.T * self.psi.weight(residuals)
        return -self.newton_step(
            residuals, weighted @ (self.target - residuals), weighted @ self.columns
        )

    def loss(self, point: Array) -> Array:
        return self.weights * self.psi.loss(self.target - self.columns @ point)

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """Where psi is flat or falls, a little curvature keeps the step going downhill."""
        z = self.target - self.columns @ point
        curvature = self.weights * np.maximum(self.psi.slope(z), 0.1 * self.psi.weight(z))
        gradient = -(self.weights * self.psi(z)) @ self.columns
        return gradient, (self.columns.T * curvature) @ self.columns

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        """A parameter stays as it is if psi rejects all the rows that could tell it."""
        return super().newton_step(point, gradient, hessian + 1e-12 * np.eye(len(hessian)))


@dataclass(frozen=True, eq=False, kw_only=True)
class MFit(Solution):
    """`scales` divide the residuals."""

    likelihood: MEstimate
    scales: Array

    @cached_property
    def _standardised(self) -> Array:
        return self.residuals / self.scales

    @cached_property
    def case_weights(self) -> Array:
        if self.likelihood.has_precision_weights:
            return np.ones(len(self.weights))
        return self.weights / self.weights.mean()

    @cached_property
    def scores(self) -> Array:
        return self.likelihood.psi(self._standardised) / self.scales

    def losses_saved(self, fitted: Array) -> Array:
        psi, z = self.likelihood.psi, self._standardised
        return psi.loss(z) - psi.loss(z - (fitted - self.fitted) / self.scales)

    def distance(self, index: Array) -> float:
        if self.likelihood.stands_for:
            return self.distance_from_model(index)
        return super().distance(index)

    def expected_slopes(self, features: Array) -> Array:
        """A row that psi rejects does not pull the fit, however far out its covariates are."""
        psi, z = self.likelihood.psi, self._standardised
        retained = np.maximum(psi.retained(z), _LEAST_WEIGHT)
        observed = (psi(z + _REACH) - psi(z - _REACH)) / (2 * _REACH)
        guess = retained * psi.weight(np.zeros(1))
        return corrected_slopes(guess, observed, self.case_weights, features) / self.scales**2

    def unweighted_model(self, slopes: Array) -> ScoreModel:
        model = BoundedScores(self, slopes)
        model.subject = "robust location"
        if self.likelihood.psi.is_odd:
            model.proviso = "that location is the mean if the errors are symmetric"
        if name := self.likelihood.stands_for:
            model.adjustments = (f"of the bisquare M-estimate that starts from the {name} fit",)
        if abs(np.mean(standardise(self._standardised.clip(-3, 3)) ** 3)) > _SKEWED:
            model.caution = (
                "the residuals are skewed, so the robust location is not the mean, and a changing "
                "spread can bend it even if the mean is right"
            )
        return model
