"""The mean of a least-squares model, linear or not, as the default test sees it."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pywrtest._linalg import factorize, factorize_scaled, project_out
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._linear import fit_linear
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import Refit, ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._null import NullModel, fit_null
from pywrtest.models.least_squares._transformations import best_transformation

# With this many rows, half of the variance of a sum of scores is its own and half is pooled.
_ROWS_FOR_HALF_SHRINKAGE = 2000
# A larger one would blow up the misfit of a far outlier in the covariates, and hide a departure.
_MAX_FURTHER_CORRECTION = 1.25
_HARMLESS_SKEWNESS = 0.4  # Above this, a growing share of the rows take another row's residual.


def pooled_share(n: int) -> float:
    """Return how much of the variance of a sum over n independent rows is pooled."""
    return _ROWS_FOR_HALF_SHRINKAGE / (n + _ROWS_FOR_HALF_SHRINKAGE)


class LeastSquares(FittedScores):
    """Least squares with errors whose variances may differ in any way.

    `may_transform_response` says whether the response is a variable as it stands, for which
    another scale could be suggested.
    """

    ranks_without_own_row = True
    shares_residuals = True  # whether a draw may give one row's residual to another
    has_unequal_variances = False  # whether they have been found to differ

    def __init__(self, null: NullModel, may_transform_response: bool = False) -> None:
        super().__init__(null)
        self.may_transform_response = may_transform_response
        self.threading = null.threading
        # Where a smooth is flat, its own noise ranks the rows, and undoing each row's pull would
        # rank them by their scores. A true curve with a flat stretch would have a size of 0.2.
        if null.fit.has_smooths:
            self.ranks_without_own_row = False
        self.accepts_weights = null.variance is None  # The user's own model is not overruled.

    @cached_property
    def shrinkage(self) -> float:
        """A departure inflates the residuals just where its test function is large. So in few rows
        a sum's own variance hides the departure, and the power falls by about 0.1
        ("shrinkage" in validation/corrections.py). The draws keep each row's size, and so
        allow for unequal variances whatever the sums are divided by.
        """
        return pooled_share(self.n)

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        """Draw random signs. If the residuals are skewed, some rows take another row's instead.

        Signs alone cannot copy a third moment, and true models with skewed errors are then rejected
        too often ("skewed draws" in validation/corrections.py).
        """
        pool = self.scores * self.leverage_correction
        skewness = abs(float(np.mean(standardise(pool) ** 3)))
        share = 0.5 * min(skewness - _HARMLESS_SKEWNESS, 1)
        own = super().draw_errors(generator, size)
        if self.has_unequal_variances:
            # A row whose variance is far above the others' keeps only 1 - h of its error
            # ("leverage with unequal variances" in validation/corrections.py).
            return own * np.minimum(self.leverage_correction, _MAX_FURTHER_CORRECTION)
        if share < 1e-3 or not self.shares_residuals:
            return own
        # A row takes another's residual if its pick is the number of a row.
        picks = (generator.random((size, self.n)) * (self.n / share)).astype(np.intp)
        others = (pool - pool.mean()).take(picks, mode="clip")
        return np.where(picks < self.n, others, own)

    def refit(self, errors: Array) -> Refit:
        if self.effects:
            return super().refit(errors)
        fits = self.null.refit(errors)  # It leaves out the fits that fail.
        return Refit(fits.errors, fits.residuals, fits.index)

    def reweighted(self, relative_sd: Array) -> ScoreModel | None:
        null = _reweighted(self.null, relative_sd)
        if null is None or null.basis.shape != self.basis.shape:
            return None
        weighted = LeastSquares(null)
        weighted.prior_name, weighted.shares_residuals = self.prior_name, self.shares_residuals
        return weighted

    def with_unequal_variances(self) -> ScoreModel:
        model = copy(self)
        model.has_unequal_variances = True
        return model

    def suggest(self, clues: Clues) -> Change | None:
        if clues.scale_is_suspect and self.may_transform_response:
            return best_transformation(self, clues) or clues.terms
        return clues.terms

    def plotted_residuals(self) -> PlottedResiduals:
        is_weighted = np.ptp(self.sd) > 1e-9 * self.sd[0]
        index = "linear index" if self.null.fit.outcome else "fitted value"
        return PlottedResiduals(
            self.scores * self.sd.mean(),
            "weighted residual" if is_weighted else "residual",
            self.index,
            f"{index}, less the fixed effects" if self.effects else index,
            basis=self.basis,
        )

    def plotted_term(self, columns: Array) -> Array | None:
        curves: Any = super().plotted_term(columns)
        term, moved = curves[0], curves.sum(axis=0) * self.sensitivity
        return np.array([term, moved - term])


class IdenticalErrors(LeastSquares):
    """Least squares with standardised errors that all have the same distribution."""

    bootstrap_name = "residual bootstrap"

    def __init__(self, null: NullModel, may_transform_response: bool = False) -> None:
        super().__init__(null, may_transform_response)
        self.assumption = f"supposing that the variance is {null.variance_description}"
        self.accepts_weights = False

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        """Shuffle the residuals, and give them back the random shift that centring took away.

        If they were drawn with replacement, a lone outlier would be missing from a third of the
        draws.
        """
        pool = np.broadcast_to(standardise(self.scores), (size, self.n))
        errors = generator.permuted(pool, axis=1)
        return errors + generator.standard_normal((size, 1)) / np.sqrt(self.n)

    def spreads(self, refit: Refit) -> Array:
        return self.pooled_spread(refit.scores)


def _reweighted(null: NullModel, relative_sd: Array) -> NullModel | None:
    """Fit again with each row's standard deviation multiplied by its ratio."""
    fit, sd = null.fit, null.sd * relative_sd
    if fit.effects:
        mean: Any = fit.mean
        weights = fit.weights / relative_sd**2
        refitted = fit_linear(mean.design, fit.response, weights, fit.offset, fit.effects.groups)
        return fit_null(refitted, None)
    if fit.mean.linear:
        params = null.params  # They are not reported, so they need not be updated.
        basis = factorize_scaled(null.basis, 1 / relative_sd).q
        fitted = fit.response - sd * project_out(null.residuals / relative_sd, basis)
    else:
        fits = fit.mean.refit(fit.response[None], sd**-2, null.params, 1e-4)
        if not fits.converged[0]:
            return None
        params, fitted = fits.params[0], fits.fitted[0]
        basis = factorize(fit.mean.jacobian(params) / sd[:, None], overwrite=True).q
    sd *= np.sqrt(np.mean(((fit.response - fitted) / sd) ** 2))
    residuals = (fit.response - fitted) / sd
    return replace(null, params=params, fitted=fitted, sd=sd, residuals=residuals, basis=basis)
