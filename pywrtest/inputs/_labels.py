"""Labels of clusters, effects and times. They never become dummies, so any number will do."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Indices, Mask
from pywrtest.inputs._frames import in_pandas, plain_labels
from pywrtest.inputs.formula._scope import callers_scope, in_rows_of
from pywrtest.inputs.formula._syntax import split_outside_brackets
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


def labels_of_terms(text: str, frame: pd.DataFrame, argument: str) -> list[Labels]:
    """One for each term of ``a + b:c + d^e``; a term of several variables labels their pairs."""
    found = []
    for term in dict.fromkeys(split_outside_brackets(text, "+")):
        first, *others = (
            _variable(code, frame, argument) for code in split_outside_brackets(term, ":^")
        )
        for other in others:
            missing = first.missing | other.missing
            left, right = first.groups().codes, other.groups().codes
            pairs = pd.Series(left * (right.max() + 2) + right, dtype="Int64").mask(missing)
            first = Labels(f"{first.name}:{other.name}", pairs)
        found.append(first)
    return found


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


def _variable(code: str, frame: pd.DataFrame, argument: str) -> Labels:
    if found := named_labels(code.strip("`"), frame):
        return found
    if re.fullmatch(r"(`[^`]*`|[\w.]+)\[.*\]", code):
        raise ValueError(
            f"Cannot honour the varying slopes {code} in {argument}. Write them among the "
            "covariates, as an interaction with the factor."
        )
    if len(split_outside_brackets(code, "*-")) > 1 or not code:
        raise ValueError(
            f"{argument} takes variables joined by +, and a:b for pairs; got {code!r}."
        )
    source = re.sub(r"`(.*?)`", lambda match: f"Q({match[1]!r})", code)
    columns = {str(name): column for name, column in frame.reset_index(drop=True).items()}
    plain = dict.fromkeys(("C", "I", "factor"), lambda labels: labels)
    try:
        value = eval(
            source, {**callers_scope(), "np": np, **plain, **columns, "Q": columns.__getitem__}
        )
    except Exception as error:
        raise ValueError(
            f"Cannot find {code!r} for {argument} ({type(error).__name__}: {error}). Pass `data` "
            "that has it as a column."
        ) from None
    value = in_rows_of(value, code, frame) if code.isidentifier() else value
    if np.shape(value) != (len(frame),):
        raise ValueError(f"{code!r} in {argument} must have one label for each row of `data`.")
    return Labels(code, pd.Series(value))


def complete_rows(labels: Sequence[Labels], n: int) -> Mask:
    return ~np.any([np.zeros(n, dtype=bool), *(item.missing for item in labels)], axis=0)
