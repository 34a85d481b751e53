"""The horizontal axis of a picture, and the split of its rows into series."""

import re
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._variables import Factor, Variable
from pywrtest.adaptive.diagnosis._bins import bin_numbers, count_runs, value_numbers
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._problem import Problem

MAX_SERIES = 6
_SERIES_OF_MANY_LEVELS = 4
# A positive variable gets a logarithmic axis if half its rows lie in this share of its range.
_CROWDED = 0.15


class Axis(NamedTuple):
    """The place of each row along a picture.

    For a factor, `values` are the positions of its `levels`. On a logarithmic axis they are the
    logarithms. `is_sorted` says whether the levels were moved into the order of their means.
    """

    values: Array
    label: str
    levels: tuple[str, ...] = ()
    is_logarithmic: bool = False
    is_estimated: bool = False
    is_sorted: bool = False


class Split(NamedTuple):
    """The series of a picture: the legend's title, their names, and the series of each row.

    Rows that are not shown have the number after the last series. `is_exact` says whether the
    variable that splits the rows is constant within each series.
    """

    title: str
    names: tuple[str, ...]
    numbers: Indices
    is_exact: bool = True


def count_values(v: Variable) -> int:
    """Return the number of a variable's distinct values, in the rows that it was learnt on."""
    return v.width if isinstance(v, Factor) else len(v.distinct)


def has_levels(v: Variable) -> bool:
    return isinstance(v, Factor) or v.is_binary


def axis_of(v: Variable, problem: Problem, residuals: PlottedResiduals) -> Axis:
    """Return the axis of a variable, in the user's units."""
    if not has_levels(v):
        return numeric_axis(raw_values(v, problem), _label(v, problem))
    codes, names = levels_of(v, problem)
    if all(_is_number(name) for name in names):
        return Axis(codes.astype(float), _label(v, problem), names)
    # Other levels are put in order of their mean residual, unless the model makes those equal.
    weights = np.ones(len(codes)) if residuals.precision is None else residuals.precision
    means = np.bincount(codes, residuals.values * weights) / np.bincount(codes, weights)
    order = (means / np.abs(residuals.values).mean()).round(4).argsort(kind="stable")
    is_sorted = len(order) > 2 and bool(np.any(np.diff(order) < 0))
    places = order.argsort()[codes].astype(float)
    return Axis(places, v.name, tuple(names[k] for k in order), is_sorted=is_sorted)


def numeric_axis(x: Array, label: str) -> Axis:
    """Return a plain axis, or a logarithmic one if most rows would be crowded at its left end."""
    low, high = x.min(), x.max()
    if low > 0 and high > 10 * low and np.mean(x < low + _CROWDED * (high - low)) > 0.5:
        return Axis(np.log(x), label, is_logarithmic=True)
    return Axis(x, label)


def split_by(v: Variable, problem: Problem, departure: Array) -> Split:
    """Split the rows by the levels of a variable, or into the thirds of a number.

    Of many levels, only those are shown in which the estimated `departure` is largest.
    """
    if not has_levels(v):
        return _split_by_number(raw_values(v, problem), _label(v, problem))
    codes, names = levels_of(v, problem)
    if len(names) <= MAX_SERIES:
        return Split(_label(v, problem), names, codes)
    shown = np.sort(np.argsort(-np.bincount(codes, departure**2))[:_SERIES_OF_MANY_LEVELS])
    numbers = np.full(len(names), len(shown))
    numbers[shown] = np.arange(len(shown))
    title = f"{v.name}: the {len(shown)} of {len(names):,} levels that depart most"
    return Split(title, tuple(names[k] for k in shown), numbers[codes])


def _split_by_number(x: Array, name: str) -> Split:
    numbers = value_numbers(x) if count_runs(x) <= MAX_SERIES else bin_numbers(x, 3)
    if not numbers.any():  # One value fills nearly all the rows, and is parted from the rest.
        numbers = value_numbers(np.sign(x - np.median(x)))
    parts = [x[numbers == k] for k in range(numbers.max() + 1)]
    ends = [(part.min() + 0.0, part.max() + 0.0) for part in parts]  # The sum turns -0 into 0.
    distinct = {end for pair in ends for end in pair}
    # Whole numbers such as years are written in full, and others with the digits that part them.
    for digits in range(3, 18):
        written = {end: write_number(end, digits) for end in distinct}
        if len({written[low] for low, _ in ends}) == len(ends):
            break
    names = tuple(" to ".join(dict.fromkeys(written[end] for end in pair)) for pair in ends)
    return Split(name, names, numbers, all(low == high for low, high in ends))


def write_number(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


def _label(v: Variable, problem: Problem) -> str:
    role = problem.info(v.name).role
    return (role and role.label_of_fit) or v.name


def raw_values(v: Variable, problem: Problem) -> Array:
    """Return a copy, since a view would keep all the covariates alive in the result."""
    raw = problem.info(v.name).raw
    return np.array(v.column if raw is None else raw, dtype=float)


def levels_of(v: Variable, problem: Problem) -> tuple[Indices, tuple[str, ...]]:
    """Return the level of each row and the names of the levels, in the order that the user has."""
    if isinstance(v, Factor):
        codes, names = v.column, v.levels
    else:
        x = raw_values(v, problem)
        codes = (x > (x.min() + x.max()) / 2).astype(np.intp)
        names = v.levels or (f"{x.min():g}", f"{x.max():g}")
    columns = {name: j for j, name in enumerate(problem.covariates.names)}

    def place(k: int) -> tuple[float, str]:
        name = names[k]
        return float(name) if _is_number(name) else columns.get(f"{v.name}[{name}]", -1), name

    order = np.array(sorted(range(len(names)), key=place))
    return order.argsort()[codes], tuple(names[k] for k in order)


def _is_number(name: str) -> bool:
    return re.fullmatch(r"-?\d+(\.\d+)?", name) is not None
