"""From whatever a test is given to a `Model`, and to columns aligned with its rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Indices
from pywrtest.models._columns import Columns, as_columns, count_rows
from pywrtest.models._formula import as_frame, formula_columns, formula_model
from pywrtest.models._model import Model
from pywrtest.models._statsmodels import is_statsmodels, statsmodels_model


def as_model(model: Any, data: Any = None) -> Model:
    """The one door for models. With a fit, `data` holds the variables that options name."""
    if isinstance(model, str):
        return formula_model(model, data)
    if is_statsmodels(model):
        model = statsmodels_model(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"Cannot test a model of type {type(model).__name__}. Pass a formula with `data`, a "
            "statsmodels OLS or WLS fit, or the result of `linear_model` or `nonlinear_model`."
        )
    return model if data is None else _with_data(model, as_frame(data))


def _with_data(model: Model, frame: pd.DataFrame) -> Model:
    rows = rows_of(frame, model, "data")
    source = model._source
    if rows is None and model.nobs != source.total:  # lay the rows out as the source has them
        if source.used is None:
            return replace(model, _source=replace(source, data=frame))
        rows = np.arange(model.nobs)
    if rows is not None:
        layout = np.zeros(source.total, dtype=np.intp)
        layout[slice(None) if source.used is None else source.used] = rows
        frame = frame.iloc[layout]
    return replace(model, _source=replace(source, data=frame))


def rows_of(value: Any, model: Model, argument: str) -> Indices | None:
    """Where the model's rows are in `value`: by label if both have labels, else by position."""
    source, length = model._source, count_rows(value, argument)
    if isinstance(value, pd.Series | pd.DataFrame) and source.index is not None:
        wanted = source.index if source.used is None else source.index[source.used]
        if value.index.equals(wanted):
            return None
        if value.index.equals(source.index):
            return source.used
        if value.index.is_unique and wanted.is_unique and wanted.isin(value.index).all():
            return value.index.get_indexer(wanted)
        raise ValueError(
            f"The index of `{argument}` (length {length}) does not match the model's rows. Align "
            "it, or pass an array to match rows by position."
        )
    if length == model.nobs:
        return None
    if length == source.total and source.used is not None:
        return source.used
    raise ValueError(
        f"The lengths do not match: `{argument}` has {length} rows and the model uses "
        f"{model.nobs}. Give one value for each row."
    )


def columns_for(value: Any, model: Model, argument: str) -> Columns:
    """Read an option given as a one-sided formula, column names, a matrix or a data frame."""
    if isinstance(value, str) and "~" in value:
        return formula_columns(value, *_frame(model), argument)
    names = [value] if isinstance(value, str) else value
    if not _are_names(names):
        return as_columns(value, argument, rows_of(value, model, argument))
    frame, rows = _frame(model)
    own = model._covariates
    if not set(names) <= set(frame.columns) and set(names) <= set(own.names):
        return own.select(np.flatnonzero(np.isin(own.names, list(names))))
    for name in names:
        if name not in frame.columns:
            raise ValueError(
                f"`{argument}` names {name!r}, which is not a column of the data. Pass `data` "
                'that holds it; a formula starts with a tilde, as in "~ x1 + x2".'
            )
    return as_columns(frame[list(dict.fromkeys(names))], argument, rows)


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple | pd.Index) and all(isinstance(v, str) for v in value)


def _frame(model: Model) -> tuple[pd.DataFrame, Indices | None]:
    """The data in which names are looked up; failing any, the model's own columns."""
    source, own = model._source, model._covariates
    if source.data is not None:
        return source.data, source.used
    return pd.DataFrame(own.values, columns=list(own.names), copy=False), None
