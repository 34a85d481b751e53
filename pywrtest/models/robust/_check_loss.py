"""The minimum of the check loss, by an interior-point method and a last step to the exact vertex.

The method works on the dual problem. Each row has a *rank* a between 0 and 1, which is 1 if its
response is above the fit and 0 if it is below. The ranks maximise y'a, subject to
X'a = (1 - quantile) X'1, and the multipliers of that constraint are the coefficients.

A response may be spread evenly over an interval of some *width* around it. Its rank is then the
share of that interval above the fit, and width * (a - 1/2)^2 / 2 is taken from the dual objective.
"""

import numpy as np
from scipy.linalg import lapack

from pywrtest._types import Array
from pywrtest.models._newton import NotConverged

_MAX_ITERATIONS = 200  # About ten are usual. Gross outliers and extreme quantiles take more.
_TOLERANCE = 1e-10  # of the duality gap of a row, relative to a typical residual
_STEP_SHARE = 0.9995  # of the way to the nearest bound


def check_loss(residuals: Array, quantile: float) -> Array:
    """Return each row's loss."""
    return residuals * (quantile - (residuals < 0))


def minimise_check_loss(
    basis: Array, response: Array, quantile: float, widths: Array | None = None
) -> tuple[Array, Array]:
    """Return the coefficients of the orthonormal `basis`, and the rank of each row.

    If several fits are equally good, it may return one between their vertices.
    """
    coefficients, ranks = _interior_point(basis, response, quantile, widths)
    if widths is None and basis.shape[1]:
        coefficients = _nearest_vertex(basis, response, quantile, coefficients)
    return coefficients, ranks


def _interior_point(
    basis: Array, response: Array, quantile: float, widths: Array | None
) -> tuple[Array, Array]:
    """Follow the central path by Mehrotra's predictor and corrector steps.

    `bounds` holds a and 1 - a. `parts` holds their multipliers, which tend to the negative and the
    positive part of each residual.
    """
    n = len(response)
    width = 0.0 if widths is None else widths
    coefficients = response @ basis
    residuals = response - basis @ coefficients
    bounds = np.repeat([[1 - quantile], [quantile]], n, axis=1)
    rounding = 1e-14 * float(np.median(np.abs(response))) + 1e-300
    parts = np.maximum([-residuals, residuals], 0) + 0.3 * np.abs(residuals).mean() + rounding
    total = bounds[0] @ basis
    for _ in range(_MAX_ITERATIONS):
        gap = np.vdot(bounds, parts) / (2 * n)
        # The mean size is quick to find, and the upper quartile is safe from outliers.
        sizes = np.abs(residuals)
        if gap <= _TOLERANCE * sizes.mean() + rounding and (
            gap <= _TOLERANCE * np.partition(sizes, 3 * n // 4)[3 * n // 4] + rounding
        ):
            return coefficients, bounds[0]
        ratios = parts / bounds
        newton = _Newton(basis, 1 / (ratios[0] + ratios[1] + width), total - bounds[0] @ basis)
        excess = residuals - width * (bounds[0] - 0.5)
        _, move = newton.solve(excess)
        change = -parts - ratios * move
        length = _longest_step(bounds, move, parts, change)
        reached = np.vdot(bounds + length * move, parts + length * change) / (2 * n)
        pulls = (gap * (reached / gap) ** 3 - move * change) / bounds
        step, move = newton.solve(excess + pulls[0] - pulls[1])
        change = pulls - parts - ratios * move
        length = _longest_step(bounds, move, parts, change)
        coefficients = coefficients + length * step
        bounds += length * move
        parts += length * change
        residuals = response - basis @ coefficients
    raise NotConverged("The quantile regression did not converge.")


class _Newton:
    """The equations of a step, which are those of a weighted least-squares fit."""

    def __init__(self, basis: Array, weights: Array, shortfall: Array) -> None:
        self.basis, self.weights, self.shortfall = basis, weights, shortfall
        gram = (basis.T * weights) @ basis
        # Where several fits are equally good, the matrix tends to a singular one.
        gram.flat[:: len(gram) + 1] *= 1 + 1e-13
        self.factor, failed = lapack.dpotrf(gram)
        if failed:
            raise NotConverged("The quantile regression did not converge.")

    def solve(self, target: Array) -> tuple[Array, Array]:
        """Return the step of the coefficients, and that of the bounds."""
        step = (self.weights * target) @ self.basis - self.shortfall
        if len(step):
            step = lapack.dpotrs(self.factor, step)[0]
        move = self.weights * (target - self.basis @ step)
        return step, np.array([move, -move])


def _longest_step(bounds: Array, move: Array, parts: Array, change: Array) -> float:
    """Return the share of a step, up to all of it, that keeps every variable positive."""
    fastest = -min((move / bounds).min(), (change / parts).min())
    return float(_STEP_SHARE / max(fastest, _STEP_SHARE))


def _nearest_vertex(basis: Array, response: Array, quantile: float, coefficients: Array) -> Array:
    """Pass the fit exactly through the nearest rows that determine it, unless its loss rises."""
    residuals = response - basis @ coefficients
    width = basis.shape[1]
    nearest = np.argsort(np.abs(residuals))[: 4 * width]
    nearest = nearest[np.abs(residuals[nearest]) <= 1e-4 * np.median(np.abs(residuals))]
    if len(nearest) < width:
        return coefficients
    step = np.linalg.lstsq(basis[nearest], residuals[nearest], rcond=None)[0]
    rise = check_loss(residuals - basis @ step, quantile) - check_loss(residuals, quantile)
    return coefficients + step if rise.sum() <= 0 else coefficients
