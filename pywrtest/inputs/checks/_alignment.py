"""Aligning the rows of other data with the rows of a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._agreement import find_changed_variable, find_reordered_term
from pywrtest.inputs.checks._lost_index import recognise_rows
from pywrtest.inputs.tables._columns import count_rows, rows_by_label
from pywrtest.inputs.tables._frames import as_frame, as_pandas


def rows_of(value: Any, model: Model, argument: str) -> Indices | None:
    """Return the positions of the model's rows in `value`, or None if the rows are the same.

    If `value` holds any of the model's variables, they are used to check the alignment.
    """
    found = None
    if model._source.lost_index and isinstance(value, pd.Series | pd.DataFrame):
        found = recognise_rows(pd.DataFrame(value), model._source, argument)
    rows = found.rows if found else _match_rows(value, model, argument)
    table = as_pandas(value)
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    if isinstance(table, pd.DataFrame) and (name := find_reordered_term(model, table, rows)):
        raise ValueError(
            f"The rows of `{argument}` are not what the model was fitted to: {name} has its values "
            "in another order. Were the data sorted after the fit? Fit the model again."
        )
    return rows


def _match_rows(value: Any, model: Model, argument: str) -> Indices | None:
    """Match rows by label if both `value` and the model have an index, and else by position."""
    source = model._source
    length = count_rows(value, argument)
    # `value` may have all the rows of the user's data, or those that some earlier step kept.
    rows_in_data = source.used if length == source.total else None
    rows_in_earlier_step = source.positions_among(length)
    candidates = [rows for rows in (rows_in_data, rows_in_earlier_step) if rows is not None]
    if isinstance(value, pd.Series | pd.DataFrame) and source.index is not None:
        wanted = source.index if source.used is None else source.index[source.used]
        if value.index.equals(wanted):
            return None
        for rows in candidates:
            if value.index[rows].equals(wanted):
                return rows
        # A repeated label is ambiguous, unless it comes from a frequency weight.
        is_ambiguous = not wanted.is_unique and source.distinct == model.nobs
        by_label = None if is_ambiguous else rows_by_label(value.index, wanted)
        if by_label is not None:
            return by_label
        raise ValueError(
            f"The index of `{argument}` (length {length}) does not match the model's rows. Align "
            "it, or pass an array to match rows by position."
        )
    if length == model.nobs:
        return None
    if candidates:
        return candidates[0]
    raise ValueError(
        f"The lengths do not match: `{argument}` has {length} rows and the model uses "
        f"{model.nobs}. Give one value for each row."
    )


def frame_of(model: Model) -> tuple[pd.DataFrame, Indices | None]:
    """Return the data in which names are looked up, and the positions of the model's rows in it."""
    if model._source.data is not None:
        return model._source.data, model._source.used
    covariates = model._fit.covariates
    return pd.DataFrame(covariates.values, columns=list(covariates.names), copy=False), None


def with_data(model: Model, frame: pd.DataFrame) -> Model:
    """Return the model with the columns of `frame` added to its data."""
    source = model._source
    if source.predictions:  # Their own covariates have been filled in and recoded.
        frame = frame.drop(columns=list(source.predictions.features), errors="ignore")
    found = recognise_rows(frame, source, "data") if source.lost_index else None
    rows = found.rows if found else _match_rows(frame, model, "data")
    if name := find_changed_variable(model, frame, rows):
        raise ValueError(
            f"Column {name!r} of `data` is not what the model was fitted to: its values or their "
            "order differ. Beside a fit, `data` only supplies further variables for the same "
            "rows; to test on other data, fit the model to them."
        )
    known, known_rows = frame_of(model)
    known = known.loc[:, ~known.columns.isin(frame.columns)]
    # Give both tables the layout of the user's original data, so that they can be joined.
    tables = []
    for table, used in ((frame, rows), (known, known_rows)):
        if used is None:
            used = np.arange(model.nobs)
        if source.used is None:
            table = table.iloc[used]
        elif len(table) != source.total or not np.array_equal(used, source.used):
            table = table.iloc[source.spread(used)]
        tables.append(table.reset_index(drop=True))
    joined = pd.concat(tables, axis=1)
    if found and found.is_certain:
        # The frame gives the rows their labels back, so it has a use even if no option names it.
        index = frame.index[source.spread(found.rows)]
        source = replace(source, data=joined.set_axis(index), index=index, lost_index=False)
        return replace(model, _source=source)
    if source.index is not None and len(source.index) == len(joined):
        joined.index = source.index
    return replace(model, _source=replace(source, data=joined, extended=True))


def frame_for_fit(data: Any, model: Model) -> pd.DataFrame:
    """Convert the `data` that were given with a fit to a pandas data frame.

    A table that has no index of its own, such as one from polars, gets the index of the fit, so
    that its rows are matched by position.
    """
    frame = as_frame(data)
    source = model._source
    if (
        isinstance(data, pd.DataFrame | Mapping)
        or source.index is None
        or len(frame) != len(source.index)
    ):
        return frame
    return frame.set_axis(source.index)
