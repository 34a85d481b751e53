"""Conversion of any library's data frames to pandas, and the recognition of factors."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from pywrtest._checks import warn
from pywrtest.inputs.tables._dates import is_date

# A text column looks like numbers with a few mistakes if it has enough distinct values, and if
# those that are not numbers make up at most these shares of its distinct values and of its rows.
_MIN_NUMERIC_LEVELS = 4
_MAX_STRAY_SHARE_OF_LEVELS = 0.2
_MAX_STRAY_SHARE_OF_ROWS = 0.1
_MAX_EXACT_INTEGER = 2**53  # in a float


def as_frame(data: Any) -> pd.DataFrame:
    """Convert the `data` argument to a pandas data frame."""
    if isinstance(data, Mapping):
        data = pd.DataFrame({name: with_exact_integers(column) for name, column in data.items()})
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"`data` must be a data frame or a dict of columns; got {type(data).__name__}."
        )
    return data


def as_pandas(value: Any) -> Any:
    """Convert another library's data frame or series to pandas. Return anything else unchanged."""
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray) or not hasattr(value, "to_pandas"):
        return value
    foreign = nw.from_native(value, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(foreign, nw.DataFrame):
        return pd.DataFrame({name: _convert_column(foreign[name]) for name in foreign.columns})
    return _convert_column(foreign) if isinstance(foreign, nw.Series) else value.to_pandas()


def _convert_column(column: Any) -> pd.Series:
    """Convert one narwhals column. The conversion that polars itself offers needs pyarrow."""
    values: Any
    if column.dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), column.cat.get_categories().to_list())
    elif column.dtype == nw.Categorical:
        values = pd.Categorical(column.to_list())
    elif column.dtype.is_numeric() and not _needs_python_integers(column):
        values = column.to_numpy()
    else:
        values = with_exact_integers(column.to_list())
    return pd.Series(values, name=column.name or None)


def _needs_python_integers(column: Any) -> bool:
    """NumPy has no integers of 128 bits, and makes floats of any that have a missing value."""
    if column.dtype in (nw.Int128, nw.UInt128):
        return True
    if not column.dtype.is_integer() or not 0 < column.null_count() < len(column):
        return False
    return bool(max(column.max(), -column.min()) >= _MAX_EXACT_INTEGER)


def with_exact_integers(values: Any) -> Any:
    """Keep pandas from making floats of a list of large integers, which could merge two labels."""
    if isinstance(values, list | tuple) and any(
        isinstance(value, int) and abs(value) >= _MAX_EXACT_INTEGER for value in values
    ):
        return np.array(values, dtype=object)
    return values


def decode_arrow_dictionary(column: pd.Series) -> pd.Series:
    """Convert an Arrow dictionary column, which pandas cannot use as a factor, to a categorical."""
    if not str(column.dtype).startswith("dictionary"):
        return column
    return pd.Series(
        pd.Categorical(column.array.__arrow_array__().to_pylist()), column.index, name=column.name
    )


def is_factor(column: pd.Series) -> bool:
    """Return whether a column holds labels rather than numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith("dictionary"):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    numbers = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
    return pd.api.types.infer_dtype(column, skipna=True) not in numbers


def warn_of_stray_text(name: str, column: pd.Series) -> None:
    """Warn if a factor looks like a numeric column with a few cells of text, or holds dates.

    One such cell is enough for a file reader to take the whole column for text.
    """
    levels = pd.Series(column.dropna().unique(), dtype=object)
    if is_date(levels):
        warn(
            f"Column {name!r} holds dates, and is taken as a factor with {len(levels):,} levels. "
            "For a trend, convert it to numbers; for a factor, write C() or convert it to text."
        )
    stray = levels[pd.to_numeric(levels.astype(str), errors="coerce").isna()]
    if (
        len(levels) >= _MIN_NUMERIC_LEVELS
        and 0 < len(stray) <= max(_MAX_STRAY_SHARE_OF_LEVELS * len(levels), 1)
        and column.isin(stray).mean() <= _MAX_STRAY_SHARE_OF_ROWS
    ):
        row = column.index[column.isin(stray).to_numpy().argmax()]
        warn(
            f"Column {name!r} holds numbers but for {stray.iloc[0]!r} in row {row}, so it is taken "
            f"as a factor with {len(levels):,} levels. Correct that cell, and convert the column."
        )
