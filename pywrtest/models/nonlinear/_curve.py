"""A nonlinear mean function, refitted to a whole batch of responses at once."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pywrtest._linalg import Factors, chunk_slices, solve_each, squared_norms
from pywrtest._parallel import Threading, threading_of
from pywrtest._types import Array, Indices
from pywrtest.models._fit import MeanFits
from pywrtest.models._functions import InRows, call, call_or_nan, differentiate

_MAX_ITERATIONS = 100
_DAMPINGS = (0.0, *np.logspace(-10, 5, 16))
# A fit within this many standard errors of its optimum has converged, whatever the tolerance.
_STALLED = 1e-2
# At a kink of the mean function, the gradient of the loss is not zero on either side. So a fit that
# no step improves has converged if its gradient puts it within this many standard errors.
_KINKED = 2.0


@dataclass(frozen=True, eq=False)
class Curve:
    """The user's mean function and its Jacobian, bound to their covariates.

    Calling it with a vector of parameters returns the mean, or NaN outside the function's domain.

    Attributes
    ----------
    mean : callable
        ``mean(inputs, params)`` returns the mean of each row.
    derivative : callable or None
        The user's Jacobian, with the same arguments. If it is None, differences are used.
    inputs : object
        The covariates, in the form that the user's functions take.
    n : int
        The number of rows.
    broadcasts : bool
        Whether `mean` also accepts a matrix with one vector of parameters in each column.
    """

    mean: Callable[[Any, Array], Any]
    derivative: Callable[[Any, Array], Any] | None
    inputs: Any
    n: int
    broadcasts: bool = False

    def __call__(self, params: Array) -> Array:
        return call_or_nan(self.mean, "mean", (self.n,), self.inputs, params.copy())

    def take(self, rows: Indices) -> "Curve":
        """Return the curve for some of the rows.

        The user's functions still compute every row, because they may refer to data of their own.
        """
        derivative = self.derivative and InRows(self.derivative, self.n, rows)
        return Curve(InRows(self.mean, self.n, rows), derivative, self.inputs, len(rows))

    def jacobian(self, params: Array) -> Array:
        """Return the derivatives of the mean, with the shape (n, parameters)."""
        if self.derivative is None:
            return differentiate(self, params)
        shape = (self.n, len(params))
        return call_or_nan(self.derivative, "jacobian", shape, self.inputs, params.copy())

    def check_jacobian(self, params: Array) -> None:
        """Check the user's Jacobian numerically, as a wrong one would silently spoil the test."""
        if self.derivative is None:
            return
        numerical = differentiate(self, params).T
        error = squared_norms(self.jacobian(params).T - numerical)
        wrong = np.flatnonzero(error > 1e-4 * squared_norms(numerical))
        if wrong.size:
            raise ValueError(
                f"Column {wrong[0]} of `jacobian` (counting from 0) is not the derivative of "
                "`mean`. Correct it, or leave `jacobian` out."
            )

    def each(self, params: Array) -> Array:
        """Return the mean for each row of `params`, with the shape (fits, n)."""
        if self.broadcasts and len(params) > 1:
            try:
                return self._together(params)
            except Exception:  # some row is outside the domain, and the loop below finds which
                pass
        return np.array([self(row) for row in params]).reshape(len(params), self.n)

    def _together(self, params: Array) -> Array:
        """Return the mean for each row of `params`, from a single call of the user's function."""
        return call(self.mean, "mean", (self.n, len(params)), self.inputs, params.T.copy()).T

    def probe(self, params: Array, directions: Array) -> "Curve":
        """Return the curve with `broadcasts` set, if a parameter matrix gives the same means."""
        if threading_of(self.mean) is Threading.MAIN_THREAD:
            # R loops over the matrix itself, which saves a call from Python for each column.
            return replace(self, broadcasts=True)
        # A number of trials that equals another dimension could broadcast by accident.
        count = next(size for size in (3, 5, 7) if size not in (self.n, len(params)))
        steps = np.sin(np.outer(np.arange(count), 1 + np.arange(len(directions))))
        trials = params + steps @ directions
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                together = self._together(trials)
        except Exception:  # most functions are not written for a matrix of parameters
            return self
        one_by_one = self.each(trials)
        same = np.abs(together - one_by_one).max() <= 1e-13 * np.abs(one_by_one).max()
        return replace(self, broadcasts=bool(same))


