"""What the fits of quantile and robust regression share."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._linalg import factorize, project_out
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.robust._slopes import smooth_features
from pywrtest.models.sampling._scores import Sampled


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Maximum):
    """The estimates at which the weighted sum of the `scores` times each column is zero.

    A loss stands for minus the log likelihood. The `residuals` are the response less its fit.
    """

    @property
    @abstractmethod
    def scores(self) -> Array:
        """Minus the derivative of each row's loss in its linear predictor, before its weight."""

    @abstractmethod
    def expected_slopes(self, features: Array) -> Array:
        """Estimate how fast the expected scores fall, as a smooth function of the `features`."""

    @abstractmethod
    def losses_saved(self, fitted: Array) -> Array:
        """Return how far each row's loss falls if its linear predictor moves to `fitted`."""

    @abstractmethod
    def unweighted_model(self, slopes: Array) -> ScoreModel:
        """Return the model to test, before any allowance for the weights."""

    @cached_property
    def case_weights(self) -> Array:
        """What multiplies each row's loss, scaled to average one."""
        return self.weights / self.weights.mean()

    @cached_property
    def _rough_slopes(self) -> Array:
        return self.expected_slopes(np.empty((0, len(self.weights))))

    @cached_property
    def dispersion(self) -> float:
        """What twice the fall in the loss is divided by, to be about chi-squared by chance."""
        weights = self.case_weights
        return float((weights @ self.scores**2) / (weights @ self._rough_slopes))

    def gains(self, other: Maximum) -> Array:
        saved = self.losses_saved(other.index + other.offset)
        return 2 * self.case_weights * saved / self.dispersion

    def distance(self, index: Array) -> float:
        return self._standard_errors(index - self.fitted)

    def distance_from_model(self, index: Array) -> float:
        """Say how many standard errors a linear predictor lies from any that the model can have."""
        basis = factorize(self.design.values).q
        return self._standard_errors(project_out(index - self.fitted, basis))

    def _standard_errors(self, gap: Array) -> float:
        return float(np.sqrt((self.case_weights * self._rough_slopes) @ gap**2 / self.dispersion))

    def score_model(self, covariates: Columns) -> ScoreModel:
        own = self.design.select(self.kept[:0] if self.is_tangent else self.kept)
        others = covariates.values[:, ~np.isin(covariates.names, own.names)]
        variables = np.column_stack([self.fitted, own.values, others])
        model = self.unweighted_model(self.expected_slopes(smooth_features(variables)))
        if np.ptp(self.case_weights):  # They may depend on the response.
            return Sampled(model, self.case_weights)
        return model
