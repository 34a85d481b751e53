"""The model under the null hypothesis: a mean and a variance, ready to be refitted.

A bootstrap draw is a vector of standardised errors. `NullModel.refit` turns a batch of them into
the residuals that the user would have seen, so that no test needs to know the kind of model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pywrtest._linalg import (
    extend,
    factorize,
    factorize_scaled,
    project_out,
    scale_rows,
    squared_norms,
)
from pywrtest._ordering import TIED
from pywrtest._parallel import Threading
from pywrtest._types import Array, Indices
from pywrtest.models._effects import Effects
from pywrtest.models._fit import Fit
from pywrtest.models.variance._functions import (
    PowerVariance,
    VarianceFunction,
    interior,
    not_identified,
)
from pywrtest.models.variance._joint import JointFits, fit_jointly

_OBSERVED_TOLERANCE = 1e-8
# A replicate needs far less: 1e-3 is a hundredth of the sampling error at n = 200.
_REPLICATE_TOLERANCE = 1e-3
# Standard errors. The step that finds a fit this close is still taken, and ends closer.
_REFIT_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Fits:
    """Fits to a batch of responses, one in each row; those that failed are left out."""

    null: "NullModel"
    errors: Array  # the response is null.fitted + null.sd * errors
    residuals: Array  # divided by each fit's own standard deviations, up to a constant
    means: Array | None = None  # None when the residuals imply them

    @property
    def response(self) -> Array:
        """The responses, less any offset."""
        return self.null.fitted - self.null.fit.offset + self.null.sd * self.errors

    @property
    def index(self) -> Array:
        """The fitted means, less any offset."""
        if self.means is None:
            moves = self.errors - self.residuals
            moves *= self.null.sd
            moves += self.null.fitted - self.null.fit.offset
            return moves
        return self.means - self.null.fit.offset


@dataclass(frozen=True, eq=False)
class NullModel:
    """The fitted mean and standard deviation of every row.

    Attributes
    ----------
    residuals
        Standardised: (y - fitted) / sd.
    basis
        Orthonormal columns that span Jacobian / sd.
    coordinates, theta
        The variance parameters as they are fitted, and as they are reported.
    """

    fit: Fit
    variance: VarianceFunction | None
    params: Array
    fitted: Array
    sd: Array
    residuals: Array
    basis: Array
    coordinates: Array
    theta: Array

    @property
    def effects(self) -> Effects | None:
        return None

    @property
    def whitening(self) -> tuple[Any, ...]:
        """Matrices that, applied in turn, make dependent errors uncorrelated."""
        return ()

    @property
    def slopes(self) -> Array:
        """How the index moves when the errors move along each column of `basis`."""
        return scale_rows(self.basis, self.sd)

    def slopes_at(self, rows: Indices | slice) -> Array:
        return self.sd[rows, None] * self.basis[rows]

    @property
    def unwhitened(self) -> "NullModel":
        """The model as it was fitted, whose residuals are those to show."""
        return self

    def transform(self, vectors: Array) -> Array:
        """Do to vectors, along the last axis, what was done to the standardised residuals."""
        return vectors

    @property
    def n(self) -> int:
        return len(self.residuals)

    @property
    def is_skewed(self) -> bool:
        """Whether the response is from a family other than the Gaussian."""
        return bool(self.fit.outcome and self.fit.outcome.family.power)

    @property
    def threading(self) -> Threading:
        return max(self.fit.mean.threading, getattr(self.variance, "threading", Threading.FREE))

    @property
    def observed(self) -> Fits:
        """The observed fit, as a batch of one."""
        return Fits(self, self.residuals[None], self.residuals[None], self.fitted[None])

    @cached_property
    def tie_tolerance(self) -> float:
        """Residuals closer than this differ by rounding alone."""
        return TIED + 1e-15 * float(np.abs(self.fitted / self.sd).max())

    @cached_property
    def leverage(self) -> Array:
        return squared_norms(self.basis)

    @cached_property
    def leverage_correction(self) -> Array:
        """1 / sqrt(1 - h), which restores a residual's variance; 0 for a row fitted exactly."""
        rest = 1 - self.leverage
        return 1 / np.sqrt(np.where(rest > 1e-9, rest, np.inf))

    @cached_property
    def _interior(self) -> Array:
        variance, theta = self.variance, self.coordinates
        return theta if variance is None else interior(variance, theta, self.fitted)

    @cached_property
    def variance_basis(self) -> Array:
        """Orthonormal columns that span the constant and d log sigma^2 / d theta."""
        ones = np.ones(self.n)
        if self.variance is None:
            return ones[:, None] / np.sqrt(self.n)
        gradient = self.variance.gradient(self._interior[None], self.fitted[None])[0]
        return extend(factorize(gradient.T).q, ones)

    def refit(self, errors: Array) -> Fits:
        """Fit the model again to ``fitted + sd * errors``, for each row of `errors`."""
        mean = self.fit.mean
        if self.variance is None and mean.linear:
            return Fits(self, errors, project_out(errors, self.basis))
        responses = self.fitted + self.sd * errors
        if self.variance is None:
            _, fitted, good = mean.refit(responses, self.sd**-2, self.params, _REFIT_TOLERANCE)
            sd = self.sd
        else:
            start = (self.params, self._interior, self.fitted)
            fits = fit_jointly(self.fit, self.variance, responses, start, _REPLICATE_TOLERANCE)
            fitted, good = fits.fitted, fits.converged
            sd = np.sqrt(np.exp(fits.log_variance[good]) / self.fit.weights)
        return Fits(self, errors[good], (responses[good] - fitted[good]) / sd, fitted[good])


