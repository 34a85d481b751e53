"""Variance functions. Each gives log sigma^2 and its gradient, for a batch of parameters."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from pywrtest._linalg import factorize
from pywrtest._parallel import Threading, threading_of
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit
from pywrtest.models._functions import call, call_or_nan, differentiate

# A parameter is on the boundary when moving it further could change the log variance by only about
# this much.
_BOUNDARY = 1e-3


class VarianceFunction(Protocol):
    """A model for the variance of a row of weight one.

    Attributes
    ----------
    description : str
        The function in words, which completes the sentence "the variance is ...".
    names : tuple of str
        The names of the parameters theta.
    threading : Threading
        Where the function may run.
    start : ndarray
        The starting values of theta, in the coordinates in which it is fitted.
    """

    description: str
    names: tuple[str, ...]
    threading: Threading
    start: Array

    def log_variance(self, theta: Array, fitted: Array) -> Array:
        """Return log sigma^2, of shape (fits, n), from theta (fits, q) and the means (fits, n)."""

    def gradient(self, theta: Array, fitted: Array) -> Array:
        """Return the derivatives of `log_variance` in theta, of shape (fits or 1, q, n)."""

    def report(self, theta: Array, fitted: Array) -> Array:
        """Check the final fit, and return theta in the parametrisation that the user wrote."""


def not_identified(cause: str) -> ValueError:
    """Return the error for a variance function that is not identified."""
    return ValueError(f"The variance function is not identified: {cause}.")


@dataclass(eq=False)
class LogLinearVariance:
    """The variance function log sigma^2 = z'theta, fitted in an orthonormal basis of z.

    Attributes
    ----------
    basis, triangle : ndarray
        The QR factors of the matrix of z. `basis` is Q transposed, and `triangle` is R.
    terms : tuple of str
        The terms of the variance formula, without the intercept.
    """

    description: str
    names: tuple[str, ...]
    start: Array
    basis: Array
    triangle: Array
    terms: tuple[str, ...]
    threading: Threading = Threading.FREE

    @classmethod
    def checked(cls, columns: Columns, fit: Fit) -> "LogLinearVariance | None":
        """Check the columns z, which must span the constant, and build the function.

        Return None if the only column is the intercept, so that the variance is constant.
        """
        if len(columns.names) == 1:
            if columns.names[0] in ("Intercept", "(Intercept)"):
                return None
            raise not_identified(f"{columns.names[0]!r} is constant. Leave `variance` out")
        factors = factorize(columns.values)
        # An aliased dummy only means that a level, or a cell, has no rows, so it is not an error.
        numeric = np.flatnonzero(np.array(columns.factors) == "")
        aliased = np.setdiff1d(numeric, factors.kept)
        if aliased.size:
            name = columns.names[aliased[0]]
            raise not_identified(
                f"{name!r} is constant or a combination of other columns. Remove it"
            )
        columns = columns.select(factors.kept)
        listed = ", ".join(name for name in columns.variables if name.strip("()") != "Intercept")
        terms = tuple(
            term
            for term in dict.fromkeys(columns.terms or columns.variables)
            if term.strip("()") not in ("Intercept", "1", "")
        )
        return cls(
            description=f"log-linear in {listed}",
            names=columns.names,
            start=fit.log_variance * (np.ones(fit.nobs) @ factors.q),
            basis=factors.q.T.copy(),
            triangle=factors.r,
            terms=terms,
        )

    def log_variance(self, theta: Array, fitted: Array) -> Array:
        return theta @ self.basis

    def gradient(self, theta: Array, fitted: Array) -> Array:
        return self.basis[None]

    def report(self, theta: Array, fitted: Array) -> Array:
        return solve_triangular(self.triangle, theta)


@dataclass(eq=False)
class PowerVariance:
    """The variance function log sigma^2 = theta_0 + theta_1 log|mean|.

    It is fitted with `centre`, the average of log|mean| in the first fit, subtracted from
    log|mean|.
    """

    start: Array
    centre: float
    description: str = "a power of the mean"
    names: tuple[str, ...] = ("Intercept", "log|mean|")
    threading: Threading = Threading.FREE

    @classmethod
    def checked(cls, fit: Fit) -> "PowerVariance":
        """Check that the fitted mean varies and is nowhere zero, and build the function."""
        size = np.abs(fit.fitted)
        if np.ptp(size) <= 1e-10 * size.max():
            raise not_identified('the fitted mean is constant. Use `variance="constant"`')
        if size.min() <= 1e-12 * size.max():
            raise cls.not_positive()
        return cls(np.array([fit.log_variance, 0.0]), float(np.log(size).mean()))

    @staticmethod
    def not_positive() -> ValueError:
        """Return the error for a fitted mean that reaches or crosses zero."""
        return ValueError(
            "The variance function is not positive: a power of the mean vanishes where the "
            'fitted mean reaches or crosses zero. Use a log-linear `variance`, such as "~ x1".'
        )

    def log_variance(self, theta: Array, fitted: Array) -> Array:
        return theta[:, :1] + theta[:, 1:] * (np.log(np.abs(fitted)) - self.centre)

    def gradient(self, theta: Array, fitted: Array) -> Array:
        return np.stack([np.ones(fitted.shape), np.log(np.abs(fitted)) - self.centre], axis=1)

    def report(self, theta: Array, fitted: Array) -> Array:
        if fitted.min() <= 0 <= fitted.max():
            raise self.not_positive()
        return np.array([theta[0] - theta[1] * self.centre, theta[1]])


@dataclass(eq=False)
class UserVariance:
    """A variance function that the user wrote, as ``f(X, theta)`` or ``f(X, theta, fitted)``.

    Attributes
    ----------
    function : callable
        ``function(theta, fitted)`` calls the user's function on its covariates.
    steps : ndarray
        The step for each parameter in the central differences.
    """

    function: Callable[[Array, Array], Any]
    names: tuple[str, ...]
    start: Array
    threading: Threading
    steps: Array
    description: str = "the given function"

    @classmethod
    def checked(
        cls,
        variance: Callable[..., Any],
        inputs: Any,
        theta: Array,
        names: tuple[str, ...],
        fit: Fit,
    ) -> "UserVariance":
        """Check that `variance` is positive at the starting values, and build the function."""
        takes_mean = "fitted" in inspect.signature(variance).parameters

        def function(theta: Array, fitted: Array) -> Any:
            extra = {"fitted": fitted.copy()} if takes_mean else {}
            return variance(inputs, theta.copy(), **extra)

        first = call(function, "variance", (fit.nobs,), theta, fit.fitted)
        if not np.all(np.isfinite(first) & (first > 0)):
            raise ValueError(
                "The variance function is not positive and finite in every row at "
                "`variance_start`. Choose other starting values, or a form such as exp(...)."
            )
        slopes = differentiate(
            lambda t: call_or_nan(function, "variance", first.shape, t, fit.fitted), theta
        )
        sizes = np.sqrt(np.mean((slopes / first[:, None]) ** 2, axis=0))
        steps = 1e-5 / np.where(sizes > 0, sizes, 1)
        return cls(
            function, names=names, start=theta, threading=threading_of(variance), steps=steps
        )

    def log_variance(self, theta: Array, fitted: Array) -> Array:
        pairs = zip(theta, fitted, strict=True)
        values = [call_or_nan(self.function, "variance", mean.shape, t, mean) for t, mean in pairs]
        return np.log(np.array(values).reshape(fitted.shape))

    def gradient(self, theta: Array, fitted: Array) -> Array:
        return self.derivatives(theta, fitted, 0.0)[0]

    def derivatives(
        self, theta: Array, fitted: Array, centre: Array | float
    ) -> tuple[Array, Array]:
        """Return the first and the second derivative of the log variance in each parameter.

        Both have the shape (fits, q, n). `centre` is the log variance at `theta`.
        """
        steps = np.maximum(self.steps, 1e-7 * np.abs(theta))

        def changes(directions: Array) -> Array:
            values = [self.log_variance(theta + row * steps, fitted) - centre for row in directions]
            return np.stack(values, axis=1)

        above = changes(np.eye(len(self.steps)))
        below = changes(-np.eye(len(self.steps)))
        return (above - below) / (2 * steps[..., None]), (above + below) / steps[..., None] ** 2

    def move_off_boundary(self, theta: Array, fitted: Array) -> Array:
        """Move each parameter on the boundary towards its start, until it changes the variance.

        A square or an exponential keeps a coefficient positive, but its best value may be zero.
        That is a valid fit. However, the gradient vanishes there, so it gives the test no direction
        to project out, and no refit that starts there could move away.
        """
        moved = theta.copy()
        with np.errstate(all="ignore"):
            for share in 2.0 ** np.arange(-6, 1):
                centre = self.log_variance(moved[None], fitted[None])
                (slopes,), (curvatures,) = self.derivatives(moved[None], fitted[None], centre)
                stuck = np.mean(slopes**2, axis=1) <= _BOUNDARY * np.abs(curvatures).mean(axis=1)
                if not stuck.any():
                    break
                moved[stuck] = (theta + share * (self.start - theta))[stuck]
        return moved

    def report(self, theta: Array, fitted: Array) -> Array:
        return theta


def move_off_boundary(variance: VarianceFunction, theta: Array, fitted: Array) -> Array:
    """Return the theta at which to take a fit's gradient, and from which to start its refits.

    That is `theta` itself, unless a parameter of a user's function is on the boundary.
    """
    if isinstance(variance, UserVariance):
        return variance.move_off_boundary(theta, fitted)
    return theta
