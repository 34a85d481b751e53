"""Predictions, as the default test sees them.

No parameter is estimated, so a draw is not refitted, and the level and the slope are tested like
any other departure. The prediction itself is searched as one more covariate.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pywrtest._types import Array
from pywrtest.models._fit import Fit
from pywrtest.models.glm._draws import binary_errors
from pywrtest.models.interface._changes import Change, Clues, Piece
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._remainder import Remainder
from pywrtest.models.interface._score_model import Refit
from pywrtest.models.least_squares._null import NullModel, fit_null
from pywrtest.models.least_squares._scores import LeastSquares

PREDICTION = "the prediction"  # its name among the searched variables


def prediction_scores(fit: Fit) -> "PredictionScores":
    """Return the model that suits the response of a fit that `is_given`."""
    if fit.outcome and fit.outcome.is_binary:
        return BinaryPredictions(fit_null(fit, None, 1.0))
    return PredictionScores(fit_null(fit, None))


class PredictionScores(LeastSquares):
    """Predictions of a mean, whatever the variance of their errors. The draws are random signs."""

    subject = "predictions"
    whole = "the squared error"
    claims = (
        "the predictions are right on average, at each prediction and each value of the covariates",
        "they are too high or too low somewhere",
    )
    index_name = PREDICTION
    ranks_without_own_row = False
    # No weights even out the variances, so each row must keep its own residual in the draws.
    shares_residuals = False
    bend: Array | None = None  # see `bend_of_link`

    def __init__(self, null: NullModel) -> None:
        super().__init__(null)
        outcome = null.fit.outcome
        self.predicted = outcome.mean if outcome else null.fitted
        # Weights that are learnt from skewed errors favour the rows whose errors have one sign. A
        # fit takes that into its intercept, but here it would look like a wrong level.
        self.accepts_weights = False
        if outcome:
            self.whole = "the weighted squared error"

    def refit(self, errors: Array) -> Refit:
        return Refit(errors, errors, np.broadcast_to(self.index, errors.shape))

    @cached_property
    def _recalibrated(self) -> Remainder:
        """The scores after a level and a slope, beyond which a suggested term must gain."""
        start = self.remainder.without(self.bend)
        return start.after(start.directions_of(self.index[None]))

    def gain(self, change: Change) -> float:
        return self._recalibrated.gain(self._recalibrated.directions_of(change.stacked_columns))

    def gain_by_row(self, change: Change) -> Array:
        start = self._recalibrated
        before = start.left_out_scores**2
        after = start.after(start.directions_of(change.stacked_columns)).left_out_scores ** 2
        return before / before.mean() - after / (after.mean() + 1e-300)

    def describe_constant(self, score: float) -> tuple[str, Change]:
        return "a wrong level", Change()

    def suggest(self, clues: Clues) -> Change:
        """Every recalibration fits a level and a slope, so its terms are those beyond these."""
        is_slope = clues.leading_kind == "trend" and clues.leading_variables == (PREDICTION,)
        best = clues.terms if clues.terms and (clues.terms.is_clear or not is_slope) else Change()
        first, *others = map(self._as_recalibration, (best, *best.alternatives))
        return replace(
            first, alternatives=tuple(one for one in others if one.terms and first.terms)
        )

    def _as_recalibration(self, change: Change) -> Change:
        """Leave the slope out of the terms, and count it and the level in their gain."""
        kept = [k for k, term in enumerate(change.terms) if term != (Piece("plain", PREDICTION),)]
        terms = tuple(change.terms[k] for k in kept)
        columns = tuple(change.columns[k] for k in kept)
        start = self.remainder
        error = start.after(start.directions_of(np.vstack([self.index, *columns]))).error
        gain = self.n * float(np.log(self.scores @ self.scores / (error + 1e-300)))
        return replace(change, terms=terms, columns=columns, gain=max(gain, 1e-9))

    def plotted_residuals(self) -> PlottedResiduals:
        """Return the errors in the units of the response."""
        outcome = self.null.fit.outcome
        weights = (outcome or self.null.fit).weights
        return PlottedResiduals(
            self.response - self.predicted,
            "observed less predicted",
            self.predicted,
            "predicted",
            weights,
            hypothesis="if the predictions are right",
            variances=outcome.family.variance(self.predicted) / weights if outcome else None,
        )

    def plotted_term(self, columns: Array) -> None:
        return None


class BinaryPredictions(PredictionScores):
    """Probabilities of single events. They fix the law of the response, so the test is exact."""

    bootstrap_name = "draws from the predicted probabilities"
    assumption = "for independent rows"

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        return binary_errors(self.predicted, self.sd)(generator, size)

    def spreads(self, refit: Refit) -> Array:
        return np.ones((len(refit.scores), 1))

    def plotted_residuals(self) -> PlottedResiduals:
        return replace(super().plotted_residuals(), has_known_variance=True)
