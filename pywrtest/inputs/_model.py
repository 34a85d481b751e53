"""A model as the user holds it: the fit, and the data in which options may name variables."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices, read_only
from pywrtest.models._fit import Fit
from pywrtest.models.dependence._structure import Dependence


@dataclass(frozen=True, eq=False)
class Source:
    """The rows that the user gave, and which of them the model uses."""

    total: int
    used: Indices | None = None  # None for all
    data: pd.DataFrame | None = None
    index: pd.Index | None = None
    response_name: str | None = None
    extended: bool = False  # whether `data` was given beside a fit
    formula: str | None = None
    language: str = "Python"  # in which its terms are written
    # For each time that rows were left out or repeated: `used` before, and the present rows in it.
    earlier: tuple[tuple[Indices, Indices], ...] = ()

    def keep(self, rows: Indices) -> "Source":
        """Use only `rows` of those used so far."""
        used = np.arange(self.total) if self.used is None else self.used
        earlier = [(before, places[rows]) for before, places in self.earlier]
        return replace(self, used=used[rows], earlier=(*earlier, (used, rows)))

    @property
    def given(self) -> Indices | None:
        """The rows that the user's own fit used."""
        return self.earlier[0][0] if self.earlier else self.used

    @cached_property
    def distinct(self) -> int:
        """How many rows are in use; a frequency weight repeats one."""
        return self.total if self.used is None else int(np.count_nonzero(np.bincount(self.used)))

    def among(self, length: int) -> Indices | None:
        """Where the rows in use are among the `length` that were in use before, if so many were."""
        return next((places for before, places in self.earlier if len(before) == length), None)

    def spread(self, rows: Indices) -> Indices:
        """Put one position for each row used where that row is; the rest are never read."""
        layout = np.zeros(self.total, dtype=np.intp)
        layout[slice(None) if self.used is None else self.used] = rows
        return layout


@dataclass(frozen=True, eq=False)
class FitMetadata:
    """What another library's fit says beyond its mean."""

    dependence: Dependence = Dependence()
    params: Array | None = None  # its estimates, where they are not those of least squares
    refusal: str = ""  # a covariance that we cannot honour


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fit, as `linear_model`, `generalized_linear_model` and `nonlinear_model` return it.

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
        Rows used; rows dropped for a missing value, a zero weight, or being alone in a level of a
        fixed effect; and parameters identified, without those effects.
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
    _metadata: FitMetadata = FitMetadata()

    @classmethod
    def _of(cls, fit: Fit, source: Source, description: str, inputs: Any) -> "Model":
        fitted = fit.outcome.mean if fit.outcome else fit.fitted
        residuals = fit.outcome.response - fitted if fit.outcome else fit.residuals
        shown = (fit.params, fitted, residuals, fit.names, fit.aliased)
        return cls(*shown, fit, source, description, inputs)

    def __post_init__(self) -> None:
        for name in ("params", "fitted", "residuals"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fit" not in state:  # version 0.1.0 kept the fields of the fit in the model
            parts = {name.lstrip("_"): value for name, value in state.items()}
            state["_fit"] = Fit(**{f.name: parts[f.name] for f in fields(Fit) if f.name in parts})
        if "_word" in state:  # the name that version 0.2.0 had for it
            state["_metadata"] = state["_word"]
        self.__dict__.update({f.name: state[f.name] for f in fields(self) if f.name in state})
        self.__post_init__()

    @property
    def response(self) -> Array:
        return read_only((self._fit.outcome or self._fit).response)

    @property
    def covariates(self) -> Array:
        return read_only(self._fit.covariates.values)

    @property
    def nobs(self) -> int:
        return len(self.fitted)

    @property
    def n_dropped(self) -> int:
        return self._source.total - self._source.distinct

    @property
    def rank(self) -> int:
        return self._fit.rank

    def __repr__(self) -> str:
        width = max(map(len, self.names), default=0)
        kind = "Maximum-likelihood" if self._fit.outcome else "Least-squares"
        lines = [f"{kind} fit of {self._description}, {self.nobs:,} rows"]
        for name, value in zip(self.names, self.params, strict=True):
            lines.append(
                f"  {name:<{width}} {'aliased' if name in self.aliased else f'{value: .6g}'}"
            )
        for groups in self._fit.effects.groups if self._fit.effects else ():
            lines.append(f"  fixed effects of {groups.name}: {groups.count:,} levels")
        return "\n".join(lines)


def fit_of(model: Model) -> Fit:
    """The numbers of a model, for the other rooms."""
    return model._fit


def with_metadata(
    model: Model, dependence: Dependence, n: int, params: Any = None, refusal: str = ""
) -> Model:
    """Attach a fit's `dependence`, which is given for the `n` rows that the fit itself used."""
    rows = model._source.among(n)
    estimates = None if params is None else np.asarray(params, dtype=float)
    return replace(
        model,
        _metadata=FitMetadata(
            dependence if rows is None else dependence.take(rows), estimates, refusal
        ),
    )


def plain_fit(model: Model) -> Fit:
    """The same, for other packages' tests, which know of nothing but least squares on rows."""
    fit, word = model._fit, model._metadata
    if type(model) is not Model or fit.effects or fit.outcome or word.dependence or word.refusal:
        raise ValueError(
            "These tests need plain least squares on independent rows. Use `spec_test`."
        )
    return model._fit
