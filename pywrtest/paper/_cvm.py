"""`cvm_test`, and its step 5: the bootstrap.

The null distribution of U depends on the fit, so the model is fitted again in each draw.
"""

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
from pywrtest.models.least_squares._null import Fits
from pywrtest.models.least_squares._target import ResidualProblem, WeightChoice
from pywrtest.paper._printed import CVM_CHOICES, describe_printed, printed_choices
from pywrtest.paper._process import (
    cramer_von_mises,
    folded_statistics,
    plotted_positions,
    residual_process,
)
from pywrtest.paper._quick import QuickDraws
from pywrtest.paper._variance_weight import variance_weight_function
from pywrtest.paper._weight import (
    BasisWeightFunction,
    FixedWeightFunction,
    IndexWeightFunction,
    WeightFunction,
    choose_weight_function,
    describe_weight_function,
    mean_outside_jacobian,
)
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.resampling._residuals import resampled_errors, with_skewness_restored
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
    weights: Any = None,
    weight_type: str | None = None,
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
    """Test a model by the weighted residual process of Tan, Guo and Zhu, with a bootstrap.

    The test supposes that the standardised errors are independent of the covariates. If the
    variance may vary in a way that `variance` does not describe, use `spec_test`.

    Parameters
    ----------
    model : str, Model or fit
        A linear or nonlinear least-squares model of independent rows. Give a formula, the result of
        `linear_model` or `nonlinear_model`, or a fit from statsmodels, pyfixest, linearmodels or,
        through rpy2, R. Absorbed fixed effects are not supported.
    data : DataFrame, optional
        The variables of a formula. With a fitted model, the variables that other options name.
    target : {"mean", "variance"}, default "mean"
        The function to test. A test of the variance supposes that the mean is right.
    variance : str, array_like or callable, optional
        The variance function, which is fitted together with the mean. By default it is constant. A
        one-sided formula, column names or a matrix make it log-linear, and "power" makes it a power
        of the mean. A function ``variance(X, theta)`` returns each row's variance; if it has a
        parameter named `fitted`, that receives the fitted mean. Case weights divide the variance in
        every case.
    variance_start : array_like or dict, optional
        The starting values of `theta`, for a `variance` that is a function.
    covariates : str, list of str, array_like or DataFrame, optional
        The variables from which the weight function is built: a one-sided formula, column names or
        a matrix. The default is the model's own non-constant columns. They may include variables
        that the model left out: "~ . + z" adds z to the model's own.
    cluster : False, optional
        Clusters are not supported, so giving any is an error; use `spec_test`. False ignores the
        clusters that a fit has, and treats its rows as independent.
    time : False, optional
        Serial correlation is not supported, so giving times is an error; use `spec_test`. False
        ignores the time order that a fit has.
    family, link : str, optional
        Generalized linear models are not supported, so giving a family or a link that makes one is
        an error; use `spec_test`.
    weights : str or array_like, optional
        Beside a formula, the name of a column of weights, or their values. A row is left out if its
        weight is zero or missing.
    weight_type : {"precision", "sampling", "frequency"}, optional
        What the weights of the formula or the fit mean: inverse variances, inverse probabilities of
        selection, or counts of identical rows. Only `spec_test` of the mean supports sampling
        weights.
    dimension : int, optional
        The number of indices in the weight function. By default a test of the mean chooses it by
        the ridge eigenvalue ratio, and a test of the variance uses the least-squares index.
    basis : str, list of str, array_like or callable, optional
        Functions of the covariates in which to estimate the weight function, instead of the default
        ones: a one-sided formula, column names, a matrix, or a function of the matrix of
        covariates. They must be chosen without looking at the response.
    weight : str, array_like or callable, optional
        One such function, which is used as the weight function itself and is not estimated. These
        are not case weights. Give at most one of `dimension`, `basis` and `weight`.
    bootstrap : {"smooth", "residual"}, default "smooth"
        Whether a little normal noise is added to the resampled residuals ("smooth") or not.
    reestimate : {"auto", "directions", "coefficients"}, default "auto"
        What each draw estimates again: the whole weight function with the directions of its
        indices, or only its coefficients, which is faster. "auto" keeps the directions fixed only
        in a test of the mean in which the model spans the indices and there are at least 20 rows
        for each covariate.
    as_printed : bool or "weight", default False
        Whether to use the weight function of the paper's equation (6.5), in a test of the mean. It
        adds the part of the fitted mean that is outside the span of its Jacobian; a linear mean has
        none. Unlike in the paper, the weight function is still estimated in each draw, because
        otherwise true models would be rejected far too often.
    n_boot : int, default 999
        The number of bootstrap draws, from 19 to a million.
    rng : int or numpy.random.Generator, optional
        A seed, or anything else that `numpy.random.default_rng` accepts.
    n_jobs : int, optional
        The number of threads, which never changes the result; -1 uses every core. The default is up
        to eight, or one if the model calls a function of yours.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on a terminal or in a notebook after
        two seconds.

    Returns
    -------
    Result
        The statistic CvM, its p-value and its bootstrap distribution. Its `plot` method draws the
        process U among bootstrap paths.

    See Also
    --------
    spec_test : The recommended test, which allows any variance and says where a model is wrong.
    tcvm_test : The martingale-transformed residual process test, which needs no bootstrap.
    compare_tests : Run several tests on one model.

    Notes
    -----
    Let eta = (y - m) / sigma be the standardised residuals, for the fitted mean m and standard
    deviation sigma. For a weight function with the value g_i in row i, the process and the
    statistic of [1]_ are:

        U(t) = n^(-1/2) sum_i (g_i - mean(g)) 1(eta_i <= t)
        CvM  = mean_j U(eta_j)^2 / var(g)

    The variance has the divisor n. By default, g is estimated from indices, which are linear
    combinations of the covariates that cumulative slicing [2]_ finds. The second, third and fourth
    powers of each index are divided by sigma, and made orthogonal to the Jacobian of m divided by
    sigma. Then g is the projection of eta on them. The first powers are included too if
    `covariates` is given and the model does not span them.

    In a test of the variance, g is the projection of eta^2 - 1 on one of three bases: the index and
    its square, the covariates, or their squares. Each is clipped, and made orthogonal to the
    constant and to the gradient of the log variance. The basis whose F test has the smallest
    p-value relative to its prior probability (0.12, 0.8 and 0.08) is used. With F_n the empirical
    distribution function of eta^2, the statistic is:

        V(s) = n^(-1/2) sum_i (g_i - mean(g)) 1(eta_i^2 <= s)
        CvM  = c^2 integral V(s)^2 ds / (var(g) integral F_n(s) (1 - F_n(s)) ds)

    The factor c <= 1 corrects for the estimation of g. If the basis explains the share R^2 of eta^2
    - 1, a single fixed function would have the same p-value by explaining c^2 R^2. With `weight`, c
    is 1.

    Each bootstrap draw resamples the centred eta with replacement and scales them to unit variance.
    The smooth bootstrap adds normal noise of standard deviation 0.2, and scales them again. These
    errors, times sigma, are added to m. The model is fitted again, and so is g unless `weight`
    fixed it. In a test of the variance with a mean leverage above 0.15, the residuals first get
    back the skewness that fitting removed. The p-value is (1 + b) / (1 + B), where b of the B draws
    have a statistic at least as large as the observed one. Draws whose refit fails are left out.

    The manual's page "The method" gives the remaining details, and lists the departures from [1]_.

    References
    ----------
    .. [1] Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale
       transformations, and model specification tests for regressions with diverging number of
       parameters". arXiv 2201.12537.

    .. [2] Zhu, Zhu and Feng (2010). "Dimension reduction in regressions through cumulative slicing
       estimation". Journal of the American Statistical Association. doi:10.1198/jasa.2010.tm09666.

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
    printed = printed_choices(as_printed, CVM_CHOICES, target, weight=weight)
    request = Request(
        test="cvm_test",
        target=target,
        variance=variance,
        variance_start=variance_start,
        covariates=covariates,
        cluster=cluster,
        time=time,
    )
    problem, weighting = build_weighted_problem(
        as_model(model, data, family, link, weights, weight_type), request, dimension, basis, weight
    )
    null = problem.null
    resampling = Bootstrap.from_options(
        n_boot=n_boot, rng=rng, n_jobs=n_jobs, progress=progress, threading=null.threading
    )
    if target == "variance":
        plan = _plan_for_variance(problem, weighting, reestimate)
        pool = with_skewness_restored(null)
        axis = "quantile of the absolute residuals"
    else:
        plan = _plan_for_mean(problem, weighting, reestimate, "weight" in printed)
        pool = null.residuals
        axis = "quantile of the residuals"
    statistic, observed_path = plan.observed
    positions = plotted_positions(null.n)

    def evaluate_exactly(errors: Array, n_paths: int) -> tuple[Array, Array]:
        return plan.evaluate(null.refit(errors), n_paths)

    quick = None
    if smooth:
        quick = QuickDraws.of(null, plan.fixed_basis, statistic.item(), evaluate_exactly)
    evaluate = quick or evaluate_exactly
    draw = resampled_errors(pool, smooth, quick.basis.dtype if quick else np.float64)

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, Array]:
        statistics, paths = evaluate(draw(generator, size), max(0, NULL_PATHS - first))
        return statistics[:, None], paths[:, positions]

    draws = resampling.run(replicate, null.n)
    calibration = "smooth residual bootstrap" if smooth else "residual bootstrap"
    if plan.reestimated:
        calibration += f", {plan.reestimated} estimated in each draw"
    return Result(
        method=f"Weighted residual process test of the {target}",
        statistic_name="CvM",
        variant=f"{plan.description}; {calibration}{describe_printed(printed, CVM_CHOICES)}",
        dimension=plan.dimension,
        _process=Process(
            levels=(positions + 1) / null.n,
            observed=observed_path[0, positions],
            null_paths=np.vstack(draws.extras),
            label="U(t) / sd(g)",
            axis=axis,
        ),
        **draws.calibrate(statistic.item()),
        **problem.describe(independent_errors=True),
    )


class _Plan(NamedTuple):
    """The observed statistic, and how to compute that of a bootstrap draw.

    Attributes
    ----------
    observed : tuple of ndarray
        The statistic and the process of the data, as a batch of one.
    evaluate : callable
        ``evaluate(fits, n_paths)`` returns each fit's statistic, and the first `n_paths` processes.
    description : str
        The weight function, in words.
    reestimated : str
        The parts of the weight function that each draw estimates again, in words; or "".
    dimension : int or None
        The number of indices in the weight function, if it has any.
    fixed_basis : BasisWeightFunction or None
        The weight function of the draws, if they all project on the same basis.
    """

    observed: tuple[Array, Array]
    evaluate: Callable[[Fits, int], tuple[Array, Array]]
    description: str
    reestimated: str
    dimension: int | None
    fixed_basis: BasisWeightFunction | None = None


def _plan_for_mean(
    problem: ResidualProblem, weighting: WeightChoice, reestimate: str, printed: bool
) -> _Plan:
    """Plan a test of the mean; `printed` asks for the weight function of equation (6.5)."""
    null = problem.null
    chosen = choose_weight_function(problem, weighting)
    in_draws, reestimated = _weight_function_of_draws(
        chosen, reestimate, basis_given=weighting.basis is not None
    )
    addition = mean_outside_jacobian(null) if printed else None

    def evaluate(weight_function: WeightFunction, fits: Fits, n_paths: int) -> tuple[Array, Array]:
        g = weight_function(fits, fits.residuals)
        if addition is not None:
            g += addition
        sums, scale = residual_process(sort_rows(fits.residuals, null.tie_tolerance), g)
        return cramer_von_mises(sums, scale), sums[:n_paths] * scale[:n_paths, None]

    return _Plan(
        observed=evaluate(getattr(chosen, "observed", chosen), null.observed, 1),
        evaluate=partial(evaluate, in_draws),
        description=describe_weight_function(chosen),
        reestimated=reestimated,
        dimension=getattr(chosen, "dimension", None),
        fixed_basis=in_draws if isinstance(in_draws, BasisWeightFunction) and not printed else None,
    )


def _plan_for_variance(problem: ResidualProblem, weighting: WeightChoice, reestimate: str) -> _Plan:
    """Plan a test of the variance."""
    null = problem.null
    target = problem.target
    if weighting.fixed is not None:
        if reestimate != "auto":
            raise _nothing_to_reestimate(reestimate)
        fixed = FixedWeightFunction(weighting.fixed)

        def evaluate_fixed(fits: Fits, n_paths: int) -> tuple[Array, Array]:
            return folded_statistics(fits.residuals, fixed(fits, fits.residuals), n_paths)

        return _Plan(
            observed=evaluate_fixed(null.observed, 1),
            evaluate=evaluate_fixed,
            description=describe_weight_function(fixed),
            reestimated="",
            dimension=None,
        )
    if weighting.basis is not None and reestimate == "directions":
        raise _nothing_to_reestimate(reestimate)
    weight_function = variance_weight_function(problem, weighting)
    new_index = reestimate != "coefficients" and weight_function.index is not None

    def shrunk(fits: Fits, g: Array, shrinkage: Array, n_paths: int) -> tuple[Array, Array]:
        statistics, processes = folded_statistics(fits.residuals, g, n_paths)
        return statistics * shrinkage**2, processes * shrinkage[:n_paths, None]

    def evaluate(fits: Fits, n_paths: int) -> tuple[Array, Array]:
        g, shrinkage, _ = weight_function(
            target.scores(fits.residuals), fits if new_index else None
        )
        return shrunk(fits, g, shrinkage, n_paths)

    g, shrinkage, (basis_name,) = weight_function(target.scores(null.residuals[None]))
    return _Plan(
        observed=shrunk(null.observed, g, shrinkage, 1),
        evaluate=evaluate,
        description=f"weight in {basis_name}",
        reestimated="directions and coefficients" if new_index else "coefficients",
        dimension=weight_function.dimension,
    )


def _weight_function_of_draws(
    chosen: WeightFunction, reestimate: str, basis_given: bool
) -> tuple[WeightFunction, str]:
    """Return the weight function of the bootstrap draws, and the parts that it estimates again."""
    if isinstance(chosen, IndexWeightFunction):
        if reestimate == "directions" or (reestimate == "auto" and not chosen.well_determined):
            return chosen, "directions and coefficients"
        return chosen.observed, "coefficients"
    if basis_given and reestimate != "directions":
        return chosen, "coefficients"
    if reestimate == "auto":
        return chosen, ""
    raise _nothing_to_reestimate(reestimate)


def _nothing_to_reestimate(what: str) -> ValueError:
    return ValueError(f"With your own `basis` or `weight` there are no {what} to `reestimate`.")
