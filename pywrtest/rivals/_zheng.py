"""Zheng's (1996) kernel test of the mean."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._checks import choice, positive_number
from pywrtest._linalg import chunk_slices
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Seed
from pywrtest.inputs._validation import as_model
from pywrtest.inputs.checks._request import Request
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._result import Result
from pywrtest.rivals._pairwise import (
    build_problem_within_limit,
    calibrate,
    quadratic_forms,
    unit_scale,
)


@single_blas_thread()
def zheng_test(
    model: Any,
    data: Any = None,
    *,
    variance: Any = None,
    variance_start: Any = None,
    covariates: Any = None,
    cluster: Any = None,
    time: Any = None,
    family: str | None = None,
    link: str | None = None,
    weights: Any = None,
    weight_type: str | None = None,
    bandwidth: float | None = None,
    kernel: str = "gaussian",
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Test the mean of a model by Zheng's (1996) kernel test.

    The test allows any variance of the errors, and takes at most 10,000 rows. Its power falls
    quickly as covariates are added.

    Parameters
    ----------
    model : str, Model or fit
        A linear or nonlinear least-squares model of independent rows. Give a formula, the result of
        `linear_model` or `nonlinear_model`, or a fit from statsmodels, pyfixest, linearmodels or,
        through rpy2, R. Absorbed fixed effects are not supported.
    data : DataFrame, optional
        The variables of a formula. With a fitted model, the variables that other options name.
    variance : str, array_like or callable, optional
        The variance function, which is fitted together with the mean. By default it is constant. A
        one-sided formula, column names or a matrix make it log-linear, and "power" makes it a power
        of the mean. A function ``variance(X, theta)`` returns each row's variance; if it has a
        parameter named `fitted`, that receives the fitted mean. Case weights divide the variance in
        every case.
    variance_start : array_like or dict, optional
        The starting values of `theta`, for a `variance` that is a function.
    covariates : str, list of str, array_like or DataFrame, optional
        The variables in which to look for a departure: a one-sided formula, column names or a
        matrix. The default is the model's own non-constant columns. They may include variables that
        the model left out: "~ . + z" adds z to the model's own.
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
    bandwidth : float, optional
        The bandwidth, in standard deviations of the covariates. For d covariates the default is c
        n^(-1/(4 + d)), with c = 1.06 for the Gaussian kernel and c = 2 for the quartic.
    kernel : {"gaussian", "quartic"}, default "gaussian"
        The kernel. The quartic, at its default bandwidth, reproduces the tables of Tan, Guo and Zhu
        [2]_. With many covariates it has less power than the Gaussian.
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
        The statistic T, its p-value and its bootstrap distribution.

    See Also
    --------
    spec_test : The recommended test, which allows any variance and says where a model is wrong.
    pcvm_test : Escanciano's projected Cramer-von Mises test of the mean.
    dcov_test : Xu and He's distance covariance test of the mean.
    compare_tests : Run several tests on one model.

    Notes
    -----
    Let X be the covariates, each divided by its standard deviation, and let e be the residuals.
    With case weights or a variance function, e is the standardised residual times
    ``mean(sigma**-2)**-0.5``, for the fitted standard deviations sigma. The statistic of [1]_ is:

        K_ij = prod_l k((X_il - X_jl) / bandwidth) for i != j, and K_ii = 0
        T    = sum_ij K_ij e_i e_j / sqrt(2 sum_ij K_ij^2 e_i^2 e_j^2)

    The Gaussian kernel is k(u) = exp(-u^2 / 2). The quartic is k(u) = (1 - u^2)^2 for |u| < 1, and
    zero elsewhere.

    The statistic is calibrated by the wild bootstrap. Each draw divides every residual by sqrt(1 -
    leverage), gives it a random sign, adds it to the fitted mean, and fits the model again. The
    p-value is (1 + b) / (1 + B), where b of the B draws have a statistic at least as large as the
    observed one. Draws whose refit fails are left out.

    References
    ----------
    .. [1] Zheng, J. X. (1996). "A consistent test of functional form via nonparametric estimation
       techniques". Journal of Econometrics, 75(2), 263-289.

    .. [2] Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale
       transformations, and model specification tests for regressions with diverging number of
       parameters". arXiv 2201.12537.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x = np.linspace(-2, 2, 80)
    >>> y = x**2 + np.random.default_rng(0).normal(size=80)
    >>> wr.zheng_test(wr.linear_model(x, y), rng=1).pvalue
    0.001
    """
    kernel_matrix, factor = _KERNELS[choice("kernel", kernel, list(_KERNELS))]
    request = Request(
        test="zheng_test",
        target="mean",
        variance=variance,
        variance_start=variance_start,
        covariates=covariates,
        cluster=cluster,
        time=time,
    )
    problem = build_problem_within_limit(
        as_model(model, data, family, link, weights, weight_type), request
    )
    resampling = Bootstrap.from_options(
        n_boot=n_boot, rng=rng, n_jobs=n_jobs, progress=progress, threading=problem.null.threading
    )
    points = unit_scale(problem.covariates.values)
    n, width = points.shape
    if bandwidth is None:
        bandwidth = factor * n ** (-1 / (4 + width))
    else:
        bandwidth = positive_number("bandwidth", bandwidth)
    matrix = kernel_matrix(points, bandwidth)
    squared = matrix**2
    name = "quartic kernel" if kernel == "quartic" else "kernel"
    return calibrate(
        problem,
        lambda residuals: zheng_statistics(matrix, squared, residuals),
        resampling,
        wild=True,
        method=f"Zheng's {name} test of the mean",
        statistic_name="T",
        bandwidth=bandwidth,
    )


