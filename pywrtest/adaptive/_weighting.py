"""Weighting by an estimated variance, where the residuals clearly show one that is not constant.

The test is valid with any weights. Good ones add power, and keep a score from resting on a few
rows of large variance, whose skewness no random signs could copy. They depend on the sizes of the
residuals alone, which the draws keep, so they are not estimated again.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import diagonal, factorize, gram_schmidt, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive._along_fit import has_direction
from pywrtest.adaptive._variables import Factor, Number, Variable
from pywrtest.models._problem import Problem
from pywrtest.models.dependence._whitening import whitened
from pywrtest.models.least_squares._null import NullModel, reweighted

_MAX_TERMS = 4
_COST = 4  # what a term's squared score must exceed, beyond twice the log of its prior odds
_MAX_LEVELS, _MIN_ROWS_IN_LEVEL = 24, 10
_ALONG_THE_FIT = 0.4  # its share of the prior
_MIN_SPREAD = 0.03  # of the log standard deviation; less is not worth a refit
_MIN_RATIO, _MAX_RATIO = 0.4, 1e4
_CLIP = 3
_FEW_CLUSTERS = 30
_MIN_ROWS = 30  # in fewer, a departure of the mean cannot be told from a variance


class Term(NamedTuple):
    """Functions, at some rows, in which the log standard deviation may be linear."""

    variable: Variable
    functions: Callable[[Indices | slice], Array]
    cost: float


class Weighting(NamedTuple):
    """`ratios` are of the new standard deviations to the old; they follow the variables `names`."""

    null: NullModel
    ratios: Array
    names: tuple[str, ...]


def weighted(
    problem: Problem, variables: list[Variable], sample: Indices | slice
) -> Weighting | None:
    """The fit with estimated weights, if it should have any."""
    null = problem.null
    terms = list(_terms(null, variables, sample)) if _is_allowed(problem, sample) else []
    chosen, coefficients = _select(null, terms, sample) if terms else ([], np.empty(0))
    if not chosen:
        return None
    logs = coefficients @ np.vstack([terms[k].functions(slice(None)) for k in chosen])
    if logs.std() < _MIN_SPREAD:
        return None
    ratios, names = _ratios(logs), tuple(dict.fromkeys(terms[k].variable.name for k in chosen))
    new = whitened(null, diagonal(1 / ratios)) if null.effects else reweighted(null, ratios)
    return None if new is None else Weighting(new, ratios, names)


def _is_allowed(problem: Problem, sample: Indices | slice) -> bool:
    """For least squares with no model of the errors: on plain rows, or in few clusters, one of
    which might otherwise rule the fit."""
    null, ways = problem.null, problem.structure.clusters
    if null.variance or null.whitening or null.is_skewed or null.n < _MIN_ROWS:
        return False
    if ways:
        return len(ways) == 1 and ways[0].count < _FEW_CLUSTERS and isinstance(sample, slice)
    return not null.effects


def _terms(null: NullModel, variables: list[Variable], sample: Indices | slice) -> Iterator[Term]:
    if has_direction(null, sample):
        yield from _shapes(Number.learn("the fit", null.observed.index[0], sample), _ALONG_THE_FIT)
    for v in variables:
        prior = (1 - _ALONG_THE_FIT) / len(variables)
        if isinstance(v, Number):
            yield from _shapes(v, prior)
        elif count := int(np.sum(v.shares[1:_MAX_LEVELS] * null.n >= _MIN_ROWS_IN_LEVEL)):
            yield Term(v, partial(_dummies, v, count), 3 * (count - 1) - 2 * np.log(prior))


def _shapes(v: Number, prior: float) -> Iterator[Term]:
    """Growth with the number, towards both of its ends, and with a skewed one's logarithm."""
    if v.binary and min(v.ranks[0], 1 - v.ranks[-1]) * 2 * len(v.column) < _MIN_ROWS_IN_LEVEL:
        return
    shapes = [_line] if v.binary else [_line, _both_ends, *[_logarithm] * bool(v.pole)]
    for shape in shapes:
        yield Term(v, partial(shape, v), -2 * np.log(prior / 2))


def _line(v: Number, rows: Indices | slice) -> Array:
    return v.unbounded(rows)[None]


def _both_ends(v: Number, rows: Indices | slice) -> Array:
    return np.log1p(v.unbounded(rows) ** 2)[None]


