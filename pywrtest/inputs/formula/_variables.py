"""Evaluating and checking one variable of a formula, such as x, log(x) or C(g)."""

import ast
import difflib
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.utils.cast import as_columns as split_into_columns

from pywrtest._types import Array, Mask
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._syntax import NameAliases
from pywrtest.inputs.tables._dates import with_dates_as_days
from pywrtest.inputs.tables._frames import is_factor

# A missing value in the argument of one of these functions need not be missing in its result.
_HANDLES_MISSING = re.compile(
    r"fillna|[bf]fill|interpolate|(is|not)(na|nan|null)|nan_to_num|lag|shift"
)
# These functions depend on the positions of the rows, so no row may be left out before the call.
_POSITIONAL = re.compile(r"lag|shift|diff|roll(ing)?|expanding|ewm|cum\w+|pct_change|arange|len")
# The metadata of a variable that is true or false, for which formulaic has none of its own.
BOOLEAN_METADATA = "boolean"
_INT64_LIMIT = 2**63
_KEPT_TYPES = (pd.CategoricalDtype, pd.PeriodDtype)


@dataclass(frozen=True, eq=False)
class EvaluatedVariable:
    """The values of one variable of a formula, in every row of the data.

    Attributes
    ----------
    label
        The variable as the user wrote it.
    values
        For a factor, a series of labels. Otherwise a dict of numeric columns, whose keys are the
        suffixes of their names; a single column with no suffix has the key None.
    missing
        The rows in which the variable, or any of its inputs, is missing.
    undefined
        The rows in which it is missing although its inputs are not, as log(-1) is.
    names_used
        The columns of the data, and the caller's vectors, that it is computed from.
    lagged
        Whether it depends on the positions of the rows, as a lag does.
    metadata
        How formulaic is to code it.
    """

    label: str
    values: pd.Series | dict[Any, Array]
    missing: Mask
    undefined: Mask
    names_used: frozenset[str]
    lagged: bool
    metadata: Any = None

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Series)


