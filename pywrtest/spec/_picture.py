"""The residuals along the strongest departure, as numbers, so that Python and R draw one plot."""

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.models._pearson import ExcessNull
from pywrtest.results._pictures import Departure, Series
from pywrtest.results._smooth import binned, smooth
from pywrtest.spec._effect_size import Found
from pywrtest.spec._search import Search
from pywrtest.spec._variables import Factor, Number, Rows, Variable

_MAX_POINTS, _MAX_SERIES, _MAX_TICKS = 5000, 6, 25
_MAX_BINS = 40
_GOLDEN = (np.sqrt(5) - 1) / 2


def departure(search: Search, found: Found, count: int) -> Departure:
    """Residuals along the first component, whose weights are the first `count` of `found`."""
    null, component = search.null.unwhitened, found.components[0]
    mean = search.target.name == "mean"
    y = null.residuals if mean else np.abs(null.residuals)
    y_label = "standardised residual" if mean else "|standardised residual|"
    averaged = null.n > _MAX_POINTS
    y_label = f"mean {y_label} in bins" if averaged else y_label
    reference, precision = 0.0 if mean else float(y.mean()), None
    if null.is_skewed:
        (y, precision, y_label), reference = _to_be_binned(search), 0.0
    variables = sorted(component.variables, key=_count_values)
    by = variables.pop(0) if len(variables) == 2 and _splits(variables[0]) else None
    numbers = [v for v in variables if isinstance(v, Number)]
    levels: tuple[str, ...] = ()
    span = 2 if by or averaged else 1
    if component.kind in ("fit", "constant"):
        x, label = (
            null.observed.index[0],
            ("linear index" if null.fit.outcome else "fitted value")
            + ", less the fixed effects" * bool(null.effects),
        )
    elif len(variables) == 1 and (not numbers or numbers[0].binary):
        (x, levels), label = _by_mean(variables[0], y, precision), variables[0].name
    elif len(variables) == 1:
        x, label = numbers[0].column, numbers[0].name
    elif len(numbers) == len(variables) > 1:
        x, span = np.prod([Rows(slice(None)).linear(v)[0] for v in numbers], axis=0), 2
        label = " × ".join(v.name for v in component.variables) + " (each standardised)"
    else:
        weights = found.weights[:count]
        x = found.scores[:count] @ weights * count / np.sum(weights**2) / found.root
        x, y = x / np.maximum(search.target.multiplier[found.rows], 1e-300), y[found.rows]
        precision = None if precision is None else precision[found.rows]
        label, span = "estimated departure", 2
    codes, names = (np.zeros(len(x), dtype=np.intp), ("",)) if by is None else _levels(by)
    series = [
        _series(name, x[codes == k], y[codes == k], span, bool(levels), averaged)
        if precision is None
        else _in_bins(name, x[codes == k], y[codes == k], precision[codes == k], bool(levels))
        for k, name in sorted(enumerate(names), key=lambda level: level[1])
    ]
    ticks = levels if len(levels) <= _MAX_TICKS else ("",) * len(levels)
    return Departure(series, label, y_label, reference, ticks, by.name if by else "")


def _count_values(v: Variable) -> float:
    return v.width if isinstance(v, Factor) else 2 if v.binary else np.inf


def _splits(v: Variable) -> bool:
    return _count_values(v) <= _MAX_SERIES


def _levels(v: Variable) -> tuple[Indices, tuple[str, ...]]:
    """The level of each row of a factor or a binary number, and the levels' names."""
    if isinstance(v, Factor):
        return v.column, v.levels
    codes = (v.column > v.distinct.mean()).astype(np.intp)
    return codes, v.levels or (f"{v.distinct[0]:g}", f"{v.distinct[-1]:g}")


def _by_mean(v: Variable, y: Array, precision: Array | None) -> tuple[Array, tuple[str, ...]]:
    """Places for the levels, in order of their mean residual."""
    codes, names = _levels(v)
    weights = np.ones(len(y)) if precision is None else precision
    means = np.bincount(codes, y * weights) / np.bincount(codes, weights)
    order = means.round(9).argsort(kind="stable")
    return order.argsort()[codes].astype(float), tuple(names[k] for k in order)


def _series(name: str, x: Array, y: Array, span: int, levels: bool, averaged: bool) -> Series:
    """Among very many points a small departure is lost, so they are `averaged` in bins."""
    line = binned(x, y, len(x))[:2] if levels else smooth(x, y, span)
    if averaged:
        x, y, _ = binned(x, y)
    elif levels:  # spread the points of a level
        x = x + 0.3 * (np.arange(len(x)) * _GOLDEN % 1 - 0.5)
    return Series(name, x, y, *line)


def _to_be_binned(search: Search) -> tuple[Array, Array, str]:
    """A generalized linear model's residuals on the scale of the departure, their precisions, and
    their label. Single ones would show only the stripes of the response's few values."""
    null = search.null
    if not isinstance(null, ExcessNull):
        plain = null.unwhitened
        return (
            plain.residuals * plain.sd,
            plain.sd**-2.0,
            "residual in bins (link scale)",
        )
    scale = np.maximum(search.target.multiplier, 1e-6)
    return null.residuals / scale, scale**2 / null.residuals.var(), "excess variance in bins"


def _in_bins(name: str, x: Array, y: Array, precision: Array, levels: bool) -> Series:
    """Weighted means, with bands from the model's variance or the bin's own, if that is larger."""
    bins = len(x) if levels else int(np.clip(np.sqrt(len(x)), 4, _MAX_BINS))
    at, totals, counts = binned(x, y * precision, bins)
    weights, squares = (binned(x, part, bins)[1] for part in (precision, (y * precision) ** 2))
    means = totals / weights
    band = 1.96 * np.sqrt(np.maximum(weights, squares - totals**2) / counts) / weights
    line = (at, means) if levels else smooth(at, means, 1.2, weights * counts)
    return Series(name, at, means, *line, band)
