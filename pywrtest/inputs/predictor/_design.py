"""An index that is linear in a model's columns, as a function of the user's variables."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import chunk_slices
from pywrtest._types import Array, Indices
from pywrtest.inputs.predictor._curves import learn_curve
from pywrtest.inputs.predictor._terms import UNREADABLE, Part, Product, Terms
from pywrtest.inputs.predictor._variables import Discrete, Move, Numeric
from pywrtest.models.interface._predictor import NoEffect

_MAX_CELLS = 10**6


@dataclass(frozen=True, eq=False)
class _Block:
    """Columns that are the same numeric parts, each times its own number in each cell.

    A cell is a combination of the levels of some discrete variables. `table` has a row for each
    cell and a column for each of `columns`. It is NaN in a cell that the data do not show.
    """

    columns: list[int]
    parts: tuple[Part, ...]
    discrete: list[Discrete]
    table: Array

    @classmethod
    def learn(cls, terms: Terms, product: Product, columns: list[int]) -> "_Block | None":
        """Return None if the columns are not such a product."""
        discrete: list[Any] = [terms.variables[name] for name in product.discrete]
        count = int(np.prod([float(len(v.levels)) for v in discrete]))
        if count > _MAX_CELLS:
            return None
        design, n = terms.design.values, len(terms.design.values)
        cells = np.broadcast_to(_cells(discrete), n)
        numbers = np.broadcast_to(_multiply([part.values for part in product.parts]), n)
        unit = np.abs(numbers).max() or 1.0
        by_cell = sparse.csc_array((numbers / unit, cells, np.arange(n + 1)), (count, n))
        sizes = by_cell @ (numbers / unit)
        table = np.empty((count, len(columns)))
        for some in chunk_slices(len(columns), n, 2**21):
            values = design[:, columns[some]] / unit
            table[:, some] = by_cell @ values / np.where(sizes > 0, sizes, 1)[:, None]
            errors = np.abs(table[cells, some] * (numbers / unit)[:, None] - values).max(axis=0)
            if not np.all(errors <= 1e-5 * np.abs(values).max(axis=0)):
                return None
        if numbers.any():  # Otherwise they are aliased columns, which R sends as zeros.
            table[sizes == 0] = np.nan
        return cls(columns, product.parts, discrete, table)

    @cached_property
    def sources(self) -> set[str]:
        return {name for part in self.parts for name in part.sources} | {
            variable.name for variable in self.discrete
        }


def _cells(discrete: list[Discrete], move: Move | None = None) -> Any:
    """Number each row's cell. The result is a scalar if all the rows are in one."""
    cells: Any = 0
    for variable in discrete:
        codes = move.level if move and variable is move.variable else variable.codes
        cells = cells * len(variable.levels) + codes
    return cells


def _multiply(columns: list[Array]) -> Any:
    return reduce(np.multiply, columns) if columns else 1.0


