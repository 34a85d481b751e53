"""Formulas, evaluated on a data frame by formulaic."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, model_matrix
from formulaic.errors import DataMismatchWarning, FormulaicError

from pywrtest._types import Array, Indices
from pywrtest.inputs._fitting import fit_columns
from pywrtest.inputs._labels import Labels, labels_of_terms, split_outside_brackets
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs._responses import binomial_response
from pywrtest.inputs._scope import Inputs
from pywrtest.inputs._tables import as_vector, check_finite, check_shape
from pywrtest.models._columns import Columns
from pywrtest.models._family import Family


def as_frame(data: Any) -> pd.DataFrame:
    """The `data` argument as a pandas data frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data))
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise TypeError(f"`data` must be a data frame or a dict of columns; got {type(data).__name__}.")


def formula_model(formula: str, data: Any, family: Family | None = None) -> Model:
    """Fit ``response ~ terms | fixed effects``, without the rows where any of them is missing."""
    if data is None:
        raise ValueError("A formula needs `data`, the data frame that holds its variables.")
    frame = as_frame(data)
    mean, absorb = _without_effects(formula, frame)
    # A dot must not make dummies of the effects.
    unnamed = [item.name for item in absorb if item.name in frame.columns and item.name not in mean]
    mean, offsets = _without_offsets(mean)
    if family and family.name == "binomial":
        mean = re.sub(r"^cbind\((.*)\)\s*~", _side_by_side, mean)
    # As terms, the offsets lose the same rows as the rest.
    whole = mean + "".join(f" + offset({code})" for code in offsets)
    matrices, inputs = _evaluate(whole, frame.drop(columns=unnamed) if unnamed else frame)
    lhs, rhs = getattr(matrices, "lhs", None), getattr(matrices, "rhs", None)
    if not isinstance(lhs, ModelMatrix) or not isinstance(rhs, ModelMatrix):
        raise ValueError(f'The formula must have the form "y ~ x1 + x2"; got {formula!r}.')
    (response, _), (design, rows) = _complete(lhs, inputs), _complete(rhs, inputs)
    check_shape(*design.values.shape)
    check_finite(response, "data")
    check_finite(design, "data")
    values, trials = _response(response, formula, family)
    known = np.array(
        [name.startswith("offset(") and bool(offsets) for name in design.names], dtype=bool
    )
    return fit_columns(
        design.select(np.flatnonzero(~known)),
        values,
        source=Source(len(frame), rows, frame, frame.index, " ".join(response.names)),
        description=formula,
        weights=trials,
        offset=design.values[:, known].sum(axis=1) if offsets else None,
        absorb=[labels.take(rows) for labels in absorb],
        family=family,
    )


def _response(columns: Columns, formula: str, family: Family | None) -> tuple[Array, Array | None]:
    """The response, and a binomial's numbers of trials."""
    if family and family.name == "binomial":
        if any(columns.factors):  # a dummy for every level, and the first is the failure
            return binomial_response(pd.Categorical(columns.values.argmax(axis=1)), "data")
        return binomial_response(columns, "data")
    if columns.factors != ("",):
        raise ValueError(
            f"The response in {formula!r} must be one numeric column, not a factor, text or "
            'several columns. For two outcomes, give `family="binomial"`.'
        )
    return as_vector(columns, "data"), None


def _side_by_side(match: re.Match[str]) -> str:
    """R's cbind(successes, failures), as formulaic writes it."""
    return " + ".join(f"I({part})" for part in split_outside_brackets(match[1], ",")) + " ~"


def _without_offsets(formula: str) -> tuple[str, list[str]]:
    """The formula without its offset() terms, and the code inside them."""
    *left, right = split_outside_brackets(formula, "~")
    terms: list[str] = []
    offsets = []
    for term in split_outside_brackets(right, "+"):
        first, *removed = split_outside_brackets(term, "-")
        if first.startswith("offset(") and len(split_outside_brackets(first, ":*/")) == 1:
            offsets.append(first[len("offset(") : -1])
            term = " - ".join(["1" if not terms else "", *removed]).strip()
        terms += [term] * bool(term)
    if offsets:
        formula = " ~ ".join([*left, " + ".join(terms)])
    if any(re.search(r"(?<![\w.])offset\(", term) for term in terms):
        raise ValueError("offset() must be a term of its own, joined to the others by +.")
    return formula, offsets


