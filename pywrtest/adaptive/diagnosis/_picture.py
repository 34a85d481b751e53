"""The residuals along each finding and covariate, as numbers, so that Python and R draw alike."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.basis._variables import Variable
from pywrtest.adaptive.diagnosis._axes import (
    MAX_SERIES,
    Axis,
    Split,
    axis_of,
    count_values,
    has_levels,
    numeric_axis,
    split_by,
)
from pywrtest.adaptive.diagnosis._bins import (
    GOLDEN_RATIO,
    Bands,
    Bins,
    bin_numbers,
    count_runs,
    value_numbers,
)
from pywrtest.adaptive.diagnosis._findings import Finding
from pywrtest.adaptive.statistic._search import Search
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._plotted import PlottedEstimates
from pywrtest.models.interface._problem import Problem
from pywrtest.results._pictures import PLOTTED_COVARIATES, Departure, Series
from pywrtest.results._smooth import bin_means, smooth

_MAX_POINTS = 1000  # Among more, a small departure is lost, so they are averaged in bins.
_MAX_TICKS, _MAX_BINS, _MAX_DEGREE = 30, 40, 12
_FEW_VALUES = 12  # A number with no more values than this has a mean at each, and no smooth.
_MAX_LEVELS = 200  # More levels than this are put into bins, in their order along the axis.


def pictures(
    problem: Problem,
    search: Search,
    shown: Sequence[tuple[Component, Finding]],
    change: Change | None,
    ranked: Sequence[Component],
) -> dict[str, Any]:
    """Return the fields of a result that hold its pictures.

    Each component that is `shown` comes with the finding that estimates its departure. `ranked`
    lists all the components, the strongest first.
    """
    painters = [Painter(view, change) for view in _views(problem)]
    chosen = [_clearest(painters, *pair) for pair in shown]
    painter, (first, *later) = chosen[0][0], (picture for _, picture in chosen)
    variables = _covariates(search, [*(component for component, _ in shown), *ranked])
    variables = [v for v in variables if v.name != problem.model.index_name]
    return {
        "_departure": first,
        "_later_departures": tuple(later),
        "_along": (painter.along_fit(), *map(painter.along, variables[:PLOTTED_COVARIATES])),
        "_n_covariates": len(variables),
    }


def _views(problem: Problem) -> list[Problem]:
    """Return the problem once for each set of residuals that its model has."""
    views = [copy(view) for view in problem.model.views]
    for view in views:
        view.units = problem.model.units
    return [replace(problem, model=view) for view in views] or [problem]


def _clearest(
    painters: list["Painter"], component: Component, finding: Finding
) -> tuple["Painter", Departure]:
    """Return the picture of a component whose points lie farthest out in their bands."""

    def clarity(picture: Departure) -> float:
        total = 0.0
        for series in picture.series:
            if series.lower is None or series.upper is None:
                total += float(np.sum(series.y**2))
            else:
                total += float(np.sum((series.y / (series.upper - series.lower).clip(1e-6)) ** 2))
        return total

    drawn = [(painter, painter.of_component(component, finding)) for painter in painters]
    return max(drawn, key=lambda pair: round(clarity(pair[1]), 6)) if len(drawn) > 1 else drawn[0]


def _covariates(search: Search, ranked: Sequence[Component]) -> list[Variable]:
    """List the variables in the model's order or, if they are too many to plot, by evidence."""
    in_order = {v.name: v for functions in search.dictionary.sets for v in functions.variables}
    by_evidence = {v.name: v for component in ranked for v in component.variables}
    variables = in_order | by_evidence
    if len(variables) > PLOTTED_COVARIATES:
        variables = by_evidence | in_order
    return list(variables.values())


