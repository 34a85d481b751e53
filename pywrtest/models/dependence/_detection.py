"""A check that rows taken as independent are not plainly dependent.

Dependence makes a true model look wrong, and a user who does not know of it gets no other sign.
A real bend makes neighbouring residuals alike too, if the rows are sorted, so it is fitted first.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models._groups import Groups
from pywrtest.models.least_squares._null import NullModel

_STRETCH = 3000  # rows that are enough to see a correlation large enough to matter
_ALIKE, _UNLIKE = 2.1, -3.3  # in standard errors; neighbours that are unlike do less harm
_LEAST_CORRELATION = 0.12
_LEVEL = 0.003  # for all the factors together
_LEAST_INTRACLASS = 0.02
_WINDOW = 25


def serial_correlation(null: NullModel, covariates: Columns) -> float | None:
    """The correlation of neighbouring residuals, if it is clear and no bend explains it."""
    rows = slice(min(null.n, _STRETCH))
    if null.n < 20 or _follows_response(null, rows):
        return None
    basis, residuals, effects = null.basis[rows], null.residuals[rows], null.effects
    if (found := _neighbours(residuals, basis, effects)) is None or found < 0:
        return found
    columns = standardise(np.vstack([covariates.values[rows].T, null.observed.index[0, rows]]))
    for rich in (False, True):
        bends = _bends(columns, residuals, rich) * (null.sd.mean() / null.sd[rows])
        bends = effects.remove(bends) if effects and null.n <= _STRETCH else bends
        wider = factorize(np.hstack([basis, bends.T]), 1e-7).q
        rest = project_out(residuals, wider)
        if null.n < 500 and squared_norms(rest) > 0.6 * squared_norms(residuals):
            break  # few rows cannot spare a close fit, unless the bend dwarfs the noise
    found = _neighbours(rest, wider, effects)
    return found if found is not None and found > 0 else None


def _neighbours(residuals: Array, basis: Array, effects: Effects | None) -> float | None:
    """The first autocorrelation less what fitting causes, if that is clearly not zero."""
    shared, leverage = np.einsum("ik,ik->i", basis[1:], basis[:-1]), squared_norms(basis)
    if effects:
        levels = effects.columns[: len(basis)]
        shared = shared + levels[1:].multiply(levels[:-1]).sum(axis=1)
        leverage = leverage + effects.leverage[: len(basis)]
    # Scaled by the sizes around it, so that a stretch of large variance does not decide alone.
    local = np.convolve(
        np.abs(np.pad(residuals, _WINDOW // 2, "reflect")), np.ones(_WINDOW), "valid"
    )
    marks = np.clip(residuals * _WINDOW / (local + 1e-300), -3.5, 3.5)
    variances = marks**2 / np.maximum(1 - leverage, 0.1)
    products = marks[1:] @ marks[:-1] + shared @ (variances[1:] + variances[:-1]) / 2
    correlation = float(products / (marks @ marks + 1e-300))
    z = correlation * np.sqrt(max(len(marks) - leverage.sum(), 0))
    return (
        correlation if not _UNLIKE < z < _ALIKE and abs(correlation) > _LEAST_CORRELATION else None
    )


def _follows_response(null: NullModel, rows: slice) -> bool:
    """Whether the rows were sorted by the response, overall or within cells, which makes
    neighbours alike. A response that merely trends moves by more than its residuals do."""
    given = null.fit.outcome or null.fit
    response = given.response[rows]
    residuals = response - (null.fit.outcome.mean if null.fit.outcome else null.fitted)[rows]
    steps, moves = np.diff(response), np.diff(residuals)
    if _is_sorted(response) and np.median(np.abs(steps)) < 0.5 * np.median(np.abs(moves)):
        return True
    return bool(abs(np.sign(moves).sum()) > max(0.3 * len(moves), 2 * np.sqrt(len(moves))))


def _is_sorted(values: Array) -> bool:
    """Whether they rise, or fall, from nearly every row to the next: overall, or within groups."""
    steps = np.sign(np.diff(values))
    return bool(
        min(np.mean(steps > 0), np.mean(steps < 0)) < 0.1 * np.mean(steps != 0) + 1e-9
    ) or bool(np.mean(steps != 0) < 0.1)


def _bends(columns: Array, residuals: Array, rich: bool) -> Array:
    """Functions of the columns that change slowly along the rows; each is a row."""
    n, slow = len(residuals), np.mean(columns[:, 1:] * columns[:, :-1], axis=1)
    chosen = [columns[j] for j in np.argsort(-slow) if slow[j] > 0.3]
    ordered = [x for x in chosen if _is_sorted(x)][:3]
    if len(ordered) > 1 and abs(ordered[0] @ ordered[1]) > 0.95 * n:
        del ordered[1]  # the fit, or another function of the same variable
    count = int(np.clip(n / (4 if rich else 25) / max(len(ordered), 1), 3, 100))
    products = [a * b for a, b in combinations_with_replacement(chosen[:6], 2)]
    functions = [np.reshape(products[: n // 16], (-1, n)), *(_splines(x, count) for x in ordered)]
    # No spline follows a step, but one that matters shows as a jump between rows.
    jumps = np.abs(np.convolve(residuals, [1, 2, 3, -3, -2, -1], "valid"))
    for at in np.argsort(-jumps)[: 4 if rich else 1] + 2 if ordered else []:
        functions.append(np.sign(ordered[0] - ordered[0][at : at + 2].mean())[None])
    return np.vstack(functions)


def _splines(x: Array, count: int) -> Array:
    """Cubic in the rank, with the plain powers too, to suit both ends of a skewed covariate."""
    ranks = np.unique(x, return_inverse=True)[1].astype(float)
    knots = np.pad(np.linspace(0, ranks.max(), count), 3, "edge")
    return np.vstack([BSpline.design_matrix(ranks, knots, 3).toarray().T, x**2, x**3])


def clustering_factor(
    residuals: Array, factors: Sequence[tuple[Groups, Array | None]], covariates: Array
) -> str | None:
    """The name of the factor within which the residuals are most clearly alike, if any.

    A factor of numbers comes with them, and a smooth trend in them does not count.
    """
    pvalues = [_alike_within(residuals, groups) for groups, _ in factors]
    for k in np.argsort(np.log(np.add(pvalues, 1e-300)).round(6), kind="stable"):
        (groups, numbers), level = factors[k], _LEVEL / len(factors)
        if pvalues[k] >= level:
            break
        marks = residuals
        if numbers is not None:
            powers = np.polynomial.legendre.legvander(
                2 * groups.codes / groups.count - 1, min(groups.count // 3, 8)
            )
            marks = project_out(marks, factorize(np.column_stack([powers, standardise(numbers)])).q)
        if _alike_within(marks, groups) < level and not any(
            _bins(groups, x, numbers is not None) for x in covariates.T
        ):
            return groups.name
    return None


def _bins(groups: Groups, x: Array, numbered: bool) -> bool:
    """Whether the groups are intervals of x, or its values under other numbers, so that a bend in
    x would make them differ."""
    steps = np.diff(groups.codes[np.argsort(x, kind="stable")])
    in_order = numbered and (steps.min() >= 0 or steps.max() <= 0)
    return bool(in_order or np.count_nonzero(steps) + 1 == groups.count < len(np.unique(x)))


def _alike_within(marks: Array, groups: Groups) -> float:
    """A p-value from each group's squared sum over its sum of squares, which holds whatever the
    variances. Its mean and variance are those under random signs."""
    sums, squares, fourths = (np.bincount(groups.codes, marks**k) for k in (1, 2, 4))
    used = (groups.sizes > 1) & (squares > 1e-12)
    ratios, pairs = sums[used] ** 2 / squares[used], np.sum(groups.sizes[used] - 1)
    variance = 2 * np.sum(1 - fourths[used] / squares[used] ** 2)
    if variance < 1e-6 or np.sum(ratios - 1) <= _LEAST_INTRACLASS * pairs:
        return 1.0
    # A chi-squared law with that variance, moved to that mean.
    return float(special.chdtrc(variance / 2, variance / 2 + np.sum(ratios - 1)))
