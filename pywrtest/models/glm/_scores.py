"""The mean of a generalized linear model, as the default test sees it.

The scores are the Pearson residuals, and a test function is added on the scale of the link.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pywrtest._random import Sampler
from pywrtest._types import Array
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models.glm._draws import binary_errors
from pywrtest.models.glm._suggestions import GlmSuggestions
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import Refit, ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._null import NullModel, fit_null
from pywrtest.models.least_squares._scores import IdenticalErrors, LeastSquares

_MIN_BINARY_VARIANCE = 0.3  # of a draw with few events, relative to that of the data


def glm_scores(fit: Fit, outcome: Outcome, identical_errors: bool) -> FittedScores:
    """Return the model that suits the family. Only a Gaussian one can have `identical_errors`."""
    null = fit_null(fit, None, 1.0 if outcome.is_binary else None)
    if outcome.is_binary:
        return Binary(null)
    if outcome.family.name != "gaussian":
        return QuasiLikelihoodScores(null)
    return IdenticalGaussian(null) if identical_errors else Gaussian(null)


class QuasiLikelihoodScores(GlmSuggestions, LeastSquares):
    """Counts, proportions and positive responses. Their family's variance is not relied on.

    They are tested as the least-squares fit of their working response. Its pooled variances matter
    here: a run of zeros has small scores of one sign, which would look significant beside their own
    spread ("shrinkage for counts" in validation/corrections.py). The law of a score changes with
    its mean, so no row takes another's residual.
    """

    shares_residuals = False

    def __init__(self, null: NullModel) -> None:
        super().__init__(null)
        # The size of a binary score gives its sign away, so weights must not be learnt from it.
        self.accepts_weights = not self.outcome.family.is_on_boundary(self.outcome.response).all()

    def plotted_residuals(self) -> PlottedResiduals:
        hypothesis = "if the mean is right, at any dispersion"
        return replace(ScoreModel.plotted_residuals(self), hypothesis=hypothesis)

    def plotted_term(self, columns: Array) -> Array | None:
        return self.refitted_term(columns)


class Gaussian(GlmSuggestions, LeastSquares):
    """Normal errors around a link other than the identity, which are drawn as in least squares."""


class IdenticalGaussian(GlmSuggestions, IdenticalErrors):
    """The same, if the errors all have one distribution."""


class Binary(GlmSuggestions, FittedScores):
    """A single trial in each row. Its mean determines its whole law, so draws come from that.

    Random signs would lose up to 0.12 of power ("binary draws" in validation/corrections.py).
    """

    bootstrap_name = "draws from the fitted family"

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        return self._sampler(generator, size)

    @cached_property
    def _sampler(self) -> Sampler:
        mean = self.outcome.mean
        # The fitted probabilities are more extreme than the true ones, so their variances are low:
        # by the factor 1 - h for the noise of the estimates, and by about its root for their bias.
        # Uncorrected, fixed effects raise the size to 0.09
        # ("binary degrees of freedom" in validation/corrections.py).
        variances = mean * (1 - mean) * (1 - self.leverage.mean()) ** 1.5
        return binary_errors(mean, self._direction / np.sqrt(variances))

    @cached_property
    def _direction(self) -> Array:
        return np.sign(self.outcome.family.link.slope(self.null.fitted))

    def spreads(self, refit: Refit) -> Array:
        """Return the known standard deviation, which a refit moves with the number of events.

        An estimate from the residuals would swing with a single unlikely event, and a fixed one
        makes the test conservative for rare events ("binary variance" in
        validation/corrections.py).
        """
        mean = self.outcome.mean
        variances = mean * (1 - mean)
        slopes = self._direction * (1 - 2 * mean) * np.sqrt(variances)
        change = (refit.errors - self.scores) @ slopes / variances.sum()
        return np.sqrt(np.maximum(1 + change, _MIN_BINARY_VARIANCE))[:, None]

    def plotted_residuals(self) -> PlottedResiduals:
        return replace(super().plotted_residuals(), has_known_variance=True)

    def plotted_term(self, columns: Array) -> Array | None:
        return self.refitted_term(columns)
