"""Finding the user's variables behind a model's columns. These are what `spec_test` searches.

The terms x, I(x**2), bs(x) and x:z are all functions of x and z. If each were taken as a covariate
of its own, the search would be many times larger, and nobody could act on its findings. Only a
term that the test functions of its variables cannot follow is searched too; see `_terms`.

A "component" here is one of the expressions that are multiplied in a term: log(x):g has the
components log(x) and g.
"""

import math
import re
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs.checks._leaks import is_monotone_in, names_in_code
from pywrtest.inputs.fitting._formula import formula_columns
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.search._r_code import names_in_r_code
from pywrtest.inputs.search._terms import is_basis_for, is_polynomial, spline_argument
from pywrtest.inputs.tables._dates import days_code, is_date
from pywrtest.inputs.tables._frames import decode_arrow_dictionary, is_factor
from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import VariableInfo

# These functions use the values of other rows, so their result is a variable in its own right.
_USES_OTHER_ROWS = re.compile(
    r"\b(lag|lead|shift|diff|roll\w*|cum\w+|pct_change|ewm|head|tail|ave|groupby|len"
    r"|np\.(shape|size))\("
)
# A single variable that is converted to a factor, such as C(g) or factor(g).
_AS_FACTOR = re.compile(
    r"(C|factor|as\.factor|ordered|relevel)\(\s*(?!I\()(`[^`]*`|[\w.$]+|Q\([^()]*\))\s*(,.*)?\)"
)
_STANDARDISED = re.compile(r"(base::)?(scale|center|standardize|poly)\(")
# A function of a factor with more levels than this is searched in place of the factor itself.
_MAX_LEVELS_BEHIND_A_FUNCTION = 12
# Powers of larger integers can overflow even in 64 bits.
_MAX_SAFE_INTEGER = 10**6


