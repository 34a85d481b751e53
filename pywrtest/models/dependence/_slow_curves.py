"""Curves in the scores that an autoregression could mistake for serial correlation.

A missing curve in a variable that changes slowly makes neighbouring scores alike. An autoregression
that is fitted to those scores predicts the curve, and its filter then removes it, the more
completely the larger it is. So each such curve competes with the autoregression alone, and is set
aside as far as the likelihood prefers it ("slow curves" in validation/corrections.py).
"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pywrtest._linalg import principal_rows, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices

# What a curve must gain in twice the log likelihood, and what each of its columns must. They are
# high because persistent errors often wander along some curve by chance.
_COST, _COST_OF_COLUMN = 10.0, 6.0
# A step could be in any row. And one large shock that persists looks like it, so it also costs what
# that shock would, up to a limit.
_COST_OF_STEP, _MAX_COST_OF_SHOCK = 8.0, 22.0
_MAX_VARIABLES = 6  # the most persistent ones are tried
_ROUNDS = 2  # of adding a curve to the best one so far
_QUANTILES = (0.2, 0.35, 0.5, 0.65, 0.8)  # at which a curve may bend


class _Curve(NamedTuple):
    """Orthonormal rows that span a curve, with its gain and cost in twice the log likelihood."""

    directions: Array
    gain: float
    cost: float


class Contest(NamedTuple):
    """The terms on which a curve competes with an autoregression alone.

    Attributes
    ----------
    loss
        It returns minus twice the log likelihood of the best autoregression for some scores.
    loss_to_beat
        That of the model without any curve.
    residualize
        It returns what the model leaves of some functions.
    """

    scores: Array
    loss: Callable[[Array], float]
    loss_to_beat: float
    residualize: Callable[[Array], Array]


def slow_curve(contest: Contest, variables: Array, order: Indices) -> Array:
    """Return the mean of the curves that could be in the scores, each weighted by its evidence.

    `variables` has a row for each covariate and for the index, and `order` is that of time.
    """
    scores = contest.scores
    variables = _most_persistent(standardise(variables), order)
    best = _Curve(np.empty((0, len(scores))), 0.0, 0.0)
    curves = [best]
    for _ in range(_ROUNDS):
        tried = []
        for new, cost in _best_of_each_shape(contest, variables, best.directions, order):
            directions = np.vstack([best.directions, new])
            gain = contest.loss_to_beat - contest.loss(project_out(scores, directions.T))
            tried.append(_Curve(directions, gain, best.cost + cost))
        curves += tried
        best = max(tried, key=lambda curve: curve.gain - curve.cost, default=best)
        if best.gain < _COST:  # A second curve could hardly pay for both.
            break
    weights = softmax([(curve.gain - curve.cost) / 2 for curve in curves])
    return np.asarray(weights @ [curve.directions @ scores @ curve.directions for curve in curves])


def _most_persistent(variables: Array, order: Indices) -> Array:
    """Keep the variables that change least from one row to the next, without any that repeats."""
    kept: list[Array] = []
    for k in np.argsort(squared_norms(np.diff(variables[:, order])).round(6), kind="stable"):
        x = variables[k]
        if x.any() and all(abs(x @ other) < (1 - 1e-9) * len(x) for other in kept):
            kept.append(x)
        if len(kept) == _MAX_VARIABLES:
            break
    return np.reshape(kept, (-1, len(order)))


def _best_of_each_shape(
    contest: Contest, variables: Array, start: Array, order: Indices
) -> Iterator[tuple[Array, float]]:
    """Yield the curve of each shape that explains most beyond `start`, and the cost of it."""
    scores = contest.scores
    best: dict[str, tuple[float, Array, Array]] = {}
    counts: Counter[str] = Counter()
    for shape, functions in _candidates(variables, project_out(scores, start.T)):
        new = project_out(contest.residualize(functions), start.T)
        directions = principal_rows(new, 1e-9 * len(scores))
        explained = round(float(squared_norms(directions @ scores) / squared_norms(scores)), 9)
        counts[shape] += bool(len(directions))
        if explained > best.get(shape, (0.0,))[0]:
            best[shape] = explained, directions, new
    for shape, (_, directions, new) in best.items():
        cost = _COST + _COST_OF_COLUMN * len(directions) + 2 * np.log(counts[shape])
        if shape == "step":
            height = new[0] @ scores / squared_norms(new[0])
            as_shock = height**2 / np.mean(np.diff(scores[order]) ** 2)
            cost += _COST_OF_STEP + min(as_shock, _MAX_COST_OF_SHOCK)
        yield directions, cost


def _candidates(variables: Array, scores: Array) -> Iterator[tuple[str, Array]]:
    """Yield the shape of each curve, and its columns as the rows of a matrix."""
    for x in variables:
        powers = np.array([x, x * x, x * x * x])
        hinges = np.abs(x - np.quantile(x, _QUANTILES)[:, None])
        yield from (("line", powers[:1]), ("square", powers[:2]), ("cubic", powers))
        yield from (("hinge", np.array([x, hinge])) for hinge in hinges)
        yield "spline", np.vstack([powers, hinges[::2] ** 3])
        yield from (("step", step[None]) for step in _likely_steps(x, scores))
    for x, z in combinations(variables, 2):
        yield "product", (x * z)[None]


def _likely_steps(x: Array, scores: Array) -> Iterator[Array]:
    """Yield steps in x where the scores jump most: over a few rows, and over many."""
    values, codes = np.unique(x.round(9), return_inverse=True)
    if len(values) < 3:
        return
    counts = np.append(0, np.cumsum(np.bincount(codes)))
    totals = np.append(0, np.cumsum(np.bincount(codes, scores)))
    cuts = np.arange(1, len(values))
    for width in (3, max(len(values) // 10, 4)):
        start, end = np.maximum(cuts - width, 0), np.minimum(cuts + width, len(values))
        before, after = counts[cuts] - counts[start], counts[end] - counts[cuts]
        jumps = (totals[end] - totals[cuts]) / after - (totals[cuts] - totals[start]) / before
        yield 1.0 * (codes >= cuts[np.argmax(jumps**2 / (1 / before + 1 / after))])
