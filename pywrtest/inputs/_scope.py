"""What a formula reads: columns of the data, and names from the caller's scope."""

import ast
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula

from pywrtest._checks import caller
from pywrtest._types import Indices, Mask
from pywrtest.inputs._tables import check_levels, is_factor, rows_by_label

# A gap in the argument of one of these need not be a gap in that row of its result.
_HANDLES_GAPS = re.compile(
    r"fillna|[bf]fill|interpolate|(is|not)(na|nan|null)|nan_to_num|lag|shift"
)
_RESERVED = ("C", "I", "Q", "np")  # the user's own C or I must not hide the formula's


@dataclass
class Names:
    """The names in a formula, by the way it uses them."""

    read: set[str] = field(default_factory=set)
    called: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)  # a term as it stands
    coded: set[str] = field(default_factory=set)  # the argument of C()
    computed: set[str] = field(default_factory=set)  # part of any other code
    required: set[str] = field(default_factory=set)  # a gap here drops the row

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame) -> "Names":
        names = cls()
        for factor in _factors(formula, frame):
            if factor.eval_method.value == "lookup":
                for group in (names.read, names.bare, names.required):
                    group.add(factor.expr)
            elif factor.eval_method.value == "python":
                names._add_code(factor.expr)
        return names

    def _add_code(self, code: str) -> None:
        nodes = list(ast.walk(ast.parse(re.sub(r"`(.*?)`", lambda m: f"Q({m[1]!r})", code))))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise ValueError(f"In {code}, ^ is Python's exclusive or; write ** for a power.")
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        functions = [call.func for call in calls]
        read = {_variable(node) for node in nodes if node not in functions} - {""}
        self.read |= read
        self.called |= {_variable(function) for function in functions} - {""}
        coded = {_variable(c.args[0]) for c in calls if _variable(c.func) == "C" and c.args}
        self.coded |= coded
        self.computed |= read - coded
        if not any(_HANDLES_GAPS.fullmatch(getattr(f, "attr", _variable(f))) for f in functions):
            self.required |= read


def _factors(formula: str, frame: pd.DataFrame) -> Iterator[Any]:
    available = list(dict.fromkeys(map(str, frame.columns)))
    parsed: Any = Formula(formula, _context={"__formulaic_variables_available__": available})
    for part in [parsed] if isinstance(parsed, SimpleFormula) else parsed._flatten():
        for term in part:
            yield from term.factors


def _variable(node: ast.AST) -> str:
    """The name in ``x`` or ``Q("x")``, and "" for anything else."""
    if isinstance(node, ast.Call) and _variable(node.func) == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return node.id if isinstance(node, ast.Name) else ""


@dataclass(frozen=True, eq=False)
class Inputs:
    """A formula's variables with rows numbered by position, and which rows have them all."""

    columns: pd.DataFrame
    context: dict[str, Any]
    gaps: dict[str, Mask]
    complete: Mask

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame, rows: Indices | None) -> "Inputs":
        """Only `rows`, by default all, can be complete and give a factor its levels."""
        names = Names.of(formula, frame)
        found = _columns_read(names, frame)
        context: dict[str, Any] = (
            {"offset": lambda values: values * 1.0} if "offset" in names.called else {}
        )
        for name, value in _from_scope(names, found).items():
            value = in_rows_of(value, name, frame) if name in names.read else value
            if isinstance(value, pd.Series) and len(value) == len(frame):
                found[name] = value
            else:
                context[name] = value
        columns = {name: _plain(column, name, names) for name, column in found.items()}
        gaps = {name: columns[name].isna().to_numpy() for name in columns if name in names.required}
        unwanted = np.ones(len(frame), dtype=bool)
        unwanted[slice(None) if rows is None else rows] = False
        complete = ~np.any([unwanted, *gaps.values()], axis=0)
        for name, column in columns.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                seen = column[complete] if name in gaps else column
                columns[name] = column.cat.set_categories(
                    seen.cat.remove_unused_categories().cat.categories
                )
        return cls(pd.DataFrame(columns, index=pd.RangeIndex(len(frame))), context, gaps, complete)

    def complete_context(self) -> dict[str, Any]:
        """The context, with its matrices cut to the complete rows."""
        return {
            name: value[self.complete] if _has_rows(value, len(self.complete)) else value
            for name, value in self.context.items()
        }


def _has_rows(value: Any, n: int) -> bool:
    return isinstance(value, np.ndarray | pd.DataFrame) and value.shape[:1] == (n,)


def _columns_read(names: Names, frame: pd.DataFrame) -> dict[str, pd.Series]:
    columns: dict[str, pd.Series] = {}
    for position, label in enumerate(map(str, frame.columns)):
        # Python reads the micro sign in log(µ), say, as the Greek letter.
        for name in {label, unicodedata.normalize("NFKC", label)} & names.read:
            if name in columns:
                raise ValueError(f"`data` has two columns named {name!r}; rename one.")
            columns[name] = frame.iloc[:, position]
    return columns


def callers_scope() -> dict[str, Any]:
    frame = caller()[0]
    return {**frame.f_globals, **frame.f_locals}


def _from_scope(names: Names, columns: dict[str, pd.Series]) -> dict[str, Any]:
    """What the caller's scope adds. A number called `scale` must not hide scale()."""
    scope = callers_scope()
    wanted = names.read | {name for name in names.called if callable(scope.get(name))}
    return {name: scope[name] for name in sorted(wanted & set(scope) - {*columns, *_RESERVED})}


def in_rows_of(value: Any, name: str, frame: pd.DataFrame) -> Any:
    """A variable from the caller's scope, with its rows in the order of the data."""
    if isinstance(value, pd.Series | pd.DataFrame):
        rows = rows_by_label(value.index, frame.index)
        rows = rows if frame.index.is_unique or value.index.equals(frame.index) else None
        if rows is not None:
            return value.iloc[rows].reset_index(drop=True)
        if len(value) == len(frame):
            raise ValueError(
                f"The index of {name!r} does not match that of `data`. Align it, or use an array "
                "to match rows by position."
            )
    one_each = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return pd.Series(value) if one_each and len(value) == len(frame) else value


def _plain(column: pd.Series, name: str, names: Names) -> pd.Series:
    """The column in a type that formulaic reads rightly."""
    column, kind = column.reset_index(drop=True), column.dtype.kind
    factor = is_factor(column)
    if name in names.coded or (factor and name in names.bare):
        check_levels(name, column.nunique())
    if factor and name in names.computed and not isinstance(column.dtype, pd.CategoricalDtype):
        # Code on text, such as g.map(doses), must not give a categorical in turn.
        return pd.Series(column.to_numpy(dtype=object, na_value=np.nan), dtype=object)
    if factor:
        return column.astype("category")
    if kind in "mMc":
        if name in names.bare:
            held = "complex numbers" if kind == "c" else "dates or times"
            raise ValueError(f"Column {name!r} holds {held}; convert it to a real number.")
        return column
    if kind == "b" and not column.isna().any():
        return column.astype(bool)
    if (
        name in names.coded - names.computed - names.bare
        and kind in "iu"
        and not column.isna().any()
    ):
        return column.astype(np.int64)  # so that a level is called 2 and not 2.0
    # Powers of integers overflow in silence, and nullable types hide their gaps.
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
