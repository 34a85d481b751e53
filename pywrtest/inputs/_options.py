"""Reading the options that name or hold variables, as columns in the rows of a model."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import whole_number
from pywrtest._linalg import factorize, spans
from pywrtest._types import Array, Indices, read_only
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._alignment import frame_of, rows_of
from pywrtest.inputs.checks._leaks import leak_error, leaks_response, response_variables
from pywrtest.inputs.fitting._formula import formula_columns, other_columns
from pywrtest.inputs.formula._syntax import expand_dot, has_dot, split_outside_brackets
from pywrtest.inputs.tables._columns import MAX_COLUMNS, as_columns, check_columns, starting_values
from pywrtest.inputs.tables._dates import is_date, with_dates_as_days
from pywrtest.inputs.tables._frames import as_pandas
from pywrtest.models._columns import Columns
from pywrtest.models.least_squares._target import WeightChoice
from pywrtest.models.variance._functions import (
    LogLinearVariance,
    PowerVariance,
    UserVariance,
    VarianceFunction,
)


def read_columns_option(value: Any, model: Model, argument: str) -> Columns:
    """Read an option given as a one-sided formula, column names, a matrix or a data frame."""
    if isinstance(value, str) and "~" in value:
        columns = _columns_from_formula(value, model, argument)
    elif isinstance(value, str):
        columns = _columns_from_names([value], model, argument)
    elif are_names(value):
        columns = _columns_from_names(list(value), model, argument)
    else:
        rows, table = rows_of(value, model, argument), as_pandas(value)
        is_vector = isinstance(table, pd.Index | np.ndarray) and table.ndim == 1
        if is_vector and is_date(pd.Series(table)):
            table = pd.Series(table)
        if isinstance(table, pd.Series | pd.DataFrame):
            table = with_dates_as_days(table)
        columns = as_columns(table, argument, rows)
    check_columns(len(columns.names))
    leaks = leaks_response(columns, model)
    if leaks.any():
        raise leak_error(argument, columns.names[leaks.argmax()])
    return columns


def _columns_from_formula(formula: str, model: Model, argument: str) -> Columns:
    """Evaluate a one-sided formula.

    A dot on its own stands for every other column of the data. With terms added, as in "~ . + z",
    it stands for the model's own covariates.
    """
    left, *right = split_outside_brackets(formula, "~")
    if left or len(right) != 1:
        raise ValueError(f'`{argument}` must be one-sided, such as "~ x1 + x2"; got {formula!r}.')
    frame, rows = frame_of(model)
    terms = right[0]
    summands = split_outside_brackets(terms, "+")
    added = [term for term in summands if term != "."]
    extends_model = 0 < len(added) < len(summands)
    if extends_model:
        terms = " + ".join(added)
    if has_dot(terms):
        terms = expand_dot(terms, _names_for_dot(frame, rows, model))
    columns, side = formula_columns(terms, frame, rows, argument)
    leaks = side.names_used(include_lagged=False) & response_variables(model)
    if leaks:
        raise leak_error(argument, min(leaks))
    return model._fit.covariates.joined(columns) if extends_model else columns


def _names_for_dot(frame: pd.DataFrame, rows: Indices | None, model: Model) -> list[str]:
    """Return the names of the columns that a dot stands for.

    These exclude the fixed effects, and the response under any name or on any scale.
    """
    excluded = response_variables(model)
    if model._fit.effects:
        for groups in model._fit.effects.groups:
            excluded.update(groups.name.split(":"))
    numeric = frame.select_dtypes(["number", "bool"]).iloc[slice(None) if rows is None else rows]
    names = tuple(map(str, numeric.columns))
    columns = Columns(numeric.to_numpy(dtype=float, na_value=np.nan), names, ("",) * len(names))
    excluded.update(names[j] for j in np.flatnonzero(leaks_response(columns, model)))
    return other_columns(frame, excluded)


def _columns_from_names(names: list[str], model: Model, argument: str) -> Columns:
    """Look up `names` in the data or, failing that, among the model's own columns."""
    frame, rows = frame_of(model)
    own = model._fit.covariates
    if not set(names) <= set(frame.columns) and set(names) <= set(own.names):
        return own.select(np.flatnonzero(np.isin(own.names, names)))
    for name in names:
        if name not in frame.columns:
            raise ValueError(
                f"`{argument}` names {name!r}, which is not a column of the data. Pass `data` "
                'that holds it; a formula starts with a tilde, as in "~ x1 + x2".'
            )
    return as_columns(with_dates_as_days(frame[list(dict.fromkeys(names))]), argument, rows)


def are_names(value: Any) -> bool:
    """Return whether `value` is a sequence of strings."""
    if not isinstance(value, list | tuple | pd.Index | np.ndarray) or not np.iterable(value):
        return False
    return all(isinstance(item, str) for item in value)


def check_data_is_used(model: Model, *options: Any) -> None:
    """Check that, if `data` was given with a fit, one of the `options` names a variable."""
    names_variables = (
        are_names(option) or (isinstance(option, str) and option not in ("constant", "power"))
        for option in options
    )
    if model._source.extended and not any(names_variables):
        raise ValueError(
            "`data` has no effect here: beside a fit it only holds the variables that options "
            "such as `covariates` name. Name some, or leave `data` out."
        )


def variance_function(variance: Any, start: Any, model: Model) -> VarianceFunction | None:
    """Read the `variance` option. Return None if the variance is constant."""
    if callable(variance):
        if start is None:
            raise ValueError("A `variance` function needs starting values in `variance_start`.")
        theta, names = starting_values(start, "variance_start", "theta")
        return UserVariance.checked(
            variance, model._inputs, theta=theta, names=names, fit=model._fit
        )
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
    columns = read_columns_option(variance, model, "variance")
    if not spans(factorize(columns.values).q, np.ones(model.nobs)):
        if keyword is not None and "~" in keyword:
            raise ValueError("`variance` needs its intercept, which sets the scale; keep it.")
        columns = columns.with_intercept()
    return LogLinearVariance.checked(columns, model._fit)


def needs_covariates(covariates: Any, dimension: Any, basis: Any, weight: Any) -> bool:
    """Return whether the weight function is built from the covariates.

    Also check that the options which choose the weight function do not conflict.
    """
    options = {"dimension": dimension, "basis": basis, "weight": weight}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError(
            f"`{given[0]}` and `{given[1]}` each choose the weight function; give only one."
        )
    supplied = weight if basis is None else basis
    needed = supplied is None or callable(supplied)
    if covariates is not None and not needed:
        raise ValueError(f"`covariates` has no effect once `{given[0]}` is given; leave it out.")
    return needed


def weight_choice(
    model: Model, covariates: Columns, dimension: Any, basis: Any, weight: Any
) -> WeightChoice:
    """Read whichever of `dimension`, `basis` and `weight` chooses the weight function."""

    def read_functions(value: Any, argument: str) -> Array:
        """Return the values of the non-constant functions, one function in each row."""
        if callable(value):
            value = np.asarray(value(read_only(covariates.values)))
        return read_columns_option(value, model, argument).varying().values.T

    if weight is not None:
        values = read_functions(weight, "weight")
        if len(values) != 1:
            raise ValueError("`weight` must be one non-constant column; for several, use `basis`.")
        return WeightChoice(fixed=values[0] / np.abs(values).max())
    if basis is not None:
        return WeightChoice(basis=read_functions(basis, "basis"))
    if dimension is not None:
        return WeightChoice(dimension=whole_number("dimension", dimension, 1, MAX_COLUMNS))
    return WeightChoice()
