"""Splitting a model's columns into functions of the user's variables.

A "component" is one of the expressions that are multiplied in a term: bs(x):g has the components
bs(x) and g. Each column is a product of some `Part`s, which are the columns of its numeric
components, and of a number that depends only on the levels of its discrete variables.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.predictor._curves import SMOOTH_FUNCTIONS, Curve, has_two_values, learn_curve
from pywrtest.inputs.predictor._expressions import Expression
from pywrtest.inputs.predictor._variables import Discrete, Numeric, Variable, as_variable
from pywrtest.inputs.search._dummies import join_dummies
from pywrtest.inputs.search._powers import bases_of_powers
from pywrtest.inputs.search._variables import _AS_FACTOR, _USES_OTHER_ROWS, VariableFinder
from pywrtest.inputs.tables._frames import is_factor
from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import VariableInfo

UNREADABLE = "the term {} cannot be computed at other values"


@dataclass(frozen=True, eq=False)
class Part:
    """A numeric column, the variables that it is made from, and how, if that is known."""

    values: Array
    sources: tuple[str, ...] = ()
    curve: Curve | None = None


class Product(NamedTuple):
    """The numeric parts of a column, and the names of its discrete variables."""

    parts: tuple[Part, ...]
    discrete: tuple[str, ...]


class Terms:
    """The variables behind the columns of a design, and the product that each column is.

    Attributes
    ----------
    variables
        In the order in which the columns first use them.
    products
        For each column that could be split, by its position.
    left_out
        The variables that are in a column which could not be split, with the reason.
    """

    def __init__(
        self, design: Columns, finder: VariableFinder, language: str, joins_powers: bool = True
    ) -> None:
        self.design, self.finder, self.language = design, finder, language
        self.variables: dict[str, Variable] = {}
        self.left_out: dict[str, str] = {}
        self.parts: dict[str, Part] = {}
        self._sources: dict[str, list[str]] = {}  # the variables of each component
        self._main: dict[str, list[int]] = {}  # the columns of a component on its own
        self._numbers = {
            n for n, factor in zip(design.names, design.factors, strict=True) if not factor
        }
        is_varying = design.is_varying()
        self._terms = {
            j: term
            for j, label in enumerate(design.terms or design.names)
            if len(term := self._split(label, j)) > 1 or is_varying[j]
        }
        for j, term in self._terms.items():
            if len(term) == 1:
                self._main.setdefault(term[0], []).append(j)
        self._find_variables()
        if joins_powers:
            self._join_powers()
        self._join_dummies()
        self._leave_out_relatives()
        self.products: dict[int, Product] = {}
        for j in self._terms:
            if product := self._product(j):
                self.products[j] = product
            else:
                self.leave_out(j)

    def leave_out(self, j: int) -> None:
        """Give up the variables of a column."""
        term = self._terms[j]
        for component in term:
            for name in self._sources[component] or [component]:
                self.left_out.setdefault(name, UNREADABLE.format(":".join(term)))

    def columns_with(self, name: str) -> Columns:
        """Return the columns of the design that use a variable."""
        uses = (j for j, term in self._terms.items() if any(name in self._sources[c] for c in term))
        return self.design.select(np.fromiter(uses, dtype=np.intp))

    def parse(self, code: str) -> Expression | None:
        return Expression.parse(code, self.variables, self.language)

    def _split(self, label: str, j: int) -> list[str]:
        pieces = split_outside_brackets(label, ":")
        if len(pieces) > 1 and self._numbers.issuperset(pieces):  # such as g[T.b]:x in an array
            return pieces
        term = self.finder.split_term(label)
        is_name = len(term) == 1 and "(" not in label and not self.design.factors[j]
        return [label.strip("`")] if is_name else term

    # ---- The variables ----

    def _find_variables(self) -> None:
        """A component is a variable of its own unless it is a smooth function of those of the data.

        So a lag is one, and so are I(x > 5) and a ratio whose parts the model has in no other form.
        """
        finder = self.finder
        components = dict.fromkeys(c for term in self._terms.values() for c in term)
        named = {component: finder.variables_in(component) for component in components}
        as_factors = {named[c][0] for c in components if named[c] and _AS_FACTOR.fullmatch(c)}
        plain = as_factors | {c for c in components if named[c] == [c]}
        alone = plain | {
            names[0] for c, names in named.items() if len(names) == 1 and self._is_smooth(c, names)
        }
        for component, names in named.items():
            is_function = not alone.isdisjoint(names) and (
                all(name in plain and self._is_discrete(name, as_factors) for name in names)
                or self._is_smooth(component, names)
            )
            if is_function:
                self._sources[component] = names
                for name in names:
                    if name not in self.variables:
                        column: Any = finder.column(name)
                        self.variables[name] = as_variable(name, column, name in as_factors)
                self._find_reference(component)
            else:
                self._add_own(component, frozenset(names) - alone)

    def _is_discrete(self, name: str, as_factors: set[str]) -> bool:
        return name in as_factors or is_factor(self.finder.column(name))

    def _is_smooth(self, component: str, names: list[str]) -> bool:
        """Say whether a component neither scores a factor nor cuts a number into classes."""
        columns: list[Any] = [self.finder.column(name) for name in names]
        if all(map(is_factor, columns)):
            return False
        if all(not is_factor(x) and has_two_values(x.to_numpy(dtype=float)) for x in columns):
            return True
        if component in self._main:
            own = self._columns_of(component)
            return not (own.factors[0] or has_two_values(own.values))
        values = self._evaluate(component, names)
        return values is None or not has_two_values(values)

    def _columns_of(self, component: str) -> Columns:
        return self.design.select(np.array(self._main[component]))

    def _evaluate(self, component: str, names: list[str]) -> Array | None:
        def read(name: str) -> Any:
            column: Any = self.finder.column(name)
            return np.asarray(column, dtype=object if is_factor(column) else float)

        expression = Expression.parse(component, names, self.language)
        values: Any = expression and expression.evaluate(read, read)
        return values if np.shape(values) == (len(self.design.values),) else None

    def _find_reference(self, component: str) -> None:
        """The reference level of a factor is the one that has no dummy, or else the first."""
        variable = self.variables[self._sources[component][0]]
        is_coding = component == variable.name or _AS_FACTOR.fullmatch(component)
        if isinstance(variable, Discrete) and is_coding and component in self._main:
            coding = self._columns_of(component).values[variable.examples]
            if not variable.labels and np.isin(coding, (0, 1)).all():
                variable.reference = int(coding.any(axis=1).argmin())

    def _add_own(self, component: str, made_from: frozenset[str]) -> None:
        """Make a variable of the component itself, or one of each column if it is a matrix."""
        found: list[Variable] = []
        if component not in self._main:
            values = self._evaluate(component, self.finder.variables_in(component))
            found = [] if values is None else [as_variable(component, values)]
        elif (own := self._columns_of(component)).factors[0]:
            found = [_factor_of_columns(component, own)]
        elif len(own.names) == 1:
            found = [as_variable(component, own.values[:, 0])]
        elif not ((call := self.parse(component)) and call.function in SMOOTH_FUNCTIONS):
            found = list(map(as_variable, own.names, own.values.T))
        self._sources[component] = [variable.name for variable in found]
        for variable in found:
            self.variables[variable.name] = variable
            if isinstance(variable, Discrete):
                variable.made_from = made_from

    def _plain_columns(self) -> list[Variable]:
        """Return the variables that are columns of the design as they stand."""
        return [self.variables[c] for c in self._main if self._sources[c] == [c]]

    def _join_powers(self) -> None:
        """A column that the user computed as the square or the cube of another is its function."""
        numbers = [v for v in self._plain_columns() if isinstance(v, Numeric)]
        powers = bases_of_powers([v.values for v in numbers])
        for j, (k, power) in powers.items():
            while k in powers and powers[k][0] != j:
                k, power = powers[k][0], power * powers[k][1]
            own, base = numbers[j], numbers[k]
            if not any(own.name in names and c != own.name for c, names in self._sources.items()):
                self.parts[own.name] = Part(own.values, (base.name,), _power_of(base, own, power))
                self._sources[own.name] = [base.name]
                del self.variables[own.name]

    def _join_dummies(self) -> None:
        """Dummies that the user made for one factor are switched on one at a time."""
        inside = {name for c, names in self._sources.items() for name in names if name != c}
        dummies = [
            v
            for v in self._plain_columns()
            if isinstance(v, Discrete) and v.labels and v.name not in inside
        ]
        if len(dummies) < 2:
            return
        names = tuple(v.name for v in dummies)
        columns = Columns(np.column_stack([v.values for v in dummies]), names, ("",) * len(names))
        joined, _ = join_dummies(columns, {name: VariableInfo(name, name) for name in names})
        for factor in set(joined.factors) - {""}:
            own = joined.select(np.flatnonzero(np.array(joined.factors) == factor))
            variable = _factor_of_columns(factor, own)
            has_reference = len(variable.levels) > len(own.names)
            suffix = "" if has_reference else f" vs {variable.levels[0]}"
            variable.labels = tuple(level + suffix for level in variable.levels)
            self._sources.update({name: [factor] for name in own.names})
            renamed = (
                (factor, variable) if name in own.names else (name, other)
                for name, other in self.variables.items()
            )
            self.variables = dict(renamed)

    def _leave_out_relatives(self) -> None:
        """If the data lack x, then log(x) cannot change while sqrt(x) is held fixed."""
        by_name: dict[str, list[str]] = {}
        for component in self._main:
            names = names_in_code(component) - {component}
            is_own = self._sources[component] in ([], [component]) and component.endswith(")")
            is_number = not isinstance(self.variables.get(component), Discrete)
            if is_own and is_number and len(names) == 1 and not _USES_OTHER_ROWS.search(component):
                by_name.setdefault(names.pop(), []).append(component)
        for name, components in by_name.items():
            if len(components) > 1:
                self.left_out.update(dict.fromkeys(components, f"the fit has not kept {name}"))

    # ---- The products ----

    def _product(self, j: int) -> Product | None:
        parts, discrete = [], []
        for component in self._terms[j]:
            names = self._sources[component]
            label = self._label(component, j)
            if label in names:  # It is a column of a matrix.
                names = [label]
            if names and all(isinstance(self.variables[name], Discrete) for name in names):
                discrete += names
                continue
            if label not in self.parts and (part := self._learn(component, label, names, j)):
                self.parts[label] = part
            if label not in self.parts:
                return None
            parts.append(self.parts[label])
        return Product(tuple(parts), tuple(dict.fromkeys(discrete)))

    def _label(self, component: str, j: int) -> str:
        """Return the name of the component's column that is in column j, such as bs(x)[2]."""
        name = self.design.names[j]
        if component in self.variables or len(self._main.get(component, ())) == 1:
            return component
        if len(self._terms[j]) == 1:
            return name
        found = re.search(f"(?:^|:)({re.escape(component)}[^:]*)", name)
        return found[1] if found else component

    def _learn(self, component: str, label: str, names: list[str], j: int) -> Part | None:
        if label in self.variables:
            return Part(self.variables[label].values, (label,), lambda moved, _: moved(label))
        values = self._values(component, label, names, j)
        if values is None:
            return None
        sources = {name: self.variables[name].values for name in names}
        curve = learn_curve(self.parse(component), sources, values) if names else None
        if curve is None:
            for name in names or names_in_code(component) & set(self.variables) or [component]:
                self.left_out.setdefault(name, UNREADABLE.format(component))
        return Part(values, tuple(names), curve)

    def _values(self, component: str, label: str, names: list[str], j: int) -> Array | None:
        """Return a component's column. If it appears only times a factor, add over the levels."""
        for k in self._main.get(component, ()):
            if self._label(component, k) == label:
                return self.design.values[:, k]
        values = self._evaluate(component, names)
        others = [
            self.variables.get(n)
            for c in self._terms[j]
            for n in self._sources[c]
            if c != component
        ]
        if values is not None or not all(isinstance(v, Discrete) for v in others):
            return values
        same = [k for k, term in self._terms.items() if term == self._terms[j]]
        columns = self.design.values[:, [k for k in same if self._label(component, k) == label]]
        n_cells = np.prod([len(v.levels) for v in others if isinstance(v, Discrete)])
        return columns.sum(axis=1) if columns.shape[1] == n_cells else None


