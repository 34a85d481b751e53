"""The scores of any fit that is, or has converged to, weighted least squares."""

from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.least_squares._null import NullModel


class FittedScores(ScoreModel):
    """The standardised residuals of `null`, as scores.

    The index leaves out any fixed effects. In a short panel they are mostly noise, from the very
    residuals that a function of the index would be tested against.
    """

    effect_scale = ""

    def __init__(self, null: NullModel) -> None:
        fit = null.fit
        index, slopes = null.fitted - fit.offset, None
        if fit.effects:
            mean: Any = fit.mean  # Only a linear mean can have fixed effects.
            unit = null.sd[0] * np.sqrt(fit.weights[0])
            index = mean.design.values @ null.params
            slopes = mean.design.values @ mean.params_of(unit * np.eye(fit.rank)).T
        super().__init__(null.residuals, index, null.sd, null.basis, slopes)
        self.null = null
        self.pools_leverage = fit.has_smooths
        self.effects = fit.effects
        self.response = (fit.outcome or fit).response
        self.tie_tolerance = null.tie_tolerance
        if fit.effects:
            names = (f"{groups.name} ({groups.count:,} levels)" for groups in fit.effects.groups)
            self.adjustments = (f"fixed effects of {' and '.join(names)} absorbed",)

    @property
    def linear_predictor(self) -> Array:
        return self.null.fitted
