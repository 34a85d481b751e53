"""The terms that could correct each kind of departure, with the complexity of each."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.basis._variables import Factor, Number, Variable
from pywrtest.models.interface._changes import Change, Piece, VariableInfo
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._remainder import Remainder

_FEW_VALUES = 8  # A number with no more values than this may become a factor.
_MAX_COLUMNS = 100
_MIN_ROWS_BEYOND_KNOT = 12


class _Term(NamedTuple):
    """A term of a formula, and its columns as rows."""

    pieces: tuple[Piece, ...]
    columns: Array


class _Option(NamedTuple):
    """Terms to add together, and their complexity beyond the number of their columns."""

    terms: list[_Term]
    surcharge: float = 0.0


class Candidates:
    """It lists the changes that could correct a component, the simplest first."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = problem.model
        self._model_lacks = cache(self._is_left_out)

    def for_measuring(self, component: Component, remainder: Remainder) -> Iterator[Change]:
        """Yield terms that do not depend on a variable's unit, origin or sign."""
        variables = [
            replace(v, column=standardise(_scaled(v.column))) if isinstance(v, Number) else v
            for v in component.variables
        ]
        return self._changes(component, variables, remainder, to_write=False)

    def for_writing(self, component: Component, remainder: Remainder) -> Iterator[Change]:
        """Yield terms as a person would write them, with round knots and the plain logarithm."""
        return self._changes(component, list(component.variables), remainder, to_write=True)

    def _changes(
        self, component: Component, variables: list[Variable], remainder: Remainder, to_write: bool
    ) -> Iterator[Change]:
        if component.kind not in ("trend", "curvature", "interaction"):
            return
        is_missing = [self._model_lacks(v) for v in component.variables]
        missing = [_plain(v) for v, lacks in zip(variables, is_missing, strict=True) if lacks]
        max_columns = min(_MAX_COLUMNS, self.model.residual_df // 3)
        for terms, surcharge in self._options(variables, missing, remainder, to_write):
            new = [term for term in terms if not (to_write and self.model.spans(term.columns))]
            width = sum(len(term.columns) for term in new)
            if 0 < width <= max_columns:
                pieces, columns = zip(*new, strict=True)
                yield Change(pieces, columns, complexity=width + surcharge)

    def _options(
        self, variables: list[Variable], missing: list[_Term], remainder: Remainder, to_write: bool
    ) -> Iterator[_Option]:
        """A variable that the model lacks comes in together with the terms made from it."""
        first = variables[0]
        if len(variables) > 1:
            for terms, surcharge in _products(variables, with_squares=to_write):
                yield _Option(missing + terms, surcharge)
            return
        if missing:
            yield _Option(missing)
        if not isinstance(first, Number) or first.is_binary:
            return
        info = self.problem.info(first.name) if to_write else None
        for option in _Curves(first, info, remainder, self.problem.knots_ignore_ties).options():
            shape = option.terms[0].pieces[0].shape
            # A spline or a factor contains the straight line, and a logarithm can replace it.
            if not missing or shape in ("spline", "factor", "log"):
                yield option
            if missing and shape not in ("spline", "factor"):
                yield _Option(missing + option.terms, option.surcharge)

    def _is_left_out(self, v: Variable) -> bool:
        """Say whether the model lacks a variable, or some of its levels."""
        columns = v.dummies() if isinstance(v, Factor) else v.unbounded(slice(None))
        return not self.model.spans(columns)


def _scaled(x: Array) -> Array:
    """Divide by the largest absolute value, so that no power overflows."""
    return x / float(np.abs(x).max())


def _plain(v: Variable) -> _Term:
    columns = v.dummies() if isinstance(v, Factor) else _scaled(v.column)[None]
    return _Term((Piece("plain", v.name),), columns)


def _power(v: Number, power: int) -> _Term:
    return _Term((Piece("power", v.name, (power,)),), _scaled(v.column)[None] ** power)


def _product(*terms: _Term) -> _Term:
    def multiply(a: Array, b: Array) -> Array:
        return (a[:, None] * b).reshape(-1, a.shape[1])

    pieces = tuple(piece for term in terms for piece in term.pieces)
    return _Term(pieces, reduce(multiply, [term.columns for term in terms]))


def _products(variables: list[Variable], with_squares: bool) -> Iterator[_Option]:
    """Yield the interaction. For a pair, also yield it with the square of either variable."""
    if math.prod(max(v.width - 1, 1) for v in variables) > _MAX_COLUMNS:
        return
    plain = [_plain(v) for v in variables]
    pairs = [_product(*pair) for pair in combinations(plain, 2)]
    if len(variables) > 2:
        yield _Option([*pairs, _product(*plain)])
        return
    yield _Option(pairs)
    for v, other in zip(variables, reversed(plain), strict=True):
        if with_squares and isinstance(v, Number) and not v.is_binary:
            yield _Option([*pairs, _power(v, 2), _product(_power(v, 2), other)], 1)


class _Curves:
    """The curves in one number. With `info` they are to be written, and otherwise only measured."""

    def __init__(
        self,
        number: Number,
        info: VariableInfo | None,
        remainder: Remainder,
        knots_ignore_ties: bool,
    ) -> None:
        self.knots_ignore_ties = knots_ignore_ties and info is not None
        self.number = number
        self.info = info
        self.remainder = remainder
        self.x = number.column
        self.ordered = np.sort(number.column)
        self.extent = self.ordered[-1] - self.ordered[0]

    def options(self) -> Iterator[_Option]:
        number, x = self.number, self.x
        yield _Option([_power(number, 2)])
        yield from self._other_scale()
        if len(number.distinct) <= _FEW_VALUES and len(levels := np.unique(x)) <= _FEW_VALUES:
            yield self._option("factor", x == levels[1:, None], surcharge=-1)
            return
        yield _Option([_power(number, 2), _power(number, 3)], 0.3)
        margin = max(0.1, _MIN_ROWS_BEYOND_KNOT / len(x))
        knots = self._quantiles(np.linspace(margin, 1 - margin, 17 if len(x) < 10**4 else 7))
        if margin < 0.5 and len(knots):
            knot = self._best_knot(self._hinge, knots)
            yield self._option("hinge", self._hinge(knot), knot, surcharge=1.3)
            knot = self._best_knot(self._step, knots)
            yield self._option("step", self._step(knot), knot, surcharge=3)  # Few effects jump.
        for df in (3, 4, 6, 9, 15) if len(x) > 400 else (3, 4, 6, 9):
            knots = spline_knots(self.ordered, df, self.knots_ignore_ties)
            usable = self._inside(knots)
            # With knots that coincide, the spline that is written would not have full rank.
            is_writable = len(usable) == len(knots) and df < len(number.distinct)
            if len(usable) > 1 and (is_writable or self.info is None):
                # A spline's columns go together, and count for less than one each.
                surcharge = 0.4 - 0.55 * len(usable)
                yield self._option("spline", natural_spline(x, usable), df, surcharge=surcharge)

    def _other_scale(self) -> Iterator[_Option]:
        """Yield the logarithm, or the raw variable if the model has a transformation of it."""
        x, low, high = self.x, self.ordered[0], self.ordered[-1]
        if self.info is None:
            distance = x - low if np.mean(x**3) > 0 else high - x  # from the dense end
            shifted = distance + np.quantile(distance, 0.1) + 1e-4 * self.extent
            yield self._option("log", np.log(shifted), surcharge=0.3)
        elif self.info.raw is not None:
            yield self._option("raw", _scaled(self.info.raw), surcharge=0)
        elif low > 0:
            yield self._option("log", np.log(x), surcharge=0.1)
        elif low == 0 and np.median(x) >= 1:
            yield self._option("log", np.log(x + 1), 1.0, surcharge=0.1)

    def _option(self, shape: str, columns: Any, *numbers: float, surcharge: float) -> _Option:
        piece = Piece(shape, self.number.name, numbers)
        return _Option([_Term((piece,), np.atleast_2d(columns).astype(float))], surcharge)

    def _hinge(self, knots: Any) -> Array:
        return np.maximum(self.x - knots, 0) / self.extent

    def _step(self, knots: Any) -> Array:
        if self.info is not None:
            return (self.x > knots).astype(float)
        # A row at the knot gets the middle value, so that the sign of the variable cannot matter.
        return np.tanh((self.x - knots) / (1e-7 * self.extent))

    def _quantiles(self, shares: Array) -> Array:
        n = len(self.x)
        return self._usable(np.interp(shares * (n - 1), np.arange(n), self.ordered))

    def _usable(self, knots: Array) -> Array:
        """Keep the distinct knots within the data, and round them if they are to be written."""
        return self._inside(knots if self.info is None else self._rounded(knots))

    def _inside(self, knots: Array) -> Array:
        knots = np.unique(knots)
        margin = 1e-9 * self.extent  # Values at an end may differ by rounding error.
        return knots[(knots > self.ordered[0] + margin) & (knots < self.ordered[-1] - margin)]

    def _rounded(self, knots: Array) -> Array:
        """Round to the few digits that a person would write."""
        q10, q40, q60, q90 = self.ordered[
            (len(self.x) * np.array([0.1, 0.4, 0.6, 0.9])).astype(int)
        ]
        spread = min(q90 - q10, 10 * (q60 - q40) or np.inf) or self.extent
        digits = math.ceil(1.5 - math.log10(spread))
        return np.array([round(knot, digits) for knot in knots.tolist()])

    def _best_knot(self, function: Callable[[Any], Array], knots: Array) -> float:
        """Find the best of `knots`, and then the best of a finer grid between its neighbours."""
        for _ in range(2):
            columns = self.remainder.new_part(function(knots[:, None]))
            explained = (columns @ self.remainder.scores) ** 2 / (squared_norms(columns) + 1e-6)
            best = int(explained.argmax())
            knot = float(knots[best])
            below, above = knots[max(best - 1, 0)], knots[min(best + 1, len(knots) - 1)]
            knots = np.union1d(self._usable(np.linspace(below, above, len(knots))), knot)
        return knot


def spline_knots(x: Array, df: int, ignore_ties: bool) -> Array:
    """Return the inner knots that a formula gives to a natural spline with `df` columns."""
    return np.quantile(np.unique(x) if ignore_ties else x, np.arange(1, df) / df)


def natural_spline(x: Array, knots: Array, data: Array | None = None) -> Array:
    """Return a basis of the cubic splines that are linear beyond the data, less the constant."""
    data = x if data is None else data
    low, extent = data.min(), np.ptp(data)
    t = (x - low) / extent
    positions = np.append(0, (knots - low) / extent)[:, None]
    cubes = (np.maximum(t - positions, 0) ** 3 - np.maximum(t - 1, 0) ** 3) / (1 - positions)
    return np.vstack([t, cubes[:-1] - cubes[-1]])
