"""Step 5: `cvm_test`. The law of U depends on the fit, so the bootstrap refits in each draw."""

from typing import Any

import numpy as np

from pywrtest._checks import choice
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Seed
from pywrtest.inputs._door import as_model, pose_with_weight
from pywrtest.inputs._request import Request
from pywrtest.models._null import Fits
from pywrtest.paper._process import cramer_von_mises, plotted_positions, residual_process
from pywrtest.paper._weight import IndexWeight, Weight, choose_weight, describe_weight
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.resampling._rows import resampled_errors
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
        The number of indices in the weight; by default the ridge eigenvalue ratio chooses.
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
    request = Request("cvm_test", target, variance, variance_start, covariates, cluster, time)
    problem, weighting = pose_with_weight(
        as_model(model, data, family, link), request, dimension, basis, weight
    )
    resampling = Bootstrap.from_options(n_boot, rng, n_jobs, progress, problem.null.threading)
    chosen = choose_weight(problem, weighting)
    redrawn, policy = _weight_of_replicates(chosen, reestimate, basis is not None)
    null, positions = problem.null, plotted_positions(problem.null.n)
    draw = resampled_errors(null.residuals, smooth)

    def evaluate(fits: Fits, weight: Weight, paths: int) -> tuple[Array, Array]:
        weights = weight(fits, problem.target.marks(fits.residuals))
        sums, scale = residual_process(fits.residuals, weights, null.tie_tolerance)
        return cramer_von_mises(sums, scale)[:, None], sums[:paths, positions] * scale[:paths, None]

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, Array]:
        return evaluate(null.refit(draw(generator, size)), redrawn, max(0, NULL_PATHS - first))

    statistic, path = evaluate(null.observed, getattr(chosen, "observed", chosen), 1)
    draws = resampling.run(replicate, null.n)
    return Result(
        method=f"Weighted residual process test of the {target}",
        statistic_name="CvM",
        variant=f"{describe_weight(chosen)}; {'smooth ' * smooth}residual bootstrap{policy}",
        dimension=getattr(chosen, "dimension", None),
        _process=Process(
            (positions + 1) / null.n, path[0], np.vstack(draws.extras), "U(t) / sd(g)"
        ),
        **draws.calibrate(statistic.item()),
        **problem.describe(independent_errors=True),
    )


def _weight_of_replicates(weight: Weight, reestimate: str, in_basis: bool) -> tuple[Weight, str]:
    if isinstance(weight, IndexWeight):
        if reestimate == "directions" or (reestimate == "auto" and not weight.well_determined):
            return weight, ", directions and coefficients estimated in each draw"
        return weight.observed, ", coefficients estimated in each draw"
    if reestimate == "auto" or (reestimate == "coefficients" and in_basis):
        return weight, ", coefficients estimated in each draw" * in_basis
    raise ValueError(
        f"With your own `basis` or `weight` there are no {reestimate} to `reestimate`."
    )