def fit_null(fit: Fit, variance: VarianceFunction | None, level: float | None = None) -> NullModel:
    """Estimate the variance; the mean is fitted again with it unless it is constant.

    `level` is the variance of a row of weight one, where that is known.
    """
    if variance is None:
        level = level or float(np.mean(fit.weights * fit.residuals**2))
        sd, theta = np.sqrt(level / fit.weights), np.log([level])
        residuals = fit.residuals / sd
        return NullModel(fit, None, fit.params, fit.fitted, sd, residuals, fit.basis, theta, theta)
    start = (fit.params, variance.start, fit.fitted)
    fits = fit_jointly(fit, variance, fit.response[None], start, _OBSERVED_TOLERANCE)
    _check_joint_fit(fit, variance, fits)
    params, coordinates, fitted, log_variance = (part[0] for part in fits[:4])
    sd = np.sqrt(np.exp(log_variance) / fit.weights)
    basis = factorize(fit.mean.jacobian(params) / sd[:, None], overwrite=True).q
    residuals, theta = (fit.response - fitted) / sd, variance.report(coordinates, fitted)
    return NullModel(fit, variance, params, fitted, sd, residuals, basis, coordinates, theta)


def reweighted(null: NullModel, ratios: Array) -> NullModel | None:
    """The fit if each row's standard deviation were so many times its own; None if it fails."""
    fit, sd = null.fit, null.sd * ratios
    if fit.mean.linear:
        basis = factorize_scaled(null.basis, 1 / ratios).q
        params, fitted = (
            null.params,
            fit.response - sd * project_out(null.residuals / ratios, basis),
        )
    else:
        (params,), (fitted,), (good,) = fit.mean.refit(
            fit.response[None], sd**-2, null.params, 1e-4
        )
        if not good:
            return None
        basis = factorize(fit.mean.jacobian(params) / sd[:, None], overwrite=True).q
    if basis.shape != null.basis.shape:
        return None
    sd *= np.sqrt(np.mean(((fit.response - fitted) / sd) ** 2))
    residuals = (fit.response - fitted) / sd
    return replace(null, params=params, fitted=fitted, sd=sd, residuals=residuals, basis=basis)


def _check_joint_fit(fit: Fit, variance: VarianceFunction, fits: JointFits) -> None:
    if not fits.converged[0]:
        if isinstance(variance, PowerVariance) and fit.fitted.min() < 0 < fit.fitted.max():
            raise variance.not_positive()
        raise ValueError(
            "The fit of the variance function did not converge. The variance of some rows may be "
            "heading for zero, as in a group that the mean fits exactly. Use a simpler "
            "`variance`. In your own function try other starting values, and keep a coefficient "
            "positive by its square or exponential."
        )
    gradient = variance.gradient(
        interior(variance, fits.theta[0], fits.fitted[0])[None], fits.fitted
    )[0]
    for j in np.setdiff1d(np.arange(len(gradient)), factorize(gradient.T, 1e-7).kept):
        raise not_identified(
            f"{variance.names[j]} has no effect that the other parameters lack. Remove it"
        )
