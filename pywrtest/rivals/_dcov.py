"""Xu and He's (2021) distance covariance test of the mean."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._linalg import chunk_slices
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Seed
from pywrtest.inputs._validation import as_model
from pywrtest.inputs.checks._request import Request
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._result import Result
from pywrtest.rivals._pairwise import build_problem_within_limit, calibrate, unit_scale


@single_blas_thread()
def dcov_test(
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
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Test the mean of a model by Xu and He's (2021) distance covariance test.

    The null hypothesis is that the standardised errors are independent of the covariates, so a
    wrong variance function is rejected too. The test takes at most 10,000 rows.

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
        The statistic dCov, its p-value and its bootstrap distribution.

    See Also
    --------
    spec_test : The recommended test, which allows any variance and says where a model is wrong.
    zheng_test : Zheng's kernel test of the mean.
    pcvm_test : Escanciano's projected Cramer-von Mises test of the mean.
    compare_tests : Run several tests on one model.

    Notes
    -----
    Let X be the covariates, each divided by its standard deviation, and let e be the residuals.
    With case weights or a variance function, e is the standardised residual times
    ``mean(sigma**-2)**-0.5``, for the fitted standard deviations sigma. The statistic of [1]_ is n
    times the unbiased estimate [2]_ of the squared distance covariance of X and e. With a_ij the
    Euclidean distance between X_i and X_j, and a dot for a sum over a subscript:

        A_ij = a_ij - a_i. / (n - 2) - a_.j / (n - 2) + a_.. / ((n - 1) (n - 2))
        dCov = sum_{i != j} A_ij |e_i - e_j| / (n - 3)

    Because the estimate is unbiased, dCov can be negative.

    The statistic is calibrated by the residual bootstrap. Each draw resamples the centred
    standardised residuals with replacement, scales them to unit variance, multiplies them by sigma,
    adds them to the fitted mean, and fits the model again. The p-value is (1 + b) / (1 + B), where
    b of the B draws have a statistic at least as large as the observed one. Draws whose refit fails
    are left out.

    References
    ----------
    .. [1] Xu and He (2021). "Omnibus model checks of linear assumptions through distance
       covariance".

    .. [2] Szekely, G. J. and Rizzo, M. L. (2014). "Partial distance correlation with methods for
       dissimilarities". The Annals of Statistics, 42(6), 2382-2412.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x = np.linspace(-2, 2, 80)
    >>> y = x**2 + np.random.default_rng(0).normal(size=80)
    >>> wr.dcov_test(wr.linear_model(x, y), rng=1).pvalue
    0.001
    """
    request = Request(
        test="dcov_test",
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
    centred = u_centred_distances(unit_scale(problem.covariates.values))
    return calibrate(
        problem,
        lambda residuals: dcov_statistics(centred, residuals),
        resampling,
        wild=False,
        method="Distance covariance test of the mean",
        statistic_name="dCov",
    )


def u_centred_distances(points: Array) -> Array:
    """Return the U-centred matrix of Euclidean distances, as in Szekely and Rizzo (2014)."""
    n = len(points)
    matrix = cdist(points, points)
    totals = matrix.sum(axis=1)
    matrix -= totals / (n - 2)
    matrix -= (totals / (n - 2) - totals.sum() / ((n - 1) * (n - 2)))[:, None]
    np.fill_diagonal(matrix, 0)
    return matrix


def dcov_statistics(centred: Array, residuals: Array) -> Array:
    """Return sum_ij A_ij |e_i - e_j| / (n - 3) for each row e of `residuals`.

    A is the U-centred matrix `centred`, so the distances between residuals need no centring of
    their own. Because |a - b| = 2 max(a, b) - a - b, and the rows of A sum to zero, only the maxima
    count.
    """
    n = len(centred)
    columns = np.ascontiguousarray(residuals.T)
    totals = np.zeros(len(residuals))
    for band in chunk_slices(n, len(residuals), 2**15):  # a band of rows stays in the cache
        earlier = columns[band]
        maxima = np.empty(earlier.shape)
        for i in range(band.start + 1, n):
            count = min(i, band.stop) - band.start
            np.maximum(earlier[:count], columns[i], out=maxima[:count])
            totals += centred[i, band][:count] @ maxima[:count]
    return 4 * totals / (n - 3)