class VariableExpression:
    """The parsed Python expression of one variable of a formula.

    Attributes
    ----------
    label
        The expression as the user wrote it.
    names
        The names that it uses as values.
    functions
        The functions that it calls by a plain name. Each key is the function's name in `tree`.
    called
        The names of all the functions and methods that it calls.
    """

    def __init__(self, text: str, aliases: NameAliases, scope: FormulaScope) -> None:
        self.label = aliases.restore(text)
        self.aliases = aliases
        self.scope = scope
        # The name of a column, such as a.b or lambda, must not be parsed as Python.
        is_column = text in scope.positions and text not in aliases.names
        tree = ast.parse(aliases.alias(text) if is_column else text.strip(), mode="eval")
        self.tree = _ReplaceQ(aliases).visit(tree)
        nodes = list(ast.walk(self.tree))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise ValueError(f"In {self.label}, ^ is Python's exclusive or; write ** for a power.")
        callees = [node.func for node in nodes if isinstance(node, ast.Call)]
        name_nodes = [node for node in nodes if isinstance(node, ast.Name)]
        # A lambda or a comprehension binds names of its own.
        local_names = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local_names |= {node.id for node in name_nodes if isinstance(node.ctx, ast.Store)}
        self.called = {getattr(node, "attr", getattr(node, "id", "")) for node in callees}
        # Functions are renamed, so that a column called log does not hide log().
        self.functions = {}
        for node in callees:
            if isinstance(node, ast.Name) and node.id not in local_names:
                self.functions[f"{node.id}_function"] = node.id
                node.id += "_function"
        self.names = {node.id for node in name_nodes} - local_names - set(self.functions)

    def calls(self, pattern: re.Pattern[str]) -> bool:
        """Return whether it calls a function or a method whose name matches `pattern`."""
        return any(pattern.fullmatch(name) for name in self.called)

    def calls_user_function(self) -> bool:
        """Return whether it calls one of the caller's own functions."""
        return any(map(self.scope.is_user_function, self.functions.values()))

    def bindings(self) -> dict[str, Any]:
        """Return the value of every name in `tree`."""
        bindings = {alias: self.scope.function(name) for alias, name in self.functions.items()}
        for name in self.names:
            value = self.scope.value(self.aliases.names.get(name, name))
            is_whole_variable = getattr(self.tree.body, "id", "") == name
            if is_whole_variable and callable(value):  # It is a function, such as id or type.
                raise NameError(name)
            if is_whole_variable and self.scope.counts_days and isinstance(value, pd.Series):
                value = with_dates_as_days(value)
            if isinstance(value, pd.DataFrame):
                value = self._columns_read(name, value)
            bindings[name] = value
        return bindings

    def _columns_read(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Narrow a table d to x if it is used only as d.x or d["x"], so that a missing value in
        another of its columns costs no row."""
        nodes = list(ast.walk(self.tree))
        labels = [
            node.attr if isinstance(node, ast.Attribute) else getattr(node.slice, "value", None)
            for node in nodes
            if isinstance(node, ast.Attribute | ast.Subscript)
            and getattr(node.value, "id", "") == name
        ]
        n_uses = sum(getattr(node, "id", "") == name for node in nodes)
        if len(labels) < n_uses or not all(isinstance(x, str) and x in table for x in labels):
            return table
        return table[list(dict.fromkeys(labels))]


class _ReplaceQ(ast.NodeTransformer):
    """Replaces each call ``Q("name")`` by the alias of that name."""

    def __init__(self, aliases: NameAliases) -> None:
        self.aliases = aliases

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_q = getattr(node.func, "id", "") == "Q"
        if is_q and node.args and isinstance(node.args[0], ast.Constant):
            alias = self.aliases.alias(str(node.args[0].value))
            return ast.copy_location(ast.Name(alias, ast.Load()), node)
        return self.generic_visit(node)


def evaluate(text: str, aliases: NameAliases, scope: FormulaScope) -> EvaluatedVariable:
    """Evaluate one variable of a formula in every row of the data."""
    expression = VariableExpression(text, aliases, scope)
    n = len(scope.frame)
    try:
        bindings = expression.bindings()
    except NameError as error:
        raise ValueError(_unknown_name_message(str(error), expression)) from None
    columns = {name: value for name, value in bindings.items() if _has_rows(value, n)}
    handles_missing = expression.calls(_HANDLES_MISSING)
    missing_input = np.zeros(n, dtype=bool)
    if n and not handles_missing:
        for value in columns.values():
            missing_input |= np.asarray(pd.isna(value)).reshape(n, -1).any(axis=1)
    values, metadata = _evaluate_around_missing(expression, bindings, columns, missing_input)
    if isinstance(values, pd.Series):
        missing_result = values.isna().to_numpy()
    else:
        missing_result = np.any([np.isnan(column) for column in values.values()], axis=0)
    lagged = expression.calls(_POSITIONAL)
    if lagged or handles_missing or expression.calls_user_function():
        # Such a function may return missing values on purpose, as a lag does in its first row.
        undefined = np.zeros(n, dtype=bool)
    else:
        undefined = missing_result & ~missing_input
    return EvaluatedVariable(
        label=expression.label,
        values=values,
        missing=missing_result | missing_input,
        undefined=undefined,
        names_used=frozenset(aliases.names.get(name, name) for name in columns),
        lagged=lagged,
        metadata=metadata,
    )


def _evaluate_around_missing(
    expression: VariableExpression, bindings: dict[str, Any], columns: dict[str, Any], missing: Mask
) -> tuple[Any, Any]:
    """Return the values of an expression whose inputs may be missing, and their metadata.

    The `missing` rows are normally left out first, because they would spoil a median, for example.
    A lag needs all the rows. A user's function might be a lag, so it is tried on all of them first.
    """
    n = len(missing)
    present = np.flatnonzero(~missing)
    if not len(present):
        return {None: np.full(n, np.nan)}, None
    if not missing.any() or expression.calls(_POSITIONAL):
        return _convert_result(_run(expression, bindings, columns), n, expression.label)
    if expression.calls_user_function() or expression.calls(_HANDLES_MISSING):
        with suppress(ValueError):
            result = _run(expression, bindings, columns)
            values, metadata = _convert_result(result, n, expression.label)
            parts = [values] if isinstance(values, pd.Series) else values.values()
            if not all(pd.isna(part).all() for part in parts):
                return values, metadata
    complete = {
        name: column.iloc[present] if hasattr(column, "iloc") else column[present]
        for name, column in columns.items()
    }
    result = _run(expression, bindings, complete)
    values, metadata = _convert_result(result, len(present), expression.label)
    if isinstance(values, pd.Series):
        return values.set_axis(present).reindex(range(n)), metadata
    # The position -1 selects the NaN that is appended to each column.
    positions = np.where(missing, -1, (~missing).cumsum() - 1)
    return {key: np.append(column, np.nan)[positions] for key, column in values.items()}, metadata


def _run(expression: VariableExpression, bindings: dict[str, Any], columns: dict[str, Any]) -> Any:
    """Evaluate an expression on `columns`, as integers or as floats.

    Integers overflow silently, so floats are tried first if any step would overflow. Otherwise
    integers are tried first. If the first attempt fails, the other type is tried.
    """
    columns = {name: _widen(column) for name, column in columns.items()}
    integers_as_floats = {
        name: column.astype(float)
        for name, column in columns.items()
        if getattr(column, "dtype", None) == np.int64
    }
    is_plain_name = expression.names == {getattr(expression.tree.body, "id", "")}
    attempts = [columns]
    if integers_as_floats and not is_plain_name:
        floats = columns | integers_as_floats
        if _overflows(expression.tree, bindings | floats):
            attempts = [floats, columns]
        else:
            attempts = [columns, floats]
    first_error = None
    for attempt in attempts:
        try:
            return _eval(expression.tree, bindings | attempt)
        except Exception as error:
            first_error = first_error or error
    raise ValueError(
        f"Cannot evaluate the formula's {expression.label}: "
        f"{type(first_error).__name__}: {first_error}"
    )


def _eval(tree: ast.Expression, bindings: dict[str, Any]) -> Any:
    """Evaluate a syntax tree without warnings. Undefined values are reported later."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), dict(bindings))


def _overflows(tree: ast.Expression, floats: dict[str, Any]) -> bool:
    """Return whether any step of an expression, computed in floats, is too large for an int64."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp | ast.Call):
            with suppress(Exception):  # The step needs integers, or its result is not numeric.
                values = _eval(ast.Expression(node), floats)
                if isinstance(values, range):  # It takes no memory until it is converted.
                    continue
                if np.nanmax(np.abs(np.asarray(values, dtype=float))) >= _INT64_LIMIT:
                    return True
    return False


def _widen(column: Any) -> Any:
    """Convert a column to NumPy's bool, int64, float64 or object type.

    Narrower types overflow, and pandas' nullable types hide their missing values from NumPy.
    """
    if not isinstance(column, pd.Series) or isinstance(column.dtype, _KEPT_TYPES):
        return column
    if is_factor(column):  # An expression on text, such as g.map(doses), must not be categorical.
        return pd.Series(column.to_numpy(dtype=object, na_value=np.nan), column.index, object)
    kind = column.dtype.kind
    if kind in "mMc":
        return column
    if not column.isna().any():
        if kind == "b" or pd.api.types.infer_dtype(column) == "boolean":
            return column.astype(bool)
        is_integer = kind in "iu" or pd.api.types.infer_dtype(column) == "integer"
        if is_integer and abs(float(column.max())) < _INT64_LIMIT:
            return column.astype(np.int64)
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)


def _convert_result(result: Any, n: int, label: str) -> tuple[Any, Any]:
    """Return the `values` and the `metadata` of a variable, given the result of its expression."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    is_categorical = metadata is not None and metadata.kind.value == "categorical"
    parts = result if is_categorical else split_into_columns(result)
    if isinstance(parts, FactorValues):
        parts = parts.__wrapped__
    if isinstance(parts, dict):
        columns = {
            key: _as_floats(_as_series(part, n, label), label)
            for key, part in parts.items()
            if not str(key).startswith("__")
        }
        return columns, metadata
    column = _as_series(parts, n, label)
    if is_categorical:
        return column.astype("category"), metadata
    if is_factor(column):
        return column.astype("category"), None
    metadata = BOOLEAN_METADATA if column.dtype.kind == "b" else None
    return {None: _as_floats(column, label)}, metadata


def _as_series(values: Any, n: int, label: str) -> pd.Series:
    """Convert `values` to a series, and check that there is one for each of the `n` rows."""
    if isinstance(values, FactorValues):
        values = values.__wrapped__
    if np.shape(values) != (n,):
        raise ValueError(
            f"Cannot evaluate the formula's {label}: it must have one value for each row of "
            f"`data`, and has the shape {np.shape(values)}."
        )
    return pd.Series(values).reset_index(drop=True)


def _as_floats(column: pd.Series, label: str) -> Array:
    """Convert a column, which must hold real numbers, to floats."""
    if column.dtype.kind in "mMc" or is_factor(column):
        held = {"c": "complex numbers", "O": "text"}.get(column.dtype.kind, "dates or times")
        raise ValueError(
            f"{label!r} holds {held}; convert it to a real number, or use C() for a factor."
        )
    return column.to_numpy(dtype=float, na_value=np.nan)


def _has_rows(value: Any, n: int) -> bool:
    """Return whether `value` is an array or a table with `n` rows."""
    return isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (n,)


def _unknown_name_message(name: str, expression: VariableExpression) -> str:
    """Return the error message for a name that is not defined."""
    start = f"Cannot evaluate the formula's {expression.label}"
    if name in expression.functions.values():
        return (
            f"{start}: there is no function {name}. Define or import it; NumPy's functions are "
            "available without an import."
        )
    similar = difflib.get_close_matches(name, expression.scope.positions, 1)
    hint = f"Did you mean `{similar[0]}`?" if similar else "Check it against the column names."
    return f"{start}: {name!r} is not a column of `data`. {hint}"
