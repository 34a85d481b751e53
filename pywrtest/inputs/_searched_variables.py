"""The user's variables behind a model's columns, which are what `spec_test` searches.

x, I(x**2), bs(x) and x:z are functions of x and z. Taken as covariates of their own they would
multiply the search, and be named in findings that nobody could act on.
"""

import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Indices
from pywrtest.inputs.checks._leaks import mirrors, words_in
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import quoted_name
from pywrtest.inputs.tables._frames import is_factor, plain_labels
from pywrtest.models._changes import VariableInfo
from pywrtest.models._columns import Columns

# Another row's value is a variable of its own.
_OWN_VARIABLE = re.compile(r"\b(lag|lead|shift|diff|roll\w*|cum\w+|pct_change|ewm|head|tail)\(")
_AS_FACTOR = re.compile(
    r"(C|factor|as\.factor|ordered|relevel)\(\s*(?!I\()(`[^`]*`|[\w.]+|Q\([^()]*\))\s*(,.*)?\)"
)


class Finder:
    """Finds what a term reads among the columns of the data, in the model's rows."""

    def __init__(self, frame: pd.DataFrame, rows: Indices | None, forbidden: set[str]) -> None:
        self.frame, self.rows, self.forbidden = (
            frame,
            slice(None) if rows is None else rows,
            forbidden,
        )
        self.places = {str(name): j for j, name in enumerate(frame.columns)}
        self.raw = cache(self._raw)

    def _raw(self, name: str) -> pd.Series | None:
        column = plain_labels(self.frame.iloc[self.rows, self.places[name]])
        usable = column.dtype.kind not in "cmM" and not column.isna().any()
        return column if usable and name not in self.forbidden else None

    def pieces(self, term: str) -> list[str]:
        """The factors of a product, without the levels or numbers of their columns."""
        split = split_outside_brackets(term.replace("::", "\0"), ":")  # R's splines::bs is one name
        parts = [term] if term in self.places else [part.replace("\0", "::") for part in split]
        bare = (
            part if part in self.places else re.sub(r"(?s)\[(?:(?!\)\[).)*\]$", "", part)
            for part in parts
        )
        return [part[1:-1] if re.fullmatch("`[^`]*`", part) else part for part in bare]

    def reads(self, piece: str) -> list[str]:
        """Nothing if the piece must stand for itself."""
        names = (
            [piece]
            if piece in self.places
            else sorted(words_in(piece) & set(self.places), key=piece.find)
        )
        columns = [self.raw(name) for name in names]
        if any(column is None for column in columns) or (
            names != [piece] and _OWN_VARIABLE.search(piece)
        ):
            return []
        pooled = any(
            is_factor(column) and column.nunique() > 12 for column in columns if column is not None
        )
        return [] if pooled and names != [piece] and not _AS_FACTOR.fullmatch(piece) else names


def variables_behind(
    columns: Columns, finder: Finder, language: str
) -> tuple[Columns, dict[str, VariableInfo]]:
    if language == "R":  # a model frame has columns that are named after expressions
        text = " ".join(columns.terms)
        for name in [name for name in finder.places if "(" in name and f"`{name}`" not in text]:
            del finder.places[name]
    terms = [finder.pieces(term) for term in columns.terms or columns.names]
    reads = {piece: finder.reads(piece) for term in terms for piece in term}
    alone = {names[0] for names in reads.values() if len(names) == 1}
    # A ratio whose parts the model never uses is the user's variable.
    reads = {piece: names if alone & set(names) else [] for piece, names in reads.items()}
    own = {term[0] for term in terms if len(term) == 1}
    found: dict[str, Columns] = {}
    variable_info: dict[str, VariableInfo] = {}
    for j, term in enumerate(terms):
        for name in (name for piece in term for name in reads[piece] if name not in found):
            uses = [piece for piece, names in reads.items() if names == [name]]
            found[name], variable_info[name] = _variable(
                name, uses, columns, terms, finder, language
            )
        if not all(reads[piece] or (len(term) > 1 and piece in own) for piece in term):
            label = columns.factors[j] or columns.names[j]
            found[f"column {j}"] = columns.select(np.array([j]))
            variable_info[label] = _own_meaning(label, language)
    if [name for part in found.values() for name in part.names] == list(columns.names) and all(
        m.raw is None for m in variable_info.values()
    ):
        return columns, variable_info
    parts = [columns.select(np.arange(0)), *found.values()]
    names, factors = (
        tuple(label for part in parts for label in getattr(part, kind))
        for kind in ("names", "factors")
    )
    return Columns(
        np.hstack([part.values for part in parts]), names, factors
    ).varying(), variable_info


def own_variable_info(columns: Columns, language: str) -> dict[str, VariableInfo]:
    """For columns that have no data behind them."""
    return {label: _own_meaning(label, language) for label in columns.variables}


def _own_meaning(label: str, language: str) -> VariableInfo:
    code = label if "(" in label or "`" in label else quoted_name(label, language)
    return VariableInfo(code, code)


def _variable(
    name: str,
    uses: list[str],
    columns: Columns,
    terms: list[list[str]],
    finder: Finder,
    language: str,
) -> tuple[Columns, VariableInfo]:
    """A factor with a column for every level, so that each has its name; or one number."""
    raw: Any = finder.raw(name)
    code = quoted_name(name, language)
    if is_factor(raw) or any(_AS_FACTOR.fullmatch(piece) for piece in uses):
        codes, levels = pd.factorize(raw, sort=True)
        labels = tuple(
            f"{name}[{f'{level:g}' if isinstance(level, float) else level}]" for level in levels
        )
        code = code if is_factor(raw) else f"{'factor' if language == 'R' else 'C'}({code})"
        return Columns(np.eye(len(levels))[codes], labels, (name,) * len(levels)), VariableInfo(
            code, code
        )
    singles = {piece: terms.index([piece]) for piece in uses if terms.count([piece]) == 1}
    bent = len(uses) > 1 or any(terms.count([piece]) > 1 for piece in uses)
    kind, size = raw.dtype.kind, getattr(raw.dtype, "itemsize", 8)
    narrow = kind == "u" or (kind == "i" and (size < 8 or max(raw.max(), -raw.min()) > 10**6))
    meaning = VariableInfo(code, code, None, bent, bool(narrow) and language == "Python")
    if name in singles:
        return Columns(columns.values[:, singles[name], None], (name,), ("",)), meaning
    values = raw.to_numpy(dtype=float)
    # A model in log(x) is searched in log(x), where its departures are simplest.
    for piece, j in singles.items() if name not in uses else ():
        column = Columns(columns.values[:, j, None], (name,), ("",))
        if mirrors(column, values)[0]:
            return column, VariableInfo(piece, code, values, True)
    return Columns(values[:, None], (name,), ("",)), meaning._replace(
        bent=bent or uses not in ([], [name])
    )
