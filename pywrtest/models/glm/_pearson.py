"""Null models for a generalized linear model: of its Pearson residuals, and of their squares."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models._fit import Outcome
from pywrtest.models.dependence._whitening import LinearisedNull, shared_fields
from pywrtest.models.least_squares._null import Fits, NullModel


def curvature_bias(null: NullModel, outcome: Outcome) -> Array:
    """The mean that the bend of the link gives the residuals of a true model, to first order.

    It is small unless the parameters are many, as with fixed effects in a short panel.
    """
    link, index = outcome.family.link, null.fitted
    step = 1e-5 * (np.abs(index) + 1e-3 * np.abs(index).mean())
    with np.errstate(all="ignore"):
        bend = np.log(link.slope(index + step) / link.slope(index - step)) / (2 * step)
    shift = -0.5 * np.nan_to_num(bend, posinf=0, neginf=0) * null.leverage * null.sd
    return project_out(null.transform(shift), null.basis)


def incidental_bias(null: NullModel, outcome: Outcome) -> float:
    """About the sum of squares of the bias that is left, which is smaller by the leverage."""
    return float(squared_norms(curvature_bias(null, outcome)) * null.leverage.mean() ** 2)


def of_mean(null: NullModel, outcome: Outcome) -> NullModel:
    """The residuals less their bias."""
    return replace(null, residuals=null.residuals - curvature_bias(null, outcome))


@dataclass(frozen=True, eq=False)
class ExcessNull(LinearisedNull):
    """Its `residuals` are how far each squared Pearson residual exceeds the family's variance.

    Less `skewness` times the residual, as in Dean and Lawless's test, that excess is unmoved by
    the estimate of the mean. So the test of the variance becomes a test that its mean is zero.
    """

    skewness: Any = None
    scale: Any = None  # the excess's standard deviation, up to a constant; zero for a single trial

    @property
    def variance_basis(self) -> Array:
        return self.basis

    def excess(self, errors: Array, residuals: Array) -> Array:
        excess = residuals**2 + self.unwhitened.leverage - 1 - self.skewness * errors
        return project_out(excess / np.where(self.scale > 0, self.scale, np.inf), self.basis)

    def refit(self, errors: Array) -> Fits:
        fits = self.unwhitened.refit(errors)
        return Fits(self, errors, self.excess(errors, fits.residuals), fits.index + self.fit.offset)


def of_variance(null: NullModel, outcome: Outcome) -> ExcessNull:
    family, mean = outcome.family, outcome.mean
    sd = np.sqrt(dispersion(null) * family.variance(mean) / outcome.weights)
    skewness = sd * family.log_variance_slope(mean) * np.sign(family.link.slope(null.fitted))
    scale = (
        np.sqrt(1 - 1 / np.maximum(outcome.weights, 1))
        if family.name == "binomial"
        else np.ones(null.n)
    )
    # The dispersion and the negative binomial's alpha are nuisance where they were estimated.
    absorbed = [np.ones(null.n)] * family.free
    absorbed += [mean / (1 + family.alpha * mean)] * (
        family.name == "negative_binomial" and family.estimates_alpha
    )
    columns = np.reshape(absorbed, (-1, null.n)) / np.where(scale > 0, scale, np.inf)
    basis = factorize(columns.T, 1e-8).q
    excess = ExcessNull(
        **shared_fields(replace(null, basis=basis)),
        index=null.observed.index[0],
        index_slopes=0 * basis,
        absorbed=None,
        parent=null,
        skewness=skewness,
        scale=scale,
    )
    return replace(excess, residuals=excess.excess(null.residuals, null.residuals))


def dispersion(null: NullModel) -> float:
    """What the family's variance was multiplied by, to standardise the residuals."""
    return float(null.sd[0] ** 2 * null.fit.weights[0])
