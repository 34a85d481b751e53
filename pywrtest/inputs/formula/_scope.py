"""The names available in a formula: the data's columns, the caller's variables, and functions."""

import builtins
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns as split_into_columns

from pywrtest._checks import caller
from pywrtest.inputs.formula._contrasts import Sum, categorical
from pywrtest.inputs.formula._limits import SIZE_ARGUMENTS, with_bounded_width
from pywrtest.inputs.tables._columns import rows_by_label
from pywrtest.inputs.tables._frames import decode_arrow_dictionary

# The user's own variables of these names must not hide the formula's.
_RESERVED = ("C", "I", "Q", "np")


def _skip_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a transform so that it is computed from the rows that are not missing.

    As in R, one missing value must not spoil the centre, the scale or the knots of all other rows.
    """

    def wrapper(values: Any, *args: Any, **options: Any) -> Any:
        values = np.asarray(values, dtype=float)
        if values.ndim != 1:
            return transform(values, *args, **options)
        present = ~np.isnan(values)
        result = transform(values[present], *args, **options)
        # The position -1 selects the NaN that is appended to each column.
        positions = np.where(present, present.cumsum() - 1, -1)
        parts = split_into_columns(result)
        if not isinstance(parts, dict):
            return pd.Series(np.append(parts, np.nan)[positions])
        filled = {key: np.append(part, np.nan)[positions] for key, part in parts.items()}
        if isinstance(result, FactorValues):
            return FactorValues(filled, metadata=result.__formulaic_metadata__)
        return filled

    return wrapper


# These transforms estimate something from all the rows, such as a mean or knots.
_STATEFUL_TRANSFORMS = ("scale", "center", "standardize", "poly", "bs", "cr", "cc", "cs")
_FUNCTIONS = {
    **{name: item for name, item in vars(np).items() if isinstance(item, np.ufunc)},
    **TRANSFORMS,
    **{
        name: _skip_missing(TRANSFORMS[name]) for name in _STATEFUL_TRANSFORMS if name in TRANSFORMS
    },
    "C": categorical,
    "factor": categorical,
    "Sum": Sum,
    "offset": lambda values: values * 1.0,
    "pmax": np.maximum,
    "pmin": np.minimum,
}
_FUNCTIONS |= {
    name: with_bounded_width(_FUNCTIONS[name], name)
    for name in SIZE_ARGUMENTS
    if name in _FUNCTIONS
}
_CONSTANTS = {"pi": np.pi}


class FormulaScope:
    """Looks up the names in a formula.

    The columns of the data and the levels of their index take precedence over the caller's
    variables, and those over the built-in functions. Every column is returned with the index 0, 1,
    2 and so on. If it `counts_days`, a variable that holds dates is taken as numbers.
    """

    def __init__(self, frame: pd.DataFrame, *, counts_days: bool = False) -> None:
        self.frame = frame
        self.counts_days = counts_days
        self.caller_variables = caller_namespace()
        self.positions: dict[str, list[int]] = {}
        for position, label in enumerate(map(str, frame.columns)):
            # Python normalises identifiers: it reads the micro sign in log(µ) as the Greek letter.
            for name in {label, unicodedata.normalize("NFKC", label)}:
                self.positions.setdefault(name, []).append(position)

    def value(self, name: str) -> Any:
        """Look up a name that is used as a value."""
        positions = self.positions.get(name, [])
        if len(positions) > 1:
            raise ValueError(f"`data` has two columns named {name!r}; rename one.")
        if positions:
            return decode_arrow_dictionary(self.frame.iloc[:, positions[0]].reset_index(drop=True))
        if name in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(name))
        if name in self.caller_variables and name not in _RESERVED:
            return align_with_frame(self.caller_variables[name], name, self.frame)
        return _CONSTANTS[name] if name in _CONSTANTS else self.function(name)

    def function(self, name: str) -> Any:
        """Look up a name that is called. A column or a number `scale` does not hide scale()."""
        if self.is_user_function(name):
            return self.caller_variables[name]
        if name in _FUNCTIONS or hasattr(builtins, name):
            return _FUNCTIONS.get(name, getattr(builtins, name, None))
        raise NameError(name)

    def is_user_function(self, name: str) -> bool:
        """Return whether `name` is a function that the caller has defined or imported."""
        return name not in _RESERVED and callable(self.caller_variables.get(name))


def caller_namespace() -> dict[str, Any]:
    """Return the global and local variables of the code that called the package."""
    frame = caller()[0]
    return {**frame.f_globals, **frame.f_locals}


def align_with_frame(value: Any, name: str, frame: pd.DataFrame) -> Any:
    """Return one of the caller's variables, with its rows in the order of `frame`."""
    if isinstance(value, pd.Series | pd.DataFrame):
        rows = rows_by_label(value.index, frame.index)
        if rows is not None and (frame.index.is_unique or value.index.equals(frame.index)):
            return value.iloc[rows].reset_index(drop=True)
        if len(value) == len(frame):
            raise ValueError(
                f"The index of {name!r} does not match that of `data`. Align it, or use an array "
                "to match rows by position."
            )
    is_vector = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return pd.Series(value) if is_vector and len(value) == len(frame) else value
