"""One variable of a formula, such as x, log(x) or C(g), evaluated on every row and checked."""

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
from formulaic.utils.cast import as_columns as spread_out

from pywrtest._types import Array, Mask
from pywrtest.inputs.formula._scope import Scope
from pywrtest.inputs.formula._syntax import Quoted
from pywrtest.inputs.tables._frames import is_factor

# A gap in the argument of one of these need not be a gap in that row of its result.
_HANDLES_GAPS = re.compile(
    r"fillna|[bf]fill|interpolate|(is|not)(na|nan|null)|nan_to_num|lag|shift"
)
# These need the rows around each row, so none may be left out first.
_POSITIONAL = re.compile(r"lag|shift|diff|roll(ing)?|expanding|ewm|cum\w+|pct_change|arange|len")
TRUTHS = "truths"  # in place of formulaic's note, for a variable that is true or false


@dataclass(frozen=True, eq=False)
class Evaluated:
    """Labels, or numeric columns by the suffix of their name; None stands for no suffix."""

    label: str
    values: pd.Series | dict[Any, Array]
    missing: Mask
    undefined: Mask  # where it is missing although all that it reads is there
    reads: frozenset[str]
    lagged: bool
    metadata: Any = None  # how formulaic is to code it

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Series)


class Code:
    """The Python in a variable, with the names that it reads and the functions that it calls."""

    def __init__(self, text: str, quoted: Quoted, scope: Scope) -> None:
        self.label, self.quoted, self.scope = quoted.restore(text), quoted, scope
        named = text in scope.places and text not in quoted.names  # such as a.b, or lambda
        self.tree = ast.parse(quoted.alias(text) if named else text.strip(), mode="eval")
        self.tree = _Unquote(quoted).visit(self.tree)
        nodes = list(ast.walk(self.tree))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise ValueError(f"In {self.label}, ^ is Python's exclusive or; write ** for a power.")
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        own = {node.arg for node in nodes if isinstance(node, ast.arg)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.called = {getattr(f, "attr", getattr(f, "id", "")) for f in functions}
        self.functions = {}
        for node in functions:  # renamed, so that a column called log leaves log() alone
            if isinstance(node, ast.Name) and node.id not in own:
                self.functions[f"{node.id}_function"] = node.id
                node.id += "_function"
        self.names = {n.id for n in nodes if isinstance(n, ast.Name)} - own - set(self.functions)

    def calls(self, pattern: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(name) for name in self.called)

    def bindings(self) -> dict[str, Any]:
        found = {alias: self.scope.function(name) for alias, name in self.functions.items()}
        return found | {
            name: self.scope.value(self.quoted.names.get(name, name)) for name in self.names
        }


class _Unquote(ast.NodeTransformer):
    def __init__(self, quoted: Quoted) -> None:
        self.quoted = quoted

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (
            getattr(node.func, "id", "") == "Q"
            and node.args
            and isinstance(node.args[0], ast.Constant)
        ):
            return ast.copy_location(
                ast.Name(self.quoted.alias(str(node.args[0].value)), ast.Load()), node
            )
        return self.generic_visit(node)


def evaluate(text: str, quoted: Quoted, scope: Scope) -> Evaluated:
    code, n = Code(text, quoted, scope), len(scope.frame)
    try:
        bound = code.bindings()
    except NameError as error:
        raise ValueError(_unknown(str(error), code)) from None
    columns = {name: value for name, value in bound.items() if _has_rows(value, n)}
    gaps = np.zeros(n, dtype=bool)
    for value in columns.values() if not code.calls(_HANDLES_GAPS) else ():
        gaps |= np.asarray(pd.isna(value)).reshape(n, -1).any(axis=1) if n else gaps
    lagged = code.calls(_POSITIONAL)
    values, metadata = _on_rows(code, bound, columns, gaps, lagged)
    if isinstance(values, pd.Series):
        absent = values.isna().to_numpy()
    else:
        absent = np.any([np.isnan(column) for column in values.values()], axis=0)
    explained = (
        lagged or code.calls(_HANDLES_GAPS) or any(map(scope.is_users, code.functions.values()))
    )
    reads = frozenset(quoted.names.get(name, name) for name in columns)
    undefined = absent & ~gaps & (not explained)
    return Evaluated(code.label, values, absent | gaps, undefined, reads, lagged, metadata)


def _on_rows(
    code: Code, bound: dict[str, Any], columns: dict[str, Any], gaps: Mask, lagged: bool
) -> tuple[Any, Any]:
    """Without the gaps, which would spoil a median; but a function that may be a lag sees all."""
    n, present = len(gaps), np.flatnonzero(~gaps)
    if not len(present):
        return {None: np.full(n, np.nan)}, None
    own = any(map(code.scope.is_users, code.functions.values()))
    if not gaps.any() or lagged or own or code.calls(_HANDLES_GAPS):
        try:
            values, metadata = _typed(_run(code, bound, columns), n, code.label)
            parts = [values] if isinstance(values, pd.Series) else values.values()
            if not gaps.any() or lagged or not all(pd.isna(part).all() for part in parts):
                return values, metadata
        except ValueError:
            if not gaps.any() or lagged:
                raise
    cut = {
        name: v.iloc[present] if hasattr(v, "iloc") else v[present] for name, v in columns.items()
    }
    values, metadata = _typed(_run(code, bound, cut), len(present), code.label)
    if isinstance(values, pd.Series):
        return values.set_axis(present).reindex(range(n)), metadata
    places = np.where(gaps, -1, (~gaps).cumsum() - 1)
    return {key: np.append(column, np.nan)[places] for key, column in values.items()}, metadata


def _run(code: Code, bound: dict[str, Any], columns: dict[str, Any]) -> Any:
    """Integers stay integers, unless some step would overflow, which they do in silence."""
    columns = {name: _plain(column) for name, column in columns.items()}
    whole = {
        name: c.astype(float)
        for name, c in columns.items()
        if getattr(c, "dtype", None) == np.int64
    }
    attempts = (
        [columns, columns | whole]
        if whole and code.names != {getattr(code.tree.body, "id", "")}
        else [columns]
    )
    if len(attempts) == 2 and _overflows(code.tree, bound | attempts[1]):
        attempts.reverse()
    failure = None
    for attempt in attempts:
        try:
            return _eval(code.tree, bound | attempt)
        except Exception as error:
            failure = failure or error
    raise ValueError(
        f"Cannot evaluate the formula's {code.label}: {type(failure).__name__}: {failure}"
    )


def _eval(tree: ast.Expression, bindings: dict[str, Any]) -> Any:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), dict(bindings))


