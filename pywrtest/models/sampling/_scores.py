"""The mean of any model that is fitted with sampling weights, as the default test sees it.

A sampling weight says nothing about its row's variance. So a score, which is a residual times the
root of its weight, tends to be large where the weight is. The weight may depend on the response
too, which makes the scores skewed and rules out draws from the fitted family.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.models._fit import Fit
from pywrtest.models.glm._scores import glm_scores
from pywrtest.models.instruments._scores import Instrumented
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import Refit, ScoreModel
from pywrtest.models.interface._wrapper import Wrapper
from pywrtest.models.least_squares._null import fit_null
from pywrtest.models.least_squares._scores import LeastSquares
from pywrtest.models.sampling._stabilise import stabilised_fit

_POOLED_SHARE = 0.85  # of a score's variance; the rest is its own square
# Rows are drawn singly up to this effective number, Kish's, if they are few enough to hold.
_MAX_EFFECTIVE_ROWS, MAX_SINGLE_ROWS = 3000, 20_000
# Mammen's multipliers have mean zero, and second and third moments of one.
_HIGH, _LOW = (1 + 5**0.5) / 2, (1 - 5**0.5) / 2
_CHANCE_OF_HIGH = -_LOW / 5**0.5


def skewed_multipliers(generator: np.random.Generator, size: int, count: int) -> Array:
    """Draw multipliers that keep the variance and the skewness of a sum, which signs would not."""
    return np.where(generator.random((size, count)) < _CHANCE_OF_HIGH, _HIGH, _LOW)


def needs_single_rows(model: ScoreModel) -> bool:
    """Say whether a sample is too small, in effect, for the plain signs of blocks of rows."""
    if not model.effective_rows < model.n <= MAX_SINGLE_ROWS:
        return False
    return model.effective_rows <= _MAX_EFFECTIVE_ROWS


def sampled_scores(fit: Fit, strata: int, may_transform_response: bool) -> ScoreModel:
    """Return the model that tests the mean of `fit`, whose weights are sampling weights.

    Stratifying can only lower the variance of a total, so the test is valid without the `strata`.
    """
    fit = stabilised_fit(fit)
    inner: ScoreModel
    if fit.outcome:
        inner = glm_scores(fit, fit.outcome, False)
        inner.accepts_weights = False  # With such skewed scores, they would raise the size.
    elif fit.first_stage:
        inner = Instrumented(fit_null(fit, None))
    else:
        inner = LeastSquares(fit_null(fit, None), may_transform_response)
    credit = f", with no variance taken off for {strata:,} strata" if strata > 1 else ""
    inner.adjustments = (f"sampling weights{credit}", *inner.adjustments)
    weights = (fit.outcome or fit).weights
    if weights.min() == weights.max():  # With equal chances, it is an ordinary sample.
        return inner
    return Sampled(inner, weights)


class Sampled(Wrapper):
    """The model `inner`, whose `weights` are sampling weights."""

    def __init__(self, inner: ScoreModel, weights: Array) -> None:
        super().__init__(inner)
        self.weights = weights
        self.accepts_weights = inner.accepts_weights
        self.ranks_without_own_row = False
        # The prior for links looks at the ends of the fit, where a few heavy rows decide a sum.
        self.prior_name = "plain"
        self.gain_scale = self.effective_rows / self.n

    @property
    def effective_rows(self) -> float:
        """Kish's number of equally weighted rows that would be as precise as these."""
        return float(self.weights.sum() ** 2 / squared_norms(self.weights))

    @cached_property
    def _working_variances(self) -> Array:
        """The variances of the scores after the fit, if all the errors had the same one.

        The errors of heavy rows spread to the light ones, so this is not the weight times 1 - h.
        """
        basis, weights = self.basis[:], self.weights  # A slice of an `Implicit` is an array.
        own = squared_norms(basis)
        from_all_rows = np.einsum("ik,ik->i", basis @ ((basis.T * weights) @ basis), basis)
        from_other_rows = np.maximum(from_all_rows - weights * own**2, 0)
        if self.effects:  # The other rows of a level are taken to be as heavy as this one.
            absorbed = self.effects.leverage
            from_other_rows += weights * absorbed * (1 - absorbed)
        return weights * (1 - self.leverage) ** 2 + from_other_rows

    @cached_property
    def _restoring_factors(self) -> Array:
        """What gives each score the size that it had before the fit; zero if it is fitted exactly.

        A heavy row pulls the fit towards itself by more than 1 / sqrt(1 - h) makes up for.
        """
        variances = np.where(self.leverage_correction > 0, self._working_variances, np.inf)
        return np.sqrt(self.weights / variances)

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        return skewed_multipliers(generator, size, self.n) * (self.scores * self._restoring_factors)

    def refit(self, errors: Array) -> Refit:
        return self.inner.refit(errors)

    def spreads(self, refit: Refit) -> Array:
        """Move each squared score towards its working variance.

        Where the heavy rows happen to have small errors, a sum's own variance is far too small.
        The draws keep each row's size, so the test does not rely on the working variances.
        """
        scores = self.without_constant(refit.scores)
        working = self._working_variances
        pooled = squared_norms(scores)[:, None] * (working / working.sum())
        variances = _POOLED_SHARE * pooled + (1 - _POOLED_SHARE) * scores**2
        return np.copysign(np.sqrt(variances), scores)

    def reweighted(self, relative_sd: Array) -> ScoreModel | None:
        inner = self.inner.reweighted(relative_sd)
        return None if inner is None else Sampled(inner, self.weights)

    def gain(self, change: Change) -> float:
        """Unequal weights multiply what a column gains by chance, so divide that factor out."""
        return self.inner.gain(change) * self.gain_scale

    def gain_by_row(self, change: Change) -> Array:
        return self.inner.gain_by_row(change) * self.gain_scale

    def plotted_residuals(self) -> PlottedResiduals:
        """Return residuals for bins, since only their weighted means are centred on zero."""
        own = replace(self.inner.plotted_residuals(), has_known_variance=False)
        if own.precision is not None:
            return own
        values, precision = self.scores * self.sd, self.sd**-2
        return replace(own, values=values, label="residual in bins", precision=precision)

    def plotted_term(self, columns: Array) -> Array | None:
        return ScoreModel.plotted_term(self, columns)
