"""The transformed processes of `tcvm_test`, for the mean and for the variance.

Under the null hypothesis each tends to a Brownian motion.
"""

from typing import NamedTuple

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._ordering import sort_rows
from pywrtest._types import Array
from pywrtest.models.least_squares._target import ResidualProblem, WeightChoice
from pywrtest.paper._density import cross_validation_bandwidth, default_bandwidth, density_score
from pywrtest.paper._overfit import best_basis
from pywrtest.paper._transform import MIN_TAIL, martingale_transform, score_matrix, stopping_point
from pywrtest.paper._variance_weight import variance_weight_function
from pywrtest.paper._weight import (
    BasisWeightFunction,
    choose_weight_function,
    describe_weight_function,
    mean_outside_jacobian,
)

_ALIASED_DENSITY_SCORE = 1e-8  # the tolerance at which the density scores count as collinear


class TransformedProcess(NamedTuple):
    """A transformed process, and what the result says about it.

    Attributes
    ----------
    values, times : ndarray
        The process at each point, and its variance there under the null.
    axis : str
        The label of the horizontal axis of its plot.
    description : str
        The weight function and the density estimate, in words.
    dimension : int or None
        The number of indices in the weight function, if it has any.
    bandwidth : float or None
        The bandwidth of the density estimate, if there is one.
    """

    values: Array
    times: Array
    axis: str
    description: str
    dimension: int | None
    bandwidth: float | None


def transformed_mean_process(
    problem: ResidualProblem,
    weighting: WeightChoice,
    bandwidth: float | None,
    printed: frozenset[str],
) -> TransformedProcess:
    """Return the martingale transform of the weighted process of the standardised residuals.

    `printed` names the choices in which to follow the paper; see `printed_choices`.
    """
    null = problem.null
    chosen = choose_weight_function(problem, weighting)
    weight_function = getattr(chosen, "observed", chosen)
    scores = null.residuals / null.residuals.std()
    g = weight_function(null.observed, scores[None])[0]
    if "weight" in printed:
        g += mean_outside_jacobian(null) / null.residuals.std()
    overfit: Array | float = 0.0
    if isinstance(weight_function, BasisWeightFunction) and "overfit" not in printed:
        basis = weight_function.basis
        share = squared_norms(basis @ scores) / squared_norms(scores)
        df = null.n - null.fit.rank
        _, shrinkage = best_basis(np.array([[share]]), sizes=[len(basis)], priors=[1], df=df)
        overfit = share * (1 - shrinkage) * (scores - scores.mean())

    ordering = sort_rows(null.residuals[None], null.tie_tolerance)
    starts, ends = ordering.ties_of_first_row()
    points = ordering.gather(scores)[0][ends]
    if bandwidth is None:
        rule = cross_validation_bandwidth if "bandwidth" in printed else default_bandwidth
        bandwidth = rule(points)
    density_scores = score_matrix(
        points,
        density_score(points, bandwidth),
        scale_estimated=null.variance is not None,
        truncated="truncation" in printed,
    )
    residual_norm = _residual_norm(ordering.gather(g)[0], density_scores)
    stop = stopping_point(ends, 0 if "stop" in printed else MIN_TAIL)
    _check_enough_values(stop, residual_norm, g)
    sums = martingale_transform(
        ordering.gather(g - overfit)[0], density_scores, starts=starts, ends=ends, stop=stop
    )
    scale = np.linalg.norm(g) if "scale" in printed else residual_norm
    density = f"{density_scores.shape[1]} scores, bandwidth {bandwidth:.3g}"
    return TransformedProcess(
        values=sums / scale,
        times=np.arange(1, stop + 1) / null.n,
        axis="quantile of the residuals",
        description=f"{describe_weight_function(chosen)}; {density}",
        dimension=getattr(chosen, "dimension", None),
        bandwidth=bandwidth,
    )


def transformed_variance_process(
    problem: ResidualProblem, weighting: WeightChoice, bandwidth: float | None
) -> TransformedProcess:
    """Return the martingale transform of the weighted process of |eta|.

    The weight function is orthogonal to the gradient of the variance function, so estimating the
    variance does not shift the process. The scale therefore needs no density score, and one would
    remove all the power. With skewed errors, an error in the fitted mean shifts the process near
    its centre, but the steps there count for almost nothing in the sum below.
    """
    null = problem.null
    target = problem.target
    scores = target.scores(null.residuals)
    if weighting.fixed is not None:
        g = BasisWeightFunction.spanning(weighting.fixed[None], target).basis[0]
        shrunk_g = g
        description = "fixed weight"
        dimension = None
    else:
        weight_function = variance_weight_function(problem, weighting)
        (g,), shrinkage, (basis_name,) = weight_function(scores[None])
        share = squared_norms(g) / (squared_norms(scores) + 1e-300)
        shrunk_g = g - share * (1 - shrinkage) * scores
        description = f"weight in {basis_name}"
        dimension = weight_function.dimension

    ordering = sort_rows(np.abs(null.residuals)[None], null.tie_tolerance)
    starts, ends = ordering.ties_of_first_row()
    order = ordering.order[0]
    density_scores = np.ones((null.n, 1))
    if bandwidth is not None:
        signed_order = null.residuals.argsort()
        points = null.residuals[signed_order] / null.residuals.std()
        phi = np.empty(null.n)
        phi[signed_order] = density_score(points, bandwidth)
        density_scores = np.column_stack([density_scores, phi[order]])
        description += f"; bandwidth {bandwidth:.3g}"
    residual_norm = _residual_norm(g[order], density_scores)
    stop = stopping_point(ends, MIN_TAIL)
    _check_enough_values(stop, residual_norm, g)
    sums = martingale_transform(
        shrunk_g[order], density_scores, starts=starts, ends=ends, stop=stop
    )
    steps = np.diff(sums, prepend=0)

    # The steps are uncorrelated, so they can be rescaled and summed in any order, and the sum is
    # still a Brownian motion on its own time scale. A wrong variance shifts each step by the mean
    # excess of eta^2 beyond that point. The excess is largest in the tail, and early steps count
    # most in the integral, so the sum starts from the largest residuals.
    squares = scores[order]
    tail_means = np.cumsum(squares[::-1])[::-1] / np.arange(null.n, 0, -1)
    excesses = (np.maximum(tail_means - squares, 0)[starts[:stop]] / null.n)[::-1]
    tie_ends = (stop - 1 - starts[:stop])[::-1]  # in the reversed order
    mean_excess = excesses.sum() * null.n / stop
    rescaled = steps[::-1] * np.sqrt(excesses * null.n / mean_excess)
    return TransformedProcess(
        values=np.cumsum(rescaled)[tie_ends] / residual_norm,
        times=np.cumsum(excesses)[tie_ends] / mean_excess,
        axis="time, from the largest residuals inwards",
        description=description,
        dimension=dimension,
        bandwidth=bandwidth,
    )


def _residual_norm(g: Array, density_scores: Array) -> float:
    """Return the norm of the residuals from a regression of `g` on the density scores.

    The transform sums only that part of the weight function, so it sets the scale of the process.
    """
    basis = factorize(density_scores, _ALIASED_DENSITY_SCORE).q
    return float(np.linalg.norm(project_out(g, basis)))


def _check_enough_values(stop: int, residual_norm: float, g: Array) -> None:
    """Check that the residuals take enough distinct values to leave a process to test."""
    if stop < 2 or residual_norm <= 1e-6 * np.linalg.norm(g):
        raise ValueError("The residuals take too few values to have a density; use `spec_test`.")
