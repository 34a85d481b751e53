"""Keeping the rows of other data in step with those of a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._agreement import contradicted_column, misplaced_term
from pywrtest.inputs.tables._columns import count_rows, rows_by_label
from pywrtest.inputs.tables._frames import as_frame, in_pandas


def rows_of(value: Any, model: Model, argument: str) -> Indices | None:
    """Where the model's rows are in `value`, checked against any of its variables found there."""
    rows, table = _rows_by_layout(value, model, argument), in_pandas(value)
    table = table.to_frame() if isinstance(table, pd.Series) and table.name is not None else table
    if isinstance(table, pd.DataFrame) and (name := misplaced_term(model, table, rows)):
        raise ValueError(
            f"The rows of `{argument}` are not what the model was fitted to: {name} has its values "
            "in another order. Were the data sorted after the fit? Fit the model again."
        )
    return rows


def _rows_by_layout(value: Any, model: Model, argument: str) -> Indices | None:
    """By label if both have labels, and otherwise by position."""
    source, length = model._source, count_rows(value, argument)
    whole = length == source.total and source.used is not None
    if isinstance(value, pd.Series | pd.DataFrame) and source.index is not None:
        wanted = source.index if source.used is None else source.index[source.used]
        if value.index.equals(wanted):
            return None
        ambiguous = not wanted.is_unique and source.distinct == model.nobs
        for rows in (source.used if whole else None, source.among(length)):
            if rows is not None and value.index[rows].equals(wanted):
                return rows
        if not ambiguous and (rows := rows_by_label(value.index, wanted)) is not None:
            return rows
        raise ValueError(
            f"The index of `{argument}` (length {length}) does not match the model's rows. Align "
            "it, or pass an array to match rows by position."
        )
    if length == model.nobs:
        return None
    if whole:
        return source.used
    if (rows := source.among(length)) is not None:
        return rows
    raise ValueError(
        f"The lengths do not match: `{argument}` has {length} rows and the model uses "
        f"{model.nobs}. Give one value for each row."
    )


def frame_of(model: Model) -> tuple[pd.DataFrame, Indices | None]:
    """The data in which names are looked up, and the model's rows in it."""
    source, own = model._source, model._fit.covariates
    if source.data is not None:
        return source.data, source.used
    return pd.DataFrame(own.values, columns=list(own.names), copy=False), None


def with_data(model: Model, frame: pd.DataFrame) -> Model:
    """The model with the columns of `frame` beside those that it knew."""
    source, rows = model._source, _rows_by_layout(frame, model, "data")
    if name := contradicted_column(model, frame, rows):
        raise ValueError(
            f"Column {name!r} of `data` is not what the model was fitted to: its values or their "
            "order differ. Beside a fit, `data` only supplies further variables for the same "
            "rows; to test on other data, fit the model to them."
        )
    known, places = frame_of(model)
    known = known.loc[:, ~known.columns.isin(frame.columns)]
    pieces = []
    for piece, used in ((frame, rows), (known, places)):
        used = np.arange(model.nobs) if used is None else used
        if source.used is None:
            piece = piece.iloc[used]
        elif len(piece) != source.total or not np.array_equal(used, source.used):
            piece = piece.iloc[source.spread(used)]
        pieces.append(piece.reset_index(drop=True))
    joined = pd.concat(pieces, axis=1)
    if source.index is not None and len(source.index) == len(joined):
        joined.index = source.index
    return replace(model, _source=replace(source, data=joined, extended=True))


def frame_beside(data: Any, model: Model) -> pd.DataFrame:
    """A table with no index of its own is matched to the fit's rows by position."""
    frame, source = as_frame(data), model._source
    if (
        isinstance(data, pd.DataFrame | Mapping)
        or source.index is None
        or len(frame) != len(source.index)
    ):
        return frame
    return frame.set_axis(source.index)