class Painter:
    """It computes the pictures of one model, with the curve of the suggested `change`."""

    def __init__(self, problem: Problem, change: Change | None) -> None:
        self.problem = problem
        self.change = change
        self.residuals = residuals = problem.model.plotted_residuals()
        self.is_binned = residuals.precision is not None or problem.model.n > _MAX_POINTS
        self._bands = Bands(problem.model, residuals)
        self._made: dict[Variable | None, Departure] = {}

    def of_component(self, component: Component, finding: Finding) -> Departure:
        """Return the picture that shows a component best."""
        names = tuple(v.name for v in component.variables)
        if own := self.problem.model.plotted_estimates(component.kind, names):
            return of_estimates(own)
        if component.kind in ("fit", "constant"):
            return self.along_fit()
        if len(names) == 1:
            return self.along(component.variables[0])
        departure = (finding.directions @ finding.before.scores) @ finding.directions
        if len(names) != 2:
            label = "the departure, as fitted to these residuals"
            return self._draw(Axis(departure, label, is_estimated=True))
        by, along = sorted(component.variables, key=_suits_axis)
        axis = axis_of(along, self.problem, self.residuals)
        return self._draw(axis, split_by(by, self.problem, departure), names)

    def along(self, v: Variable) -> Departure:
        if v not in self._made:
            self._made[v] = self._draw(axis_of(v, self.problem, self.residuals), None, (v.name,))
        return self._made[v]

    def along_fit(self) -> Departure:
        if None not in self._made:
            index = np.array(self.residuals.index)
            if np.ptp(index) < 1e-11 * max(np.abs(index).max(), np.abs(self.residuals.values[0])):
                index[:] = index[0]  # A constant fit would be spread out by its rounding errors.
            self._made[None] = self._draw(numeric_axis(index, self.residuals.index_label))
        return self._made[None]

    def calibration_curve(self) -> Departure:
        """Return the response against its predictions, which are the index of the residuals."""
        errors = self._draw(Axis(np.array(self.residuals.index), self.residuals.index_label))
        (one,) = errors.series
        assert one.lower is not None and one.upper is not None
        x, curve = one.x, one.smooth_y + one.smooth_x
        series = Series(
            "", x, one.y + x, one.smooth_x, curve, lower=one.lower + x, upper=one.upper + x
        )
        labels: Any = {"y_label": "observed, in bins", "reference_label": "observed = predicted"}
        return replace(errors, series=[series], reference_slope=1.0, **labels)

    def _draw(
        self, axis: Axis, split: Split | None = None, variables: tuple[str, ...] = ()
    ) -> Departure:
        suggested = None if axis.levels else self._suggested_term(variables)
        if suggested is not None and split and not split.is_exact:
            suggested[0] = 0  # The term is then no function of x within a series.
        parts = _parts(split)
        make = self._binned if self.is_binned else self._single
        is_discrete = bool(axis.levels) or _has_few_values(axis.values, len(parts))
        series = list(make(axis, parts, suggested, is_discrete))
        if axis.is_logarithmic:
            series = [_exponentiated(one) for one in series]
        residuals = self.residuals
        is_averaged = self.is_binned and residuals.precision is None
        has_ticks = 0 < len(axis.levels) <= _MAX_TICKS
        remarks = [f"{len(axis.levels):,} levels"] if axis.levels and not has_ticks else []
        if axis.is_sorted:  # They then rise even in noise.
            remarks.append("sorted by mean")
        if self.is_binned and axis.levels and not split and self._is_flat(series[0]):
            remarks.append("means fitted exactly")
        return Departure(
            series,
            f"{axis.label} ({', '.join(remarks)})" if remarks else axis.label,
            f"mean {residuals.label} in bins" if is_averaged else residuals.label,
            residuals.reference,
            axis.levels if has_ticks else ("",) * min(len(axis.levels), _MAX_LEVELS),
            split.title if split else "",
            log_x=axis.is_logarithmic,
            line_label="mean" if is_discrete else "smooth",
            band_label=f"95% range {residuals.hypothesis}" if series[0].lower is not None else "",
            variable=variables[0] if len(variables) == 1 else "",
        )

    def _is_flat(self, series: Series) -> bool:
        """Say whether all the means lie on the reference, as those of a factor in the model do."""
        size = np.median(np.abs(self.residuals.values[:_MAX_POINTS]))
        return bool(np.abs(series.y - self.residuals.reference).max() < 1e-4 * size)

    def _suggested_term(self, variables: tuple[str, ...]) -> Array | None:
        """Return the suggested term and the change in the fit, if it is in just these variables."""
        change = self.change
        if not change or not change.terms or not change.columns:
            return None
        if {piece.variable for term in change.terms for piece in term} != set(variables):
            return None
        curves = self.problem.model.plotted_term(change.stacked_columns)
        return None if curves is None else curves.cumsum(axis=0)

    def _single(
        self, axis: Axis, parts: list[tuple[str, Any]], suggested: Array | None, is_discrete: bool
    ) -> Iterator[Series]:
        """Yield the residuals themselves, with a smooth or with the means of the levels."""
        span = 2 if len(parts) > 1 or axis.is_estimated else 1.3
        for k, (name, rows) in enumerate(parts):
            x, y = axis.values[rows].astype(float), self.residuals.values[rows]
            if axis.levels:
                x += _dodge(k, len(parts))
                line = bin_means(x, y, len(x))[:2]
                x += 0.4 / len(parts) * (np.arange(len(x)) * GOLDEN_RATIO % 1 - 0.5)
                yield Series(name, x, y, *line)
                continue
            line = bin_means(x, y)[:2] if is_discrete else smooth(x, y, span)
            series = Series(name, x, y, *line)
            if suggested is not None:
                centres, term, counts = bin_means(x, suggested[0, rows])
                moved = bin_means(x, suggested[1, rows])[1]
                curve = moved if is_discrete else _suggested_curve(centres, term, moved, counts)
                series = replace(series, curve_x=centres, curve_y=curve)
            yield series

    def _binned(
        self, axis: Axis, parts: list[tuple[str, Any]], suggested: Array | None, is_discrete: bool
    ) -> Iterator[Series]:
        """Yield means in bins, with their bands. The bins of all the series are numbered as one."""
        n, x = len(axis.values), axis.values
        numbered = [_bins_along(axis, x[rows], len(parts), is_discrete) for _, rows in parts]
        bounds = np.cumsum([0, *(own.max() + 1 for own in numbered)])
        numbers = numbered[0]
        if len(numbers) < n:
            numbers = np.full(n, bounds[-1])  # The rows of no series share one more bin.
            for (_, rows), own, first in zip(parts, numbered, bounds, strict=False):
                numbers[rows] = own + first
        bins = Bins.of(numbers, self.residuals.precision)
        centres, means = bins.means(x), bins.means(self.residuals.values)
        lower, upper = self._bands.limits(bins)
        moved = None if suggested is None else bins.means(suggested[1])
        if len(axis.levels) > _MAX_LEVELS:
            centres *= (_MAX_LEVELS - 1) / (len(axis.levels) - 1)
        span = 2 * (len(centres) / n) ** 0.2  # The bandwidth follows the rows, and not the bins.
        for k, (name, _) in enumerate(parts):
            own_bins = slice(bounds[k], bounds[k + 1])
            at, y, weights = centres[own_bins], means[own_bins], bins.totals[own_bins]
            if axis.levels:
                at = at + _dodge(k, len(parts))
            line = (at, y) if is_discrete else smooth(at, y, span, weights)
            series = Series(name, at, y, *line)
            if not axis.is_estimated:  # Along such an axis, even noise would leave the bands.
                series = replace(series, lower=lower[own_bins], upper=upper[own_bins])
            if moved is not None:
                series = replace(series, curve_x=at, curve_y=moved[own_bins])
            yield series


