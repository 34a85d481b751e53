"""Any library's data frame as pandas', with columns of the types that the rest expects."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from pywrtest._checks import warn


def as_frame(data: Any) -> pd.DataFrame:
    """The `data` argument."""
    data = pd.DataFrame(dict(data)) if isinstance(data, Mapping) else in_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"`data` must be a data frame or a dict of columns; got {type(data).__name__}."
        )
    return data


def in_pandas(value: Any) -> Any:
    """Another library's frame or series, converted; anything else as it is."""
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray) or not hasattr(value, "to_pandas"):
        return value
    foreign = nw.from_native(value, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(foreign, nw.DataFrame):
        return pd.DataFrame({name: _converted(foreign[name]) for name in foreign.columns})
    return _converted(foreign) if isinstance(foreign, nw.Series) else value.to_pandas()


def _converted(column: Any) -> pd.Series:
    """Column by column, because polars' own conversion needs pyarrow."""
    values: Any
    if column.dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), column.cat.get_categories().to_list())
    elif column.dtype == nw.Categorical:
        values = pd.Categorical(column.to_list())
    else:
        values = column.to_numpy() if column.dtype.is_numeric() else column.to_list()
    return pd.Series(values, name=column.name or None)


def plain_labels(column: pd.Series) -> pd.Series:
    """An Arrow dictionary is a factor, which pandas cannot treat as one."""
    if not str(column.dtype).startswith("dictionary"):
        return column
    return pd.Series(
        pd.Categorical(column.array.__arrow_array__().to_pylist()), column.index, name=column.name
    )


def is_factor(column: pd.Series) -> bool:
    """Whether a column holds labels rather than numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith("dictionary"):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    numbers = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
    return pd.api.types.infer_dtype(column, skipna=True) not in numbers


def warn_of_stray_text(name: str, column: pd.Series) -> None:
    """One word among numbers makes a reader take the whole column for text."""
    levels = pd.Series(column.dropna().unique(), dtype=object)
    stray = levels[pd.to_numeric(levels.astype(str), errors="coerce").isna()]
    if (
        len(levels) > 3
        and 0 < len(stray) <= max(0.2 * len(levels), 1)
        and column.isin(stray).mean() <= 0.1
    ):
        row = column.index[column.isin(stray).to_numpy().argmax()]
        warn(
            f"Column {name!r} holds numbers but for {stray.iloc[0]!r} in row {row}, so it is taken "
            f"as a factor with {len(levels):,} levels. Change that cell, and convert the column."
        )
