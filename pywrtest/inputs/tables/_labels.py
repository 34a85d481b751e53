"""The labels of clusters, fixed effects and times.

Labels are never expanded to dummies, so they may have any number of levels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Indices, Mask
from pywrtest.inputs.tables._frames import (
    as_frame,
    as_pandas,
    decode_arrow_dictionary,
    with_exact_integers,
)
from pywrtest.models._groups import Groups


@dataclass(frozen=True, eq=False)
class Labels:
    """A named column of labels of any type, some of which may be missing."""

    name: str
    values: pd.Series

    @property
    def missing(self) -> Mask:
        """Whether the label of each row is missing."""
        return decode_arrow_dictionary(self.values).isna().to_numpy()

    def take(self, rows: Indices | None) -> "Labels":
        """Return the labels of `rows`, or all of them if `rows` is None."""
        return self if rows is None else Labels(self.name, self.values.iloc[rows])

    def groups(self) -> Groups:
        """Return the groups of rows that share a label.

        They are numbered in order of first appearance, so that the type and the spelling of the
        labels do not affect any result.
        """
        try:
            codes = pd.factorize(decode_arrow_dictionary(self.values))[0]
        except TypeError as error:
            raise TypeError(f"{self.name!r} must hold one label in each row ({error}).") from None
        return Groups(self.name, codes.astype(np.intp, copy=False))


def as_labels(value: Any, argument: str) -> list[Labels]:
    """Convert a vector, or each column of a table, to labels."""
    if isinstance(value, list) and value and all(isinstance(item, Labels) for item in value):
        return value
    value = with_exact_integers(as_pandas(value))
    if isinstance(value, pd.MultiIndex):
        value = value.to_frame(index=False)
    elif isinstance(value, Mapping):
        value = as_frame(value)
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


def find_labels(name: Any, frame: pd.DataFrame) -> Labels | None:
    """Return the column or index level of `frame` that is called `name`, or None if it has none."""
    positions = [j for j, column in enumerate(frame.columns) if str(column) == str(name)]
    if len(positions) > 1:
        raise ValueError(f"`data` has two columns named {name!r}; rename one.")
    if positions:
        return Labels(str(name), frame.iloc[:, positions[0]])
    if name in frame.index.names:
        return Labels(str(name), pd.Series(frame.index.get_level_values(name)))
    return None


def complete_rows(labels: Sequence[Labels], n: int) -> Mask:
    """Return whether each of the `n` rows has all of its labels."""
    return ~np.any([np.zeros(n, dtype=bool), *(item.missing for item in labels)], axis=0)
