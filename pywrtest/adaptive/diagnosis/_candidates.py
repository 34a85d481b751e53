"""The terms that could correct each kind of departure, with the complexity of each."""

import math
from collections.abc import Callable, Iterator, Sequence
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
from pywrtest.adaptive.diagnosis._pieces import natural_spline, piece_columns, scaled, spline_knots
from pywrtest.adaptive.diagnosis._writable import Term, multiply, with_regressors, writable_terms
from pywrtest.models.interface._changes import Change, Piece, VariableInfo
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._remainder import Remainder

_FEW_VALUES = 8  # A number with no more values than this gets no knots, and may become a factor.
# So may one of more values, such as a month or an hour, if each of them has enough rows.
_MAX_LEVELS, _MIN_ROWS_IN_LEVEL = 24, 5
_MAX_COLUMNS = 100
_MIN_ROWS_BEYOND_KNOT = 12
_ROWS_PER_DF = 8  # of a spline that is suggested
# The splines that stand for a smooth: the fewest, the rows that each needs, and what each costs.
_MIN_BASIS, _ROWS_PER_BASIS_COLUMN, _SHARE_OF_SMOOTH = 4, 5, 0.2


class _Term(NamedTuple):
    """A term of a formula, and its columns as rows."""

    pieces: tuple[Piece, ...]
    columns: Array


class _Option(NamedTuple):
    """Terms to add together, and their complexity beyond the number of their columns."""

    terms: list[_Term]
    surcharge: float = 0.0
    allowance: float = 1.0  # see `Change`


