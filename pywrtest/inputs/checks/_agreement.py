"""Checking that a table still holds the model's variables, in the model's order of rows.

Data are often sorted or changed after a fit, and misaligned rows would hide any departure.
Throughout, `ours` is a column of the model, and `theirs` is its counterpart in the table.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._syntax import NameAliases, split_outside_brackets
from pywrtest.inputs.formula._variables import evaluate
from pywrtest.inputs.tables._frames import is_factor

# Of a term with many columns, the first few are enough to show that rows have moved.
_COLUMNS_COMPARED = 3
# A column with at most this many distinct values could match another's values by chance.
_FEW_VALUES = 10


def find_changed_variable(model: Model, frame: pd.DataFrame, rows: Indices | None) -> str | None:
    """Return the first of the model's variables that has other values in `rows` of `frame`."""
    source = model._source
    covariates = model._fit.covariates
    model_columns: dict[Any, Array] = dict(zip(covariates.names, covariates.values.T, strict=True))
    model_columns[source.response_name] = model.response
    for name, column in frame.items():
        if name not in model_columns or is_factor(column) or column.dtype.kind in "cmM":
            continue
        ours = model_columns[name]
        theirs = column.to_numpy(dtype=float, na_value=np.nan)
        if rows is not None:
            theirs = theirs[rows]
        if _are_close(theirs, ours):
            continue
        if source.data is not None and name in source.data.columns:
            return str(name)
        # A name such as x1 may be our default for an unnamed column, and so match by accident.
        # Then only the same values in another order are evidence of a fault.
        if len(np.unique(ours)) > len(ours) / 2 and _have_same_values(theirs, ours):
            return str(name)
    return find_reordered_term(model, frame, rows)


def find_reordered_term(model: Model, frame: pd.DataFrame, rows: Indices | None) -> str | None:
    """Return the first term that, evaluated on `frame`, has the model's values in other rows."""
    covariates = model._fit.covariates
    scope = FormulaScope(frame)
    term_columns: dict[str, list[Array]] = {model._source.response_name or "": [model.response]}
    for name, factor, column in zip(
        covariates.names, covariates.factors, covariates.values.T, strict=True
    ):
        # The columns bs(x)[1], bs(x)[2] and so on belong to the term bs(x).
        term = factor or re.sub(r"(?<=\))\[?\d+\]?$", "", name)
        term_columns.setdefault(term, []).append(column)
    if rows is None:
        rows = np.arange(model.nobs)
    for term, columns in term_columns.items():
        values = _evaluate_term(term, scope)
        first_columns = columns[:_COLUMNS_COMPARED]
        if isinstance(values, pd.Series):
            codes = pd.factorize(values.iloc[rows])[0]
            if term in covariates.factors and any(
                _varies_within_a_level(ours, codes) for ours in first_columns
            ):
                return term
        elif (
            values
            and not any(_are_close(theirs[rows], ours) for theirs in values for ours in columns)
            and any(_contains_values(theirs, ours) for theirs in values for ours in first_columns)
        ):
            return term
    return None


def _varies_within_a_level(column: Array, codes: Indices) -> bool:
    """Return whether `column` varies within a level of a factor, as its own dummies cannot."""
    return len(set(zip(codes, column, strict=True))) > len(set(codes))


def _evaluate_term(term: str, scope: FormulaScope) -> Any:
    """Return the labels of a factor, or a list of numeric columns.

    Return None if the term cannot be evaluated from the columns of the data alone.
    """
    data_names = set(scope.positions)
    if data_names.isdisjoint([term, *re.findall(r"(?<=`)[^`]+(?=`)|[\w.]+", term)]):
        return None
    aliases = NameAliases()
    try:
        if term in data_names:
            expressions = [aliases.alias(term)]
        else:
            expressions = split_outside_brackets(aliases.substitute(term, data_names), ":")
        variables = [evaluate(expression, aliases, scope) for expression in expressions]
    except Exception:  # The term calls a function that no longer exists, or is written in R.
        return None
    if not all(variable.names_used and variable.names_used <= data_names for variable in variables):
        return None
    if len(variables) == 1:
        values = variables[0].values
        return values if variables[0].is_factor else list(values.values())
    if all(isinstance(variable.values, dict) and None in variable.values for variable in variables):
        return [np.prod([variable.values[None] for variable in variables], axis=0)]
    return None


def _contains_values(theirs: Array, ours: Array) -> bool:
    """Return whether all of our values are among theirs, in any order."""
    if len(np.unique(ours)) <= _FEW_VALUES:
        # So few values could match by chance, as those of 1 - x match those of a binary x. They
        # must therefore occur equally often, and the column must not be a reflection of ours.
        return (
            len(theirs) == len(ours)
            and _have_same_values(theirs, ours)
            and not _are_close(np.ptp(ours) + 2 * ours.min() - theirs, ours)
        )
    ordered = np.sort(theirs[np.isfinite(theirs)])
    tolerance = 1e-9 * np.ptp(ours)
    next_above = np.append(ordered, np.inf)[np.searchsorted(ordered, ours - tolerance)]
    return bool(np.all(next_above <= ours + tolerance))


def _are_close(theirs: Array, ours: Array) -> bool:
    """Return whether two columns agree row by row, to a millionth of the range of ours."""
    return bool(np.all(np.abs(theirs - ours) <= 1e-6 * np.ptp(ours)))


def _have_same_values(theirs: Array, ours: Array) -> bool:
    """Return whether two columns agree once they are sorted."""
    return _are_close(np.sort(theirs), np.sort(ours))
