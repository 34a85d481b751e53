"""From whatever a test is given to a `Model`, and to columns aligned with its rows."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest.models._alignment import frame_of, rows_of, with_data
from pywrtest.models._columns import Columns, as_columns
from pywrtest.models._formula import as_frame, formula_columns, formula_model
from pywrtest.models._model import Model
from pywrtest.models._statsmodels import is_statsmodels, statsmodels_model


def as_model(model: Any, data: Any = None) -> Model:
    """The one door for models. With a fit, `data` holds the variables that options name."""
    if isinstance(model, str):
        return formula_model(model, data)
    if is_statsmodels(model):
        model = statsmodels_model(model)
    elif is_r_object(model):
        from pywrtest.rbridge._rpy2 import r_model  # the bridge itself imports the models

        model = r_model(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"Cannot test a model of type {type(model).__name__}. Pass a formula with `data`, a "
            "statsmodels OLS or WLS fit, or the result of `linear_model` or `nonlinear_model`."
        )
    return model if data is None else with_data(model, as_frame(data))


def is_r_object(value: Any) -> bool:
    return any(kind.__module__.startswith("rpy2.") for kind in type(value).__mro__)


def check_data_is_read(model: Model, *options: Any) -> None:
    """Refuse `data` beside a fit when none of the `options` names a variable."""
    keywords = ("constant", "power")
    named = (_are_names(o) or (isinstance(o, str) and o not in keywords) for o in options)
    if model._source.extended and not any(named):
        raise ValueError(
            "`data` has no effect here: beside a fit it only holds the variables that options "
            "such as `covariates` name. Name some, or leave `data` out."
        )


def columns_for(value: Any, model: Model, argument: str) -> Columns:
    """Read an option given as a one-sided formula, column names, a matrix or a data frame."""
    if isinstance(value, str) and "~" in value:
        columns = formula_columns(value, *frame_of(model), argument)
    elif isinstance(value, str) or _are_names(value):
        columns = _named([value] if isinstance(value, str) else list(value), model, argument)
    else:
        columns = as_columns(value, argument, rows_of(value, model, argument))
    for j in np.flatnonzero(columns.values[0] == model._response[0]):
        if np.array_equal(columns.values[:, j], model._response):
            raise ValueError(
                f"`{argument}` holds the response (as {columns.names[j]!r}), on which the errors "
                "always depend. Leave it out."
            )
    return columns


def _named(names: list[str], model: Model, argument: str) -> Columns:
    (frame, rows), own = frame_of(model), model._covariates
    if not set(names) <= set(frame.columns) and set(names) <= set(own.names):
        return own.select(np.flatnonzero(np.isin(own.names, names)))
    for name in names:
        if name not in frame.columns:
            raise ValueError(
                f"`{argument}` names {name!r}, which is not a column of the data. Pass `data` "
                'that holds it; a formula starts with a tilde, as in "~ x1 + x2".'
            )
    return as_columns(frame[list(dict.fromkeys(names))], argument, rows)


def _are_names(value: Any) -> bool:
    if not isinstance(value, list | tuple | pd.Index | np.ndarray) or not np.iterable(value):
        return False
    return all(isinstance(item, str) for item in value)
