"""A least-squares model under the null hypothesis: a mean and a variance, ready to be refitted.

A bootstrap draw is a vector of standardised errors. `NullModel.refit` turns a batch of them into
the residuals that the user would have seen, whether the mean is linear or not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._linalg import (
    extend,
    factorize,
    project_out,
    squared_norms,
)
from pywrtest._ordering import TIED
from pywrtest._parallel import Threading
from pywrtest._types import Array
from pywrtest.models._fit import Fit
from pywrtest.models.variance._functions import (
    PowerVariance,
    VarianceFunction,
    move_off_boundary,
    not_identified,
)
from pywrtest.models.variance._joint import JointFits, fit_jointly

_OBSERVED_TOLERANCE = 1e-8
# A bootstrap draw needs far less precision: 1e-3 is a hundredth of the sampling error at n = 200.
_REPLICATE_TOLERANCE = 1e-3
# This is in standard errors. The step that finds a fit to be this close is still taken.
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
        """The responses, without any offset."""
        return self.null.fitted - self.null.fit.offset + self.null.sd * self.errors

    @property
    def index(self) -> Array:
        """The fitted means, without any offset."""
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
        The standardised residuals, (y - fitted) / sd.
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
    def n(self) -> int:
        return len(self.residuals)

    @property
    def threading(self) -> Threading:
        return max(self.fit.mean.threading, getattr(self.variance, "threading", Threading.FREE))

    @property
    def observed(self) -> Fits:
        """The observed fit, as a batch of one."""
        return Fits(self, self.residuals[None], self.residuals[None], self.fitted[None])

    @property
    def variance_description(self) -> str:
        """The variance function, in words that can follow "the variance is"."""
        if self.variance is not None:
            return self.variance.description
        if self.fit.weights.min() == self.fit.weights.max():
            return "constant"
        return "inversely proportional to the weights"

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
        return theta if variance is None else move_off_boundary(variance, theta, self.fitted)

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


def fit_null(
    fit: Fit, variance: VarianceFunction | None, dispersion: float | None = None
) -> NullModel:
    """Estimate the variance. Unless it is constant, the mean is fitted again together with it.

    `dispersion` is the variance of a row of weight one, if that is known.
    """
    if variance is None:
        dispersion = dispersion or float(np.mean(fit.weights * fit.residuals**2))
        sd = np.sqrt(dispersion / fit.weights)
        theta = np.log([dispersion])
        residuals = fit.residuals / sd
        return NullModel(fit, None, fit.params, fit.fitted, sd, residuals, fit.basis, theta, theta)
    start = (fit.params, variance.start, fit.fitted)
    fits = fit_jointly(fit, variance, fit.response[None], start, _OBSERVED_TOLERANCE)
    _check_joint_fit(fit, variance, fits)
    params, coordinates, fitted, log_variance = (part[0] for part in fits[:4])
    sd = np.sqrt(np.exp(log_variance) / fit.weights)
    basis = factorize(fit.mean.jacobian(params) / sd[:, None], overwrite=True).q
    residuals = (fit.response - fitted) / sd
    theta = variance.report(coordinates, fitted)
    return NullModel(fit, variance, params, fitted, sd, residuals, basis, coordinates, theta)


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
        move_off_boundary(variance, fits.theta[0], fits.fitted[0])[None], fits.fitted
    )[0]
    redundant = np.setdiff1d(np.arange(len(gradient)), factorize(gradient.T, 1e-7).kept)
    if redundant.size:
        name = variance.names[redundant[0]]
        raise not_identified(f"{name} has no effect that the other parameters lack. Remove it")