class VariableFinder:
    """Looks up the columns of the data that a term uses, in the rows of the model.

    Attributes
    ----------
    forbidden
        The variables that must not be searched, because the response is made from them.
    positions
        The position of each column of `frame`, by name.
    spellings
        The `spellings` of a model's source if its terms are written in R, and otherwise None.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: Indices | None,
        forbidden: set[str],
        spellings: dict[str, str] | None = None,
    ) -> None:
        self.spellings = spellings
        self.frame = frame
        self.rows = slice(None) if rows is None else rows
        self.forbidden = forbidden
        self.positions = {str(name): j for j, name in enumerate(frame.columns)}
        self.column = cache(self._read_column)

    def _read_column(self, name: str) -> pd.Series | None:
        """Return a column of the data, or None if it cannot be searched."""
        column = decode_arrow_dictionary(self.frame.iloc[self.rows, self.positions[name]])
        usable = column.dtype.kind != "c" and not is_date(column) and not column.isna().any()
        return column if usable and name not in self.forbidden else None

    def split_term(self, term: str) -> list[str]:
        """Return the components of a term, without suffixes such as [T.b] or [2]."""
        if term in self.positions:
            parts = [term]
        else:
            # The double colon in R's splines::bs is part of a name, and not a product.
            parts = split_outside_brackets(term.replace("::", "\0"), ":")
            parts = [part.replace("\0", "::") for part in parts]
        components = []
        for part in parts:
            if part not in self.positions and part not in (self.spellings or ()):
                part = re.sub(r"(?s)\[(?:(?!\)\[).)*\]$", "", part)
            components.append(part[1:-1] if re.fullmatch("`[^`]*`", part) else part)
        return components

    def variables_in(self, component: str) -> list[str]:
        """Return the variables that a component uses, or none if it must be searched as it is."""
        if component in self.positions:
            return [] if self.column(component) is None else [component]
        if self.spellings is None:
            used = names_in_code(component)
        else:
            used = names_in_r_code(component, self.spellings)
            if not used & set(self.spellings) <= set(self.positions):
                return []
        names = sorted(used & set(self.positions), key=component.find)
        columns = [column for column in map(self.column, names) if column is not None]
        if len(columns) < len(names) or _USES_OTHER_ROWS.search(component):
            return []
        has_many_levels = any(
            is_factor(column) and column.nunique() > _MAX_LEVELS_BEHIND_A_FUNCTION
            for column in columns
        )
        return [] if has_many_levels and not _AS_FACTOR.fullmatch(component) else names


def variables_behind(
    columns: Columns, finder: VariableFinder, language: str
) -> tuple[Columns, dict[str, VariableInfo]]:
    """Return the variables that `columns` are made from, and how to write each in a formula."""
    if language == "R":
        # R's model frame has columns that are named after expressions. They are not variables.
        all_terms = " ".join(columns.terms)
        for name in list(finder.positions):
            if "(" in name and f"`{name}`" not in all_terms:
                del finder.positions[name]
    terms = [finder.split_term(term) for term in columns.terms or columns.names]
    sources = {component: finder.variables_in(component) for term in terms for component in term}
    # A ratio whose parts the model never uses on their own is itself the user's variable.
    used_alone = {names[0] for names in sources.values() if len(names) == 1}
    for component, names in sources.items():
        if used_alone.isdisjoint(names):
            sources[component] = []
    main_terms = {term[0] for term in terms if len(term) == 1}

    evaluated = {
        component: _component_columns(component, columns, terms, finder)
        for component, names in sources.items()
        if names
    }

    found: dict[str, Columns] = {}
    variable_info: dict[str, VariableInfo] = {}
    for j, term in enumerate(terms):
        for name in chain.from_iterable(sources[component] for component in term):
            if name not in found:
                uses = {use: evaluated[use] for use, names in sources.items() if names == [name]}
                found[name], variable_info[name] = _build_variable(name, uses, finder, language)
        is_covered = all(
            sources[component] or (len(term) > 1 and component in main_terms) for component in term
        )
        if not is_covered:
            label = columns.factors[j] or columns.names[j]
            found[f"column {j}"] = columns.select(np.array([j]))
            variable_info[label] = _info_from_label(label, language, finder.spellings)

    for component, own in evaluated.items():
        names = sources[component]
        if own is None or _is_followed(component, own, {v: found[v] for v in names}, finder):
            continue
        found[component], codes = _as_variables(component, own, finder, language)
        narrow = language == "Python" and any(_can_overflow(finder.column(v)) for v in names)
        for label, code in zip(found[component].variables, codes, strict=True):
            made_from = names[0] if len(names) == 1 else ""
            variable_info[label] = VariableInfo(code, code, narrow=narrow, made_from=made_from)

    if language == "Python":
        numbers = [label for label in variable_info if label not in columns.factors]
        variable_info |= _special_codes(numbers, finder)

    parts = list(found.values())
    all_names = tuple(name for part in parts for name in part.names)
    is_transformed = any(info.raw is not None for info in variable_info.values())
    if all_names == tuple(columns.names) and not is_transformed:
        return columns, variable_info
    all_factors = tuple(factor for part in parts for factor in part.factors)
    no_columns = columns.select(np.arange(0))  # np.hstack needs at least one array.
    values = np.hstack([part.values for part in (no_columns, *parts)])
    return Columns(values, all_names, all_factors).varying(), variable_info


def info_from_columns(
    columns: Columns, language: str, spellings: dict[str, str] | None = None
) -> dict[str, VariableInfo]:
    """Return how to write each column in a formula, when there are no data behind the columns."""
    return {label: _info_from_label(label, language, spellings) for label in columns.variables}


def _info_from_label(label: str, language: str, spellings: dict[str, str] | None) -> VariableInfo:
    """Describe a column that is searched as it is. Its label is either code or a name."""
    code = label if "(" in label or "`" in label else quote_name(label, language)
    code = (spellings or {}).get(label, code)
    return VariableInfo(code, code)


def _special_codes(labels: list[str], finder: VariableFinder) -> dict[str, VariableInfo]:
    """Describe the numbers that a Python formula cannot just name: dates, and the likes of d.x."""
    codes = {}
    for label in labels:
        if label in finder.positions:
            column = finder.frame.iloc[:, finder.positions[label]]
            if is_date(column):
                codes[label] = days_code(quote_name(label, "Python"), column)
        elif finder.positions and re.fullmatch(r"""\w+(\.\w+|\[['"].*['"]\])+""", label):
            codes[label] = label
    return {label: VariableInfo(code, code) for label, code in codes.items()}


def _component_columns(
    component: str, columns: Columns, terms: list[list[str]], finder: VariableFinder
) -> Columns | None:
    """Return the values of a component, or None if the model's `columns` do not show them.

    `terms` holds the components of each column. One that appears only in a product with variables
    of the data is recovered by adding over the levels of factors, and dividing by numbers.
    """
    if [component] in terms:
        return columns.select(np.flatnonzero([term == [component] for term in terms]))
    for product in dict.fromkeys(tuple(term) for term in terms if component in term):
        others = [name for name in product if name != component]
        partners: list[Any] = [_partner(name, finder) for name in others]
        if component in finder.positions or any(partner is None for partner in partners):
            continue
        own = columns.values[:, [tuple(term) == product for term in terms]]
        n_levels = math.prod(x.nunique() for x in partners if is_factor(x))
        divisor = math.prod(x.to_numpy(dtype=float) for x in partners if not is_factor(x))
        if (
            own.shape[1] == n_levels
            and np.all(np.count_nonzero(own, axis=1) <= 1)
            and np.all(divisor)
        ):
            return Columns((own.sum(axis=1) / divisor)[:, None], (component,), ("",))
    return None


def _partner(component: str, finder: VariableFinder) -> pd.Series | None:
    """Return the variable that a component is, or that it makes a factor of; otherwise None."""
    names = finder.variables_in(component)
    column = finder.column(names[0]) if len(names) == 1 else None
    if column is not None and _AS_FACTOR.fullmatch(component):
        return column.astype("category")
    return column if names == [component] else None


def _is_followed(
    component: str, own: Columns, searched: dict[str, Columns], finder: VariableFinder
) -> bool:
    """Return whether a search of its variables covers a component with the columns `own`."""
    if component in searched or _AS_FACTOR.fullmatch(component):
        return True
    scales = np.hstack([part.values for part in searched.values()]).T
    if any(part.factors[0] for part in searched.values()):
        # It is covered if it only recodes a factor, and not if it pools or scores the levels.
        is_coding = len(own.names) > 1 or own.factors[0] or len(scales) == 2
        return bool(is_coding and _count_patterns(own.values) == _count_patterns(scales.T))
    raw: Array = np.array([finder.column(name) for name in searched], dtype=float)
    candidates = [scales] if np.array_equal(raw, scales) else [scales, raw]
    if len(own.names) == 1:
        return any(is_polynomial(own.values[:, 0], variables) for variables in candidates)
    return not own.factors[0] and any(is_basis_for(own.values.T, x) for x in candidates)


def _count_patterns(values: Array) -> int:
    """Count the distinct rows. A sum with irrational coefficients tells them apart."""
    keys = sum(column * np.sqrt(j + np.pi) for j, column in enumerate(values.T))
    return len(pd.unique(keys))


def _as_variables(
    component: str, own: Columns, finder: VariableFinder, language: str
) -> tuple[Columns, list[str]]:
    """Return the columns in which a component is searched, and the code of each variable."""
    width = len(own.names)
    if own.factors[0]:
        return Columns(own.values, own.names, (component,) * width), [component]
    if width == 1:
        return Columns(own.values, (component,), ("",)), [component]
    if language == "R":
        codes = [f"{component}[, {j + 1}]" for j in range(width)]
        return Columns(own.values, tuple(codes), own.factors), codes
    if argument := spline_argument(component):  # The variable behind bs(t % 24) is t % 24.
        code, rows = f"I({argument})", np.arange(len(finder.frame))[finder.rows]
        with suppress(ValueError):  # A fit may have used names that are no longer at hand.
            values = formula_columns(code, finder.frame, rows, "model")[0].values[:, -1:]
            return Columns(values, (code,), ("",)), [code]
    codes = [f"np.asarray({component})[:, {j}]" for j in range(width)]
    return Columns(own.values, own.names, own.factors), codes


def _build_variable(
    name: str, uses: dict[str, Columns | None], finder: VariableFinder, language: str
) -> tuple[Columns, VariableInfo]:
    """Return the columns in which one variable is searched, and its description.

    `uses` has the components that depend on this variable alone, with their columns if known.
    """
    raw: Any = finder.column(name)
    code = (finder.spellings or {}).get(name) or quote_name(name, language)
    if is_factor(raw) or any(_AS_FACTOR.fullmatch(component) for component in uses):
        if not is_factor(raw):
            code = f"factor({code})" if language == "R" else f"C({code})"
        return indicator_columns(name, raw), VariableInfo(code, code)

    known = {use: own.values for use, own in uses.items() if own is not None}
    single_columns = {use: values for use, values in known.items() if values.shape[1] == 1}
    has_curvature = len(uses) > 1 or len(single_columns) < len(known)
    can_overflow = _can_overflow(raw) and language == "Python"
    info = VariableInfo(code, code, has_curve=has_curvature, narrow=can_overflow)
    if name in single_columns:
        return Columns(single_columns[name], (name,), ("",)), info
    values = raw.to_numpy(dtype=float)
    if name not in uses and len(single_columns) == len(known):
        # A model in log(x) is searched in log(x), where its departures are simplest.
        for component, scale in single_columns.items():
            column = Columns(scale, (name,), ("",))
            if _STANDARDISED.match(component) and _is_linear_in(scale[:, 0], values):
                if len(uses) == 1:
                    return Columns(values[:, None], (name,), ("",)), info
                continue  # The same curves are simpler to write in the variable itself.
            if is_monotone_in(column, values)[0]:
                return column, VariableInfo(component, code, raw=values, has_curve=True)
    if list(uses) not in ([], [name]):
        info = info._replace(has_curve=True)
    return Columns(values[:, None], (name,), ("",)), info


def _is_linear_in(column: Array, values: Array) -> bool:
    return bool(np.corrcoef(column, values / np.abs(values).max())[0, 1] > 1 - 1e-12)


def indicator_columns(name: str, factor: pd.Series) -> Columns:
    """Return an indicator for every level, so that a finding can name any of them."""
    codes, levels = pd.factorize(factor, sort=True)
    names = tuple(
        f"{name}[{level:g}]" if isinstance(level, float) else f"{name}[{level}]" for level in levels
    )
    return Columns(np.eye(len(levels))[codes], names, (name,) * len(levels))


def _can_overflow(column: pd.Series) -> bool:
    """Return whether a column holds integers whose arithmetic in a formula could overflow."""
    if column.dtype.kind != "i":
        return column.dtype.kind == "u"
    is_narrow = getattr(column.dtype, "itemsize", 8) < 8
    return bool(is_narrow or max(column.max(), -column.min()) > _MAX_SAFE_INTEGER)
