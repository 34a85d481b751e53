"""Xu and He's (2021) distance covariance test of the mean."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._linalg import blocks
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
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Xu and He's (2021) distance covariance test of the mean.

    It tests whether errors and covariates are independent, by the residual bootstrap, so a wrong
    variance rejects too. It takes at most 10,000 rows.

    Parameters
    ----------
    model, data, variance, variance_start, covariates, n_boot, rng, n_jobs, progress
        As in `spec_test`.
    cluster, time, family, link
        Refused: it needs least squares on independent rows. False sets aside a fit's clusters.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x = np.linspace(-2, 2, 80)
    >>> y = x**2 + np.random.default_rng(0).normal(size=80)
    >>> wr.dcov_test(wr.linear_model(x, y), rng=1).pvalue
    0.001
    """
    request = Request("dcov_test", "mean", variance, variance_start, covariates, cluster, time)
    problem = build_problem_within_limit(as_model(model, data, family, link), request)
    resampling = Bootstrap.from_options(n_boot, rng, n_jobs, progress, problem.null.threading)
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
    """Distances less their row and column effects, as in the unbiased distance covariance."""
    n, matrix = len(points), cdist(points, points)
    totals = matrix.sum(axis=1)
    matrix -= totals / (n - 2)
    matrix -= (totals / (n - 2) - totals.sum() / ((n - 1) * (n - 2)))[:, None]
    np.fill_diagonal(matrix, 0)
    return matrix


def dcov_statistics(centred: Array, residuals: Array) -> Array:
    """sum_ij A_ij |e_i - e_j| / (n - 3) for each row e. One U-centred factor is enough.

    As |a - b| = 2 max(a, b) - a - b, and the rows of A sum to zero, only the maxima count.
    """
    n, columns = len(centred), np.ascontiguousarray(residuals.T)
    totals = np.zeros(len(residuals))
    for band in blocks(n, len(residuals), 2**15):  # a band of rows stays in the cache
        earlier = columns[band]
        maxima = np.empty(earlier.shape)
        for i in range(band.start + 1, n):
            count = min(i, band.stop) - band.start
            np.maximum(earlier[:count], columns[i], out=maxima[:count])
            totals += centred[i, band][:count] @ maxima[:count]
    return 4 * totals / (n - 3)
