"""A fitted mean function, whatever it was built from."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices, Mask
from pywrtest.models._columns import MAX_COLUMNS, Columns, as_vector, read_only


class Threading(IntEnum):
    """Where the functions of a model may run; a larger value is stricter."""

    FREE = 0
    ON_REQUEST = 1  # a user's Python function holds the interpreter lock, and may keep state
    MAIN_THREAD = 2  # an R function


def threading_of(function: Any) -> Threading:
    """A function asks for the main thread with a true `main_thread_only` attribute."""
    only_main = getattr(function, "main_thread_only", False)
    return Threading.MAIN_THREAD if only_main else Threading.ON_REQUEST


class MeanFits(NamedTuple):
    """Least-squares fits to a batch of responses, one in each row."""

    params: Array
    fitted: Array
    converged: Mask


class MeanFunction(Protocol):
    """What the tests need from a class of models."""

    @property
    def linear(self) -> bool:
        """Whether a refit is a projection on the Jacobian."""

    @property
    def threading(self) -> Threading:
        """Where `refit` may run."""

    def jacobian(self, params: Array) -> Array:
        """Derivatives of the mean with respect to the identified parameters, (n, rank)."""

    def refit(self, responses: Array, weights: Array, start: Array, tolerance: float) -> MeanFits:
        """Fit each row of `responses`, to `tolerance` standard errors."""


@dataclass(frozen=True, eq=False)
class Source:
    """The rows that the user gave, and which of them the model uses."""

    total: int
    used: Indices | None = None  # None for all
    data: pd.DataFrame | None = None
    index: pd.Index | None = None
    response_name: str | None = None
    extended: bool = False  # whether `data` was given beside a fit

    def keep(self, rows: Indices) -> "Source":
        """Use only `rows` of those used so far."""
        return replace(self, used=rows if self.used is None else self.used[rows])

    def spread(self, rows: Indices) -> Indices:
        """Put one position for each row used where that row is; the rest are never read."""
        layout = np.zeros(self.total, dtype=np.intp)
        layout[slice(None) if self.used is None else self.used] = rows
        return layout


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A least-squares fit, as `linear_model` and `nonlinear_model` return it.

    Attributes
    ----------
    params : ndarray
        The estimates. A parameter in `aliased` stays at zero, or in a nonlinear model at one of
        the values that give the best fit.
    fitted, residuals : ndarray
        The fitted mean, and the response less it, unweighted, for the rows used.
    response, covariates : ndarray
        The response, and the model's own non-constant columns, for the rows used.
    names : tuple of str
        The names of `params`.
    aliased : tuple of str
        The parameters that the data cannot tell from earlier ones.
    nobs, n_dropped, rank : int
        Rows used, rows dropped for a missing value or a zero weight, and parameters identified.
    """

    params: Array
    fitted: Array
    residuals: Array
    names: tuple[str, ...]
    aliased: tuple[str, ...]
    _description: str
    _mean: MeanFunction
    _basis: Array  # orthonormal, spans sqrt(weights) * Jacobian
    _weights: Array
    _response: Array
    _covariates: Columns
    _inputs: Any  # the X that a user's variance function receives
    _source: Source
    _offset: Array | float = field(default=0.0)

    def __post_init__(self) -> None:
        for name in ("params", "fitted", "residuals"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def response(self) -> Array:
        return read_only(self._response)

    @property
    def covariates(self) -> Array:
        return read_only(self._covariates.values)

    @property
    def nobs(self) -> int:
        return len(self.fitted)

    @property
    def n_dropped(self) -> int:
        return self._source.total - self.nobs

    @property
    def rank(self) -> int:
        return self._basis.shape[1]

    def __repr__(self) -> str:
        width = max(map(len, self.names), default=0)
        lines = [f"Least-squares fit of {self._description}, {self.nobs:,} rows"]
        for name, value in zip(self.names, self.params, strict=True):
            lines.append(
                f"  {name:<{width}} {'aliased' if name in self.aliased else f'{value: .6g}'}"
            )
        return "\n".join(lines)


def positive_weights(weights: Any, n: int) -> tuple[Array, Indices | None]:
    """The weights above zero, and their rows when some are zero."""
    if weights is None:
        return np.ones(n), None
    values = as_vector(weights, "weights")
    if (values < 0).any() or not values.any():
        raise ValueError(
            "`weights` must be positive, or zero to leave a row out: they are inverse variances."
        )
    rows = None if values.all() else np.flatnonzero(values)
    return values[values > 0], rows


def check_shape(n: int, parameters: int) -> None:
    """Refuse a fit that is too small or too wide, before anything is allocated."""
    if n < 2:
        raise ValueError(f"Too few rows: {n} left to fit. Check the data for missing values.")
    if parameters > MAX_COLUMNS:
        raise ValueError(
            f"The model has {parameters:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Use fewer terms, or pool the levels of its factors."
        )


def source_of(n: int, *arguments: Any) -> Source:
    """The source of a model given as X and y, with the first index among them."""
    labelled = [value for value in arguments if isinstance(value, pd.DataFrame | pd.Series)]
    frame = arguments[0].copy() if isinstance(arguments[0], pd.DataFrame) else None
    name = getattr(arguments[-1], "name", None)
    index = labelled[0].index if labelled else None
    return Source(n, None, frame, index, None if name is None else str(name))
