"""Labels of clusters, effects and times. They never become dummies, so any number will do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Indices, Mask
from pywrtest.inputs.tables._frames import in_pandas, plain_labels
from pywrtest.models._groups import Groups


@dataclass(frozen=True, eq=False)
class Labels:
    """A named column of labels of any type, some of which may be missing."""

    name: str
    values: pd.Series

    @property
    def missing(self) -> Mask:
        return plain_labels(self.values).isna().to_numpy()

    def take(self, rows: Indices | None) -> "Labels":
        return self if rows is None else Labels(self.name, self.values.iloc[rows])

    def groups(self) -> Groups:
        """Numbered as they first appear, so that their type and spelling do not matter."""
        try:
            return Groups(
                self.name, pd.factorize(plain_labels(self.values))[0].astype(np.intp, copy=False)
            )
        except TypeError as error:
            raise TypeError(f"{self.name!r} must hold one label in each row ({error}).") from None


def as_labels(value: Any, argument: str) -> list[Labels]:
    """A vector, or each column of a table."""
    if isinstance(value, list) and value and all(isinstance(item, Labels) for item in value):
        return value
    value = in_pandas(value)
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame(index=False)
    elif isinstance(value, Mapping):
        value = pd.DataFrame(dict(value))
    elif np.ma.isMaskedArray(value):
        value = np.array(value.tolist(), dtype=object)
    if isinstance(value, pd.DataFrame):
        return [Labels(str(name), column) for name, column in value.items()]
    if isinstance(value, str) or np.ndim(value) not in (1, 2):
        raise TypeError(
            f"`{argument}` must hold a label for each row, in one column or several; got {value!r}."
        )
    if np.ndim(value) == 2:
        columns = pd.DataFrame(value).items()
        return [Labels(f"`{argument}` (column {j + 1})", column) for j, column in columns]
    name = getattr(value, "name", None)
    return [Labels(f"`{argument}`" if name is None else str(name), pd.Series(value))]


def named_labels(name: Any, frame: pd.DataFrame) -> Labels | None:
    """A column of `frame`, or a level of its index."""
    places = [j for j, column in enumerate(frame.columns) if str(column) == str(name)]
    if len(places) > 1:
        raise ValueError(f"`data` has two columns named {name!r}; rename one.")
    if places:
        return Labels(str(name), frame.iloc[:, places[0]])
    if name in frame.index.names:
        return Labels(str(name), pd.Series(frame.index.get_level_values(name)))
    return None


def complete_rows(labels: Sequence[Labels], n: int) -> Mask:
    return ~np.any([np.zeros(n, dtype=bool), *(item.missing for item in labels)], axis=0)
