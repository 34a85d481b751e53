"""The variance of the errors of a mixed model with a Gaussian response."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.models.dispersion._within import WithinFit
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import Refit, ScoreModel
from pywrtest.models.least_squares._variance import residual_sizes

_STRETCHES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2])
WITHIN = "residuals within each {}"
SUPPOSING = "supposing that the mean and the random effects' terms are right"


class MixedSizes(ScoreModel):
    """The scores are the sizes of the standardised residuals of a `WithinFit`.

    The errors are supposed to be independent, and to have one distribution.

    Parameters
    ----------
    mean : ScoreModel
        The mixed model's fit of the mean, which gives the index.
    errors : ndarray
        The response less any fixed part, times the roots of the weights.
    variance : str
        The variance of the errors, in words that can follow "the variance is".
    order : ndarray of int
        The order in which the rows get their draws.
    """

    target = "variance"
    bootstrap_name = "residual bootstrap"
    prior_name = "variance"

    def __init__(
        self, mean: ScoreModel, errors: Array, within: WithinFit, variance: str, order: Indices
    ) -> None:
        self._mean, self._within, self._variance = mean, within, variance
        self.leverage = within.leverage
        # The two residuals of a group of two are one number, so each row counts for 1 - h.
        self._root = np.sqrt(1 - within.leverage)
        self._drawn = order[self._root[order] > 0]
        self._df = float(squared_norms(self._root))
        within.check_enough_is_left(self._df)
        self.basis = self._root[:, None] / np.sqrt(self._df)
        self._residuals = self._standardised(errors[None])[0]
        super().__init__(self._sizes(self._residuals), mean.index, mean.sd, self.basis)
        self.response = mean.response
        self.tie_tolerance = mean.tie_tolerance
        self.adjustments = (WITHIN.format(within.groups.name),)

    def _standardised(self, errors: Array) -> Array:
        residuals = self._within.residuals(errors) * (self._root > 0)
        sd = np.sqrt(squared_norms(residuals) / self._df)[:, None]
        return residuals * self.leverage_correction / sd

    def _sizes(self, residuals: Array) -> Array:
        return project_out(residual_sizes(residuals) * self._root, self.basis)

    @cached_property
    def sensitivity(self) -> Array:
        return self._root

    @property
    def mean_model(self) -> ScoreModel:
        return self._mean

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        """Shuffle the residuals, and add new values of the effects that are left random."""
        errors = np.zeros((size, self.n))
        errors[:, self._drawn] = generator.permuted(np.tile(self._pool, (size, 1)), axis=1)
        return errors + self._within.draw_effects(generator, size)

    @cached_property
    def _pool(self) -> Array:
        """The residuals, with their tails stretched until they have the kurtosis of the errors.

        A residual mixes the errors of its group, and so is nearer to normal than they are. One
        large error makes all the residuals of a small group large, which the draws must do too.
        """
        residuals, h = standardise(self._residuals[self._drawn]), self.leverage[self._drawn]
        kept = np.mean((1 - h) ** 2 + np.minimum(h, 0.5) ** 3 / (1 - np.minimum(h, 0.5)))
        wanted = 3 + (np.mean(residuals**4) - 3) / max(kept, 0.25)
        pools = standardise(residuals * (1 + _STRETCHES[:, None] * residuals**2))
        kurtoses = np.maximum.accumulate(np.mean((pools * pools) ** 2, axis=1))
        return standardise(residuals * (1 + np.interp(wanted, kurtoses, _STRETCHES) * residuals**2))

    def refit(self, errors: Array) -> Refit:
        index = np.broadcast_to(self.index, errors.shape)
        return Refit(errors, self._sizes(self._standardised(errors)), index)

    def spreads(self, refit: Refit) -> Array:
        return np.sqrt(squared_norms(refit.scores) / self._df)[:, None]

    def suggest(self, clues: Clues) -> Change | None:
        return None  # A mixed model does not take the option `variance`.

    def advise(self, kinds: list[str], change: Change | None) -> str:
        return "the errors' variance is not the same in all rows, or a random slope is missing"

    def hypotheses(self) -> tuple[str, str]:
        return (
            f"the variance of the errors is {self._variance} ({SUPPOSING})",
            "it depends on the covariates in some other way",
        )

    def plotted_residuals(self) -> PlottedResiduals:
        sizes, precision = np.abs(self._residuals), self._root**2 + 1e-12
        return PlottedResiduals(
            sizes,
            "|standardised residual| in bins",
            self.index,
            "fitted value, less the random effects",
            precision,
            reference=float(np.average(sizes, weights=precision)),
            basis=self.basis,
            hypothesis="if the variance is right",
        )

    def plotted_term(self, columns: Array) -> Array | None:
        return None
