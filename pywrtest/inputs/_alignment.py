"""Keeping the rows of other data in step with those of a model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs._tables import count_rows, is_factor, rows_by_label


def rows_of(value: Any, model: Model, argument: str) -> Indices | None:
    """Where the model's rows are in `value`: by label if both have labels, else by position."""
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
    source, rows = model._source, rows_of(frame, model, "data")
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


def contradicted_column(model: Model, frame: pd.DataFrame, rows: Indices | None) -> str | None:
    """The first of the model's variables that `rows` of `frame` hold with other values."""
    source, own = model._source, model._fit.covariates
    fitted: dict[Any, Array] = dict(zip(own.names, own.values.T, strict=True))
    fitted[source.response_name] = model.response
    for name, column in frame.items():
        if name not in fitted or is_factor(column) or column.dtype.kind in "cmM":
            continue
        theirs = column.to_numpy(dtype=float, na_value=np.nan)
        theirs, ours = theirs if rows is None else theirs[rows], fitted[name]
        if _close(theirs, ours):
            continue
        # A name such as x1 may be a default, and then only shuffled values show a fault.
        named = source.data is not None and name in source.data.columns
        if named or (len(np.unique(ours)) > len(ours) / 2 and _same_values(theirs, ours)):
            return str(name)
    return None


def _close(theirs: Array, ours: Array) -> bool:
    return bool(np.all(np.abs(theirs - ours) <= 1e-6 * np.ptp(ours)))


def _same_values(theirs: Array, ours: Array) -> bool:
    return _close(np.sort(theirs), np.sort(ours))
