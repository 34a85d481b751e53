"""The public `Model`: a fit, together with the data in which options may name variables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices, read_only
from pywrtest.inputs._penalised import Penalised
from pywrtest.inputs.tables._features import Coding
from pywrtest.models._fit import Fit
from pywrtest.models.dependence._structure import Dependence


@dataclass(frozen=True, eq=False)
class WeightReading:
    """What the weights of a model are taken to mean.

    Attributes
    ----------
    kind
        A value of `weight_type`, or None if the residuals are to decide.
    note
        The warning to give, if the data chose `kind`.
    is_robust
        Whether the user's fit has a robust covariance.
    strata
        The number of strata in the design of a survey.
    given
        The weights, the numbers of trials and the frequencies, in all the rows that the user gave.
        Each may be None. `weight_type` can read them again from these.
    """

    kind: str | None = None
    note: str = ""
    is_robust: bool = False
    strata: int = 1
    given: tuple[Array | None, ...] = (None, None, None)

    @property
    def has_weights(self) -> bool:
        return self.given[0] is not None


@dataclass(frozen=True, eq=False)
class Source:
    """The data that the user gave, and which of their rows the model uses.

    Attributes
    ----------
    total
        The number of rows that the user gave.
    used
        The positions of the rows that the model uses, or None for all of them. A row with a
        frequency weight is repeated.
    data
        The table in which names are looked up, if there is one. It has `total` rows.
    index
        The user's labels of the `total` rows, if they have any.
    response_name
        The name of the response, or the left side of the formula.
    extended
        Whether `data` was given together with a fit.
    formula
        The model's formula, if it has one.
    language
        The language in which the terms are written: "Python" or "R".
    earlier
        A pair for each time that rows were left out or repeated, oldest first: the value of `used`
        before that step, and the positions of the present rows within it.
    row_names
        For a fit from R, a function that gives the names of the rows at some positions. Unlike
        `index`, they are only shown, and never used to match rows.
    weights
        What the weights mean. Every refit keeps it.
    spellings
        For a fit from R, pairs of a variable and its code, where that is not its name. They include
        the expressions that are variables in their own right, such as d$x and time(y).
    lost_index
        Whether the user's data had an index that the fit has not kept.
    library
        The Python library that made the fit, or its class in R.
    narrowed
        For a fit from R, the variables of whose range `subset` has cut off a part.
    refit
        In a search that R has asked for, the function by which R fits a mended model.
    panel
        The names of the unit and the time, if the fit has them as its index.
    is_transformed
        Whether the library transforms the response, by an argument and not in the formula.
    derived
        Pairs of a column that the library has added to the data, and code that gives its values.
    zero_argument, shares_formula
        For a model with parts, the library's argument for the zero part, if it has one of its own;
        and whether the library gives all the parts the same columns.
    predictions
        If the model is some predictions or their recalibration, how `data` was made from them.
    first_stage_fits
        The columns of `data` that a search has added, as the sources of new instruments.
    penalised
        For an additive or a ridge fit, its means and its smooths in the rows that are used.
    """

    total: int
    used: Indices | None = None
    data: pd.DataFrame | None = None
    index: pd.Index | None = None
    response_name: str | None = None
    extended: bool = False
    formula: str | None = None
    language: str = "Python"
    earlier: tuple[tuple[Indices, Indices], ...] = ()
    row_names: Callable[[Indices], Iterable[str]] | None = None
    weights: WeightReading = WeightReading()
    spellings: tuple[tuple[str, str], ...] = ()
    lost_index: bool = False
    library: str = ""
    narrowed: tuple[str, ...] = ()
    refit: Callable[..., Any] | None = None
    panel: tuple[str, ...] = ()
    is_transformed: bool = False
    derived: tuple[tuple[str, str], ...] = ()
    zero_argument: str = ""
    shares_formula: bool = False
    predictions: Coding | None = None
    first_stage_fits: tuple[str, ...] = ()
    penalised: Penalised | None = None

    def keep(self, rows: Indices) -> "Source":
        """Return a source that uses only `rows` of the rows that are used so far."""
        used = np.arange(self.total) if self.used is None else self.used
        earlier = [(before, positions[rows]) for before, positions in self.earlier]
        kept = replace(self, used=used[rows], earlier=(*earlier, (used, rows)))
        return replace(kept, penalised=self.penalised.take(rows)) if self.penalised else kept

    @property
    def originally_used(self) -> Indices | None:
        """The rows that the user's own fit used."""
        return self.earlier[0][0] if self.earlier else self.used

    @cached_property
    def distinct(self) -> int:
        """The number of rows in use, counting a repeated row once."""
        return self.total if self.used is None else int(np.count_nonzero(np.bincount(self.used)))

    def positions_among(self, n_before: int) -> Indices | None:
        """Return the positions of the present rows among the `n_before` that were once in use.

        Return None if no earlier step had that many rows.
        """
        for before, positions in self.earlier:
            if len(before) == n_before:
                return positions
        return None

    def spread(self, rows: Indices) -> Indices:
        """Expand `rows`, which has an entry for each row in use, to all `total` rows.

        Indexing a table by the result gives it the layout of the user's data. The rows that are not
        in use get the entry 0, and are never read.
        """
        layout = np.zeros(self.total, dtype=np.intp)
        layout[slice(None) if self.used is None else self.used] = rows
        return layout