def gaussian_kernel(points: Array, bandwidth: float) -> Array:
    """Return the matrix of the Gaussian product kernel, with a zero diagonal.

    It is scaled so that its largest entry is one. The scale cancels in the statistic.
    """
    kernel = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(kernel, np.inf)
    kernel -= kernel.min()  # otherwise every entry would underflow with many covariates
    kernel *= -0.5 / bandwidth**2
    kernel[kernel < -200] = -np.inf  # squares of such entries are subnormal, and very slow
    return np.exp(kernel, out=kernel)


def quartic_kernel(points: Array, bandwidth: float) -> Array:
    """Return the matrix of the quartic product kernel, scaled and with a zero diagonal likewise.

    The kernel is the product of (1 - u^2)^2 for |u| < 1. With many covariates few pairs are that
    close, so only those pairs are computed.
    """
    n = len(points)
    scaled = points / bandwidth
    kernel = np.zeros((n, n))
    for rows in chunk_slices(n, n * points.shape[1], 2**22):
        i, j = np.nonzero(cdist(scaled[rows], scaled, "chebyshev") < 1)
        i += rows.start
        kernel[i, j] = np.prod(1 - (scaled[i] - scaled[j]) ** 2, axis=1) ** 2 * (i != j)
    if not kernel.any():
        raise ValueError(
            f"No two rows lie within the bandwidth, {bandwidth:.3g}, in every covariate. Widen "
            '`bandwidth`, or use `kernel="gaussian"`.'
        )
    return kernel / kernel.max()


# The function that builds each kernel's matrix, and the constant in its default bandwidth.
_KERNELS = {"gaussian": (gaussian_kernel, 1.06), "quartic": (quartic_kernel, 2.0)}


def zheng_statistics(kernel: Array, squared_kernel: Array, residuals: Array) -> Array:
    """Return e'Ke / sqrt(2 sum_ij K_ij^2 e_i^2 e_j^2) for each row e of `residuals`."""
    variance = 2 * quadratic_forms(squared_kernel, residuals**2)
    return quadratic_forms(kernel, residuals) / np.sqrt(np.where(variance > 0, variance, np.inf))
