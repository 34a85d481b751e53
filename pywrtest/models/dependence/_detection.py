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

from pywrtest._linalg import factorize, gram_schmidt, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models._groups import Groups
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._null import NullModel

_OUTLYING = 3.0  # Residuals are pulled in to this many standard deviations,
_MAX_OUTLYING_SHARE = 0.02  # but in no more than this share of the rows, or three of them.
_MAX_PASSES = 50

_MAX_ROWS = 3000  # this many rows are enough to detect a serial correlation that matters
# An autocorrelation is reported if its z statistic is outside these limits, and its size is above
# `_MIN_CORRELATION`. The lower limit is further out, because negative correlation does less harm.
_UPPER_Z = 2.2
_LOWER_Z = -3.3
_MIN_CORRELATION = 0.12

_LEVEL = 0.003  # the significance level of the check for clusters, over all the factors together
_MIN_INTRACLASS = 0.02  # a smaller intraclass correlation is not reported


def resistant_residuals(model: FittedScores) -> Array:
    """Return the standardised residuals of a fit in which a few outliers are pulled in.

    One mistyped response shifts the whole fit, and the other residuals then share its error. This
    is Huber's iteration, with an intercept even if the model lacks one.
    """
    residuals, response = model.without_constant(model.scores), model.response
    # If the response is mostly one value, the few other rows are all that the data have to say.
    n_unusual = int(np.count_nonzero(response != np.median(response)))
    most = min(max(int(_MAX_OUTLYING_SHARE * model.n), 3), n_unusual // 3, model.n // 5)
    for _ in range(_MAX_PASSES):
        residuals = residuals / np.sqrt(np.mean(residuals**2) + 1e-300)
        sizes = np.abs(residuals)
        limit = max(_OUTLYING, np.partition(sizes, -most - 1)[-most - 1])
        if sizes.max() < 1.5 * limit:
            break
        clipped = residuals.clip(-limit, limit)
        clipped = model.effects.remove(clipped) if model.effects else clipped
        residuals = project_out(clipped, model.nuisance)
    return residuals


def serial_correlation(model: FittedScores, residuals: Array, covariates: Columns) -> float | None:
    """Return the correlation of neighbouring residuals, if it is clear and not due to curvature.

    Otherwise return None.
    """
    rows = slice(min(model.n, _MAX_ROWS))
    if model.n < 20 or _sorted_by_response(model.null, rows):
        return None
    basis = model.nuisance[rows]
    residuals = residuals[rows]
    effects = model.effects
    correlation = _clear_autocorrelation(residuals, basis, effects)
    if correlation is None or correlation < 0:
        return correlation
    columns = standardise(np.vstack([covariates.values[rows].T, model.index[rows]]))
    sensitivity = model.sensitivity[rows]

    def without_effects(functions: Array) -> Array:
        return effects.remove(functions) if effects and model.n <= _MAX_ROWS else functions

    for flexible in (False, True):
        curves, sorting = _smooth_functions(columns, flexible)
        wider = factorize(np.hstack([basis, without_effects(curves * sensitivity).T]), 1e-7).q
        rest = project_out(residuals, wider)
        if sorting is not None:  # A spline cannot follow a step.
            for _ in range(4 if flexible else 1):
                step = without_effects(_best_step(sorting, rest, wider, sensitivity))
                new = gram_schmidt(step[None], wider).T
                wider, rest = np.hstack([wider, new]), project_out(rest, new)
        # With few rows, a flexible fit costs too much unless the curvature dwarfs the noise.
        if model.n < 500 and squared_norms(rest) > 0.6 * squared_norms(residuals):
            break
    correlation = _clear_autocorrelation(rest, wider, effects)
    return correlation if correlation is not None and correlation > 0 else None


def _clear_autocorrelation(residuals: Array, basis: Array, effects: Effects | None) -> float | None:
    """Return the first autocorrelation, corrected for the fit, or None unless clearly not zero.

    The products of neighbours estimate their own variance, so the errors may have any distribution.
    """
    # The diagonal of the hat matrix, and the entries next to it.
    leverage = squared_norms(basis)
    off_diagonal = np.einsum("ik,ik->i", basis[1:], basis[:-1])
    if effects:
        levels = effects.columns[: len(basis)]
        off_diagonal = off_diagonal + levels[1:].multiply(levels[:-1]).sum(axis=1)
        leverage = leverage + effects.leverage[: len(basis)]
    variances = residuals**2 / np.maximum(1 - leverage, 0.1)
    products = residuals[1:] * residuals[:-1]
    total = products.sum() + off_diagonal @ (variances[1:] + variances[:-1]) / 2
    correlation = float(total / (residuals @ residuals + 1e-300))
    z = total / np.sqrt(products @ products + 1e-300) * np.sqrt(max(1 - leverage.mean(), 0))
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


def _smooth_functions(columns: Array, flexible: bool) -> tuple[Array, Array | None]:
    """Return functions of those variables that change slowly from row to row.

    The functions are products and splines, and there are more if `flexible`. Each variable in
    `columns` is a row, and so is each function. Also return any variable that sorts the rows.
    """
    n = columns.shape[1]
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
    return np.vstack(functions), ordered[0] if ordered else None


def _best_step(x: Array, residuals: Array, basis: Array, weights: Array) -> Array:
    """Return the step in x, times `weights`, that explains most of the residuals from `basis`."""
    order = np.argsort(x, kind="stable")
    weights_in_order = weights[order]
    sums = np.cumsum(residuals[order] * weights_in_order)
    within_basis = squared_norms(np.cumsum(basis[order] * weights_in_order[:, None], axis=0))
    gains = sums**2 / (np.abs(np.cumsum(weights_in_order**2) - within_basis) + 1e-6)
    is_cut = np.append(np.diff(x[order]) > 0, False)
    return (x <= x[order[np.argmax(gains * is_cut)]]) * weights


def _splines(x: Array, n_knots: int) -> Array:
    """Return cubic B-splines in the rank of x, and the square and cube of x, in rows.

    Together they suit both ends of a skewed covariate.
    """
    ranks = np.unique(x, return_inverse=True)[1].astype(float)
    knots = np.pad(np.linspace(0, ranks.max(), n_knots), 3, "edge")
    return np.vstack([BSpline.design_matrix(ranks, knots, 3).toarray().T, x**2, x**3])


def clustering_factor(
    model: FittedScores,
    residuals: Array,
    factors: Sequence[tuple[Groups, Array | None]],
    covariates: Array,
) -> str | None:
    """Return the name of the factor within which the residuals are most clearly correlated.

    Return None if there is no such factor. Each factor comes with its labels if those are numbers.
    A smooth trend in the labels does not count as correlation, nor does a curve in a covariate, nor
    do groups that were cut from a covariate or from the response. All are given in the first rows.
    """
    rows = slice(len(residuals))
    pvalues = [_intraclass_pvalue(residuals, groups) for groups, _ in factors]
    for k in np.argsort(np.log(np.add(pvalues, 1e-300)).round(6), kind="stable"):
        groups, numbers = factors[k]
        level = _LEVEL / len(factors)
        if pvalues[k] >= level:
            break
        trends = [_strongest_squares(np.vstack([covariates.T, model.index[rows]]), residuals).T]
        if numbers is not None:
            if _varies_smoothly(residuals, groups):
                continue
            powers = np.polynomial.legendre.legvander(2 * groups.codes / groups.count - 1, 3)
            trends += [powers, standardise(numbers)[:, None]]
        detrended = project_out(residuals, factorize(np.hstack(trends)).q)
        if _intraclass_pvalue(detrended, groups) < level and not any(
            _groups_are_bins(groups, x, numbered=numbers is not None)
            for x in [*covariates.T, model.response[rows]]
        ):
            return groups.name
    return None


def _strongest_squares(variables: Array, residuals: Array) -> Array:
    """Return a constant, and the two squares of the `variables` that best explain the residuals.

    Each is a row, and has lost its linear part.
    """
    linear = standardise(variables)
    squares = linear**2 - 1 - np.mean(linear**3, axis=1, keepdims=True) * linear
    sizes = squares.std(axis=1)
    squares = standardise(squares[sizes > 1e-6])  # The square of an indicator is linear.
    best = np.argsort(-np.abs(squares @ residuals))[:2]
    return np.vstack([np.ones(len(residuals)), squares[best]])


def _groups_are_bins(groups: Groups, x: Array, numbered: bool) -> bool:
    """Return whether the groups are intervals of x, or are its values under other numbers.

    Curvature in x would then make their residuals differ.
    """
    steps = np.diff(groups.codes[np.argsort(x, kind="stable")])
    in_order = numbered and (steps.min() >= 0 or steps.max() <= 0)
    return bool(in_order or np.count_nonzero(steps) + 1 == groups.count < len(np.unique(x)))


def _varies_smoothly(residuals: Array, groups: Groups) -> bool:
    """Return whether rows with neighbouring numbers are at least half as alike as rows with one.

    They are equally alike if the numbers measure something, and unrelated if they only name groups.
    """
    sizes = groups.sizes
    sums, squares = (np.bincount(groups.codes, residuals**k) for k in (1, 2))
    within = np.sum((sums**2 - squares) / sizes) / np.sum(sizes - 1)
    weights = np.sqrt(sizes[1:] * sizes[:-1])
    between = np.sum(sums[1:] * sums[:-1] / weights) / weights.sum()
    return bool(between > within / 2)


def _intraclass_pvalue(residuals: Array, groups: Groups) -> float:
    """Return a p-value for positive correlation of the residuals within the groups.

    The statistic adds up the products of all pairs within a group, divided by the group's size. Its
    mean is zero whatever the distributions of the rows. Dividing by the group's own sum of squares
    would lose that: among rare events, every group without one would look perfectly correlated.
    """
    sizes = groups.sizes
    sums, squares, fourths, sixths = (np.bincount(groups.codes, residuals**k) for k in (1, 2, 4, 6))
    statistic = np.sum((sums**2 - squares) / sizes)
    # These are its variance and its third cumulant if the residuals had random signs.
    variance = 2 * np.sum((squares**2 - fourths) / sizes**2)
    third = 8 * np.sum((squares**3 - 3 * squares * fourths + 2 * sixths) / sizes**3.0)
    if variance < 1e-6 or statistic <= _MIN_INTRACLASS * np.sum(squares * (1 - 1 / sizes)):
        return 1.0
    # The reference is a chi-squared distribution with that skewness. Groups of two have none.
    df = 8 / max(third**2 / variance**3, 1e-4)
    return float(special.chdtrc(df, df + statistic * np.sqrt(2 * df / variance)))
