"""The choice of a `ScoreModel` for a fit. Nothing after this asks what kind of model it has."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pywrtest.inputs._model import Model
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.models.dispersion._excess import ExcessVariance
from pywrtest.models.glm._scores import glm_scores
from pywrtest.models.instruments._scores import Instrumented, Structural
from pywrtest.models.interface._problem import FitSummary
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._null import fit_null
from pywrtest.models.least_squares._scores import IdenticalErrors, LeastSquares
from pywrtest.models.least_squares._variance import ResidualSizes
from pywrtest.models.sampling._scores import sampled_scores
from pywrtest.models.variance._functions import VarianceFunction


class ScoreModels(NamedTuple):
    """The model that is `tested`, and that of the `mean`. They differ in a test of the variance,
    with sampling weights, and with instruments.
    """

    tested: ScoreModel
    mean: FittedScores

    def summary(self, **fields: Any) -> FitSummary:
        """Add what the fit of the mean knows to the other `fields` of a summary."""
        null = self.mean.null
        fit, theta = null.fit, null.theta
        theta_names = getattr(null.variance, "names", ("Intercept",))
        if fit.outcome and fit.outcome.family.alpha > 0:
            theta = np.append(theta, np.log(fit.outcome.family.alpha))
            theta_names = ("log dispersion", "log alpha")
        if fit.effects or fit.outcome:
            fields["dropped_for"] = "a missing value, a zero weight or an exact fit"
        fields["variance_terms"] = getattr(null.variance, "terms", ())
        return FitSummary(theta=theta, theta_names=theta_names, aliased=fit.aliased, **fields)


def score_models(
    model: Model, target: str, variance: VarianceFunction | None, identical_errors: bool = False
) -> ScoreModels:
    """Choose the scores that test the `target` of a model, as if its rows were independent."""
    fit, outcome = model._fit, model._fit.outcome
    if target == "variance":
        if outcome and outcome.family.name != "gaussian":
            if model._metadata.estimated_alpha:  # Its estimate has taken up a part of any excess.
                outcome = replace(outcome, family=replace(outcome.family, estimates_alpha=True))
            excess = ExcessVariance(fit, outcome)
            return ScoreModels(excess, excess.pearson)
        null = glm_scores(fit, outcome, True).null if outcome else fit_null(fit, variance)
        return ScoreModels(ResidualSizes(null), FittedScores(null))
    mean: FittedScores
    if fit.first_stage:
        mean = Structural(fit_null(fit, None))
    elif outcome:
        mean = glm_scores(fit, outcome, identical_errors)
    else:
        kind = IdenticalErrors if identical_errors else LeastSquares
        mean = kind(fit_null(fit, variance), _may_transform_response(model))
    reading = model._source.weights
    if reading.kind == "sampling":
        sampled = sampled_scores(fit, reading.strata, _may_transform_response(model))
        return ScoreModels(sampled, mean)
    return ScoreModels(Instrumented(mean.null) if fit.first_stage else mean, mean)


def _may_transform_response(model: Model) -> bool:
    """Say whether the mean is linear, and the response a variable as it stands."""
    formula = model._source.formula
    response = "" if formula is None else split_outside_brackets(formula, "~")[0]
    is_name = re.fullmatch(r"[\w.]*|`[^`]*`|Q\([^()]*\)", response) is not None
    return model._fit.mean.linear and is_name and not model._source.is_transformed