def _suits_axis(v: Variable) -> tuple[bool, bool, int]:
    """Rank a number first, and then the variable with the most values that can all be named."""
    count = count_values(v)
    is_number = not has_levels(v) and count > MAX_SERIES // 2
    return is_number, is_number or count <= _MAX_TICKS, count


def _has_few_values(x: Array, n_series: int) -> bool:
    """Say whether x has so few values that each series has a few rows at each."""
    most = min(_FEW_VALUES, len(x) // (3 * n_series))
    # The first rows settle it for most variables.
    return count_runs(x[:40]) <= most and count_runs(x) <= most


def _parts(split: Split | None) -> list[tuple[str, Indices | slice]]:
    """Return the name and the rows of each series."""
    if split is None:
        return [("", slice(None))]
    return [(name, np.flatnonzero(split.numbers == k)) for k, name in enumerate(split.names)]


def _bins_along(axis: Axis, x: Array, n_series: int, is_discrete: bool) -> Indices:
    """Number the bins of one series, whose rows lie at `x`."""
    if len(axis.levels) > _MAX_LEVELS:
        return bin_numbers(x, _MAX_LEVELS)
    if axis.levels:  # A series may lack some of the levels.
        codes = x.astype(np.intp)
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    if is_discrete:
        return value_numbers(x)
    most = _MAX_BINS if n_series == 1 else _MAX_BINS // 3
    return bin_numbers(x, int(np.clip(np.sqrt(len(x) / n_series), 4, most)))


def _dodge(k: int, n_series: int) -> float:
    """Return the shift that puts the series of one level side by side."""
    return 0.5 * ((k + 0.5) / n_series - 0.5)


def _suggested_curve(x: Array, term: Array, moved: Array, counts: Indices) -> Array:
    """Return how the suggestion would move the fit, as a function of x.

    `moved` also holds the small shifts of other covariates' terms, which would make it jagged. But
    a smooth would flatten its bends and corners. So it is fitted by the new `term` and by a
    polynomial, each degree of which must cut the error by a tenth. Only the rest is smoothed.
    """
    if len(x) < 6:
        return moved
    polynomials = np.polynomial.chebyshev.chebvander(2 * (x - x[0]) / np.ptp(x) - 1, _MAX_DEGREE)
    columns = np.column_stack([term / (np.abs(term).max() or 1), polynomials])
    root = np.sqrt(counts)
    fits = []
    for width in range(3, min(_MAX_DEGREE + 2, 3 + len(x) // 6) + 1):
        design = columns[:, :width]
        fitted = design @ np.linalg.lstsq(design * root[:, None], moved * root, rcond=1e-10)[0]
        fits.append((np.hypot.reduce(root * (moved - fitted)) / 0.9**width, fitted))
    fitted = min(fits, key=lambda fit: fit[0])[1]
    return fitted + smooth(x, moved - fitted, 2, counts.astype(float))[1]


def _exponentiated(series: Series) -> Series:
    """Return the series in the user's units, from the logarithms that it was computed on."""
    curve_x = None if series.curve_x is None else np.exp(series.curve_x)
    return replace(series, x=np.exp(series.x), smooth_x=np.exp(series.smooth_x), curve_x=curve_x)


def of_estimates(own: PlottedEstimates) -> Departure:
    """Return the picture of curves that the model has estimated itself."""
    none = np.empty(0)
    series = [
        Series(name, none, none, c.x, c.y, smooth_lower=c.lower, smooth_upper=c.upper)
        for name, c in own.curves.items()
    ]
    return Departure(
        series,
        own.x_label,
        own.y_label,
        own.reference,
        own.ticks,
        own.by,
        line_label="estimate",
        band_label="95% confidence interval",
        reference_label=own.reference_label,
    )
