"""Options that name or hold variables, read into columns in the rows of a model."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import whole_number
from pywrtest._linalg import factorize, spans
from pywrtest._types import Array, Indices, read_only
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._alignment import frame_of, rows_of
from pywrtest.inputs.checks._leaks import leaking, refuse_leak, response_variables
from pywrtest.inputs.fitting._formula import formula_columns, other_columns
from pywrtest.inputs.formula._syntax import has_dot, split_outside_brackets, with_dot_as
from pywrtest.inputs.tables._columns import MAX_COLUMNS, as_columns, check_columns, starting_values
from pywrtest.models._columns import Columns
from pywrtest.models._problem import WeightChoice
from pywrtest.models.variance._functions import (
    LogLinearVariance,
    PowerVariance,
    UserVariance,
    VarianceFunction,
)


def columns_for(value: Any, model: Model, argument: str) -> Columns:
    """Read an option given as a one-sided formula, column names, a matrix or a data frame."""
    if isinstance(value, str) and "~" in value:
        columns = _of_formula(value, model, argument)
    elif isinstance(value, str) or are_names(value):
        columns = _named([value] if isinstance(value, str) else list(value), model, argument)
    else:
        columns = as_columns(value, argument, rows_of(value, model, argument))
    check_columns(len(columns.names))
    for j in np.flatnonzero(leaking(columns, model)):
        refuse_leak(argument, columns.names[j])
    return columns


def _of_formula(formula: str, model: Model, argument: str) -> Columns:
    """A dot alone is every other column of the data; with terms added, it is the model's own."""
    left, *right = split_outside_brackets(formula, "~")
    if left or len(right) != 1:
        raise ValueError(f'`{argument}` must be one-sided, such as "~ x1 + x2"; got {formula!r}.')
    (frame, rows), terms, forbidden = frame_of(model), right[0], response_variables(model)
    added = [term for term in split_outside_brackets(terms, "+") if term != "."]
    extends = 0 < len(added) < len(split_outside_brackets(terms, "+"))
    if extends:
        terms = " + ".join(added)
    if has_dot(terms):
        frame = _with_dates_as_numbers(frame)
        terms = with_dot_as(terms, _candidates(frame, rows, model))
    columns, side = formula_columns(terms, frame, rows, argument)
    for name in sorted(side.reads(lagged=False) & forbidden):
        refuse_leak(argument, name)
    return model._fit.covariates.joined(columns) if extends else columns


def _candidates(frame: pd.DataFrame, rows: Indices | None, model: Model) -> list[str]:
    """Every column but the fixed effects, and the response under any name or on any scale."""
    effects = model._fit.effects.groups if model._fit.effects else ()
    taken = response_variables(model) | {
        name for groups in effects for name in groups.name.split(":")
    }
    numeric = frame.select_dtypes(["number", "bool"]).iloc[slice(None) if rows is None else rows]
    names = tuple(map(str, numeric.columns))
    values = Columns(numeric.to_numpy(dtype=float, na_value=np.nan), names, ("",) * len(names))
    return other_columns(frame, taken | {names[j] for j in np.flatnonzero(leaking(values, model))})


def _with_dates_as_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "mM":
            frame.isetitem(j, (column - column.min()) / pd.Timedelta(days=1))
    return frame


def _named(names: list[str], model: Model, argument: str) -> Columns:
    (frame, rows), own = frame_of(model), model._fit.covariates
    if not set(names) <= set(frame.columns) and set(names) <= set(own.names):
        return own.select(np.flatnonzero(np.isin(own.names, names)))
    for name in names:
        if name not in frame.columns:
            raise ValueError(
                f"`{argument}` names {name!r}, which is not a column of the data. Pass `data` "
                'that holds it; a formula starts with a tilde, as in "~ x1 + x2".'
            )
    return as_columns(frame[list(dict.fromkeys(names))], argument, rows)


def are_names(value: Any) -> bool:
    if not isinstance(value, list | tuple | pd.Index | np.ndarray) or not np.iterable(value):
        return False
    return all(isinstance(item, str) for item in value)


def check_data_is_read(model: Model, *options: Any) -> None:
    """Refuse `data` beside a fit when none of the `options` names a variable."""
    keywords = ("constant", "power")
    named = (are_names(o) or (isinstance(o, str) and o not in keywords) for o in options)
    if model._source.extended and not any(named):
        raise ValueError(
            "`data` has no effect here: beside a fit it only holds the variables that options "
            "such as `covariates` name. Name some, or leave `data` out."
        )


def variance_function(variance: Any, start: Any, model: Model) -> VarianceFunction | None:
    """Read the `variance` option; None stands for a constant."""
    if callable(variance):
        if start is None:
            raise ValueError("A `variance` function needs starting values in `variance_start`.")
        theta, names = starting_values(start, "variance_start", "theta")
        return UserVariance.checked(variance, model._inputs, theta, names, model._fit)
    if start is not None:
        raise ValueError("`variance_start` is for a `variance` that is a function; leave it out.")
    keyword = variance if isinstance(variance, str) else None
    if variance is None or keyword == "constant":
        return None
    if keyword == "power":
        return PowerVariance.checked(model._fit)
    if keyword is not None and "~" not in keyword and keyword not in frame_of(model)[0].columns:
        raise ValueError(
            '`variance` must be "constant", "power", a one-sided formula such as "~ x1", '
            f"column names, a matrix or a function; got {variance!r}."
        )
    columns = columns_for(variance, model, "variance")
    if not spans(factorize(columns.values).q, np.ones(model.nobs)):
        if keyword is not None and "~" in keyword:
            raise ValueError("`variance` needs its intercept, which sets the scale; keep it.")
        columns = columns.with_intercept()
    return LogLinearVariance.checked(columns, model._fit)


def needs_covariates(covariates: Any, dimension: Any, basis: Any, weight: Any) -> bool:
    """Check that the options agree, and say whether the weight is built from the covariates."""
    options = {"dimension": dimension, "basis": basis, "weight": weight}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"`{given[0]}` and `{given[1]}` each choose the weight; give only one.")
    supplied = weight if basis is None else basis
    needed = supplied is None or callable(supplied)
    if covariates is not None and not needed:
        raise ValueError(f"`covariates` has no effect once `{given[0]}` is given; leave it out.")
    return needed


def weight_choice(
    model: Model, covariates: Columns, dimension: Any, basis: Any, weight: Any
) -> WeightChoice:
    """Read whichever of the three options is given."""

    def functions(value: Any, argument: str) -> Array:
        value = np.asarray(value(read_only(covariates.values))) if callable(value) else value
        return columns_for(value, model, argument).varying().values.T

    if weight is not None:
        if len(values := functions(weight, "weight")) != 1:
            raise ValueError("`weight` must be one non-constant column; for several, use `basis`.")
        return WeightChoice(fixed=values[0] / np.abs(values).max())
    if basis is not None:
        return WeightChoice(basis=functions(basis, "basis"))
    return WeightChoice(
        None if dimension is None else whole_number("dimension", dimension, 1, MAX_COLUMNS)
    )
