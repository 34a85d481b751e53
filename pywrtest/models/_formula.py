"""Formulas, evaluated on a data frame by formulaic."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix, SimpleFormula, model_matrix
from formulaic.errors import FormulaicError

from pywrtest._checks import caller
from pywrtest._types import Indices
from pywrtest.models._columns import Columns, as_vector, check_finite, check_levels, is_factor
from pywrtest.models._linear import fit_linear
from pywrtest.models._model import Model, Source, check_shape


def as_frame(data: Any) -> pd.DataFrame:
    """The `data` argument as a pandas data frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data))
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise TypeError(f"`data` must be a data frame or a dict of columns; got {type(data).__name__}.")


def formula_model(formula: str, data: Any) -> Model:
    """Fit ``response ~ terms``, without the rows where any of them is missing."""
    if data is None:
        raise ValueError("A formula needs `data`, the data frame that holds its variables.")
    frame = as_frame(data)
    matrices = _evaluate(formula, frame)
    lhs, rhs = getattr(matrices, "lhs", None), getattr(matrices, "rhs", None)
    if not isinstance(lhs, ModelMatrix) or not isinstance(rhs, ModelMatrix):
        raise ValueError(f'The formula must have the form "y ~ x1 + x2"; got {formula!r}.')
    check_shape(*rhs.shape)
    if lhs.shape[1] != 1 or any(_columns(lhs).factors):
        raise ValueError(
            f"The response in {formula!r} must be one numeric column, not a factor, text or "
            "several columns."
        )
    design = _columns(rhs)
    check_finite(design, "data")
    return fit_linear(
        design,
        as_vector(lhs.iloc[:, 0], "data"),
        source=Source(len(frame), rhs.index.to_numpy(), frame, frame.index),
        description=formula,
    )


def formula_columns(
    formula: str, frame: pd.DataFrame, rows: Indices | None, argument: str
) -> Columns:
    """Evaluate a one-sided formula, which must be complete in `rows`."""
    matrix = _evaluate(formula, frame)
    if not isinstance(matrix, ModelMatrix):
        raise ValueError(f'`{argument}` must be one-sided, such as "~ x1 + x2"; got {formula!r}.')
    positions = matrix.index.get_indexer(np.arange(len(frame)) if rows is None else rows)
    if (positions < 0).any():
        gaps = frame.iloc[slice(None) if rows is None else rows].isna().any()
        names = [name for name in gaps.index[gaps] if _mentions(formula, name)] or [formula]
        raise ValueError(
            f"`{argument}` has missing values in {', '.join(map(repr, names))}, in "
            f"{(positions < 0).sum()} of the rows that the model uses. Drop those rows before "
            "you fit the model."
        )
    columns = _columns(matrix).take(positions)
    check_finite(columns, argument)
    return columns


def _evaluate(formula: str, frame: pd.DataFrame) -> Any:
    """Model matrices whose index holds the positions of the rows kept."""
    scope = caller()[0]
    context = {**scope.f_globals, **scope.f_locals}
    clean = _plain_columns(formula, frame)
    for name in ("C", "I", "Q", "np"):  # the user's own C or I must not hide the formula's
        context.pop(name, None)
    try:
        _refuse_xor(Formula(formula, _context={"__formulaic_variables_available__": list(clean)}))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if re.search(r"\b(center|scale|standardize|poly|bs|cr|cc|cs)\(", formula):
                clean = clean.dropna()  # one NaN would spread through these to every row
            return model_matrix(formula, clean, context=context, na_action="drop", output="pandas")
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"Cannot evaluate the formula {formula!r}: {error}\nCheck its names against the "
            "columns of `data`; a name with spaces goes between backticks."
        ) from None


def _refuse_xor(formula: Any) -> None:
    parts = [formula] if isinstance(formula, SimpleFormula) else formula._flatten()
    for factor in (factor for part in parts for term in part for factor in term.factors):
        if factor.eval_method.value == "python" and "^" in re.sub(r"`.*?`|'.*?'", "", factor.expr):
            raise ValueError(f"In {factor.expr}, ^ is Python's exclusive or; write ** for a power.")


def _mentions(formula: str, name: Any) -> bool:
    return re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", formula) is not None


def _plain_columns(formula: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that the formula may use, in types that formulaic reads rightly."""
    everything = re.search(r"(^|[\s~+(])\.($|[\s+\-)*:])", formula) is not None
    columns = {}
    for name, column in frame.items():
        if not everything and not _mentions(formula, name):
            continue
        if str(name) in columns:
            raise ValueError(f"`data` has two columns named {name!r}; rename one.")
        column = column.reset_index(drop=True)
        coded = re.search(rf"\bC\(\s*`?{re.escape(str(name))}`?\s*[,)]", formula)
        if is_factor(column) or coded:
            check_levels(str(name), column.nunique())
        if is_factor(column):
            column = column.astype("category").cat.remove_unused_categories()
        elif column.dtype.kind in "mM":
            _refuse_bare_time(formula, name, everything)
        elif not (isinstance(column.dtype, np.dtype) and (column.dtype.kind in "bc" or coded)):
            # Powers of integers overflow in silence, and nullable types hide their gaps.
            column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
        columns[str(name)] = column
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))


def _refuse_bare_time(formula: str, name: Any, everything: bool) -> None:
    bare = re.search(rf"(^|[~+*:])\s*`?{re.escape(str(name))}`?\s*($|[~+*:])", formula)
    if bare or (everything and not _mentions(formula, name)):
        raise ValueError(f"Column {name!r} holds dates or times; convert it to a number, say days.")


def _columns(matrix: Any) -> Columns:
    names = tuple(map(str, matrix.columns))
    return Columns(
        matrix.to_numpy(dtype=float), names, factor_labels(matrix.model_spec, len(names))
    )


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
