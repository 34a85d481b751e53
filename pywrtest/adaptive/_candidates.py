"""The terms that could mend each kind of departure, with what each costs in simplicity."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import chain, combinations, compress
from typing import Any, NamedTuple

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.adaptive._dictionary import Component
from pywrtest.adaptive._remainder import Remainder
from pywrtest.adaptive._variables import Factor, Number, Variable
from pywrtest.models._changes import Change, Piece, VariableInfo

_FEW_VALUES = 8
_MAX_COLUMNS = 100
_MIN_ROWS_BESIDE_KNOT = 12


class Candidate(NamedTuple):
    """`cost` counts its columns, and the knots that were chosen by looking."""

    mend: Change
    cost: float

    @property
    def columns(self) -> Array:
        return np.vstack(self.mend.columns)


Part = tuple[tuple[Piece, ...], Array]  # a term and its columns, in rows
Option = tuple[list[Part], float]  # and its cost beyond its columns


def candidates(
    component: Component,
    remainder: Remainder,
    variable_info: Mapping[str, VariableInfo] | None = None,
) -> Iterator[Candidate]:
    """The plainest first. A variable that the model lacks comes in beside what is made from it.

    With `variable_info` they are terms to write down, with round knots. Without, they
    are for measuring the departure, and do not depend on a variable's unit, origin or sign.
    """
    variables, target = component.variables, remainder.search.target
    if not variables or component.kind not in ("trend", "curvature", "interaction"):
        return
    absent = [remainder.search.lacks(v) for v in variables]
    if variable_info is None:
        variables = tuple(
            replace(v, column=standardise(_scaled(v.column))) if isinstance(v, Number) else v
            for v in variables
        )
    lacking, first = [_plain(v) for v in compress(variables, absent)], variables[0]
    options: list[Iterable[Option]] = [[([], 0.0)] * bool(lacking and len(variables) == 1)]
    if len(variables) > 1:
        options.append(_products(variables, curved=variable_info is not None))
    elif isinstance(first, Number) and not first.binary:
        options.append(
            _curves(first, variable_info[first.name] if variable_info else None, remainder)
        )
    for parts, cost in chain(*options):
        shape = parts[0][0][0].shape if parts else ""
        alone = shape in ("spline", "factor", "log") or not lacking
        beside = bool(lacking) and shape not in ("spline", "factor")
        for chosen in [parts] * alone + [lacking + parts] * beside:
            new = [part for part in chosen if variable_info is None or not target.holds(part[1])]
            width = sum(len(columns) for _, columns in new)
            if 0 < width <= min(_MAX_COLUMNS, remainder.search.residual_df // 3):
                terms, columns = zip(*new, strict=True)
                yield Candidate(Change(terms, columns), width + cost)


def _scaled(x: Array) -> Array:
    """So that no power overflows."""
    return x / float(np.abs(x).max())


def _plain(v: Variable) -> Part:
    if isinstance(v, Factor):
        return (Piece("plain", v.name),), 1.0 * (v.column == np.arange(1, v.width)[:, None])
    return (Piece("plain", v.name),), _scaled(v.column)[None]


def _power(v: Number, power: int) -> Part:
    return (Piece("power", v.name, (power,)),), _scaled(v.column)[None] ** power


def _products(variables: tuple[Variable, ...], *, curved: bool) -> Iterator[Option]:
    """The product; for a pair, with either variable `curved` too."""

    def product(*parts: Part) -> Part:
        columns = reduce(
            lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), [part[1] for part in parts]
        )
        return sum((part[0] for part in parts), ()), columns

    if math.prod(max(v.width - 1, 1) for v in variables) > _MAX_COLUMNS:
        return
    plain = [_plain(v) for v in variables]
    pairs = [product(*pair) for pair in combinations(plain, 2)]
    yield pairs + [product(*plain)] * (len(plain) > 2), 0
    for k, v in enumerate(variables if curved and len(variables) == 2 else ()):
        if isinstance(v, Number) and not v.binary:
            yield [*pairs, _power(v, 2), product(_power(v, 2), plain[1 - k])], 1


def _curves(v: Number, meaning: VariableInfo | None, remainder: Remainder) -> Iterator[Option]:
    x, ordered = v.column, np.sort(v.column)
    width = ordered[-1] - ordered[0]

    def one(shape: str, columns: Array, *numbers: float) -> list[Part]:
        return [((Piece(shape, v.name, numbers),), np.atleast_2d(columns) * 1.0)]

    def tidy(knots: Array) -> Array:
        knots = np.unique(_rounded(knots, ordered) if meaning else knots)
        return knots[(knots > ordered[0]) & (knots < ordered[-1])]

    def at(shares: Array) -> Array:
        return tidy(np.interp(shares * (len(x) - 1), np.arange(len(x)), ordered))

    def step(knots: Any) -> Array:
        return 1.0 * (x > knots) if meaning else np.tanh((x - knots) / (1e-7 * width))

    yield [_power(v, 2)], 0
    if meaning is None:  # from the dense end
        distance = x - ordered[0] if np.mean(x**3) > 0 else ordered[-1] - x
        yield one("log", np.log(distance + np.quantile(distance, 0.1) + 1e-4 * width)), 0.3
    elif meaning.raw is not None:
        yield one("raw", _scaled(meaning.raw)), 0
    elif (low := ordered[0]) > 0 or (low == 0 and np.median(x) >= 1):
        yield one("log", np.log(x + (low == 0)), *[1.0] * int(low == 0)), 0.1
    if len(v.distinct) <= _FEW_VALUES and len(levels := np.unique(x)) <= _FEW_VALUES:
        yield one("factor", x == levels[1:, None]), -1
        return
    yield [_power(v, 2), _power(v, 3)], 0.3
    edge = max(0.1, _MIN_ROWS_BESIDE_KNOT / len(x))
    knots = at(np.linspace(edge, 1 - edge, 17 if len(x) < 10**4 else 7))
    for shape, function, cost in (
        ("hinge", lambda k: np.maximum(x - k, 0) / width, 1.3),
        ("step", step, 3.0),  # real effects seldom jump
    ):
        if edge < 0.5 and len(knots):
            knot = _best_knot(function, knots, tidy, remainder)
            yield one(shape, function(knot), knot), cost
    for count in (2, 3, 5, 8, 14)[: 4 + (len(x) > 400)]:
        if len(inner := at(np.linspace(0, 1, count + 2)[1:-1])) > 1:
            yield one("spline", natural_spline(x, inner), *inner), 0.4 - 0.55 * len(inner)


def _best_knot(
    function: Callable[[Any], Array],
    knots: Array,
    tidy: Callable[[Array], Array],
    remainder: Remainder,
) -> float:
    """The best of `knots`, and then of some between its neighbours."""
    for _ in range(2):
        weights = remainder.outside(standardise(function(knots[:, None])))
        best = int(np.argmax((weights @ remainder.marks) ** 2 / (squared_norms(weights) + 1e-6)))
        knot, ends = float(knots[best]), knots[[max(best - 1, 0), min(best + 1, len(knots) - 1)]]
        knots = np.union1d(tidy(np.linspace(ends[0], ends[1], len(knots))), knot)
    return knot


def _rounded(knots: Array, ordered: Array) -> Array:
    """To the few digits that a person would write."""
    ends = ordered[(len(ordered) * np.array([0.1, 0.4, 0.6, 0.9])).astype(int)]
    spread = min(ends[3] - ends[0], 10 * (ends[2] - ends[1]) or np.inf) or np.ptp(ordered)
    return np.array([round(knot, math.ceil(1.5 - math.log10(spread))) for knot in knots.tolist()])


def natural_spline(x: Array, inner: Array) -> Array:
    """A basis, without the constant, of the cubic splines that are straight beyond the data."""
    low, width = x.min(), np.ptp(x)
    t, knots = (x - low) / width, np.append(0, (inner - low) / width)
    cubes = np.maximum(t - knots[:, None], 0) ** 3 / (1 - knots[:, None])
    return np.vstack([t, cubes[:-1] - cubes[-1]])
