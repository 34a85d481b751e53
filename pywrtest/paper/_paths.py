"""The transformed processes of the mean and of the variance: Brownian motions, under the null."""

from typing import NamedTuple

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._ordering import sort_rows
from pywrtest._types import Array
from pywrtest.models._problem import Problem, WeightChoice
from pywrtest.paper._density import cross_validated, default_bandwidth, density_score
from pywrtest.paper._overfit import best_basis
from pywrtest.paper._transform import MIN_TAIL, martingale_transform, score_matrix, stopping_point
from pywrtest.paper._variance_weight import variance_weight
from pywrtest.paper._weight import BasisWeight, choose_weight, describe_weight, outside_the_jacobian


class Path(NamedTuple):
    """Under the null, `process` has the variance `times`."""

    process: Array
    times: Array
    axis: str
    words: str
    dimension: int | None
    bandwidth: float | None


def path_of_mean(
    problem: Problem, weighting: WeightChoice, bandwidth: float | None, printed: frozenset[str]
) -> Path:
    null, chosen = problem.null, choose_weight(problem, weighting)
    weight, marks = getattr(chosen, "observed", chosen), null.residuals / null.residuals.std()
    weights = weight(null.observed, marks[None])[0]
    if "weight" in printed:
        weights += outside_the_jacobian(null) / null.residuals.std()
    excess: Array | float = 0.0
    if isinstance(weight, BasisWeight) and "overfit" not in printed:
        share = squared_norms(weight.basis @ marks) / squared_norms(marks)
        factor = best_basis(np.array([[share]]), [len(weight.basis)], [1], null.n - null.fit.rank)[
            1
        ]
        excess = share * (1 - factor) * (marks - marks.mean())

    ordering = sort_rows(null.residuals[None], null.tie_tolerance)
    starts, ends = ordering.ties_of_first_row()
    points = ordering.gather(marks)[0][ends]
    bandwidth = bandwidth or (cross_validated if "bandwidth" in printed else default_bandwidth)(
        points
    )
    score = density_score(points, bandwidth)
    scores = score_matrix(points, score, null.variance is not None, "truncation" in printed)
    # The transform sums only what the scores leave of the weight, so that sets the scale.
    left = np.linalg.norm(project_out(ordering.gather(weights)[0], factorize(scores, 1e-8).q))
    stop = stopping_point(ends, 0 if "stop" in printed else MIN_TAIL)
    _check_spread(stop, float(left), weights)
    sums = martingale_transform(ordering.gather(weights - excess)[0], scores, starts, ends, stop)
    return Path(
        sums / (np.linalg.norm(weights) if "scale" in printed else left),
        np.arange(1, stop + 1) / null.n,
        "quantile of the residuals",
        f"{describe_weight(chosen)}; {scores.shape[1]} scores, bandwidth {bandwidth:.3g}",
        getattr(chosen, "dimension", None),
        bandwidth,
    )


def path_of_variance(problem: Problem, weighting: WeightChoice, bandwidth: float | None) -> Path:
    """The transform of the process of |eta|.

    The weight is orthogonal to the variance's gradient, so estimating that moves nothing, and the
    scale needs no score; one would take all the power. An error in the mean moves the process of
    skewed errors near its centre, which the weighting below all but ignores.
    """
    null, target = problem.null, problem.target
    marks, dimension = target.marks(null.residuals), None
    if weighting.fixed is not None:
        weights, words = (
            BasisWeight.spanning(weighting.fixed[None], target).basis[0],
            "fixed weight",
        )
        trimmed = weights
    else:
        chosen = variance_weight(problem, weighting)
        (weights,), factor, (name,) = chosen(marks[None])
        share = squared_norms(weights) / (squared_norms(marks) + 1e-300)
        trimmed, words = weights - share * (1 - factor) * marks, f"weight in {name}"
        dimension = chosen.dimension

    ordering = sort_rows(np.abs(null.residuals)[None], null.tie_tolerance)
    (starts, ends), order = ordering.ties_of_first_row(), ordering.order[0]
    scores = np.ones((null.n, 1))
    if bandwidth is not None:
        signed, score = null.residuals.argsort(), np.empty(null.n)
        score[signed] = density_score(null.residuals[signed] / null.residuals.std(), bandwidth)
        scores, words = (
            np.column_stack([scores, score[order]]),
            f"{words}; bandwidth {bandwidth:.3g}",
        )
    left = np.linalg.norm(project_out(weights[order], factorize(scores, 1e-8).q))
    stop = stopping_point(ends, MIN_TAIL)
    _check_spread(stop, float(left), weights)
    steps = np.diff(martingale_transform(trimmed[order], scores, starts, ends, stop), prepend=0)

    # The steps are uncorrelated, so any weighted sum of them in any order is a Brownian motion in
    # its own time. A wrong variance shifts each by the mean excess of eta^2 beyond it. That is
    # largest in the tail, and the integral heeds early steps most, so the sum starts there.
    squares = marks[order]
    beyond = np.cumsum(squares[::-1])[::-1] / np.arange(null.n, 0, -1)
    gains = (np.maximum(beyond - squares, 0)[starts[:stop]] / null.n)[::-1]
    last = (stop - 1 - starts[:stop])[::-1]  # where each tie ends, in this order
    mean_gain = gains.sum() * null.n / stop
    return Path(
        np.cumsum(steps[::-1] * np.sqrt(gains * null.n / mean_gain))[last] / left,
        np.cumsum(gains)[last] / mean_gain,
        "time, from the largest residuals inwards",
        words,
        dimension,
        bandwidth,
    )


def _check_spread(stop: int, left: float, weights: Array) -> None:
    if stop < 2 or left <= 1e-6 * np.linalg.norm(weights):
        raise ValueError("The residuals take too few values to have a density; use `spec_test`.")
