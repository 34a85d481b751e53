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

# A parameter is at an edge when it has this little effect left to lose, in the log variance.
_EDGE = 1e-3


class VarianceFunction(Protocol):
    """A model for the variance of rows of weight one."""

    description: str
    names: tuple[str, ...]
    threading: Threading
    start: Array

    def log_variance(self, theta: Array, fitted: Array) -> Array:
        """Shape (fits, n), from `theta` (fits, q) and the fitted means (fits, n)."""

    def gradient(self, theta: Array, fitted: Array) -> Array:
        """The derivatives of `log_variance` in theta, shape (fits or 1, q, n)."""

    def report(self, theta: Array, fitted: Array) -> Array:
        """Check the final fit, and give theta as the user wrote the function."""


def not_identified(cause: str) -> ValueError:
    return ValueError(f"The variance function is not identified: {cause}.")


@dataclass(eq=False)
class LogLinearVariance:
    """log sigma^2 = z'theta, fitted in an orthonormal basis of z."""

    description: str
    names: tuple[str, ...]
    start: Array
    basis: Array
    triangle: Array
    terms: tuple[str, ...]
    threading: Threading = Threading.FREE

    @classmethod
    def checked(cls, columns: Columns, fit: Fit) -> "LogLinearVariance | None":
        """`columns` span the constant; None if that is all they hold."""
        if len(columns.names) == 1:
            if columns.names[0] in ("Intercept", "(Intercept)"):
                return None
            raise not_identified(f"{columns.names[0]!r} is constant. Leave `variance` out")
        factors = factorize(columns.values)
        # An aliased dummy is only a level, or a cell, without rows.
        for j in np.setdiff1d(np.flatnonzero(np.array(columns.factors) == ""), factors.kept):
            raise not_identified(
                f"{columns.names[j]!r} is constant or a combination of other columns. Remove it"
            )
        columns = columns.select(factors.kept)
        terms = dict.fromkeys(map(lambda f, n: f or n, columns.factors, columns.names))
        listed = ", ".join(term for term in terms if term.strip("()") != "Intercept")
        start = fit.log_variance * (np.ones(fit.nobs) @ factors.q)
        written = tuple(
            term
            for term in dict.fromkeys(columns.terms or terms)
            if term.strip("()") not in ("Intercept", "1", "")
        )
        return cls(
            f"log-linear in {listed}", columns.names, start, factors.q.T.copy(), factors.r, written
        )

    def log_variance(self, theta: Array, fitted: Array) -> Array:
        return theta @ self.basis

    def gradient(self, theta: Array, fitted: Array) -> Array:
        return self.basis[None]

    def report(self, theta: Array, fitted: Array) -> Array:
        return solve_triangular(self.triangle, theta)


@dataclass(eq=False)
class PowerVariance:
    """log sigma^2 = theta_0 + theta_1 log|mean|, fitted with the logarithm centred."""

    start: Array
    centre: float
    description: str = "a power of the mean"
    names: tuple[str, ...] = ("Intercept", "log|mean|")
    threading: Threading = Threading.FREE

    @classmethod
    def checked(cls, fit: Fit) -> "PowerVariance":
        size = np.abs(fit.fitted)
        if np.ptp(size) <= 1e-10 * size.max():
            raise not_identified('the fitted mean is constant. Use `variance="constant"`')
        if size.min() <= 1e-12 * size.max():
            raise cls.not_positive()
        return cls(np.array([fit.log_variance, 0.0]), float(np.log(size).mean()))

    @staticmethod
    def not_positive() -> ValueError:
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
    """sigma^2 = function(X, theta), or function(X, theta, fitted) if it has that parameter."""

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
        return cls(function, names, theta, threading_of(variance), steps)

    def log_variance(self, theta: Array, fitted: Array) -> Array:
        pairs = zip(theta, fitted, strict=True)
        values = [call_or_nan(self.function, "variance", mean.shape, t, mean) for t, mean in pairs]
        return np.log(np.array(values).reshape(fitted.shape))

    def gradient(self, theta: Array, fitted: Array) -> Array:
        return self.derivatives(theta, fitted, 0.0)[0]

    def derivatives(
        self, theta: Array, fitted: Array, centre: Array | float
    ) -> tuple[Array, Array]:
        """The gradient, and like it the second derivative in each parameter alone.

        `centre` is the log variance at `theta`.
        """
        steps = np.maximum(self.steps, 1e-7 * np.abs(theta))
        above, below = (
            np.stack(
                [self.log_variance(theta + s * steps, fitted) - centre for s in shifts], axis=1
            )
            for shifts in (np.eye(len(self.steps)), -np.eye(len(self.steps)))
        )
        return (above - below) / (2 * steps[..., None]), (above + below) / steps[..., None] ** 2

    def off_the_edge(self, theta: Array, fitted: Array) -> Array:
        """`theta`, with any parameter that is at an edge moved towards its start until it acts.

        A square or an exponential keeps a coefficient positive, and the data may want it zero.
        That is a fit, but the gradient vanishes there: it has no direction, and no refit can leave.
        """
        moved = theta.copy()
        with np.errstate(all="ignore"):
            for share in 2.0 ** np.arange(-6, 1):
                at = (moved[None], fitted[None])
                (slopes,), (bends,) = self.derivatives(*at, self.log_variance(*at))
                edge = np.mean(slopes**2, axis=1) <= _EDGE * np.abs(bends).mean(axis=1)
                if not edge.any():
                    break
                moved[edge] = (theta + share * (self.start - theta))[edge]
        return moved

    def report(self, theta: Array, fitted: Array) -> Array:
        return theta


def interior(variance: VarianceFunction, theta: Array, fitted: Array) -> Array:
    """Where to take the gradient of a fit, and to start its refits."""
    return variance.off_the_edge(theta, fitted) if isinstance(variance, UserVariance) else theta
