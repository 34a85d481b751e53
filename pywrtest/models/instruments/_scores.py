"""A fit by two-stage least squares, as the default test sees it.

The null hypothesis is that the errors have mean zero given the instruments and the exogenous
covariates. The errors do depend on the endogenous variables, so no test function may use those.
"""

import numpy as np

from pywrtest._types import Array
from pywrtest.models.instruments._fit import (
    first_stage_of,
    predicted_design,
    refit_two_stage,
    regressors_of,
)
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._estimates import Estimates
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import Refit, ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._null import NullModel, fit_null
from pywrtest.models.least_squares._scores import LeastSquares


def _index_and_slopes(null: NullModel, design: Array) -> tuple[Array, Array]:
    """Return the index that the estimates give to a `design`, and its `ScoreModel.slopes`."""
    fit, (mean, _) = null.fit, first_stage_of(null.fit)
    unit = null.sd[0] * np.sqrt(fit.weights[0])
    return design @ fit.params, design @ mean.params_of(unit * np.eye(fit.rank)).T


class Instrumented(LeastSquares):
    """The model that is tested. Its index has the first-stage fit of each endogenous column."""

    claim = "the errors have mean zero given the instruments and the exogenous covariates"
    alternative = "the form of the model is wrong, or an instrument is not valid"

    def __init__(self, null: NullModel) -> None:
        super().__init__(null)
        mean, stage = first_stage_of(null.fit)
        self.index, self.slopes = _index_and_slopes(null, predicted_design(mean.design, stage))
        self.regressors = regressors_of(null.fit)
        count = int(stage.is_excluded.sum())
        instruments = f"{count:,} excluded instrument{'s' if count > 1 else ''}"
        self.adjustments = (f"two-stage least squares with {instruments}", *self.adjustments)

    def refit(self, errors: Array) -> Refit:
        return ScoreModel.refit(self, errors)

    def reweighted(self, relative_sd: Array) -> ScoreModel | None:
        fit = self.null.fit
        try:
            refitted = refit_two_stage(fit, fit.weights / relative_sd**2)
        except ValueError:
            return None
        return Instrumented(fit_null(refitted, None)) if refitted.rank == fit.rank else None

    def suggest(self, clues: Clues) -> Change | None:
        """Box and Cox's likelihood does not hold with instruments, so no scale is suggested."""
        return clues.terms

    def advise(self, kinds: list[str], change: Change | None) -> str:
        advice = (
            "The test cannot tell a wrong form from an invalid instrument, or from an effect that "
            "differs between the units that the instruments move."
        )
        if "fit" in kinds:
            advice += " Another scale for the response, such as its logarithm, may also help."
        return advice

    def plotted_residuals(self) -> PlottedResiduals:
        own = super().plotted_residuals()
        label = own.index_label.replace("fitted value", "fitted value from the instruments")
        return PlottedResiduals(own.values, own.label, own.index, label, basis=own.basis)


class Structural(FittedScores):
    """The same fit with the endogenous columns themselves in its index, which has the effects."""

    def __init__(self, null: NullModel) -> None:
        super().__init__(null)
        self.index, self.slopes = _index_and_slopes(null, first_stage_of(null.fit)[0].design.values)
        self.regressors = regressors_of(null.fit)

    def mended(self, columns: Array, change: Change, shares: Array) -> Estimates:
        """Refit in full. The `columns` of the `change` are the instruments of these."""
        fit = self.null.fit
        refitted = refit_two_stage(fit, fit.weights, columns, change.stacked_columns)
        own, added = np.split(refitted.params, [len(fit.params)])
        return Estimates(first_stage_of(fit)[0].design.values @ own, added, refitted.fitted)
