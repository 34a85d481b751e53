"""The residuals along the strongest departure, as numbers, so that Python and R draw one plot."""

from dataclasses import replace

import numpy as np

from pywrtest._linalg import project_out
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive._dictionary import Component
from pywrtest.adaptive._findings import Finding
from pywrtest.adaptive._search import Search
from pywrtest.adaptive._variables import Factor, Number, Variable
from pywrtest.models._changes import Change
from pywrtest.models._problem import Problem
from pywrtest.models.glm._pearson import ExcessNull
from pywrtest.results._pictures import Departure, Series
from pywrtest.results._smooth import binned, smooth

_MAX_POINTS, _MAX_SERIES, _MAX_TICKS = 5000, 6, 25
_MAX_BINS = 40
_GOLDEN = (np.sqrt(5) - 1) / 2


def departure(
    problem: Problem, search: Search, component: Component, finding: Finding, mend: Change | None
) -> Departure:
    """Residuals along `component`, in the user's units, with the curve of the mend's terms."""
    y, precision, y_label, reference = _heights(search)
    variables = sorted(component.variables, key=_count_values)
    numbers = [v for v in variables if isinstance(v, Number) and not v.binary]
    by = (
        variables.pop(0)
        if len(variables) == 2 and (_splits(variables[0]) or len(numbers) == 2)
        else None
    )
    levels: tuple[str, ...] = ()
    if component.kind in ("fit", "constant"):
        null = search.null.unwhitened
        x, label = null.observed.index[0], "linear index" if null.fit.outcome else "fitted value"
        label += ", less the fixed effects" * bool(null.effects)
    elif len(variables) == 1 and variables[0] in numbers:
        x, label = _raw(variables[0], problem), variables[0].name
    elif len(variables) == 1:
        (x, levels), label = _by_mean(variables[0], y, precision), variables[0].name
    else:
        x, label = (finding.basis @ finding.before.marks) @ finding.basis, "estimated departure"
    codes, names = (np.zeros(len(x), dtype=np.intp), ("",)) if by is None else _split(by, problem)
    averaged = precision is None and len(y) > _MAX_POINTS
    span = 2 if by or averaged or label == "estimated departure" else 1
    mended = {piece.variable for term in mend.terms for piece in term} if mend else set()
    drawn = mended and mended == {v.name for v in component.variables} and not levels
    curves = _term(search, mend) if mend and drawn and search.target.name == "mean" else None
    series = []
    for k, name in sorted(
        enumerate(names), key=lambda level: level[1] if by and _splits(by) else ""
    ):
        rows = codes == k
        if precision is None:
            one = _series(name, x[rows], y[rows], span, bool(levels), averaged)
        else:
            one = _in_bins(name, x[rows], y[rows], precision[rows], bool(levels))
        series.append(
            one
            if curves is None
            else _with_curve(one, x[rows], *curves[:, rows], exact=by is None or _splits(by))
        )
    ticks = levels if len(levels) <= _MAX_TICKS else ("",) * len(levels)
    y_label = f"mean {y_label} in bins" if averaged else y_label
    return Departure(series, label, y_label, reference, ticks, by.name if by else "")


def _heights(search: Search) -> tuple[Array, Array | None, str, float]:
    """What is plotted, its precision if it is to be binned, its label, and its proper level."""
    null = search.null.unwhitened
    if null.is_skewed:
        return *_to_be_binned(search), 0.0
    if search.target.name == "mean":
        even = np.ptp(null.sd) <= 1e-9 * null.sd[0]
        return (
            null.residuals * null.sd.mean(),
            None,
            "residual" if even else "weighted residual",
            0.0,
        )
    sizes = np.abs(null.residuals)
    return sizes, None, "|standardised residual|", float(sizes.mean())


def _raw(v: Variable, problem: Problem) -> Array:
    raw = problem.variable_info[v.name].raw
    return np.asarray(v.column if raw is None else raw, dtype=float)


def _split(v: Variable, problem: Problem) -> tuple[Indices, tuple[str, ...]]:
    """A few levels, or the thirds of a number."""
    if _splits(v):
        return _levels(v)
    x = _raw(v, problem)
    thirds = np.searchsorted(np.quantile(x, [1 / 3, 2 / 3]), x)
    codes = np.unique(thirds if thirds.any() else x == x.max(), return_inverse=True)[1]
    ends = [(x[codes == k].min(), x[codes == k].max()) for k in range(codes.max() + 1)]
    return codes, tuple(
        f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}" for low, high in ends
    )


def _term(search: Search, mend: Change) -> Array:
    """The fitted terms, and what the model would give up to them, on the plot's scale."""
    null, columns = search.null.unwhitened, standardise(np.vstack(mend.columns))
    outside = project_out(null.transform(columns / null.sd), null.basis)
    coefficients = np.linalg.lstsq(outside @ outside.T, outside @ null.residuals, rcond=1e-12)[0]
    scale = null.sd if null.is_skewed else null.sd.mean()
    term = coefficients @ columns / null.sd * scale
    return np.array([term, coefficients @ outside * scale - term])


def _with_curve(series: Series, x: Array, term: Array, rest: Array, *, exact: bool) -> Series:
    """A term that is `exact`ly a function of x keeps its corners; all else is smoothed."""
    at, heights = smooth(x, rest if exact else term + rest, 2)
    return replace(series, curve_x=at, curve_y=heights + exact * binned(x, term)[1])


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
    if averaged:  # one sort serves the bins and the line
        order = x.argsort()
        x, y = x[order], y[order]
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