def _without_effects(formula: str, frame: pd.DataFrame) -> tuple[str, list[Labels]]:
    """The formula up to its bar, and the labels of the effects after it."""
    mean, *rest = split_outside_brackets(formula, "|")
    if len(rest) > 1 or any(len(split_outside_brackets(part, "~")) > 1 for part in rest):
        raise ValueError(
            f"Cannot test {formula!r}: instruments are not supported, as the model is then not one "
            "of the mean given the covariates. After one bar come only fixed effects."
        )
    for term in split_outside_brackets(mean, "+~"):
        if term.startswith("(") and len(split_outside_brackets(term[1:-1], "|")) > 1:
            raise ValueError(
                f"A formula cannot hold the random effects {term}. Pass a mixed model's fit."
            )
    return mean, labels_of_terms(rest[0], frame, "the fixed effects") if rest and rest != [
        "0"
    ] else []


def formula_columns(
    formula: str, frame: pd.DataFrame, rows: Indices | None, argument: str
) -> Columns:
    """Evaluate a one-sided formula, which must be complete in `rows`."""
    matrix, inputs = _evaluate(formula, frame, rows)
    if not isinstance(matrix, ModelMatrix):
        raise ValueError(f'`{argument}` must be one-sided, such as "~ x1 + x2"; got {formula!r}.')
    columns, kept = _complete(matrix, inputs)
    wanted = np.arange(len(frame)) if rows is None else rows
    positions = pd.Index(kept).get_indexer(wanted)
    if (positions < 0).any():
        names = [name for name, gaps in inputs.gaps.items() if gaps[wanted].any()] or [formula]
        raise ValueError(
            f"`{argument}` has missing values in {', '.join(map(repr, names))}, in "
            f"{(positions < 0).sum()} of the rows that the model uses. Drop those rows before "
            "you fit the model."
        )
    columns = columns.take(positions)
    check_finite(columns, argument)
    return columns


def _evaluate(formula: str, frame: pd.DataFrame, rows: Indices | None = None) -> tuple[Any, Inputs]:
    """Model matrices whose index holds positions in `frame`, and the variables behind them."""
    try:
        inputs = Inputs.of(formula, frame, rows)
        try:
            return _matrices(formula, inputs), inputs
        except ValueError as error:  # as from a variable of another length
            raise FormulaicError(error) from None
    except (FormulaicError, SyntaxError, DataMismatchWarning) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # formulaic colours its messages
        raise ValueError(
            f"Cannot evaluate the formula {formula!r}: {cause}\nCheck its names against the "
            "columns of `data`; a name with spaces goes between backticks."
        ) from None


def _matrices(formula: str, inputs: Inputs) -> Any:
    """Evaluate on every row, as a lag needs; or without the gaps, if one spreads to every row."""
    evaluate = partial(model_matrix, formula, na_action="drop", output="pandas")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", DataMismatchWarning)  # a value outside the stated levels
        if inputs.complete.all() or re.search(r"\b(lag|shift|diff)\(", formula):
            return evaluate(inputs.columns, context=inputs.context)
        with suppress(FormulaicError, ValueError, DataMismatchWarning):
            matrices = evaluate(inputs.columns, context=inputs.context)
            if len(getattr(matrices, "rhs", matrices)):
                return matrices
        return evaluate(inputs.columns[inputs.complete], context=inputs.complete_context())


def _complete(matrix: Any, inputs: Inputs) -> tuple[Columns, Indices]:
    """The columns and their rows. A term such as I(x > 0) hides a gap, which still counts."""
    names, rows = tuple(map(str, matrix.columns)), matrix.index.to_numpy(dtype=np.intp)
    values, kept = matrix.to_numpy(dtype=float), inputs.complete[rows]
    columns = Columns(values, names, factor_labels(matrix.model_spec, len(names)))
    return (columns, rows) if kept.all() else (columns.take(np.flatnonzero(kept)), rows[kept])


def factor_labels(spec: Any, width: int) -> tuple[str, ...]:
    """For each column of a formulaic or patsy design, its term if that holds only factors."""
    labels = [""] * width
    for term, columns in getattr(spec, "term_slices", {}).items():
        if hasattr(spec, "factor_infos"):
            name, kinds = term.name(), [spec.factor_infos[factor].type for factor in term.factors]
        else:
            states = [spec.encoder_state.get(factor.expr) for factor in term.factors]
            name, kinds = str(term), [state[0].value if state else "" for state in states]
        if set(kinds) == {"categorical"}:
            labels[columns] = [name] * len(labels[columns])
    return tuple(labels)
