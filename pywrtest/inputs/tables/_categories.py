"""Reading a response that is a category, without ever guessing the order of an ordinal one."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import choice
from pywrtest._types import Indices
from pywrtest.models.categories._categories import Categories
from pywrtest.models.categories._multinomial import Multinomial
from pywrtest.models.categories._ordinal import LAWS, Ordinal

CATEGORY_FAMILIES = ("ordinal", "multinomial")


def read_categories(column: Any) -> tuple[Indices, tuple[str, ...]]:
    """Return each row's code, and the names of the categories that occur.

    They keep the order of a categorical column, and are otherwise sorted.
    """
    values = pd.Series(column).astype("category").cat.remove_unused_categories()
    return values.cat.codes.to_numpy(np.intp), tuple(map(name_of, values.cat.categories))


def name_of(level: Any) -> str:
    """Write a whole number without a decimal point."""
    is_whole = isinstance(level, float) and level.is_integer() and abs(level) < 1e15
    return str(int(level) if is_whole else level)


def read_ordinal_link(link: Any) -> str:
    link = link.lower() if isinstance(link, str) else link
    return choice("link", "logit" if link is None else link, list(LAWS))


def are_rising_numbers(levels: Sequence[str]) -> bool:
    try:
        return bool(np.all(np.diff(np.array(levels, dtype=float)) > 0))
    except ValueError:
        return False


def doubt_of_order(levels: Sequence[str]) -> str:
    """Return a warning for a fit whose categories have only the order that sorting text gives."""
    is_sorted = any(list(levels) == sorted(levels, key=key) for key in (str, str.casefold))
    # Labels such as (0,25] and "1 poor" show their order.
    numbers = [re.sub(r"(?s)^[(\[]?(-?\d+\.?\d*)[,\s-].*", r"\1", level) for level in levels]
    if len(levels) < 3 or not is_sorted or are_rising_numbers(numbers):
        return ""
    order = Ordinal(np.empty(0, np.intp), tuple(levels)).listed(" < ")
    return (
        f"The fit takes the categories in alphabetical order: {order}. If that is not their true "
        "order, give the response its order and fit again."
    )


def categories_likelihood(column: pd.Series, family: str, link: Any, name: str) -> Categories:
    """Return the likelihood of the response `name` of a formula."""
    codes, levels = read_categories(column)
    if family == "multinomial":
        if link is not None and read_ordinal_link(link) != "logit":
            raise ValueError("A multinomial model has only the logit link. Leave `link` out.")
        return Multinomial(codes, levels)
    is_ordered = getattr(column.dtype, "ordered", False) or are_rising_numbers(levels)
    model = Ordinal(codes, levels, read_ordinal_link(link), has_nominal_terms=True)
    if not is_ordered and len(levels) > 1:
        raise ValueError(
            f"An ordinal model needs the order of the categories of {name} ({model.listed(', ')}), "
            "and does not guess it. Code them as numbers, or list them from the lowest to the "
            "highest in pd.Categorical(values, categories, ordered=True). If they have no order, "
            'use `family="multinomial"`.'
        )
    return model
