"""The table in which predictions are tested and recalibrated, and how new rows are put into it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.tables._columns import MAX_COLUMNS, unchecked_columns
from pywrtest.inputs.tables._dates import as_days, is_date
from pywrtest.inputs.tables._frames import as_frame, as_pandas, decode_arrow_dictionary, is_factor
from pywrtest.models.families._family import Family

MISSING = "(missing)"  # the level of a factor that is missing
_INDEX_NAMES = {"binomial": "log_odds", "poisson": "log_predicted"}
# A factor with more levels, or with fewer rows in a level on average, only labels the rows.
_MAX_LEVELS, _MIN_ROWS_PER_LEVEL = 200, 3


def feature_table(X: Any, n: int) -> pd.DataFrame:
    """Return the covariates as a new data frame, with text for names. They may be None."""
    X = as_pandas(X)
    if X is None:
        return pd.DataFrame(index=range(n))
    if isinstance(X, pd.Series):
        X = X.to_frame("x1" if X.name is None else X.name)
    if not isinstance(X, pd.DataFrame | dict):
        if hasattr(X, "toarray"):
            raise TypeError("`X` is sparse; pass `X.toarray()`, or the columns that matter most.")
        columns = unchecked_columns(X, "X", None, check_width)
        X = pd.DataFrame(columns.values, columns=list(columns.names))
    table = as_frame(X).rename(columns=str).reset_index(drop=True).copy()
    if not table.columns.is_unique:
        name = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"`X` has several columns named {name!r}. Rename them.")
    return table


def check_width(width: int) -> None:
    if width >= MAX_COLUMNS:
        raise ValueError(
            f"`X` makes {width:,} columns, and the limit is {MAX_COLUMNS - 1:,}. Give those that "
            "matter most; the model may have used any others."
        )


@dataclass(frozen=True, eq=False)
class Coding:
    """How covariates and predictions become the variables of a recalibration.

    Attributes
    ----------
    features
        The names of the user's covariates that are searched.
    fills
        For each number that has missing values, its median and the name of their indicator.
    response, predicted, index
        The names of the response, of the predictions, and of those on the scale of the link.
    limits
        What predictions of exactly 0 and 1 become on the way to that scale.
    classes
        The two labels of the response, if it has any.
    labels
        The user's columns that the table does not hold as they were, for `cluster` and `time`.
    not_searched
        A phrase for each column that is left out.
    """

    features: tuple[str, ...]
    fills: dict[str, tuple[float, str]]
    response: str
    predicted: str
    index: str
    family: Family | None
    limits: tuple[float, float]
    classes: tuple[Any, ...] = ()
    labels: pd.DataFrame | None = None
    not_searched: tuple[str, ...] = ()

    @classmethod
    def learn(
        cls, X: pd.DataFrame, predicted: Array, family: Family | None, classes: tuple[Any, ...]
    ) -> "Coding":
        def unused(name: str) -> str:
            return unused(f"{name}_") if name in X.columns else name

        features, fills, changed, not_searched = [], {}, [], []
        for label, column in X.items():
            name, values = str(label), _as_variable(column)
            if not isinstance(values, np.ndarray):
                changed.append(name)
                count = len(values.categories)
                if count > min(_MAX_LEVELS, len(X) / _MIN_ROWS_PER_LEVEL):
                    not_searched.append(f"{name}, which has {count:,} levels")
                    continue
            elif np.isnan(values).all() or np.array_equal(values, predicted, equal_nan=True):
                continue
            elif np.isnan(values).any():
                fills[name] = (float(np.nanmedian(values)), unused(f"{name}_missing"))
                changed.append(name)
            elif column.dtype != np.float64:
                changed.append(name)
            features.append(name)
        index = unused(_INDEX_NAMES[family.name] if family else "predicted")
        names = unused("observed"), unused("predicted"), index
        limits = _limits(predicted, family)
        further = classes, X[changed], tuple(not_searched)
        return cls(tuple(features), fills, *names, family, limits, *further)

    @property
    def searched(self) -> list[str]:
        """The names of the covariates in the table."""
        return [*self.features, *(indicator for _, indicator in self.fills.values())]

    def table(self, X: pd.DataFrame, predicted: Array) -> pd.DataFrame:
        """Return the predictions on both scales, and those of the covariates that `X` has."""
        columns: dict[str, Any] = {}
        for name in (name for name in self.features if name in X.columns):
            columns[name] = values = _as_variable(X[name])
            if name in self.fills:
                fill, indicator = self.fills[name]
                columns[name] = np.where(np.isnan(values), fill, values)
                columns[indicator] = np.isnan(values).astype(float)
        columns[self.predicted] = predicted
        if self.family:
            low, high = self.limits
            inside = np.where(predicted == 0, low, np.where(predicted == 1, high, predicted))
            columns[self.index] = self.family.link.index(inside)
        return pd.DataFrame(columns)


def _as_variable(column: pd.Series) -> Any:
    """Return numbers with NaN where they are missing or infinite, or a factor with no gaps."""
    column = as_days(column) if is_date(column) else decode_arrow_dictionary(column)
    if not is_factor(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    codes, levels = pd.factorize(column, sort=True)
    names = np.array([*map(str, levels), MISSING], dtype=object)
    used = names if (codes < 0).any() else names[:-1]
    return pd.Categorical(names[codes], list(dict.fromkeys(used)))


def _limits(predicted: Array, family: Family | None) -> tuple[float, float]:
    """Go halfway from each end of the range to the nearest prediction that is inside it."""
    if family is None:
        return 0.0, 1.0
    inside = predicted[~family.is_on_boundary(predicted) & ~np.isnan(predicted)]
    high = min((1 + inside.max()) / 2, np.nextafter(1, 0)) if family.name == "binomial" else 1.0
    return float(max(inside.min() / 2, 5e-324)), float(high)
