"""Checks that rows which are treated as independent are not clearly dependent.

Dependence makes a true model look wrong, and a user who is unaware of it gets no other sign. If the
rows are sorted, real curvature also makes neighbouring residuals similar, so curvature is fitted
and removed first.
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
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._null import NullModel

_MAX_ROWS = 3000  # this many rows are enough to detect a serial correlation that matters
# An autocorrelation is reported if its z statistic is outside these limits, and its size is above
# `_MIN_CORRELATION`. The lower limit is further out, because negative correlation does less harm.
_UPPER_Z = 2.1
_LOWER_Z = -3.3
_MIN_CORRELATION = 0.12
_WINDOW = 25  # the number of neighbouring rows from which a residual's local scale is estimated

_LEVEL = 0.003  # the significance level of the check for clusters, over all the factors together
_MIN_INTRACLASS = 0.02  # a smaller intraclass correlation is not reported


def serial_correlation(model: FittedScores, covariates: Columns) -> float | None:
    """Return the correlation of neighbouring residuals, if it is clear and not due to curvature.

    Otherwise return None.
    """
    rows = slice(min(model.n, _MAX_ROWS))
    if model.n < 20 or _sorted_by_response(model.null, rows):
        return None
    basis = model.basis[rows]
    residuals = model.scores[rows]
    effects = model.effects
    correlation = _clear_autocorrelation(residuals, basis, effects)
    if correlation is None or correlation < 0:
        return correlation
    columns = standardise(np.vstack([covariates.values[rows].T, model.index[rows]]))
    for flexible in (False, True):
        curves = _smooth_functions(columns, residuals, flexible) * (
            model.sd.mean() / model.sd[rows]
        )
        if effects and model.n <= _MAX_ROWS:
            curves = effects.remove(curves)
        wider = factorize(np.hstack([basis, curves.T]), 1e-7).q
        rest = project_out(residuals, wider)
        # With few rows, a flexible fit costs too much unless the curvature dwarfs the noise.
        if model.n < 500 and squared_norms(rest) > 0.6 * squared_norms(residuals):
            break
    correlation = _clear_autocorrelation(rest, wider, effects)
    return correlation if correlation is not None and correlation > 0 else None


def _clear_autocorrelation(residuals: Array, basis: Array, effects: Effects | None) -> float | None:
    """Return the first autocorrelation, corrected for the fit, or None unless clearly not zero."""
    # The diagonal of the hat matrix, and the entries next to it.
    leverage = squared_norms(basis)
    off_diagonal = np.einsum("ik,ik->i", basis[1:], basis[:-1])
    if effects:
        levels = effects.columns[: len(basis)]
        off_diagonal = off_diagonal + levels[1:].multiply(levels[:-1]).sum(axis=1)
        leverage = leverage + effects.leverage[: len(basis)]
    # Each residual is divided by a local scale, so that rows of large variance do not dominate.
    padded = np.abs(np.pad(residuals, _WINDOW // 2, "reflect"))
    local_sums = np.convolve(padded, np.ones(_WINDOW), "valid")
    scaled = np.clip(residuals * _WINDOW / (local_sums + 1e-300), -3.5, 3.5)
    variances = scaled**2 / np.maximum(1 - leverage, 0.1)
    products = scaled[1:] @ scaled[:-1] + off_diagonal @ (variances[1:] + variances[:-1]) / 2
    correlation = float(products / (scaled @ scaled + 1e-300))
    z = correlation * np.sqrt(max(len(scaled) - leverage.sum(), 0))
    if not _LOWER_Z < z < _UPPER_Z and abs(correlation) > _MIN_CORRELATION:
        return correlation
    return None


def _sorted_by_response(null: NullModel, rows: slice) -> bool:
    """Return whether the rows were sorted by the response, overall or within cells.

    That makes neighbouring residuals similar too. It differs from a mere trend, in which the
    response moves from row to row by more than the residuals do.
    """
    outcome = null.fit.outcome
    response = (outcome or null.fit).response[rows]
    fitted = outcome.mean if outcome else null.fitted
    steps = np.diff(response)
    moves = np.diff(response - fitted[rows])
    if _is_sorted(response) and np.median(np.abs(steps)) < 0.5 * np.median(np.abs(moves)):
        return True
    return bool(abs(np.sign(moves).sum()) > max(0.3 * len(moves), 2 * np.sqrt(len(moves))))


def _is_sorted(values: Array) -> bool:
    """Return whether nearly all steps go the same way, as in a sort overall or within groups."""
    steps = np.sign(np.diff(values))
    changing = np.mean(steps != 0)
    against_the_trend = min(np.mean(steps > 0), np.mean(steps < 0))
    return bool(against_the_trend < 0.1 * changing + 1e-9 or changing < 0.1)


def _smooth_functions(columns: Array, residuals: Array, flexible: bool) -> Array:
    """Return functions of those variables that change slowly from row to row.

    The functions are products, splines and steps, and there are more if `flexible`. Each variable
    in `columns` is a row, and so is each function in the result.
    """
    n = len(residuals)
    autocorrelations = np.mean(columns[:, 1:] * columns[:, :-1], axis=1)
    slow = [columns[j] for j in np.argsort(-autocorrelations) if autocorrelations[j] > 0.3]
    ordered = [x for x in slow if _is_sorted(x)][:3]
    if len(ordered) > 1 and abs(ordered[0] @ ordered[1]) > 0.95 * n:
        del ordered[1]  # it is the index, or another function of the same variable
    rows_per_knot = 4 if flexible else 25
    n_knots = int(np.clip(n / rows_per_knot / max(len(ordered), 1), 3, 100))
    products = [a * b for a, b in combinations_with_replacement(slow[:6], 2)]
    functions = [np.reshape(products[: n // 16], (-1, n))]
    functions += [_splines(x, n_knots) for x in ordered]
    if ordered:
        # A spline cannot follow a step, but a step that matters shows as a jump between rows.
        jumps = np.abs(np.convolve(residuals, [1, 2, 3, -3, -2, -1], "valid"))
        n_steps = 4 if flexible else 1
        for at in np.argsort(-jumps)[:n_steps] + 2:
            functions.append(np.sign(ordered[0] - ordered[0][at : at + 2].mean())[None])
    return np.vstack(functions)


def _splines(x: Array, n_knots: int) -> Array:
    """Return cubic B-splines in the rank of x, and the square and cube of x, in rows.

    Together they suit both ends of a skewed covariate.
    """
    ranks = np.unique(x, return_inverse=True)[1].astype(float)
    knots = np.pad(np.linspace(0, ranks.max(), n_knots), 3, "edge")
    return np.vstack([BSpline.design_matrix(ranks, knots, 3).toarray().T, x**2, x**3])


def clustering_factor(
    residuals: Array, factors: Sequence[tuple[Groups, Array | None]], covariates: Array
) -> str | None:
    """Return the name of the factor within which the residuals are most clearly correlated.

    Return None if there is no such factor. Each factor comes with its labels if those are numbers,
    and a smooth trend in the labels then does not count as correlation.
    """
    pvalues = [_intraclass_pvalue(residuals, groups) for groups, _ in factors]
    for k in np.argsort(np.log(np.add(pvalues, 1e-300)).round(6), kind="stable"):
        groups, numbers = factors[k]
        level = _LEVEL / len(factors)
        if pvalues[k] >= level:
            break
        detrended = residuals
        if numbers is not None:
            degree = min(groups.count // 3, 8)
            powers = np.polynomial.legendre.legvander(2 * groups.codes / groups.count - 1, degree)
            trends = factorize(np.column_stack([powers, standardise(numbers)])).q
            detrended = project_out(residuals, trends)
        if _intraclass_pvalue(detrended, groups) < level and not any(
            _groups_are_bins(groups, x, numbered=numbers is not None) for x in covariates.T
        ):
            return groups.name
    return None


def _groups_are_bins(groups: Groups, x: Array, numbered: bool) -> bool:
    """Return whether the groups are intervals of x, or are its values under other numbers.

    Curvature in x would then make their residuals differ.
    """
    steps = np.diff(groups.codes[np.argsort(x, kind="stable")])
    in_order = numbered and (steps.min() >= 0 or steps.max() <= 0)
    return bool(in_order or np.count_nonzero(steps) + 1 == groups.count < len(np.unique(x)))


def _intraclass_pvalue(residuals: Array, groups: Groups) -> float:
    """Return a p-value for positive correlation of the residuals within the groups.

    The statistic adds up each group's squared sum divided by its sum of squares. Its mean and
    variance are those under random signs, so the test is valid whatever the variances of the rows.
    """
    sums, squares, fourths = (np.bincount(groups.codes, residuals**k) for k in (1, 2, 4))
    used = (groups.sizes > 1) & (squares > 1e-12)
    ratios = sums[used] ** 2 / squares[used]
    pairs = np.sum(groups.sizes[used] - 1)
    variance = 2 * np.sum(1 - fourths[used] / squares[used] ** 2)
    if variance < 1e-6 or np.sum(ratios - 1) <= _MIN_INTRACLASS * pairs:
        return 1.0
    # The reference is a chi-squared distribution with that variance, shifted to that mean.
    return float(special.chdtrc(variance / 2, variance / 2 + np.sum(ratios - 1)))
