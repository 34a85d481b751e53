"""Step 5: `cvm_test`. The law of U depends on the fit, so the bootstrap refits in each draw."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pywrtest._checks import choice
from pywrtest._ordering import sort_rows
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Seed
from pywrtest.inputs._validation import as_model, build_weighted_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.models._problem import Problem, WeightChoice
from pywrtest.models.least_squares._null import Fits
from pywrtest.paper._printed import OF_CVM, describe_printed, printed_choices
from pywrtest.paper._process import (
    cramer_von_mises,
    folded_statistics,
    plotted_positions,
    residual_process,
)
from pywrtest.paper._quick import QuickDraws
from pywrtest.paper._variance_weight import variance_weight
from pywrtest.paper._weight import (
    BasisWeight,
    FixedWeight,
    IndexWeight,
    Weight,
    choose_weight,
    describe_weight,
    outside_the_jacobian,
)
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.resampling._rows import resampled_errors, with_skewness_restored
from pywrtest.results._pictures import NULL_PATHS, Process
from pywrtest.results._result import Result


@single_blas_thread()
def cvm_test(
    model: Any,
    data: Any = None,
    *,
    target: str = "mean",
    variance: Any = None,
    variance_start: Any = None,
    covariates: Any = None,
    cluster: Any = None,
    time: Any = None,
    family: str | None = None,
    link: str | None = None,
    dimension: int | None = None,
    basis: Any = None,
    weight: Any = None,
    bootstrap: str = "smooth",
    reestimate: str = "auto",
    as_printed: bool | str | Sequence[str] = False,
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """The weighted residual process test of Tan, Guo and Zhu, calibrated by the bootstrap.

    It supposes that the standardised errors are independent of the covariates. If the variance
    may vary in a way that `variance` does not describe, use `spec_test`.

    Parameters
    ----------
    model, data, target, variance, variance_start, covariates
        As in `spec_test`.
    cluster, time, family, link
        Refused: it needs least squares on independent rows. False sets aside a fit's clusters.
    dimension : int, optional
        The number of indices in the weight; by default the ridge eigenvalue ratio chooses, and a
        test of the variance takes the least-squares index.
    basis : array_like, str or callable, optional
        Functions of the covariates in which to estimate the weight, in place of powers of the
        indices: a matrix, column names, a one-sided formula, or a function of the matrix of
        covariates. They must be chosen without looking at the response.
    weight : array_like, str or callable, optional
        One such function, used as the weight itself and fixed in the bootstrap.
    bootstrap : {"smooth", "residual"}, default "smooth"
        Whether resampled residuals get a little normal noise.
    reestimate : {"auto", "directions", "coefficients"}, default "auto"
        What each replicate estimates again: the whole weight, or only its coefficients, which
        is faster. "auto" takes the second only where the directions are well determined.
    as_printed : bool or "weight", default False
        Take the weight of equation (6.5), which adds the part of the fitted mean outside the span
        of its Jacobian; a linear mean has none. The weight is still estimated in each draw, without
        which true models would be rejected.
    n_boot, rng, n_jobs, progress
        As in `spec_test`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> y = X.sum(axis=1) + 0.2 * X.sum(axis=1) ** 2 + rng.normal(size=200)
    >>> wr.cvm_test(wr.linear_model(X, y), rng=1).pvalue
    0.001
    """
    smooth = choice("bootstrap", bootstrap, ("smooth", "residual")) == "smooth"
    choice("reestimate", reestimate, ("auto", "directions", "coefficients"))
    printed = printed_choices(as_printed, OF_CVM, target, weight=weight)
    request = Request("cvm_test", target, variance, variance_start, covariates, cluster, time)
    problem, weighting = build_weighted_problem(
        as_model(model, data, family, link), request, dimension, basis, weight
    )
    null = problem.null
    resampling = Bootstrap.from_options(n_boot, rng, n_jobs, progress, null.threading)
    if target == "variance":
        plan = _of_variance(problem, weighting, reestimate)
    else:
        plan = _of_mean(problem, weighting, reestimate, "weight" in printed)
    pool = with_skewness_restored(null) if target == "variance" else null.residuals
    (statistic, path), positions = plan.observed, plotted_positions(null.n)

    def evaluate(errors: Array, paths: int) -> tuple[Array, Array]:
        return plan.evaluate(null.refit(errors), paths)

    quick = QuickDraws.of(null, plan.fixed_basis, statistic.item(), evaluate) if smooth else None
    draw = resampled_errors(pool, smooth, quick.basis.dtype if quick else np.float64)

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, Array]:
        statistics, paths = (quick or evaluate)(draw(generator, size), max(0, NULL_PATHS - first))
        return statistics[:, None], paths[:, positions]

    draws = resampling.run(replicate, null.n)
    axis = f"quantile of the {'absolute ' * (target == 'variance')}residuals"
    return Result(
        method=f"Weighted residual process test of the {target}",
        statistic_name="CvM",
        variant=f"{plan.weight}; {'smooth ' * smooth}residual bootstrap{plan.policy}"
        + describe_printed(printed, OF_CVM),
        dimension=plan.dimension,
        _process=Process(
            (positions + 1) / null.n,
            path[0, positions],
            np.vstack(draws.extras),
            "U(t) / sd(g)",
            axis,
        ),
        **draws.calibrate(statistic.item()),
        **problem.describe(independent_errors=True),
    )


class _Plan(NamedTuple):
    """`evaluate` gives the statistic of each draw, and so many of their processes."""

    observed: tuple[Array, Array]
    evaluate: Callable[[Fits, int], tuple[Array, Array]]
    weight: str
    policy: str
    dimension: int | None
    fixed_basis: BasisWeight | None = None  # the weight of every draw, if its basis stays as it is


def _of_mean(problem: Problem, weighting: WeightChoice, reestimate: str, printed: bool) -> _Plan:
    null, chosen = problem.null, choose_weight(problem, weighting)
    redrawn, policy = _weight_of_replicates(chosen, reestimate, weighting.basis is not None)
    outside = outside_the_jacobian(null) if printed else None

    def evaluate(weight: Weight, fits: Fits, paths: int) -> tuple[Array, Array]:
        weights = weight(fits, fits.residuals)
        if outside is not None:
            weights += outside
        sums, scale = residual_process(sort_rows(fits.residuals, null.tie_tolerance), weights)
        return cramer_von_mises(sums, scale), sums[:paths] * scale[:paths, None]

    observed = evaluate(getattr(chosen, "observed", chosen), null.observed, 1)
    dimension = getattr(chosen, "dimension", None)
    fixed = redrawn if isinstance(redrawn, BasisWeight) and not printed else None
    words = describe_weight(chosen)
    return _Plan(observed, partial(evaluate, redrawn), words, policy, dimension, fixed)


def _of_variance(problem: Problem, weighting: WeightChoice, reestimate: str) -> _Plan:
    null, target = problem.null, problem.target
    if weighting.fixed is not None:
        fixed = FixedWeight(weighting.fixed)
        policy = _weight_of_replicates(fixed, reestimate, False)[1]

        def as_given(fits: Fits, paths: int) -> tuple[Array, Array]:
            return folded_statistics(fits.residuals, fixed(fits, fits.residuals), paths)

        return _Plan(as_given(null.observed, 1), as_given, describe_weight(fixed), policy, None)
    if weighting.basis is not None and reestimate == "directions":
        raise _nothing_to_reestimate(reestimate)
    chosen = variance_weight(problem, weighting)
    anew = reestimate != "coefficients" and chosen.index is not None

    def process(fits: Fits, weights: Array, factors: Array, paths: int) -> tuple[Array, Array]:
        statistics, processes = folded_statistics(fits.residuals, weights, paths)
        return statistics * factors**2, processes * factors[:paths, None]

    def evaluate(fits: Fits, paths: int) -> tuple[Array, Array]:
        weights, factors, _ = chosen(target.marks(fits.residuals), fits if anew else None)
        return process(fits, weights, factors, paths)

    weights, factors, (name,) = chosen(target.marks(null.residuals[None]))
    return _Plan(
        process(null.observed, weights, factors, 1),
        evaluate,
        f"weight in {name}",
        f", {'directions and ' * anew}coefficients estimated in each draw",
        chosen.dimension,
    )


def _weight_of_replicates(weight: Weight, reestimate: str, in_basis: bool) -> tuple[Weight, str]:
    if isinstance(weight, IndexWeight):
        if reestimate == "directions" or (reestimate == "auto" and not weight.well_determined):
            return weight, ", directions and coefficients estimated in each draw"
        return weight.observed, ", coefficients estimated in each draw"
    if reestimate == "auto" or (reestimate == "coefficients" and in_basis):
        return weight, ", coefficients estimated in each draw" * in_basis
    raise _nothing_to_reestimate(reestimate)


def _nothing_to_reestimate(what: str) -> ValueError:
    return ValueError(f"With your own `basis` or `weight` there are no {what} to `reestimate`.")
