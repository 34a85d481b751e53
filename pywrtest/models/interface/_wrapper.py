"""The base of a model that wraps another, and changes only a part of what it does."""

from functools import cached_property

from pywrtest._types import Array
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._estimates import Estimates, Scale
from pywrtest.models.interface._plotted import PlottedEstimates, PlottedResiduals
from pywrtest.models.interface._score_model import ScoreModel


class Wrapper(ScoreModel):
    """It starts with the scores of `inner`, and leaves suggestions and plots to that model.

    It does not inherit the inner model's way of drawing errors or of estimating their variances,
    since those suppose that the rows are independent.
    """

    def __init__(self, inner: ScoreModel) -> None:
        super().__init__(inner.scores, inner.index, inner.sd, inner.basis, inner.slopes)
        self.inner = inner
        self.regressors = inner.regressors
        self.units = inner.units
        self.effects = inner.effects
        self.whitening = inner.whitening
        self.response = inner.response
        self.tie_tolerance = inner.tie_tolerance
        self.target = inner.target
        self.claim, self.alternative = inner.claim, inner.alternative
        self.assumption = inner.assumption
        self.adjustments = inner.adjustments
        self.effect_scale = inner.effect_scale
        self.prior_name = inner.prior_name
        self.index_name = inner.index_name
        self.claims = inner.claims
        self.ranks_without_own_row = inner.ranks_without_own_row
        self.gain_scale = inner.gain_scale
        self.pools_leverage = inner.pools_leverage
        self.threading = inner.threading
        self.subject = inner.subject
        self.proviso = inner.proviso
        self.whole = inner.whole
        self.equations = inner.equations
        self.means = inner.means
        self.views = inner.views
        if inner.equations:  # They allow for the units themselves, and the findings ignore those.
            self.remainder = inner.remainder

    @property
    def residual_df(self) -> int:
        return self.inner.residual_df if self.equations else super().residual_df

    def hypotheses(self) -> tuple[str, str]:
        return self.inner.hypotheses() if self.equations else super().hypotheses()

    def error_terms(self, influence: Array) -> Array:
        return self.inner.error_terms(influence) if self.equations else influence * self.scores

    def modified(self, functions: Array, pattern: int) -> Array:
        return self.inner.modified(functions, pattern)

    @cached_property
    def sensitivity(self) -> Array:
        return self.inner.sensitivity

    @property
    def scale(self) -> Scale | None:
        return self.inner.scale

    @property
    def linear_predictor(self) -> Array:
        return self.inner.linear_predictor + (self.index - self.inner.index)

    def mended(self, columns: Array, change: Change, shares: Array) -> Estimates:
        """The inner model's own refit would not be whitened, but only it can change the link."""
        if len(self.whitening) == len(self.inner.whitening) or change.link:
            return self.inner.mended(columns, change, shares)
        return super().mended(columns, change, shares)

    def suggest(self, clues: Clues) -> Change | None:
        return self.inner.suggest(clues)

    def advise(self, kinds: list[str], change: Change | None) -> str:
        return self.inner.advise(kinds, change)

    def describe_constant(self, score: float) -> tuple[str, Change | None]:
        return self.inner.describe_constant(score)

    def plotted_residuals(self) -> PlottedResiduals:
        return self.inner.plotted_residuals()

    def plotted_estimates(self, kind: str, variables: tuple[str, ...]) -> PlottedEstimates | None:
        return self.inner.plotted_estimates(kind, variables)

    def plotted_term(self, columns: Array) -> Array | None:
        return self.inner.plotted_term(columns)