def _overflows(tree: ast.Expression, floats: dict[str, Any]) -> bool:
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp | ast.Call):
            with suppress(Exception):  # a step that only integers can take, or that is no number
                if (
                    np.nanmax(np.abs(np.asarray(_eval(ast.Expression(node), floats), dtype=float)))
                    >= 2**63
                ):
                    return True
    return False


def _plain(column: Any) -> Any:
    """A column in NumPy's widest types: narrow ones overflow, and nullable ones hide their gaps."""
    if not isinstance(column, pd.Series) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind, whole = column.dtype.kind, not column.isna().any()
    if is_factor(column):  # code on text, such as g.map(doses), must not give a categorical
        return pd.Series(column.to_numpy(dtype=object, na_value=np.nan), column.index, object)
    if kind in "mMc":
        return column
    if whole and (kind == "b" or pd.api.types.infer_dtype(column) == "boolean"):
        return column.astype(bool)
    if (
        whole
        and (kind in "iu" or pd.api.types.infer_dtype(column) == "integer")
        and abs(float(column.max())) < 2**63
    ):
        return column.astype(np.int64)
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)


def _typed(result: Any, n: int, label: str) -> tuple[Any, Any]:
    """Labels or columns of floats, with formulaic's note on how to code them."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    coded = metadata is not None and metadata.kind.value == "categorical"
    parts = result if coded else spread_out(result)
    parts = parts.__wrapped__ if isinstance(parts, FactorValues) else parts
    if isinstance(parts, dict):
        kept = {key: part for key, part in parts.items() if not str(key).startswith("__")}
        return {
            key: _numbers(_one_each(part, n, label), label) for key, part in kept.items()
        }, metadata
    column = _one_each(parts, n, label)
    if coded or is_factor(column):
        return column.astype("category"), metadata if coded else None
    return {None: _numbers(column, label)}, TRUTHS if column.dtype.kind == "b" else None


def _one_each(values: Any, n: int, label: str) -> pd.Series:
    values = values.__wrapped__ if isinstance(values, FactorValues) else values
    if np.shape(values) != (n,):
        raise ValueError(
            f"Cannot evaluate the formula's {label}: it must have one value for each row of "
            f"`data`, and has the shape {np.shape(values)}."
        )
    return pd.Series(values).reset_index(drop=True)


def _numbers(column: pd.Series, label: str) -> Array:
    if column.dtype.kind in "mMc" or is_factor(column):
        held = {"c": "complex numbers", "O": "text"}.get(column.dtype.kind, "dates or times")
        raise ValueError(
            f"{label!r} holds {held}; convert it to a real number, or use C() for a factor."
        )
    return column.to_numpy(dtype=float, na_value=np.nan)


def _has_rows(value: Any, n: int) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (n,)


def _unknown(name: str, code: Code) -> str:
    if name in code.functions.values():
        remedy = "Define or import it; NumPy's functions are at hand."
        return f"Cannot evaluate the formula's {code.label}: there is no function {name}. {remedy}"
    near = difflib.get_close_matches(name, code.scope.places, 1)
    hint = f"Did you mean `{near[0]}`?" if near else "Check it against their names."
    return f"Cannot evaluate the formula's {code.label}: {name!r} is no column of `data`. {hint}"