def _logarithm(v: Number, rows: Indices | slice) -> Array:
    distance = (v.pole - v.unbounded(rows)) * np.sign(v.pole)
    return np.log(np.maximum(distance, 0.01 * abs(v.pole)))[None]


def _dummies(v: Factor, count: int, rows: Indices | slice) -> Array:
    return 1.0 * (v.column[rows] == np.arange(1, count + 1)[:, None])


def _select(null: NullModel, terms: list[Term], sample: Indices | slice) -> tuple[list[int], Array]:
    """Add the term with the best score test, less its cost, until none is left that pays.

    A bend in the mean makes large residuals too, and to weight those down would hide it. So the
    bends of the fit, and of each variable that is about to be chosen, are first taken out.
    """
    values, costs = [term.functions(sample) for term in terms], np.array([t.cost for t in terms])
    functions, starts = standardise(np.vstack(values)), np.cumsum([0, *map(len, values)])[:-1]
    residuals, scale = null.residuals[sample], 1 / null.sd[sample]
    n, bent, columns = len(scale), {terms[0].variable}, np.empty((0, len(scale)))
    basis = _beside(
        null.basis[sample], scale * np.vstack([np.ones(n), _bends(terms[0].variable, sample)])
    )
    chosen: list[int] = []
    coefficients, sizes = np.empty(0), _sizes(residuals, basis)
    room = (n + null.basis.shape[1] - 10) // 2  # the bends may take half of what the model leaves
    while len(chosen) < _MAX_TERMS and basis.shape[1] < room:
        merits = np.add.reduceat((functions @ standardise(sizes)) ** 2 / n, starts) - costs - _COST
        best = int(merits.round(9).argmax())
        if merits[best] <= 0:
            break
        if (v := terms[best].variable) not in bent:
            bent, basis = bent | {v}, _beside(basis, scale * _bends(v, sample))
            ratios = _ratios(coefficients @ columns)
            sizes = _sizes(residuals / ratios, factorize(basis / ratios[:, None], 1e-8).q)
            continue
        chosen.append(best)
        columns = np.vstack([columns, values[best]])
        coefficients, sizes = _fit(residuals, basis, columns, coefficients)
        rest = project_out(functions, factorize(standardise(columns).T, 1e-8).q)
        functions = standardise(rest) * (squared_norms(rest) > 1e-3 * n)[:, None]
    if chosen:  # the weights themselves must not depend on the signs, as the bends do
        coefficients = _fit(residuals, null.basis[sample], columns, coefficients)[0]
    return chosen, coefficients


def _bends(v: Variable, rows: Indices | slice) -> Array:
    if not isinstance(v, Number) or v.binary:
        return np.empty((0, len(v.column[rows])))
    return v.unbounded(rows).clip(-_CLIP, _CLIP) ** np.array([[2], [3]])


def _beside(basis: Array, rows: Array) -> Array:
    new = gram_schmidt(rows, basis)
    return np.hstack([basis, new[new.any(axis=1)].T])


def _sizes(values: Array, basis: Array) -> Array:
    """Of what `basis` leaves, with the shrinkage of high-leverage rows undone."""
    return np.abs(project_out(values, basis)) / np.sqrt(np.maximum(1 - squared_norms(basis), 0.01))


def _fit(residuals: Array, basis: Array, columns: Array, start: Array) -> tuple[Array, Array]:
    """The log of E|e| in `columns` and the weighted mean in turn; also the sizes that are left.

    Absolute values resist outliers better than squares do, and a few rounds are as good as many.
    """
    centred = columns - columns.mean(axis=1, keepdims=True)
    regression = np.linalg.pinv(centred @ centred.T, 1e-10, hermitian=True) @ centred
    coefficients = np.append(start, np.zeros(len(columns) - len(start)))
    for _ in range(4):
        ratios = _ratios(coefficients @ columns)
        sizes = _sizes(residuals / ratios, factorize(basis / ratios[:, None], 1e-8).q)
        for _ in range(3):
            step = regression @ (sizes / sizes.mean() - 1)
            step /= max(np.abs(step @ centred).max() / 2, 1)
            coefficients, sizes = coefficients + step, sizes * np.exp(-step @ centred)
    return coefficients, sizes


def _ratios(logs: Array) -> Array:
    """Of each standard deviation to the median. No row may gain enough weight to rule the fit."""
    return np.exp((logs - np.median(logs)).clip(np.log(_MIN_RATIO), np.log(_MAX_RATIO)))