class Candidates:
    """It lists the changes that could correct a component, the simplest first."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = problem.model
        self._model_lacks = cache(self._is_left_out)
        self._source_of = cache(self._find_source)

    def for_measuring(self, component: Component, remainder: Remainder) -> Iterator[Change]:
        """Yield terms that do not depend on a variable's unit, origin or sign."""
        variables = [
            replace(v, column=standardise(scaled(v.column))) if isinstance(v, Number) else v
            for v in component.variables
        ]
        return self._changes(component, variables, remainder, to_write=False)

    def for_writing(self, component: Component, remainder: Remainder) -> Iterator[Change]:
        """Yield terms as a person would write them, with round knots and the plain logarithm."""
        return self._changes(component, list(component.variables), remainder, to_write=True)

    def for_formula(self, component: Component, remainder: Remainder) -> Iterator[Change]:
        """Yield those of the same terms that the model's own formula can take at full rank."""
        variables = list(component.variables)
        return self._changes(component, variables, remainder, to_write=True, in_formula=True)

    def _changes(
        self,
        component: Component,
        variables: list[Variable],
        remainder: Remainder,
        to_write: bool,
        in_formula: bool = False,
    ) -> Iterator[Change]:
        if component.kind not in ("trend", "curvature", "interaction"):
            return
        is_missing = [self._model_lacks(v) for v in component.variables]
        missing = [_plain(v) for v, lacks in zip(variables, is_missing, strict=True) if lacks]
        max_columns = min(_MAX_COLUMNS, self.model.residual_df // 3)
        for terms, surcharge, allowance in self._options(variables, missing, remainder, to_write):
            new: Sequence[Term]
            if in_formula:
                new = writable_terms(terms, variables, self.problem, remainder)
            else:
                new = [term for term in terms if not (to_write and self.model.spans(term.columns))]
            regressors: tuple[Array | None, ...] = ()
            if to_write and self.model.regressors is not None:
                new, regressors = with_regressors(new, variables, self.problem)
            width = sum(len(columns) for _, columns in new)
            if 0 < width <= max_columns:
                pieces, columns = zip(*new, strict=True)
                complexity, part = (width + surcharge) * self.model.df_of_column, self.problem.part
                yield Change(
                    pieces,
                    columns,
                    complexity,
                    allowance=allowance,
                    part=part,
                    regressors=regressors,
                )

    def _options(
        self, variables: list[Variable], missing: list[_Term], remainder: Remainder, to_write: bool
    ) -> Iterator[_Option]:
        """A variable that the model lacks comes in together with the terms made from it."""
        first = variables[0]
        for option in _larger_smooths(variables):
            yield option._replace(terms=missing + option.terms)
        if len(variables) > 1 and not to_write:
            for option in _products(variables):
                yield option._replace(terms=missing + option.terms)
            return
        # The product of x and log(x) is only a curve in x.
        distinct = {(self._source_of(v) or v).name: v for v in variables}
        if len(distinct) > 1:
            for option in self._written_products(list(distinct.values())):
                yield option._replace(terms=missing + option.terms)
            return
        if missing:
            yield _Option(missing)
        if not isinstance(first, Number) or first.is_binary:
            return
        if to_write and (source := self._source_of(first)):
            # Nobody would write a hinge of a hinge, so the curve is in the variable itself.
            if len(first.distinct) == len(source.distinct):
                yield _Option([_power(first, 2)])
            first = source
        info = self.problem.info(first.name) if to_write else None
        for option in _Curves(first, info, remainder, self.problem.knots_ignore_ties).options():
            shape = option.terms[0].pieces[0].shape
            # A spline or a factor contains the straight line, and a logarithm can replace it.
            if not missing or shape in ("spline", "factor", "log"):
                yield option
            if missing and shape not in ("spline", "factor"):
                yield option._replace(terms=missing + option.terms)

    def _written_products(self, variables: list[Variable]) -> Iterator[_Option]:
        """Yield the interaction, and others that are plainer or that let an effect bend.

        A product of two variables as they are is the custom, and so has the larger allowance.
        """
        sources = [self._source_of(v) or v for v in variables]
        for pair in combinations(sources, 2):
            for option in _products(list(pair)):
                yield option._replace(allowance=2.0)
        is_derived = any(v is not source for v, source in zip(variables, sources, strict=True))
        if len(variables) > 2 or is_derived:
            yield from (option._replace(surcharge=1.0) for option in _products(variables))
        if len(variables) > 2 or max(v.width for v in variables) > _MAX_COLUMNS // 2:
            return
        for v, other in zip(sources, reversed(sources), strict=True):
            if isinstance(v, Number) and not v.is_binary:
                square = _power(v, 2)
                product = _product(*map(_plain, sources))
                yield _Option([product, square, _product(square, _plain(other))], 1)

    def _find_source(self, term: Variable) -> Number | None:
        """Return the searched number of which `term` is a monotone function, if there is one."""
        name, covariates = self.problem.info(term.name).made_from, self.problem.covariates
        if isinstance(term, Factor) or name not in covariates.names:
            return None
        if covariates.factors[j := covariates.names.index(name)]:
            return None
        x = covariates.values[:, j]
        steps = np.diff(term.column[x.argsort()])
        is_monotone = np.all(steps >= 0) or np.all(steps <= 0)
        return Number.learn(name, x, slice(None)) if is_monotone else None

    def _is_left_out(self, v: Variable) -> bool:
        """Say whether the model lacks a variable, or some of its levels."""
        columns = v.dummies() if isinstance(v, Factor) else v.unbounded(slice(None))
        return not self.model.spans(columns)


def _plain(v: Variable) -> _Term:
    columns = v.dummies() if isinstance(v, Factor) else scaled(v.column)[None]
    return _Term((Piece("plain", v.name),), columns)


def _power(v: Number, power: int) -> _Term:
    piece = Piece("power", v.name, (power,))
    return _Term((piece,), piece_columns(piece, v.column))


def _product(*terms: _Term) -> _Term:
    pieces = tuple(piece for term in terms for piece in term.pieces)
    return _Term(pieces, reduce(multiply, [term.columns for term in terms]))


def _products(variables: list[Variable]) -> Iterator[_Option]:
    """Yield the interaction, unless it has too many columns. That of three includes their pairs."""
    if math.prod(max(v.width - 1, 1) for v in variables) > _MAX_COLUMNS:
        return
    plain = [_plain(v) for v in variables]
    pairs = [_product(*pair) for pair in combinations(plain, 2)]
    yield _Option([*pairs, _product(*plain)] if len(variables) > 2 else pairs)


def _larger_smooths(variables: list[Variable]) -> Iterator[_Option]:
    """Yield splines that stand for a new smooth of these variables, or for a larger basis."""
    numbers = [v for v in variables if isinstance(v, Number) and len(v.distinct) > _MIN_BASIS]
    smooths = [smooth for v in numbers for smooth in v.smooths]
    if not smooths or len(variables) > 2:
        return
    names = {v.name for v in variables}
    holding = [s for s in smooths if names <= {*s.variables, s.by}]
    present = max((s.size for s in holding if s.holds_margins or len(names) > 1), default=0)
    if len(names) == 1 and not present:
        return
    most = min(_MAX_COLUMNS, len(numbers[0].column) // _ROWS_PER_BASIS_COLUMN)
    others = [_plain(v) for v in variables if v not in numbers]
    sizes = {round((ratio * present) ** (1 / len(numbers))) for ratio in (2, 4)}
    for size in sorted({max(size, _MIN_BASIS) for size in sizes}):
        dfs = [min(size, len(v.distinct) - 1) for v in numbers]
        if math.prod(dfs) * math.prod(len(other.columns) for other in others) > most:
            continue
        pieces = [Piece("basis", v.name, (df,)) for v, df in zip(numbers, dfs, strict=True)]
        bases = [
            _Term((piece,), piece_columns(piece, v.column))
            for piece, v in zip(pieces, numbers, strict=True)
        ]
        term = _product(*bases, *others)
        # A penalty makes the new columns count for far less than one each.
        complexity = 1 + _SHARE_OF_SMOOTH * max(len(term.columns) - present, 0)
        yield _Option([term], complexity - len(term.columns))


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
        if len(number.distinct) <= _FEW_VALUES and len(np.unique(x)) <= _FEW_VALUES:
            yield self._shape("factor", surcharge=-1)
            return
        if self.info is not None and len(number.distinct) <= _MAX_LEVELS:
            levels, counts = np.unique(x, return_counts=True)
            if len(levels) <= _MAX_LEVELS and counts.min() >= _MIN_ROWS_IN_LEVEL:
                yield self._shape("factor", surcharge=-len(levels) / 3)
        yield _Option([_power(number, 2), _power(number, 3)], 0.3)
        margin = max(0.1, _MIN_ROWS_BEYOND_KNOT / len(x))
        knots = self._quantiles(np.linspace(margin, 1 - margin, 17 if len(x) < 10**4 else 7))
        if margin < 0.5 and len(knots):
            knot = self._best_knot(self._hinge, knots)
            yield self._shape("hinge", knot, surcharge=1.3)
            knot = self._best_knot(self._step, knots)
            yield self._option("step", self._step(knot), knot, surcharge=3)  # Few effects jump.
        largest = 15 if self.info is None else 12
        for df in (3, 4, 6, 9, largest) if len(x) > 400 else (3, 4, 6, 9):
            knots = spline_knots(self.ordered, df, self.knots_ignore_ties)
            usable = self._inside(knots)
            # With knots that coincide, the spline that is written would not have full rank.
            is_writable = len(usable) == len(knots) and df < len(number.distinct)
            is_writable &= len(x) >= _ROWS_PER_DF * df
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
            yield self._option("raw", scaled(self.info.raw), surcharge=0)
        elif low > 0 or (low == 0 and np.median(x) >= 1):
            added = () if low > 0 else (1.0,)
            option = self._shape("log", *added, surcharge=0.1)
            # The logarithm is the custom for a number with a long right tail, and is the safest
            # curve in that tail. So it is given up only if the data clearly tell against it.
            skewness = np.mean(standardise(x) ** 3)
            yield option._replace(allowance=float(np.clip(1 + skewness, 1, 3)))

    def _shape(self, shape: str, *numbers: float, surcharge: float) -> _Option:
        columns = piece_columns(Piece(shape, self.number.name, numbers), self.x)
        return self._option(shape, columns, *numbers, surcharge=surcharge)

    def _option(self, shape: str, columns: Any, *numbers: float, surcharge: float) -> _Option:
        piece = Piece(shape, self.number.name, numbers)
        return _Option([_Term((piece,), np.atleast_2d(columns).astype(float))], surcharge)

    def _hinge(self, knots: Any) -> Array:
        return scaled(np.maximum(self.x - knots, 0))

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
        # If most values are nearly equal, a knot far from them must not get all of their digits.
        scales = np.maximum(np.abs(knots - q40) / 10, max(spread, 1e-9 * self.extent))
        digits = np.ceil(1.5 - np.log10(scales)).astype(int)
        return np.array(list(map(round, knots.tolist(), digits.tolist())))

    def _best_knot(self, function: Callable[[Any], Array], knots: Array) -> float:
        """Find the best of `knots`, and then the best of a finer grid between its neighbours."""
        for _ in range(2):
            columns = self.remainder.new_part(function(knots[:, None]))
            explained = (columns @ self.remainder.scores) ** 2 / (squared_norms(columns) + 1e-6)
            best = int(explained.reshape(-1, len(knots)).sum(axis=0).argmax())  # over predictors
            knot = float(knots[best])
            below, above = knots[max(best - 1, 0)], knots[min(best + 1, len(knots) - 1)]
            knots = np.union1d(self._usable(np.linspace(below, above, len(knots))), knot)
        return knot
