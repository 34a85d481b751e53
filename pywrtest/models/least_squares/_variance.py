"""The variance function of a least-squares model, as the default test sees it."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import project_out
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._newton import NotConverged
from pywrtest.models.interface._changes import Change, Clues, Piece
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import ScoreBatch, ScoreModel
from pywrtest.models.least_squares._null import NullModel
from pywrtest.models.least_squares._scores import IdenticalErrors
from pywrtest.models.variance._functions import LogLinearVariance
from pywrtest.models.variance._log_linear import fit_log_mean

# The power of |residual|. It lies between 1, which resists heavy tails, and 2, which is best for
# normal errors.
_POWER = 1.5
_MAX_ROWS_FOR_GAIN = 50_000
_GAIN_BY_CHANCE = 2.5  # of a column; a little more than the AIC's 2, as squares have a heavy tail


class ResidualSizes(ScoreModel):
    """The scores are the sizes of the standardised residuals, less what the variance function fits.

    A test function is added to the log variance. The standardised errors are supposed to have one
    distribution, and the mean to be right.
    """

    target = "variance"
    bootstrap_name = IdenticalErrors.bootstrap_name
    prior_name = "variance"

    def __init__(self, null: NullModel) -> None:
        self.null = null
        self._mean = mean = IdenticalErrors(null)
        scores = project_out(residual_sizes(mean.scores), null.variance_basis)
        super().__init__(scores, mean.index, mean.sd, null.variance_basis)
        self.response = mean.response
        self.tie_tolerance = mean.tie_tolerance
        self.threading = mean.threading

    @cached_property
    def sensitivity(self) -> Array:
        return np.ones(self.n)

    @property
    def mean_model(self) -> ScoreModel:
        return self._mean

    def observed(self) -> ScoreBatch:
        return self._as_sizes(self._mean.observed())

    def resample(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        return self._as_sizes(self._mean.resample(generator, size))

    def _as_sizes(self, batch: ScoreBatch) -> ScoreBatch:
        residuals = batch.scores
        scores = project_out(residual_sizes(residuals), self.basis)
        # An error in the fitted mean moves the sizes of skewed residuals, and so adds to the
        # variance of a trend in them. Without this term the size is too high
        # ("slope of the sizes" in validation/corrections.py).
        spread = self.pooled_spread(scores - mean_slope(residuals) * residuals)
        return ScoreBatch(scores, spread, batch.index)

    @property
    def drift(self) -> Array:
        """Draws of blocks are not refitted. Without this, they reject skewed errors too often
        ("drift" in validation/corrections.py)."""
        null = self.null
        drift = np.full(self.n, mean_slope(null.residuals).item())
        if null.variance is None:
            return drift
        # The variance may be a function of the mean, so its slope is found numerically.
        theta, step = null.coordinates[None], 1e-6
        above = null.variance.log_variance(theta, (null.fitted + step * null.sd)[None])[0]
        below = null.variance.log_variance(theta, (null.fitted - step * null.sd)[None])[0]
        mean_size = np.mean(np.abs(null.residuals) ** _POWER)
        return drift + _POWER / 2 * mean_size * (above - below) / (2 * step)

    def gain(self, change: Change) -> float:
        """Put the columns into the log variance, and compare the gamma likelihoods of the squared
        residuals."""
        rows = slice(None, None, 1 + self.n // _MAX_ROWS_FOR_GAIN)
        squares = self.null.residuals[rows] ** 2
        try:
            columns = standardise(change.stacked_columns)[:, rows]
            logs = fit_log_mean(squares, np.vstack([self.basis[rows].T, columns]))
        except NotConverged:
            return -np.inf
        ratios = squares * np.exp(-logs)
        fall = np.sum(squares) - np.sum(ratios + logs)
        return float(2 * fall / max(ratios.var(), 2) - _GAIN_BY_CHANCE * change.complexity)

    def suggest(self, clues: Clues) -> Change | None:
        variance = self.null.variance
        if variance is not None and not isinstance(variance, LogLinearVariance):
            return None  # Terms can be added only to a constant or log-linear variance.
        if clues.leading_kind == "fit" and variance is None and self.null.fitted.min() > 0:
            return Change(power_variance=True)
        if clues.unnamed_trend:
            return Change(tuple((Piece("plain", name),) for name in clues.covariates))
        return clues.terms

    def hypotheses(self) -> tuple[str, str]:
        return (
            f"the variance is {self.null.variance_description} (supposing that the mean is right)",
            "the variance depends on the covariates in some other way",
        )

    def plotted_residuals(self) -> PlottedResiduals:
        sizes = np.abs(self.null.residuals)
        label = "|standardised residual|"
        return PlottedResiduals(
            sizes,
            label,
            self.index,
            "fitted value",
            reference=float(sizes.mean()),
            basis=self.basis,
            hypothesis="if the variance is right",
        )

    def plotted_term(self, columns: Array) -> Array | None:
        return None


def residual_sizes(residuals: Array) -> Array:
    """Return their absolute values, to the power `_POWER`."""
    sizes = np.abs(residuals)
    return sizes * np.sqrt(sizes)


def mean_slope(residuals: Array) -> Array:
    """Return the mean derivative of the sizes in the residuals, along the last axis."""
    slopes = np.copysign(np.abs(residuals) ** (_POWER - 1), residuals)
    return _POWER * slopes.mean(axis=-1, keepdims=True)
