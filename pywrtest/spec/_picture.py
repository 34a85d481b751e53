"""The residuals along the strongest departure, as numbers, so that Python and R draw one plot."""

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.results._pictures import Departure, Series
from pywrtest.results._smooth import binned, smooth
from pywrtest.spec._effect_size import Found
from pywrtest.spec._search import Search
from pywrtest.spec._variables import Factor, Number, Rows, Variable

_MAX_POINTS, _MAX_SERIES, _MAX_TICKS = 5000, 6, 25
_GOLDEN = (np.sqrt(5) - 1) / 2


def departure(search: Search, found: Found, count: int) -> Departure:
    """Residuals along the first component, whose weights are the first `count` of `found`."""
    null, component = search.null.unwhitened, found.components[0]
    mean = search.target.name == "mean"
    y = null.residuals if mean else np.abs(null.residuals)
    y_label = "standardised residual" if mean else "|standardised residual|"
    averaged = null.n > _MAX_POINTS
    y_label = f"mean {y_label} in bins" if averaged else y_label
    reference = 0.0 if mean else float(y.mean())
    variables = sorted(component.variables, key=_count_values)
    by = variables.pop(0) if len(variables) == 2 and _splits(variables[0]) else None
    numbers = [v for v in variables if isinstance(v, Number)]
    levels: tuple[str, ...] = ()
    span = 2 if by or averaged else 1
    if component.kind in ("fit", "constant"):
        x, label = (
            null.observed.index[0],
            "fitted value" + ", less the fixed effects" * bool(null.effects),
        )
    elif len(variables) == 1 and (not numbers or numbers[0].binary):
        (x, levels), label = _by_mean(variables[0], y), variables[0].name
    elif len(variables) == 1:
        x, label = numbers[0].column, numbers[0].name
    elif len(numbers) == len(variables) > 1:
        x, span = np.prod([Rows(slice(None)).linear(v)[0] for v in numbers], axis=0), 2
        label = " × ".join(v.name for v in component.variables) + " (each standardised)"
    else:
        weights = found.weights[:count]
        x = found.scores[:count] @ weights * count / np.sum(weights**2) / found.root
        x, y = x / search.target.multiplier[found.rows], y[found.rows]
        label, span = "estimated departure", 2
    codes, names = (np.zeros(len(x), dtype=np.intp), ("",)) if by is None else _levels(by)
    series = [
        _series(name, x[codes == k], y[codes == k], span, bool(levels), averaged)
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


def _by_mean(v: Variable, y: Array) -> tuple[Array, tuple[str, ...]]:
    """Places for the levels, in order of their mean residual."""
    codes, names = _levels(v)
    means = np.bincount(codes, y) / np.bincount(codes)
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
