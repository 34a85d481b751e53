"""The residuals along the strongest departure, as numbers, so that Python and R draw one plot."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.basis._variables import Factor, Variable
from pywrtest.adaptive.diagnosis._findings import Finding
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import PlottedResiduals
from pywrtest.results._pictures import Departure, Series
from pywrtest.results._smooth import bin_means, smooth

_MAX_POINTS = 5000  # Among more, a small departure is lost, so they are averaged in bins.
_MAX_SERIES, _MAX_TICKS, _MAX_BINS = 6, 25, 40
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # Its multiples spread points evenly, with no random numbers.


class _Axis(NamedTuple):
    """The horizontal axis. For a factor, `values` are the positions of its `levels`."""

    values: Array
    label: str
    levels: tuple[str, ...] = ()
    is_estimated: bool = False


def departure_plot(
    problem: Problem, component: Component, finding: Finding, change: Change | None
) -> Departure:
    """Plot the residuals along `component` in the user's units, with the curve of the `change`."""
    residuals = problem.model.plotted_residuals()
    variables = sorted(component.variables, key=_count_values)
    # Of a pair, the variable with fewer values splits the rows into series, unless it is a factor
    # with too many levels.
    by = None
    if len(variables) == 2 and (_has_few_values(variables[0]) or _is_continuous(variables[0])):
        by = variables.pop(0)
    axis = _axis(problem, component.kind, variables, finding, residuals)
    is_averaged = residuals.precision is None and len(axis.values) > _MAX_POINTS
    span = 2 if by or is_averaged or axis.is_estimated else 1
    curves = None
    if change and change.terms and not axis.levels:
        changed = {piece.variable for term in change.terms for piece in term}
        if changed == {v.name for v in component.variables}:
            curves = problem.model.plotted_term(change.stacked_columns)

    all_series = []
    for name, rows in _split(by, problem):
        x, y = axis.values[rows], residuals.values[rows]
        if residuals.precision is None:
            series = _points(name, x, y, span, bool(axis.levels), is_averaged)
        else:
            series = _weighted_means(name, x, y, residuals.precision[rows], bool(axis.levels))
        if curves is not None:
            is_exact = by is None or _has_few_values(by)
            series = _with_curve(series, x, curves[0, rows], curves[1, rows], is_exact)
        all_series.append(series)
    ticks = axis.levels if len(axis.levels) <= _MAX_TICKS else ("",) * len(axis.levels)
    y_label = f"mean {residuals.label} in bins" if is_averaged else residuals.label
    by_name = by.name if by else ""
    return Departure(all_series, axis.label, y_label, residuals.reference, ticks, by_name)


def _axis(
    problem: Problem,
    kind: str,
    variables: list[Variable],
    finding: Finding,
    residuals: PlottedResiduals,
) -> _Axis:
    if kind in ("fit", "constant"):
        return _Axis(residuals.index, residuals.index_label)
    if len(variables) != 1:
        departure = (finding.directions @ finding.before.scores) @ finding.directions
        return _Axis(departure, "estimated departure", is_estimated=True)
    (variable,) = variables
    if _is_continuous(variable):
        return _Axis(_raw_values(variable, problem), variable.name)
    # The levels are put in order of their mean residual.
    codes, names = _levels(variable)
    weights = np.ones(len(codes)) if residuals.precision is None else residuals.precision
    means = np.bincount(codes, residuals.values * weights) / np.bincount(codes, weights)
    order = means.round(9).argsort(kind="stable")
    positions = order.argsort()[codes].astype(float)
    return _Axis(positions, variable.name, tuple(names[k] for k in order))


def _split(by: Variable | None, problem: Problem) -> list[tuple[str, Indices | slice]]:
    """Return the name and the rows of each series: a few levels, or the thirds of a number."""
    if by is None:
        return [("", slice(None))]
    if _has_few_values(by):
        codes, names = _levels(by)
        order = sorted(range(len(names)), key=names.__getitem__)
        return [(names[k], np.flatnonzero(codes == k)) for k in order]
    x = _raw_values(by, problem)
    thirds = np.searchsorted(np.quantile(x, [1 / 3, 2 / 3]), x)
    if not thirds.any():  # The largest value fills a third of the rows or more.
        thirds = (x == x.max()).astype(np.intp)
    parts: list[tuple[str, Indices | slice]] = []
    for third in np.unique(thirds):
        rows = np.flatnonzero(thirds == third)
        low, high = x[rows].min(), x[rows].max()
        parts.append((f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}", rows))
    return parts


def _points(name: str, x: Array, y: Array, span: int, has_levels: bool, average: bool) -> Series:
    """Return single residuals, or their means in bins, with a smooth or the means of the levels."""
    if average:  # One sort serves both the bins and the line.
        order = x.argsort()
        x, y = x[order], y[order]
    line = bin_means(x, y, len(x))[:2] if has_levels else smooth(x, y, span)
    if average:
        x, y, _ = bin_means(x, y)
    elif has_levels:
        x = x + 0.3 * (np.arange(len(x)) * _GOLDEN_RATIO % 1 - 0.5)
    return Series(name, x, y, *line)


def _weighted_means(name: str, x: Array, y: Array, precision: Array, has_levels: bool) -> Series:
    """Return means in bins. Their bands use the larger of the model's and the bin's variance."""
    bins = len(x) if has_levels else int(np.clip(np.sqrt(len(x)), 4, _MAX_BINS))
    centres, totals, counts = bin_means(x, y * precision, bins)
    weights = bin_means(x, precision, bins)[1]
    squares = bin_means(x, (y * precision) ** 2, bins)[1]
    means = totals / weights
    band = 1.96 * np.sqrt(np.maximum(weights, squares - totals**2) / counts) / weights
    line = (centres, means) if has_levels else smooth(centres, means, 1.2, weights * counts)
    return Series(name, centres, means, *line, band)


def _with_curve(series: Series, x: Array, term: Array, rest: Array, is_exact: bool) -> Series:
    """Add the suggested curve. A term that is exactly a function of x keeps its corners."""
    if not is_exact:
        centres, heights = smooth(x, term + rest, 2)
        return replace(series, curve_x=centres, curve_y=heights)
    centres, heights = smooth(x, rest, 2)
    return replace(series, curve_x=centres, curve_y=heights + bin_means(x, term)[1])


def _raw_values(v: Variable, problem: Problem) -> Array:
    raw = problem.info(v.name).raw
    return np.asarray(v.column if raw is None else raw, dtype=float)


def _count_values(v: Variable) -> float:
    if isinstance(v, Factor):
        return v.width
    return 2 if v.is_binary else np.inf


def _is_continuous(v: Variable) -> bool:
    return _count_values(v) == np.inf


def _has_few_values(v: Variable) -> bool:
    return _count_values(v) <= _MAX_SERIES


def _levels(v: Variable) -> tuple[Indices, tuple[str, ...]]:
    """Return the level of each row of a factor or a binary number, and the names of the levels."""
    if isinstance(v, Factor):
        return v.column, v.levels
    codes = (v.column > v.distinct.mean()).astype(np.intp)
    return codes, v.levels or (f"{v.distinct[0]:g}", f"{v.distinct[-1]:g}")
