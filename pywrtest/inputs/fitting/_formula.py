"""From a formula and a data frame to a model, or to the columns that an option names."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import warn
from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.formula._design import Side
from pywrtest.inputs.formula._labels import labels_of_terms
from pywrtest.inputs.formula._scope import Scope
from pywrtest.inputs.formula._syntax import (
    response_arithmetic,
    split_effects,
    split_outside_brackets,
    warn_of_idle_powers,
    with_dot_as,
)
from pywrtest.inputs.formula._variables import Evaluated
from pywrtest.inputs.tables._columns import check_finite, check_shape
from pywrtest.inputs.tables._frames import as_frame
from pywrtest.inputs.tables._responses import binomial_response
from pywrtest.models._columns import Columns
from pywrtest.models.families._family import Family


def formula_model(formula: str, data: Any, family: Family | None = None) -> Model:
    """Fit ``response ~ terms | fixed effects``, without the rows where any of them is missing."""
    if data is None:
        raise ValueError("A formula needs `data`, the data frame that holds its variables.")
    scope = Scope(frame := as_frame(data))
    mean, effects = split_effects(formula)
    sides = split_outside_brackets(mean, "~")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f'The formula must have the form "y ~ x1 + x2"; got {formula!r}.')
    absorb = labels_of_terms(effects, frame, "the fixed effects") if effects else []
    left = _response_side(sides[0], scope, family)
    warn_of_idle_powers(sides[1])
    spoken_for = left.reads() | {name for labels in absorb for name in labels.name.split(":")}
    right = Side.of(with_dot_as(sides[1], other_columns(frame, spoken_for)), scope)
    rows = _usable_rows(left.everything + right.everything, len(frame))
    check_shape(len(rows), 0)
    response, trials = _response(left, rows, formula, family)
    return fit_columns(
        _finite(right.columns(rows, of_model=True), "data"),
        response,
        source=Source(len(frame), rows, frame, frame.index, sides[0], formula=formula),
        description=formula,
        weights=trials,
        offset=right.offset(rows),
        absorb=[labels.take(rows) for labels in absorb],
        family=family,
    )


def other_columns(frame: pd.DataFrame, taken: set[str]) -> list[str]:
    return [name for name in dict.fromkeys(map(str, frame.columns)) if name not in taken]


def _response_side(text: str, scope: Scope, family: Family | None) -> Side:
    if family and family.name == "binomial" and (pair := re.fullmatch(r"cbind\((.*)\)", text)):
        text = " + ".join(f"I({part})" for part in split_outside_brackets(pair[1], ","))
    if complaint := response_arithmetic(text):
        raise ValueError(complaint)
    return Side.of(text, scope, intercept=False)


def _response(
    left: Side, rows: Indices, formula: str, family: Family | None
) -> tuple[Array, Array | None]:
    """The response, and a binomial's numbers of trials."""
    binomial = family is not None and family.name == "binomial"
    labels = [
        variable.values.iloc[rows]
        for variable in left.variables
        if isinstance(variable.values, pd.Series)
    ]
    if binomial and len(labels) == len(left.variables) == 1:
        return binomial_response(labels[0], "data")
    if not labels and (binomial or len(left.terms) == 1):
        columns = _finite(left.columns(rows), "data")
        if binomial or len(columns.names) == 1:
            return binomial_response(columns, "data") if binomial else (columns.values[:, 0], None)
    raise ValueError(
        f"The response in {formula!r} must be one numeric column, not a factor, text or several "
        'columns. For two outcomes, give `family="binomial"`; for a sum, write I(y + z).'
    )


def _usable_rows(variables: list[Evaluated], n: int) -> Indices:
    absent = np.any(
        [np.zeros(n, dtype=bool), *(v.missing & ~v.undefined for v in variables)], axis=0
    )
    for variable in variables:
        if count := int(np.sum(variable.undefined & ~absent)):
            warn(
                f"{_undefined(variable, count)}, and those rows are left out. "
                "Change them, or use another term."
            )
    return np.flatnonzero(~np.any([absent, *(v.undefined for v in variables)], axis=0))


def _undefined(variable: Evaluated, count: int) -> str:
    return (
        f"{variable.label} is undefined for the values of {', '.join(sorted(variable.reads))} in "
        f"{count:,} rows, as the logarithm of a negative number is"
    )


def _finite(columns: Columns, argument: str) -> Columns:
    infinite = np.isinf(columns.values).sum(axis=0)
    for j in np.flatnonzero(infinite):
        raise ValueError(
            f"The term {columns.names[j]!r} is infinite in {infinite[j]:,} rows, as the logarithm "
            "of zero is. Drop or mend those rows, or use another term."
        )
    check_finite(columns, argument)
    return columns


def formula_columns(
    terms: str, frame: pd.DataFrame, rows: Indices | None, argument: str
) -> tuple[Columns, Side]:
    """Evaluate the terms of a one-sided formula, which must be complete in `rows`."""
    warn_of_idle_powers(terms)
    side, wanted = Side.of(terms, Scope(frame)), np.arange(len(frame)) if rows is None else rows
    if side.offsets:
        raise ValueError(f"`{argument}` cannot have an offset.")
    for variable in side.variables:
        if count := int(variable.undefined[wanted].sum()):
            raise ValueError(f"In `{argument}`, {_undefined(variable, count)}. Use another term.")
        if count := int(variable.missing[wanted].sum()):
            names = ", ".join(map(repr, sorted(variable.reads) or [variable.label]))
            raise ValueError(
                f"`{argument}` has missing values in {names}, in {count} of the rows that the "
                "model uses. Drop those rows before you fit the model."
            )
    return _finite(side.columns(wanted), argument), side
