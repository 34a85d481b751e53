"""The orders in which the labels of a panel's periods may run."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.tables._dates import is_date
from pywrtest.inputs.tables._frames import is_factor
from pywrtest.inputs.tables._labels import Labels

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBER_OR_MONTH = re.compile(rf"(?:(?<!\w)-)?\d+|(?<![a-z])(?:{'|'.join(_MONTHS)})")


class Ordering(NamedTuple):
    """Labels, and the place of each row's label among them, counted from 1.

    `listed` has the distinct labels in that order, unless a formula would sort them so itself.
    """

    labels: Labels
    numbers: Array
    listed: tuple[str, ...] = ()


def orderings(labels: Labels, language: str) -> list[Ordering]:
    """Return the orders that the labels could have in time, the likeliest first.

    As text, w10 would come before w2, so text is ordered by the numbers and the months in it.
    """
    codes, levels = pd.factorize(labels.values, sort=language == "R")
    ranks = np.arange(1.0, len(levels) + 1) if language == "R" else _ranks(pd.Series(levels))
    as_sorted = Ordering(labels, ranks[codes])
    if not is_factor(labels.values) or is_date(pd.Series(np.asarray(levels))):
        return [as_sorted]
    texts = [str(level) for level in levels]
    found = []
    for order in _orders_of_text(texts):
        places = np.argsort(order) + 1.0
        listed = tuple(texts[k] for k in order)
        is_sorted = np.array_equal(places, ranks)
        found.append(as_sorted if is_sorted else Ordering(labels, places[codes], listed))
    is_ordered = getattr(labels.values.dtype, "ordered", False)
    return [as_sorted, *found] if is_ordered else [*found, as_sorted]


def _ranks(levels: pd.Series) -> Array:
    try:
        return levels.rank().to_numpy(dtype=float)
    except TypeError:  # Labels of several types have no order but that of their text.
        return levels.astype(str).rank().to_numpy(dtype=float)


def _orders_of_text(texts: list[str]) -> Iterator[list[int]]:
    """Yield the orders that the numbers in the labels give, if these tell all the labels apart.

    A year comes first wherever it stands. The rest is read both ways, as 01/02/2024 can be.
    """
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce")
    if numbers.notna().all() and numbers.is_unique:
        yield np.argsort(numbers.to_numpy()).tolist()
        return
    fields = [_NUMBER_OR_MONTH.findall(text.lower()) for text in texts]
    if len({len(parts) for parts in fields}) > 1 or not fields[0]:
        return
    keys = np.array([[_value(part) for part in parts] for parts in fields])
    if len(np.unique(keys, axis=0)) < len(keys):
        return
    is_year = ((keys >= 1000) & (keys < 3000)).all(axis=0)
    years, rest = keys.T[is_year], keys.T[~is_year]
    for others in (rest, rest[::-1]) if len(rest) > 1 else (rest,):
        yield np.lexsort([*years, *others][::-1]).tolist()


def _value(part: str) -> float:
    return _MONTHS.index(part) + 1.0 if part in _MONTHS else float(part)


def period_numbers(parts: Sequence[Ordering]) -> Array:
    """Number the periods of a time that may have several parts, such as a year and its quarter."""
    numbers = parts[0].numbers
    for part in parts[1:]:
        numbers = part.numbers.max() * (numbers - 1) + part.numbers
    return numbers
