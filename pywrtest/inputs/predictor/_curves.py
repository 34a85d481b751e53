"""A column as a function of the variables, recovered from its code and from its values.

Plain arithmetic is evaluated. A spline or an orthogonal polynomial has knots or coefficients that
only the user's library knows, but its values in the data show them, so it is interpolated.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.interpolate import CubicSpline

from pywrtest._types import Array
from pywrtest.inputs.predictor._expressions import Expression

# It takes the values of the variables, and those that comparisons read; see `Expression.evaluate`.
Curve = Callable[[Callable[[str], Any], Callable[[str], Any]], Array]

_NATURAL_SPLINES = ("ns", "cr", "rcs", "nsk")
_POLYNOMIALS = ("poly", "pol", "scale", "center", "standardize")
SMOOTH_FUNCTIONS = (*_NATURAL_SPLINES, *_POLYNOMIALS, "bs", "cc", "cs")
_MAX_NODES, _MAX_DEGREE = 1000, 10
# These are shares of a column's range. Data are often stored in single precision.
_ROUNDING, _EXACT = 1e-5, 1e-9
# A function that is not known to be smooth must be predicted this well from half of the nodes.
_SMOOTH, _MIN_NODES_TO_CHECK = 1e-3, 12


def agree(found: Array | None, values: Array, tolerance: float = _ROUNDING) -> bool:
    """Say whether `found` reproduces a column, to within a share of its range."""
    if found is None or found.shape != values.shape:
        return False
    rounding = 1e-14 * np.abs(values).max()
    return bool(np.abs(found - values).max() <= tolerance * np.ptp(values) + rounding)


def learn_curve(
    expression: Expression | None, sources: Mapping[str, Any], values: Array
) -> Curve | None:
    """Return the function of the variables `sources` that gives `values`, or None if none is found.

    `expression` is the code of the column, if that could be parsed.
    """
    data = sources.__getitem__
    if expression and agree(expression.evaluate(data, data), values):
        return expression.evaluate
    argument = expression.argument if expression else None
    if expression and argument and argument.variables == set(sources):
        x = argument.evaluate(data, data)
        if x is not None and (outer := interpolate(x, values, expression.function)):
            return lambda moved, compared: outer(argument.evaluate(moved, compared))
    name, x = next(iter(sources.items()))
    if len(sources) == 1 and x.dtype.kind == "f" and (curve := interpolate(x, values, "")):
        return lambda moved, _: curve(moved(name))
    return None


def interpolate(x: Array, y: Array, function: str) -> Callable[[Array], Array] | None:
    """Return the polynomial through the points or, failing that, a cubic spline through them."""
    if x.shape != y.shape or not np.isfinite(x).all():
        return None
    nodes, heights = _nodes(x, y)
    count = len(nodes)
    # Any points lie on a polynomial of a high enough degree, so there must be some to spare.
    highest = min(count - (1 if function in _POLYNOMIALS else 2), _MAX_DEGREE)
    if function not in SMOOTH_FUNCTIONS and has_two_values(heights):  # It is a step.
        highest = 0
    for degree in range(1, highest + 1):
        polynomial, _ = Chebyshev.fit(nodes, heights, degree, full=True)
        if agree(polynomial(nodes), heights, _EXACT):
            return polynomial if agree(polynomial(x), y) else None
    if count < 2:
        return None
    if function not in SMOOTH_FUNCTIONS:
        if count < _MIN_NODES_TO_CHECK:
            return None
        half = np.append(np.arange(0, count - 1, 2), count - 1)
        if not agree(CubicSpline(nodes[half], heights[half])(x), y, _SMOOTH):
            return None
    ends = "natural" if function in _NATURAL_SPLINES else "not-a-knot"
    spline: Callable[[Array], Array] = CubicSpline(nodes, heights, bc_type=ends)
    return spline


def _nodes(x: Array, y: Array) -> tuple[Array, Array]:
    """Return some of the points, in order. They are spread over both the ranks and the range."""
    distinct, rows = np.unique(x, return_index=True)
    if len(distinct) > _MAX_NODES:
        by_rank = np.linspace(0, len(distinct) - 1, _MAX_NODES // 2).astype(np.intp)
        by_value = np.searchsorted(
            distinct, np.linspace(distinct[0], distinct[-1], _MAX_NODES // 2)
        )
        rows = rows[np.union1d(by_rank, by_value.clip(max=len(distinct) - 1))]
    # Between points that nearly coincide, the slope would be rounding error.
    rows = rows[np.diff(x[rows], prepend=-np.inf) > 1e-9 * np.ptp(distinct)]
    return x[rows], y[rows]


def has_two_values(values: Array) -> bool:
    """Say whether an array has at most two values. Its first rows settle most cases."""
    return all(
        np.all((part == part.min()) | (part == part.max())) for part in (values[:64], values)
    )