@dataclass(frozen=True, eq=False)
class NonlinearMean:
    """A nonlinear mean that is refitted to many responses at once, by Levenberg-Marquardt.

    The steps are taken in coordinates in which the observed estimate has identity covariance. One
    step size and one damping then suit every parameter, however ill-conditioned the model is.

    Attributes
    ----------
    curve : Curve
        The mean function.
    directions : ndarray of shape (rank, parameters)
        The axes of those coordinates. Each row moves the parameters by about one standard error.
    step : float
        The step of the forward differences, in standard errors.
    """

    curve: Curve
    directions: Array
    step: float
    linear = False

    @classmethod
    def around(
        cls, curve: Curve, params: Array, factors: Factors, response: Array, weights: Array
    ) -> "NonlinearMean":
        """Set up the coordinates at the fit `params`; `factors` factorise its weighted Jacobian."""
        fitted = curve(params)
        root = np.sqrt(weights)
        size = np.linalg.norm(fitted * root) or 1.0
        noise = max(np.sqrt(np.mean(weights * (response - fitted) ** 2)), 1e-15 * size)
        directions = np.zeros((len(factors.kept), len(params)))
        directions[:, factors.kept] = np.linalg.inv(factors.r).T
        first = np.linalg.norm(root * (curve.jacobian(params) @ directions[0]))
        directions *= noise / first
        # This step balances the error from rounding against the error from curvature.
        step = min(1e-2, 1e-7 * np.sqrt(1 + size / noise))
        return cls(curve.probe(params, directions), directions, step)

    @property
    def threading(self) -> Threading:
        return threading_of(self.curve.mean)

    def jacobian(self, params: Array) -> Array:
        return self.curve.jacobian(params) @ self.directions.T

    def refit(self, responses: Array, weights: Array, start: Array, tolerance: float) -> MeanFits:
        root = np.broadcast_to(np.sqrt(weights), responses.shape)
        params = np.array(np.broadcast_to(start, (len(responses), start.shape[-1])))
        fitted = np.empty(responses.shape)
        converged = np.zeros(len(responses), dtype=bool)
        jacobian_size = len(self.directions) * self.curve.n
        with np.errstate(all="ignore"):
            for rows in chunk_slices(len(responses), jacobian_size, 2**17):
                fits = self._iterate(responses[rows], root[rows], params[rows], tolerance)
                params[rows], fitted[rows], converged[rows] = fits
        return MeanFits(params, fitted, converged)

    def _iterate(self, responses: Array, root: Array, params: Array, tolerance: float) -> MeanFits:
        """Iterate on a block of responses until each fit converges or stops improving.

        `root` has the square roots of the weights. `params` has the starting values, and is
        overwritten.
        """
        fitted = self.curve.each(params).copy()
        distance = np.full(len(params), np.inf)  # from the optimum, in standard errors
        active = np.arange(len(params))
        stuck = np.zeros(len(params), dtype=bool)
        for _ in range(_MAX_ITERATIONS):
            errors = (responses[active] - fitted[active]) * root[active]
            slopes = self._slopes(params[active], fitted[active], root[active])
            gram = slopes @ slopes.swapaxes(1, 2)
            gradient = (slopes @ errors[..., None])[..., 0]
            loss = squared_norms(errors)
            steps = solve_each(gram, gradient)
            distance[active] = np.sqrt(np.abs((steps * gradient).sum(axis=1)) * self.curve.n / loss)
            ridge = np.einsum("bii->b", gram)[:, None, None] / gram.shape[1] * np.eye(gram.shape[1])
            moved = np.zeros(len(active), dtype=bool)
            waiting = np.arange(len(active))  # the active fits that no step has improved yet
            for damping in _DAMPINGS:
                if damping:
                    steps = solve_each(gram[waiting] + damping * ridge[waiting], gradient[waiting])
                rows = active[waiting]
                trial = params[rows] + np.nan_to_num(steps) @ self.directions
                values = self.curve.each(trial)
                if not damping:  # a fit stopped by the edge of the domain is not at a kink
                    inside = np.isfinite(values).all(axis=1)
                better = squared_norms((responses[rows] - values) * root[rows]) < loss[waiting]
                params[rows[better]] = trial[better]
                fitted[rows[better]] = values[better]
                moved[waiting[better]] = True
                waiting = waiting[~better & ~(distance[rows] <= tolerance)]
                if not waiting.size:
                    break
            gains = loss - squared_norms((responses[active] - fitted[active]) * root[active])
            stuck[active] = inside & (gains * self.curve.n / loss < 1e-5 * distance[active] ** 2)
            active = active[moved & ~stuck[active] & ~(distance[active] <= tolerance)]
            if not active.size:
                break
        converged = distance <= np.where(stuck, _KINKED, max(tolerance, _STALLED))
        return MeanFits(params, fitted, converged)

    def _slopes(self, params: Array, fitted: Array, root: Array) -> Array:
        """Return the weighted derivatives along `directions`, with the shape (fits, rank, n)."""
        if self.curve.derivative is not None and not self.curve.broadcasts:
            return np.array([self.jacobian(row).T for row in params]) * root[:, None, :]
        nearby = params[:, None, :] + self.step * self.directions
        values = self.curve.each(nearby.reshape(-1, params.shape[1]))
        slopes = np.subtract(
            values.reshape(len(params), -1, self.curve.n), fitted[:, None, :], order="C"
        )
        slopes *= (root / self.step)[:, None, :]
        return slopes
