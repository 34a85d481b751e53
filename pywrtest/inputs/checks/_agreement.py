"""Whether a table still holds the model's variables in the model's rows.

Data are often sorted or changed after a fit, and rows out of line hide any departure.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs.formula._scope import Scope
from pywrtest.inputs.formula._syntax import Quoted, split_outside_brackets
from pywrtest.inputs.formula._variables import evaluate
from pywrtest.inputs.tables._frames import is_factor


def contradicted_column(model: Model, frame: pd.DataFrame, rows: Indices | None) -> str | None:
    """The first of the model's variables that `rows` of `frame` hold with other values."""
    source, own = model._source, model._fit.covariates
    fitted: dict[Any, Array] = dict(zip(own.names, own.values.T, strict=True))
    fitted[source.response_name] = model.response
    for name, column in frame.items():
        if name not in fitted or is_factor(column) or column.dtype.kind in "cmM":
            continue
        theirs = column.to_numpy(dtype=float, na_value=np.nan)
        theirs, ours = theirs if rows is None else theirs[rows], fitted[name]
        if _close(theirs, ours):
            continue
        # A name such as x1 may be a default, and then only shuffled values show a fault.
        named = source.data is not None and name in source.data.columns
        if named or (len(np.unique(ours)) > len(ours) / 2 and _same_values(theirs, ours)):
            return str(name)
    return misplaced_term(model, frame, rows)


def misplaced_term(model: Model, frame: pd.DataFrame, rows: Indices | None) -> str | None:
    """The first term that, evaluated again on `frame`, has the model's values in other rows."""
    own, scope = model._fit.covariates, Scope(frame)
    fitted: dict[str, list[Array]] = {model._source.response_name or "": [model.response]}
    for name, factor, column in zip(own.names, own.factors, own.values.T, strict=True):
        fitted.setdefault(factor or re.sub(r"(?<=\))\[?\d+\]?$", "", name), []).append(column)
    at = np.arange(model.nobs) if rows is None else rows
    for term, columns in fitted.items():
        values = _evaluated_again(term, scope)
        if isinstance(values, pd.Series):
            labels = pd.factorize(values.iloc[at])[0]
            if term in own.factors and any(
                len(set(zip(labels, c, strict=True))) > len(set(labels)) for c in columns[:3]
            ):
                return term
        elif (
            values
            and not any(_close(theirs[at], ours) for theirs in values for ours in columns)
            and any(_holds(theirs, ours) for theirs in values for ours in columns[:3])
        ):
            return term
    return None


def _evaluated_again(term: str, scope: Scope) -> Any:
    """Labels, or a list of columns; None unless the frame holds all that the term reads."""
    if term not in scope.places and not set(re.findall(r"(?<=`)[^`]+(?=`)|[\w.]+", term)) & set(
        scope.places
    ):
        return None
    quoted = Quoted()
    try:
        codes = (
            [quoted.alias(term)]
            if term in scope.places
            else split_outside_brackets(quoted.protect(term, scope.places), ":")
        )
        parts = [evaluate(code, quoted, scope) for code in codes]
    except Exception:  # a function that is gone, or another language's code
        return None
    if not all(part.reads and part.reads <= set(scope.places) for part in parts):
        return None
    if len(parts) == 1:
        return parts[0].values if parts[0].is_factor else list(parts[0].values.values())
    plain = all(isinstance(part.values, dict) and None in part.values for part in parts)
    return [np.prod([part.values[None] for part in parts], axis=0)] if plain else None


def _holds(theirs: Array, ours: Array) -> bool:
    """Whether our values are among theirs. A few values could be so by chance, as 1 - x's are."""
    if len(np.unique(ours)) <= 10:
        return (
            len(theirs) == len(ours)
            and _same_values(theirs, ours)
            and not _close(np.ptp(ours) + 2 * ours.min() - theirs, ours)
        )
    ordered, tolerance = np.sort(theirs[np.isfinite(theirs)]), 1e-9 * np.ptp(ours)
    above = np.append(ordered, np.inf)[np.searchsorted(ordered, ours - tolerance)]
    return bool(np.all(above <= ours + tolerance))


def _close(theirs: Array, ours: Array) -> bool:
    return bool(np.all(np.abs(theirs - ours) <= 1e-6 * np.ptp(ours)))


def _same_values(theirs: Array, ours: Array) -> bool:
    return _close(np.sort(theirs), np.sort(ours))