@dataclass(frozen=True, eq=False)
class FitMetadata:
    """What is stored in another library's fit, apart from its model of the mean.

    Attributes
    ----------
    dependence
        The fit's clusters, time order and random effects.
    params
        The fit's own estimates, if they differ from those of our refit, as a mixed model's do.
    refusal
        If the fit's type of covariance is not supported, the message of the error to raise.
    drift
        The estimate of the intercept of a fit in first differences, if it has one.
    variance_refusal
        If the fit has a variance that is not read in full, the error for a test of the variance.
    estimated_alpha
        Whether the library estimated a negative binomial alpha that our refit keeps fixed.
    """

    dependence: Dependence = Dependence()
    params: Array | None = None
    refusal: str = ""
    drift: float | None = None
    variance_refusal: str = ""
    estimated_alpha: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted model.

    `linear_model`, `generalized_linear_model` and `nonlinear_model` return one.

    Attributes
    ----------
    params : ndarray
        The estimates. A parameter in `aliased` is zero or, in a nonlinear model, one of the values
        that give the best fit.
    fitted : ndarray, shape (nobs,)
        The fitted mean of each row that is used. In a survival model, its linear predictor, and in
        a quantile regression its quantile. In an ordinal or multinomial model, the probability of
        the row's own category.
    residuals : ndarray, shape (nobs,)
        The response minus the fitted mean. They are not weighted. In a survival model, the
        derivative of each row's log likelihood in its linear predictor: for Cox's, the martingale
        residual.
    response : ndarray, shape (nobs,)
        The response in the rows that are used.
    covariates : ndarray, shape (nobs, p)
        The model's non-constant columns in the rows that are used, and any excluded instruments.
    names : tuple of str
        The names of `params`.
    aliased : tuple of str
        The parameters that the data cannot distinguish from earlier ones.
    nobs : int
        The number of rows that are used.
    n_dropped : int
        The number of rows that were dropped because of a missing value or a zero weight, or because
        they were alone in a level of a fixed effect.
    rank : int
        The number of parameters that are identified, not counting fixed effects.
    """

    params: Array
    fitted: Array
    residuals: Array
    names: tuple[str, ...]
    aliased: tuple[str, ...]
    _fit: Fit
    _source: Source
    _description: str
    _inputs: Any  # The X that a user's variance function receives.
    _metadata: FitMetadata = FitMetadata()

    @classmethod
    def _from_fit(cls, fit: Fit, source: Source, description: str, inputs: Any) -> "Model":
        """Build a model whose fitted values and residuals are on the scale of the response."""
        if penalised := source.penalised:
            covariates = penalised.without_bases(fit.covariates)
            fit = replace(fit, covariates=covariates, has_smooths=bool(penalised.smooths))
        if fit.outcome:
            fitted = fit.outcome.mean
            residuals = fit.outcome.response - fitted
        else:
            fitted = fit.fitted
            residuals = fit.residuals
        params, names = (fit.maximum and fit.maximum.estimates) or (fit.params, fit.names)
        return cls(
            params=params,
            fitted=fitted,
            residuals=residuals,
            names=names,
            aliased=fit.aliased,
            _fit=fit,
            _source=source,
            _description=description,
            _inputs=inputs,
        )

    def __post_init__(self) -> None:
        for name in ("params", "fitted", "residuals"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fit" not in state:  # Version 0.1.0 kept the fields of the fit in the model.
            parts = {name.lstrip("_"): value for name, value in state.items()}
            state["_fit"] = Fit(**{f.name: parts[f.name] for f in fields(Fit) if f.name in parts})
        if "_word" in state:  # Version 0.2.0 had this name for the metadata.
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
        if self._fit.maximum:
            kind = self._fit.maximum.likelihood.estimator.capitalize()
        elif self._fit.first_stage:
            kind = "Two-stage least-squares"
        lines = [f"{kind} fit of {self._description}, {self.nobs:,} rows"]
        for name, value in zip(self.names, self.params, strict=True):
            estimate = "aliased" if name in self.aliased else f"{value: .6g}"
            lines.append(f"  {name:<{width}} {estimate}")
        if self._fit.effects:
            effects = "strata" if self._fit.maximum else "fixed effects"
            for groups in self._fit.effects.groups:
                lines.append(f"  {effects} of {groups.name}: {groups.count:,} levels")
        return "\n".join(lines)


def fit_of(model: Model) -> Fit:
    """Return the numerical part of a model, for use outside this subpackage."""
    return model._fit


def with_metadata(
    model: Model, dependence: Dependence, n: int, params: Any = None, refusal: str = ""
) -> Model:
    """Return the model with the metadata of another library's fit attached.

    `dependence` is given for the `n` rows that the other library used.
    """
    rows = model._source.positions_among(n)
    if rows is not None:
        dependence = dependence.take(rows)
    estimates = None if params is None else np.asarray(params, dtype=float)
    return replace(model, _metadata=FitMetadata(dependence, estimates, refusal))


def with_reading(model: Model, **changes: Any) -> Model:
    """Return the model with some fields of its `WeightReading` changed."""
    reading = replace(model._source.weights, **changes)
    return replace(model, _source=replace(model._source, weights=reading))


def plain_fit(model: Model) -> Fit:
    """Return the numerical part of a model, which must be least squares on independent rows.

    The tests of other packages support nothing else.
    """
    fit = model._fit
    is_dependent = model._metadata.dependence or model._metadata.refusal
    is_sampled = model._source.weights.kind == "sampling"
    is_likelihood = fit.outcome or fit.maximum
    is_other = type(model) is not Model or fit.effects or fit.first_stage
    if is_other or is_sampled or is_likelihood or is_dependent:
        raise ValueError(
            "These tests need plain least squares on independent rows. Use `spec_test`."
        )
    return model._fit
