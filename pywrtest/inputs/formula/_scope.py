"""What the code in a formula can see: the data's columns, the caller's names, and functions."""

import builtins
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns as spread_out

from pywrtest._checks import caller
from pywrtest.inputs.tables._columns import rows_by_label
from pywrtest.inputs.tables._frames import plain_labels

_RESERVED = ("C", "I", "Q", "np")  # the user's own C or I must not hide the formula's


def _around_gaps(transform: Callable[..., Any]) -> Callable[..., Any]:
    """As in R, one gap must not spoil the centre, the scale or the knots of every other row."""

    def skipping(values: Any, *args: Any, **options: Any) -> Any:
        values = np.asarray(values, dtype=float)
        if values.ndim != 1:
            return transform(values, *args, **options)
        present = ~np.isnan(values)
        result = transform(values[present], *args, **options)
        places = np.where(present, present.cumsum() - 1, -1)
        parts = spread_out(result)
        if not isinstance(parts, dict):
            return pd.Series(np.append(parts, np.nan)[places])
        filled = {key: np.append(part, np.nan)[places] for key, part in parts.items()}
        return (
            FactorValues(filled, metadata=result.__formulaic_metadata__)
            if isinstance(result, FactorValues)
            else filled
        )

    return skipping


_LEARNING = ("scale", "center", "standardize", "poly", "bs", "cr", "cc", "cs")
_FUNCTIONS = {
    **{name: item for name, item in vars(np).items() if isinstance(item, np.ufunc)},
    **TRANSFORMS,
    **{name: _around_gaps(TRANSFORMS[name]) for name in _LEARNING if name in TRANSFORMS},
    "factor": TRANSFORMS["C"],
    "offset": lambda values: values * 1.0,
    "pmax": np.maximum,
    "pmin": np.minimum,
}


class Scope:
    """Finds names. Columns come first, and their rows are numbered by position."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.callers = frame, callers_scope()
        self.places: dict[str, list[int]] = {}
        for place, label in enumerate(map(str, frame.columns)):
            # Python reads the micro sign in log(µ), say, as the Greek letter.
            for name in {label, unicodedata.normalize("NFKC", label)}:
                self.places.setdefault(name, []).append(place)

    def value(self, name: str) -> Any:
        if len(places := self.places.get(name, [])) > 1:
            raise ValueError(f"`data` has two columns named {name!r}; rename one.")
        if places:
            return plain_labels(self.frame.iloc[:, places[0]].reset_index(drop=True))
        if name in self.callers and name not in _RESERVED:
            return in_rows_of(self.callers[name], name, self.frame)
        return self.function(name)

    def function(self, name: str) -> Any:
        """A column or a number called `scale` must not hide scale()."""
        if self.is_users(name):
            return self.callers[name]
        if name in _FUNCTIONS or hasattr(builtins, name):
            return _FUNCTIONS.get(name, getattr(builtins, name, None))
        raise NameError(name)

    def is_users(self, name: str) -> bool:
        return name not in _RESERVED and callable(self.callers.get(name))


def callers_scope() -> dict[str, Any]:
    frame = caller()[0]
    return {**frame.f_globals, **frame.f_locals}


def in_rows_of(value: Any, name: str, frame: pd.DataFrame) -> Any:
    """A variable from the caller's scope, with its rows in the order of the data."""
    if isinstance(value, pd.Series | pd.DataFrame):
        rows = rows_by_label(value.index, frame.index)
        rows = rows if frame.index.is_unique or value.index.equals(frame.index) else None
        if rows is not None:
            return value.iloc[rows].reset_index(drop=True)
        if len(value) == len(frame):
            raise ValueError(
                f"The index of {name!r} does not match that of `data`. Align it, or use an array "
                "to match rows by position."
            )
    one_each = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return pd.Series(value) if one_each and len(value) == len(frame) else value
