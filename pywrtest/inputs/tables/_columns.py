"""Checking the user's arrays and data frames, and converting them to float64 columns."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pywrtest._linalg import chunk_slices
from pywrtest._types import Array, Indices, Mask
from pywrtest.inputs.tables._frames import (
    as_pandas,
    decode_arrow_dictionary,
    is_factor,
    warn_of_stray_text,
)
from pywrtest.models._columns import Columns

MAX_COLUMNS = 2000
_ABSORB = "Absorb it as a fixed effect (after a bar in the formula, or with `absorb`)"


def as_columns(data: Any, argument: str, rows: Indices | None = None) -> Columns:
    """Convert an array, series or data frame, or some `rows` of it, to finite columns.

    Factors become dummies. `argument` is the name by which error messages refer to `data`.
    """
    if not isinstance(data, Columns):
        data = unchecked_columns(data, argument, rows)
    elif rows is not None:
        data = data.take(rows)
    check_finite(data, argument)
    return data


def unchecked_columns(
    data: Any, argument: str, rows: Indices | None, check_width: Callable[[int], None] | None = None
) -> Columns:
    """Convert `data` as `as_columns` does, but allow missing and infinite values.

    If `check_width` is given, it checks the number of columns in place of the usual limit.
    """
    data = as_pandas(data)
    if isinstance(data, pd.Series | pd.Categorical):
        name = getattr(data, "name", None)
        data = pd.DataFrame({argument if name is None else name: data})
    if isinstance(data, pd.DataFrame):
        return _frame_columns(data if rows is None else data.iloc[rows], argument, check_width)
    values = _as_floats(data, argument)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2:
        raise ValueError(f"`{argument}` must have one or two dimensions; it has {values.ndim}.")
    (check_width or check_columns)(values.shape[1])
    names = tuple(f"x{j + 1}" for j in range(values.shape[1]))
    return Columns(values if rows is None else values[rows], names, ("",) * len(names))


def _as_floats(data: Any, argument: str) -> Array:
    """Convert numeric data to a float64 array, with NaN for missing and masked values."""
    if sparse.issparse(data):
        raise TypeError(
            f"`{argument}` is sparse; pass `{argument}.toarray()`, or use `lasso_model`."
        )
    try:
        values = np.asarray(data)
        if values.dtype.kind not in "biufO":
            raise TypeError(f"its type is {values.dtype}")
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        values = values.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{argument}` must hold real numbers ({error}). Convert it; factors can come in a "
            "data frame."
        ) from None
    return np.where(data.mask, np.nan, values) if np.ma.isMaskedArray(data) else values


def _frame_columns(
    frame: pd.DataFrame, argument: str, check_width: Callable[[int], None] | None
) -> Columns:
    """Convert a data frame. A factor gets a dummy for each level but its first."""
    coded = {
        j: _factorize(str(label), column, argument)
        for j, (label, column) in enumerate(frame.items())
        if is_factor(column)
    }
    if check_width is None:
        check_width = check_columns
        for j, (_, levels) in coded.items():
            check_levels(str(frame.columns[j]), len(levels))
    n_dummies = sum(len(levels) - 1 for _, levels in coded.values())
    check_width(frame.shape[1] - len(coded) + n_dummies)
    columns: list[Array] = []
    names: list[str] = []
    factors: list[str] = []
    for j, (label, column) in enumerate(frame.items()):
        if j in coded:
            codes, levels = coded[j]
            columns += [codes == code for code in range(1, len(levels))]
            names += [f"{label}[{level}]" for level in levels[1:]]
            factors += [str(label)] * (len(levels) - 1)
        else:
            columns.append(_as_floats(column, f"{argument}[{label!r}]"))
            names.append(str(label))
            factors.append("")
    values = np.array(columns, dtype=np.float64).reshape(len(columns), len(frame)).T
    return Columns(values, tuple(names), tuple(factors))


def _factorize(name: str, column: pd.Series, argument: str) -> tuple[Any, Any]:
    """Return the codes and the sorted levels of a factor, which must have no missing values."""
    column = decode_arrow_dictionary(column)
    codes, levels = pd.factorize(column, sort=True)
    if (codes < 0).any():
        raise ValueError(_not_finite_message(argument, name, codes < 0))
    warn_of_stray_text(name, column)
    return codes, levels


def check_levels(name: str, count: int) -> None:
    """Check, before its dummies are made, that a factor does not have too many levels."""
    if count > MAX_COLUMNS:
        raise ValueError(
            f"The factor {name!r} has {count:,} levels, and the limit is {MAX_COLUMNS:,} columns. "
            f"{_ABSORB}, or pool its levels; or, if it holds numbers as text, convert it."
        )


def check_finite(columns: Columns, argument: str) -> None:
    """Check that all values are finite. The error names the first column in which one is not."""
    values = columns.values
    if all(np.isfinite(values[rows]).all() for rows in chunk_slices(*values.shape)):
        return
    bad = ~np.isfinite(values)
    j = int(bad.any(axis=0).argmax())
    name = columns.factors[j] or columns.names[j]
    position = j if len(columns.names) > 1 else None
    raise ValueError(_not_finite_message(argument, name, bad[:, j], position))


def _not_finite_message(argument: str, name: str, bad: Mask, position: int | None = None) -> str:
    """Return the error message for a column that is missing or infinite in the rows `bad`."""
    where = f"`{argument}`" if name == argument else f"Column {name!r} of `{argument}`"
    if position is not None and name == f"x{position + 1}":
        where += f" (column {position + 1}, counting from 1)"
    return (
        f"{where} has missing (NaN) or infinite values in {bad.sum()} of its rows. Drop or "
        "correct those rows before you fit the model."
    )


def as_vector(data: Any, argument: str, rows: Indices | None = None) -> Array:
    """Convert one numeric column to a new float64 vector."""
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if isinstance(data, pd.Series) and is_factor(data):
        raise TypeError(f"`{argument}` must be numeric, not a factor or text. Convert it.")
    columns = data if isinstance(data, Columns) else unchecked_columns(data, argument, None)
    if len(columns.names) != 1:
        raise ValueError(f"`{argument}` must be one column; it has {len(columns.names)}.")
    name = columns.names[0] if isinstance(data, pd.Series) else argument
    return as_columns(Columns(columns.values, (name,), ("",)), argument, rows).values[:, 0].copy()


def check_aligned(named: Sequence[tuple[str, Any]]) -> None:
    """Check that the arguments have the same number of rows, and the same index if they have one.

    `named` holds pairs of a name and a value. Values that are None are ignored.
    """
    given = [(name, value) for name, value in named if value is not None]
    lengths = [(name, count_rows(value, name)) for name, value in given]
    for name, length in lengths[1:]:
        if length != lengths[0][1]:
            raise ValueError(
                f"The lengths do not match: `{lengths[0][0]}` has {lengths[0][1]} rows and "
                f"`{name}` has {length}. Give one value for each row."
            )
    indexed = [(name, v.index) for name, v in given if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"`{indexed[0][0]}` and `{name}` have different indexes, so their rows may not "
                "match. Align them, or pass `.to_numpy()` to match rows by position."
            )


def rows_by_label(index: pd.Index, wanted: pd.Index) -> Indices | None:
    """Return the positions of `wanted` in `index`, or None if a label is absent or ambiguous."""
    if index.equals(wanted):
        return np.arange(len(index))
    if not index.is_unique or index.nlevels != wanted.nlevels:
        return None
    rows = index.get_indexer(wanted)
    return rows if (rows >= 0).all() else None


def count_rows(data: Any, argument: str) -> int:
    """Return the number of rows of anything that `as_columns` accepts."""
    try:
        return np.shape(data.values if isinstance(data, Columns) else data)[0]
    except (IndexError, ValueError):
        raise TypeError(
            f"`{argument}` must be an array or data frame with one row for each observation; "
            f"got {type(data).__name__}."
        ) from None


def check_shape(n: int, parameters: int) -> None:
    """Check the numbers of rows and of columns of a fit, before anything is allocated."""
    if n < 2:
        raise ValueError(f"Too few rows: {n} left to fit. Check the data for missing values.")
    check_columns(parameters)


def check_columns(parameters: int) -> None:
    """Check that the number of columns is within the limit."""
    if parameters > MAX_COLUMNS:
        raise ValueError(
            f"These terms make {parameters:,} columns, and the limit is {MAX_COLUMNS:,}. "
            f"Use fewer terms. Has a factor many levels? {_ABSORB}. "
            "If few of the columns matter, use `lasso_model`."
        )


def starting_values(start: Any, argument: str, prefix: str) -> tuple[Array, tuple[str, ...]]:
    """Return starting values and their names, from a number, a sequence, a series or a dict.

    Values without names are called ``prefix[0]``, ``prefix[1]`` and so on.
    """
    start = pd.Series(start) if isinstance(start, dict) else start
    values = as_vector(start if isinstance(start, pd.Series) else np.atleast_1d(start), argument)
    if not values.size:
        raise ValueError(f"`{argument}` is empty; give a starting value for each parameter.")
    if isinstance(start, pd.Series) and not isinstance(start.index, pd.RangeIndex):
        return values, tuple(map(str, start.index))
    return values, tuple(f"{prefix}[{j}]" for j in range(len(values)))
