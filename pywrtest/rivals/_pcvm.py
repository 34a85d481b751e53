"""Escanciano's (2006) projected Cramer-von Mises test of the mean."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._linalg import chunk_slices
from pywrtest._ordering import TIED
from pywrtest._parallel import Workers, single_blas_thread
from pywrtest._types import Array, Indices, Seed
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
def pcvm_test(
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
    """Test the mean of a model by Escanciano's (2006) projected Cramer-von Mises test.

    The test allows any variance of the errors. Its cost grows as the cube of the number of rows, so
    it takes at most 2,000. The last matrix of angles is cached, so a test of another response on
    the same covariates is fast.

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
        The statistic PCvM, its p-value and its bootstrap distribution.

    See Also
    --------
    spec_test : The recommended test, which allows any variance and says where a model is wrong.
    zheng_test : Zheng's kernel test of the mean.
    dcov_test : Xu and He's distance covariance test of the mean.
    compare_tests : Run several tests on one model.

    Notes
    -----
    Let X be the covariates, each divided by its standard deviation, and let e be the residuals.
    With case weights or a variance function, e is the standardised residual times
    ``mean(sigma**-2)**-0.5``, for the fitted standard deviations sigma. The test of [1]_ integrates
    the squared cumulative sum of the residuals along a projection of X, and averages that over all
    directions. In closed form:

        A_ij = sum_r (pi - the angle at X_r between X_i and X_j)
        PCvM = sum_ij A_ij e_i e_j / (2 pi n^2)

    A summand of A_ij is pi if two of its three points coincide, and 2 pi if all three do.

    The statistic is calibrated by the wild bootstrap. Each draw divides every residual by sqrt(1 -
    leverage), gives it a random sign, adds it to the fitted mean, and fits the model again. The
    p-value is (1 + b) / (1 + B), where b of the B draws have a statistic at least as large as the
    observed one. Draws whose refit fails are left out.

    References
    ----------
    .. [1] Escanciano, J. C. (2006). "A consistent diagnostic test for regression models using
       projections". Econometric Theory, 22(6), 1030-1051.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x = np.linspace(-2, 2, 80)
    >>> y = x**2 + np.random.default_rng(0).normal(size=80)
    >>> wr.pcvm_test(wr.linear_model(x, y), rng=1).pvalue
    0.001
    """
    request = Request(
        test="pcvm_test",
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
    matrix = _cached_angle_matrix(
        points.tobytes(), points.shape, Workers.from_options(n_jobs, progress)
    )
    return calibrate(
        problem,
        lambda residuals: quadratic_forms(matrix, residuals) / (2 * np.pi * len(matrix) ** 2),
        resampling,
        wild=True,
        method="Projected Cramer-von Mises test of the mean",
        statistic_name="PCvM",
    )


@lru_cache(maxsize=1)
def _cached_angle_matrix(points: bytes, shape: tuple[int, int], workers: Workers) -> Array:
    """Return `angle_matrix`, and keep the last one. The points come as bytes, to be hashable."""
    return angle_matrix(np.frombuffer(points).reshape(shape), workers)


def angle_matrix(points: Array, workers: Workers) -> Array:
    """Return the matrix A_ij = sum_r (pi - the angle at X_r between X_i and X_j).

    A summand is pi when two of its three points coincide, and 2 pi when all three do.
    """
    same = cdist(points, points) <= TIED
    distinct, codes, counts = np.unique(
        same.argmax(axis=1), return_inverse=True, return_counts=True
    )
    n = len(points)
    points = points[distinct]
    matrix = np.empty((len(points), len(points)))
    size = max(4, int(np.sqrt(2**17 / len(points))))
    bands = chunk_slices(len(points), 1, size)
    angles = workers.map(lambda band: _angle_sums(points, counts, band), bands, "angles")
    for band, sums in zip(bands, angles, strict=True):
        matrix[band, band.start :] = np.pi * n - sums
    matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T + np.diag(np.pi * (n + counts))
    return matrix[np.ix_(codes, codes)]


def _angle_sums(points: Array, counts: Indices, band: slice) -> Array:
    """Return the angles summed over r, for each i in `band` and each j from the start of `band`.

    The points are distinct, and `counts` gives the number of rows at each.
    """
    later = points[band.start :]
    sums = np.zeros((band.stop - band.start, len(later)))
    for centres in chunk_slices(len(points), sums.size, 2**16):
        lengths = cdist(points[centres], later)
        at_centre = lengths == 0
        lengths[at_centre] = np.inf
        rays = later - points[centres, None, :]
        rays /= lengths[..., None]
        cosines = rays[:, : len(sums)] @ rays.swapaxes(1, 2)
        cosines[at_centre[:, : len(sums)]] = 1
        cosines.swapaxes(1, 2)[at_centre] = 1
        sums += np.tensordot(counts[centres], _arccos(cosines), 1)
    return sums


def _arccos(cosines: Array) -> Array:
    """Return the angles, overwriting `cosines`."""
    # arccos magnifies rounding error near -1 and 1, where points lie on one line.
    straight = np.abs(cosines) > 1 - 1e-14
    cosines[straight] = np.sign(cosines[straight])
    return np.arccos(cosines, out=cosines)
