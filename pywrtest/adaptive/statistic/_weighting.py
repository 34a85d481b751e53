"""Weights from an estimated variance, for scores that clearly show an unequal one.

The test is valid with any weights, but without good ones it loses about a third of its power
when variances are unequal ("weighting" in validation/corrections.py). The weights depend mainly on
the absolute scores, which random signs keep, so the draws hold them fixed.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import factorize, gram_schmidt, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._variables import Number, Variable
from pywrtest.models._newton import NotConverged
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.variance._log_linear import fit_log_mean

_MAX_PREDICTORS = 4
_COST = 4  # what a predictor's score statistic must exceed, beyond twice the log of its prior odds
_PRIOR_ALONG_FIT = 0.4
_MAX_LEVELS, _MIN_ROWS_IN_LEVEL = 24, 10
# The limits of a standard deviation relative to the median, so that no row can dominate the fit.
_MIN_RATIO, _MAX_RATIO = 0.4, 1e4


class Weighting(NamedTuple):
    """The weighted `model`, each row's standard deviation in it relative to the original one, and
    the `names` of the variables that those follow."""

    model: ScoreModel
    relative_sd: Array
    names: tuple[str, ...]


class _Predictor(NamedTuple):
    """Functions of a variable, as rows, in which the log standard deviation may be linear."""

    variable: Variable
    values: Callable[[Indices | slice], Array]
    cost: float


def estimate_weighting(
    model: ScoreModel, variables: list[Variable], rows: Indices | slice
) -> Weighting | None:
    """Learn the variance on some `rows`, and refit. Return None if no weights are called for."""
    if not model.accepts_weights:
        return None
    predictors = list(_predictors(model, variables, rows))
    chosen, coefficients = _select(model, predictors, rows) if predictors else ([], np.empty(0))
    if not chosen:
        return None
    log_sd = coefficients @ np.vstack([predictor.values(slice(None)) for predictor in chosen])
    relative_sd = _relative_sd(log_sd)
    weighted = model.reweighted(relative_sd)
    if weighted is None:
        return None
    names = dict.fromkeys(predictor.variable.name for predictor in chosen)
    return Weighting(weighted, relative_sd, tuple(names))


def _predictors(
    model: ScoreModel, variables: list[Variable], rows: Indices | slice
) -> Iterator[_Predictor]:
    if model.has_signal(rows):
        yield from _of_number(Number.learn("the fit", model.index, rows), _PRIOR_ALONG_FIT)
    prior = (1 - _PRIOR_ALONG_FIT) / len(variables)
    for v in variables:
        if isinstance(v, Number):
            yield from _of_number(v, prior)
            continue
        count = int(np.sum(v.shares[1:_MAX_LEVELS] * model.n >= _MIN_ROWS_IN_LEVEL))
        if count:
            cost = 3 * (count - 1) - 2 * np.log(prior)
            yield _Predictor(v, partial(v.dummies, count=count), cost)


def _of_number(v: Number, prior: float) -> Iterator[_Predictor]:
    """Yield growth with the number, growth towards both its ends, and growth with its logarithm."""
    cost = -2 * np.log(prior / 2)
    line = _Predictor(v, lambda rows: v.unbounded(rows)[None], cost)
    if v.is_binary:
        rarer_share = 2 * min(v.ranks[0], 1 - v.ranks[-1])
        if rarer_share * len(v.column) >= _MIN_ROWS_IN_LEVEL:
            yield line
        return
    yield line
    yield _Predictor(v, lambda rows: np.log1p(v.unbounded(rows) ** 2)[None], cost)
    if v.log_origin is not None:
        yield _Predictor(v, partial(_logarithm, v, v.log_origin), cost)


def _logarithm(v: Number, origin: float, rows: Indices | slice) -> Array:
    distance = (origin - v.unbounded(rows)) * np.sign(origin)
    return np.log(np.maximum(distance, 0.01 * abs(origin)))[None]


def _select(
    model: ScoreModel, predictors: list[_Predictor], rows: Indices | slice
) -> tuple[list[_Predictor], Array]:
    """Add the predictor with the best score test, less its cost, for as long as one pays.

    A curve in the mean makes large scores too, and weighting those down would hide it. So curves
    in the first variable, and in each that is about to be chosen, are taken out of the scores.
    """
    values = [predictor.values(rows) for predictor in predictors]
    costs = _COST + np.array([predictor.cost for predictor in predictors])
    starts = np.cumsum([0, *map(len, values)])[:-1]
    candidates = standardise(np.vstack(values))
    scores, sd = model.scores[rows], model.sd[rows]
    n = len(scores)
    curved = {predictors[0].variable}
    first_curves = np.vstack([np.ones(n), _curves(predictors[0].variable, rows)])
    own_basis = model.basis[rows]
    if not isinstance(rows, slice):  # It is orthonormal over all the rows, but not over these.
        own_basis = factorize(own_basis, 1e-8).q
    basis = _extended(own_basis, first_curves / sd)
    max_columns = (n + model.basis.shape[1] - 10) // 2  # Curves may take half of what is left.
    chosen: list[_Predictor] = []
    columns, coefficients = np.empty((0, n)), np.empty(0)
    absolute = _absolute_scores(scores, basis)
    while len(chosen) < _MAX_PREDICTORS and basis.shape[1] < max_columns:
        merits = np.add.reduceat((candidates @ standardise(absolute)) ** 2 / n, starts) - costs
        best = int(merits.round(9).argmax())
        if merits[best] <= 0:
            break
        variable = predictors[best].variable
        if variable not in curved:  # Take its curves out, and judge all the predictors again.
            curved.add(variable)
            basis = _extended(basis, _curves(variable, rows) / sd)
            absolute = _weighted_absolute_scores(
                scores, basis, _relative_sd(coefficients @ columns)
            )
            continue
        chosen.append(predictors[best])
        columns = np.vstack([columns, values[best]])
        coefficients, absolute = _fit(scores, basis, columns, coefficients)
        rest = project_out(candidates, factorize(standardise(columns).T, 1e-8).q)
        candidates = standardise(rest) * (squared_norms(rest) > 1e-3 * n)[:, None]
    if chosen:  # The curves depend on the signs of the scores, and the final weights must not.
        coefficients, _ = _fit(scores, own_basis, columns, coefficients)
    return chosen, coefficients


def _curves(v: Variable, rows: Indices | slice) -> Array:
    """Return the square and the cube of a number, as rows; nothing for another variable."""
    if not isinstance(v, Number) or v.is_binary:
        return np.empty((0, len(v.column[rows])))
    return v.unbounded(rows).clip(-3, 3) ** np.array([[2], [3]])


def _extended(basis: Array, vectors: Array) -> Array:
    new = gram_schmidt(vectors, basis)
    return np.hstack([basis, new[new.any(axis=1)].T])


def _absolute_scores(scores: Array, basis: Array) -> Array:
    """Return the absolute residuals from `basis`, over the square root of 1 - h."""
    return np.abs(project_out(scores, basis)) / np.sqrt(np.maximum(1 - squared_norms(basis), 0.01))


def _weighted_absolute_scores(scores: Array, basis: Array, relative_sd: Array) -> Array:
    return _absolute_scores(scores / relative_sd, factorize(basis / relative_sd[:, None], 1e-8).q)


def _fit(scores: Array, basis: Array, columns: Array, start: Array) -> tuple[Array, Array]:
    """Fit the weighted mean and the log of the expected absolute score in turn.

    Return the coefficients of `columns`, and the absolute scores that are left. Those resist
    outliers better than squares do, and a few rounds are as good as many.
    """
    centred = columns - columns.mean(axis=1, keepdims=True)
    regression = np.linalg.pinv(centred @ centred.T, 1e-10, hermitian=True) @ centred
    coefficients = np.append(start, np.zeros(len(columns) - len(start)))
    for _ in range(4):
        absolute = _weighted_absolute_scores(scores, basis, _relative_sd(coefficients @ columns))
        try:
            step = regression @ fit_log_mean(absolute, columns)
        except NotConverged:  # Some rows are fitted exactly, and the last weights must do.
            break
        coefficients = coefficients + step
        absolute = absolute * np.exp(-step @ centred)
    return coefficients, absolute


def _relative_sd(log_sd: Array) -> Array:
    """Return each standard deviation relative to their median, within the limits."""
    return np.exp((log_sd - np.median(log_sd)).clip(np.log(_MIN_RATIO), np.log(_MAX_RATIO)))
