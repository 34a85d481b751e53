"""A model as the user holds it: the fit, and the data in which options may name variables."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices, read_only
from pywrtest.models._fit import Fit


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
    _fit: Fit
    _source: Source
    _description: str
    _inputs: Any  # the X that a user's variance function receives

    @classmethod
    def _of(cls, fit: Fit, source: Source, description: str, inputs: Any) -> "Model":
        shown = (fit.params, fit.fitted, fit.residuals, fit.names, fit.aliased)
        return cls(*shown, fit, source, description, inputs)

    def __post_init__(self) -> None:
        for name in ("params", "fitted", "residuals"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fit" not in state:  # version 0.1.0 kept the fields of the fit in the model
            parts = {name.lstrip("_"): value for name, value in state.items()}
            state["_fit"] = Fit(**{f.name: parts[f.name] for f in fields(Fit) if f.name in parts})
        self.__dict__.update({item.name: state[item.name] for item in fields(self)})
        self.__post_init__()

    @property
    def response(self) -> Array:
        return read_only(self._fit.response)

    @property
    def covariates(self) -> Array:
        return read_only(self._fit.covariates.values)

    @property
    def nobs(self) -> int:
        return len(self.fitted)

    @property
    def n_dropped(self) -> int:
        return self._source.total - self.nobs

    @property
    def rank(self) -> int:
        return self._fit.rank

    def __repr__(self) -> str:
        width = max(map(len, self.names), default=0)
        lines = [f"Least-squares fit of {self._description}, {self.nobs:,} rows"]
        for name, value in zip(self.names, self.params, strict=True):
            lines.append(
                f"  {name:<{width}} {'aliased' if name in self.aliased else f'{value: .6g}'}"
            )
        return "\n".join(lines)


def fit_of(model: Model) -> Fit:
    """The numbers of a model, for the other rooms."""
    return model._fit
