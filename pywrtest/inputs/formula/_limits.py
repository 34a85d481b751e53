"""Refusing a formula that would make too many columns, before any time goes into making them."""

import functools
import re
from collections.abc import Callable, Sized
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import OrderedSet

from pywrtest.inputs.tables._columns import MAX_COLUMNS

# The most pairs of terms that one operator may multiply. Many pairs can give the same product.
_MAX_PAIRS = 25 * MAX_COLUMNS
# The names of the arguments that follow the variable, for each transform that makes many columns.
SIZE_ARGUMENTS = {
    "bs": ("df", "knots", "degree"),
    "cr": ("df", "knots"),
    "cc": ("df", "knots"),
    "cs": ("df", "knots"),
    "poly": ("degree",),
    "hashed": ("levels",),
    "C": (),
    "factor": (),
}


def bounded_parser() -> DefaultFormulaParser:
    """Return formulaic's parser, made to stop as soon as the terms are too many."""
    return DefaultFormulaParser(operator_resolver=_BoundedOperators())


def check_terms(count: int) -> None:
    if count > MAX_COLUMNS + 1:  # One may be the intercept, which a later step takes away.
        raise ValueError(
            f"The formula makes at least {count:,} terms, and the limit is {MAX_COLUMNS:,} "
            "columns. Use fewer terms, or interactions of a lower order. If few of the columns "
            "matter, use `lasso_model`."
        )


class _BoundedOperators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Any]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in ("**", "^"):
                operator.to_terms = functools.partial(_power, operator.to_terms)
            elif operator.symbol in ("*", ":"):
                operator.to_terms = functools.partial(_product, operator.to_terms)
        return operators


def _product(expand: Callable[..., Any], left: Any, right: Any, **options: Any) -> Any:
    """Check the products of two sums, and then let formulaic `expand` them."""
    _multiply(left, right)
    return expand(left, right, **options)


def _power(expand: Callable[..., Any], terms: Any, exponent: Any, **options: Any) -> Any:
    """Raise a sum to a power one step at a time. formulaic would try every sequence of terms."""
    text = " ".join(map(str, exponent))
    if not re.fullmatch(r"[1-9]\d*", text):
        return expand(terms, exponent, **options)
    products = terms
    for _ in range(min(int(text), len(terms)) - 1):
        products, before = _multiply(products, terms), products
        if len(products) == len(before):
            break
    return products


def _multiply(left: Any, right: Any) -> Any:
    """Return the distinct products of a term on the left and a term on the right."""
    products: dict[Any, None] = {}
    for k, first in enumerate(left):
        products.update((first * second, None) for second in right)
        check_terms(len(products))
        if k * len(right) > _MAX_PAIRS:
            raise ValueError(
                f"The formula multiplies {len(left):,} terms by {len(right):,}, which is too many "
                "to expand. Write it with fewer products."
            )
    return OrderedSet(products)


def with_bounded_width(transform: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wrap a transform so that it refuses arguments that ask for too many columns."""

    def wrapper(values: Any, *args: Any, **options: Any) -> Any:
        given = dict(zip(SIZE_ARGUMENTS[name], args, strict=False)) | options
        for argument in ("df", "knots", "degree", "levels"):
            value = given.get(argument)
            count = len(value) if isinstance(value, Sized) else value
            if not isinstance(count, int | float | np.number):
                continue
            if count > MAX_COLUMNS:
                raise ValueError(
                    f"`{argument}` asks for {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
                    "Ask for fewer."
                )
            if argument == "degree" and count > len(values):
                raise ValueError(f"`degree` is above the {len(values):,} rows. Use a lower one.")
        return transform(values, *args, **options)

    return wrapper
