"""A nonlinear mean function, refitted to a whole batch of responses at once."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pywrtest._linalg import Factors, blocks, solve_each, squared_norms
from pywrtest._parallel import Threading, threading_of
from pywrtest._types import Array, Indices
from pywrtest.models._fit import MeanFits
from pywrtest.models._functions import InRows, call, call_or_nan, differentiate

_MAX_ITERATIONS = 100
_DAMPINGS = (0.0, *np.logspace(-10, 5, 16))
_STALLED = 1e-2  # standard errors from the optimum at which any fit counts
# At a kink the slope is zero on neither side. A fit that no step improves counts up to this far.
_KINKED = 2.0


@dataclass(frozen=True, eq=False)
class Curve:
    """The user's functions, bound to their covariates."""

    mean: Callable[[Any, Array], Any]
    derivative: Callable[[Any, Array], Any] | None
    inputs: Any
    n: int
    broadcasts: bool = False

    def __call__(self, params: Array) -> Array:
        return call_or_nan(self.mean, "mean", (self.n,), self.inputs, params.copy())

    def take(self, rows: Indices) -> "Curve":
        """Some of the rows. The functions still see all, as they may hold data of their own."""
        derivative = self.derivative and InRows(self.derivative, self.n, rows)
        return Curve(InRows(self.mean, self.n, rows), derivative, self.inputs, len(rows))

    def jacobian(self, params: Array) -> Array:
        if self.derivative is None:
            return differentiate(self, params)
        shape = (self.n, len(params))
        return call_or_nan(self.derivative, "jacobian", shape, self.inputs, params.copy())

    def check_jacobian(self, params: Array) -> None:
        """A wrong Jacobian would give a wrong test in silence."""
        if self.derivative is None:
            return
        numerical = differentiate(self, params).T
        error = squared_norms(self.jacobian(params).T - numerical)
        for j in np.flatnonzero(error > 1e-4 * squared_norms(numerical)):
            raise ValueError(
                f"Column {j} of `jacobian` (counting from 0) is not the derivative of `mean`. "
                "Change it, or leave `jacobian` out."
            )

    def each(self, params: Array) -> Array:
        """The mean for each row of `params`."""
        if self.broadcasts and len(params) > 1:
            try:
                return self._together(params)
            except Exception:  # one row outside the domain; the loop tells which
                pass
        return np.array([self(row) for row in params]).reshape(len(params), self.n)

    def _together(self, params: Array) -> Array:
        return call(self.mean, "mean", (self.n, len(params)), self.inputs, params.T.copy()).T

    def probe(self, params: Array, directions: Array) -> "Curve":
        """Find out whether the mean takes a matrix of parameters, and gives the same values."""
        if threading_of(self.mean) is Threading.MAIN_THREAD:
            # R loops over the matrix itself, which saves a crossing for each column.
            return replace(self, broadcasts=True)
        count = next(size for size in (3, 5, 7) if size not in (self.n, len(params)))
        trials = (
            params + np.sin(np.outer(np.arange(count), 1 + np.arange(len(directions)))) @ directions
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                together = self._together(trials)
        except Exception:  # most functions are not written for it
            return self
        apart = self.each(trials)
        same = np.abs(together - apart).max() <= 1e-13 * np.abs(apart).max()
        return replace(self, broadcasts=bool(same))


@dataclass(frozen=True, eq=False)
class NonlinearMean:
    """Levenberg-Marquardt on many responses, in coordinates that whiten the observed fit.

    A step along a row of `directions` is about one standard error, so that one step size and
    one damping suit every parameter, however ill-conditioned the model.
    """

    curve: Curve
    directions: Array
    step: float
    linear = False

    @classmethod
    def around(
        cls, curve: Curve, params: Array, factors: Factors, response: Array, weights: Array
    ) -> "NonlinearMean":
        fitted, root = curve(params), np.sqrt(weights)
        size = np.linalg.norm(fitted * root) or 1.0
        noise = max(np.sqrt(np.mean(weights * (response - fitted) ** 2)), 1e-15 * size)
        directions = np.zeros((len(factors.kept), len(params)))
        directions[:, factors.kept] = np.linalg.inv(factors.r).T
        first = np.linalg.norm(root * (curve.jacobian(params) @ directions[0]))
        directions *= noise / first
        step = min(1e-2, 1e-7 * np.sqrt(1 + size / noise))  # balances rounding against curvature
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
        with np.errstate(all="ignore"):
            for rows in blocks(
                len(responses), self.directions.size // len(start.T) * self.curve.n, 2**17
            ):
                fits = self._iterate(responses[rows], root[rows], params[rows], tolerance)
                params[rows], fitted[rows], converged[rows] = fits
        return MeanFits(params, fitted, converged)

    def _iterate(self, responses: Array, root: Array, params: Array, tolerance: float) -> MeanFits:
        fitted = self.curve.each(params).copy()
        distance = np.full(len(params), np.inf)  # from the optimum, in standard errors
        active, stuck = np.arange(len(params)), np.zeros(len(params), dtype=bool)
        for _ in range(_MAX_ITERATIONS):
            errors = (responses[active] - fitted[active]) * root[active]
            slopes = self._slopes(params[active], fitted[active], root[active])
            gram, gradient = slopes @ slopes.swapaxes(1, 2), (slopes @ errors[..., None])[..., 0]
            loss, steps = squared_norms(errors), solve_each(gram, gradient)
            distance[active] = np.sqrt(np.abs((steps * gradient).sum(axis=1)) * self.curve.n / loss)
            ridge = np.einsum("bii->b", gram)[:, None, None] / gram.shape[1] * np.eye(gram.shape[1])
            moved, waiting = np.zeros(len(active), dtype=bool), np.arange(len(active))
            for damping in _DAMPINGS:
                if damping:
                    steps = solve_each(gram[waiting] + damping * ridge[waiting], gradient[waiting])
                rows = active[waiting]
                trial = params[rows] + np.nan_to_num(steps) @ self.directions
                values = self.curve.each(trial)
                if not damping:  # the edge of the function's domain is no kink
                    inside = np.isfinite(values).all(axis=1)
                better = squared_norms((responses[rows] - values) * root[rows]) < loss[waiting]
                params[rows[better]], fitted[rows[better]] = trial[better], values[better]
                moved[waiting[better]] = True
                waiting = waiting[~better & ~(distance[rows] <= tolerance)]
                if not waiting.size:
                    break
            gains = loss - squared_norms((responses[active] - fitted[active]) * root[active])
            stuck[active] = inside & (gains * self.curve.n / loss < 1e-5 * distance[active] ** 2)
            active = active[moved & ~stuck[active] & ~(distance[active] <= tolerance)]
            if not active.size:
                break
        return MeanFits(
            params, fitted, distance <= np.where(stuck, _KINKED, max(tolerance, _STALLED))
        )

    def _slopes(self, params: Array, fitted: Array, root: Array) -> Array:
        """Weighted derivatives along `directions`, shape (fits, rank, n)."""
        if self.curve.derivative is not None and not self.curve.broadcasts:
            return np.array([self.jacobian(row).T for row in params]) * root[:, None, :]
        nearby = params[:, None, :] + self.step * self.directions
        values = self.curve.each(nearby.reshape(-1, params.shape[1]))
        slopes = np.subtract(
            values.reshape(len(params), -1, self.curve.n), fitted[:, None, :], order="C"
        )
        slopes *= (root / self.step)[:, None, :]
        return slopes