class Design:
    """The columns of a model, in blocks that can be computed at other values of the variables."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.n, self.width = terms.design.values.shape
        columns_of: dict[Product, list[int]] = {}
        for j, product in terms.products.items():
            columns_of.setdefault(product, []).append(j)
        self.blocks = []
        for product, columns in columns_of.items():
            if len(columns) == len(product.parts) == 1 and self._is_plain(product, columns[0]):
                self.blocks.append(_Block(columns, product.parts, [], np.ones((1, 1))))
            elif block := _Block.learn(terms, product, columns):
                self.blocks.append(block)
            else:
                for j in columns:
                    terms.leave_out(j)

    def product_equal_to(self, values: Array) -> int | None:
        """Find the column that is searched as it stands, though it is a product of variables."""
        design = self.terms.design.values
        for j in np.flatnonzero((design[:64] == values[:64, None]).all(axis=0)).tolist():
            product = self.terms.products.get(j, Product((), ()))
            if len(product.parts) + len(product.discrete) > 1 and np.all(design[:, j] == values):
                return int(j)
        return None

    def _is_plain(self, product: Product, j: int) -> bool:
        own = self.terms.design.values[:, j]
        return not product.discrete and np.array_equal(product.parts[0].values, own)


class SearchedVariables:
    """It tells how a searched variable, from which the added terms are made, follows a move."""

    def __init__(self, terms: Terms) -> None:
        self.variables = terms.variables
        self.terms = terms
        self._parts: dict[str, Part] = {}

    def after(self, move: Move, code: str, values: Array) -> Array | None:
        variable = move.variable
        if isinstance(variable, Discrete) and variable.determines(values):
            return np.broadcast_to(values[variable.examples[move.level], None], values.shape)
        if code not in self._parts:
            self._parts[code] = self._find(code, values)
        part = self._parts[code]
        if variable.name not in part.sources:
            return None
        if part.curve is None:
            raise NoEffect(UNREADABLE.format(code))
        return part.curve(*move.readers(self.variables))

    def _find(self, code: str, values: Array) -> Part:
        """Recognise it by its values, which may be in other units, or else read its code."""
        known = [
            Part(v.values, (name,), lambda moved, _, name=name: moved(name))  # type: ignore[misc]
            for name, v in self.variables.items()
            if isinstance(v, Numeric)
        ]
        for part in [*known, *self.terms.parts.values()]:
            if (slope := _slope(part.values, values)) is not None:
                return Part(values, part.sources, part.curve and _rescaled(part, values, slope))
        expression = self.terms.parse(code)
        # A lag is a variable of its own, and so is a name whose values are not the model's.
        if not (expression and expression.function and self.terms.finder.variables_in(code)):
            return Part(values)
        if code in self.variables or len(np.unique(values)) <= 2 or not expression.variables:
            return Part(values)
        sources = {name: self.variables[name].values for name in expression.variables}
        return Part(values, tuple(sources), learn_curve(expression, sources, values))


def _slope(x: Array, y: Array) -> float | None:
    """Return the slope of y in x, or None if the points are not on a line."""
    low, high = x.argmin(), x.argmax()
    if x[low] == x[high]:
        return None
    slope, tolerance = (y[high] - y[low]) / (x[high] - x[low]), 1e-6 * abs(y[high] - y[low])
    for rows in (slice(64), slice(None)):
        if np.abs(y[low] + slope * (x[rows] - x[low]) - y[rows]).max() > tolerance:
            return None
    return float(slope)


def _rescaled(part: Part, values: Array, slope: float) -> Any:
    curve: Any = part.curve
    return lambda *readers: values + slope * (curve(*readers) - part.values)


class DesignSetting:
    """The design with one variable moved. It is a `Setting`."""

    def __init__(self, design: Design, searched: SearchedVariables, move: Move) -> None:
        self.design, self.searched, self.move = design, searched, move

    @cached_property
    def _changes(self) -> list[tuple[_Block, Indices, Any]]:
        """Each block's cells and numbers after the move, and with a minus sign those before it."""
        move, name = self.move, self.move.variable.name
        readers = move.readers(self.design.terms.variables)
        changes = []
        for block in self.design.blocks:
            if name not in block.sources:
                continue
            before = _multiply([part.values for part in block.parts])
            after = _multiply(
                [
                    part.curve(*readers) if part.curve and name in part.sources else part.values
                    for part in block.parts
                ]
            )
            cells = _cells(block.discrete, move)
            if np.any(np.isnan(block.table[:, 0])[cells] & (after != 0)):
                raise NoEffect("the data lack a combination of levels that the model needs for it")
            if move.variable in block.discrete:
                changes += [(block, cells, after), (block, _cells(block.discrete), -before)]
            else:
                changes.append((block, cells, after - before))
        return changes

    def index_change(self, coefficients: Array) -> Array:
        change = np.zeros(self.design.n)
        for block, cells, numbers in self._changes:
            change += numbers * np.nan_to_num(block.table @ coefficients[block.columns])[cells]
        return change

    def gradient(self, weights: Array) -> Array:
        gradient = np.zeros(self.design.width)
        for block, cells, numbers in self._changes:
            if np.ndim(cells):
                sums = np.bincount(cells, weights * numbers, len(block.table))
                gradient[block.columns] += sums @ np.nan_to_num(block.table)
            else:
                gradient[block.columns] += np.sum(weights * numbers) * block.table[cells]
        return gradient

    def covariate(self, code: str, values: Array) -> Array | None:
        if (j := self.design.product_equal_to(values)) is None:
            return self.searched.after(self.move, code, values)
        change = self.index_change(np.eye(1, self.design.width, j)[0])
        return values + change if change.any() else None