def _power_of(base: Variable, own: Variable, power: int) -> Curve:
    row = np.abs(base.values).argmax()
    return lambda moved, _: own.values[row] * (moved(base.name) / base.values[row]) ** power


def _factor_of_columns(name: str, coding: Columns) -> Discrete:
    """Recover a factor from its columns. Dummies name their levels, and the reference is first."""
    values = coding.values
    if np.isin(values, (0, 1)).all() and values.sum(axis=1).max() == 1:
        keys = (values @ np.arange(1, values.shape[1] + 1)).astype(np.intp)
        present, codes = np.unique(keys, return_inverse=True)
        short = [
            re.sub(r"(?s)^\[(?:T\.)?(.*)\]$", r"\1", n.removeprefix(name)) for n in coding.names
        ]
        levels = tuple(("the reference", *short)[key] for key in present)
        is_truth = levels[1:] in (("True",), ("TRUE",))
        return Discrete(name, codes, codes, levels, labels=("", name) if is_truth else ())
    # A sum with irrational coefficients tells the rows of any other coding apart.
    sums: Any = sum(column * np.sqrt(j + np.pi) for j, column in enumerate(values.T))
    codes, distinct = pd.factorize(sums, sort=True)
    return Discrete(name, codes, codes, tuple(f"level {k + 1}" for k in range(len(distinct))))
