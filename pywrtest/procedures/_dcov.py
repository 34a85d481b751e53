"""Xu and He's (2021) distance covariance test of the mean."""

from typing import Any

from pywrtest._parallel import single_blas_thread
from pywrtest._types import Seed
from pywrtest.calibration._bootstrap import Bootstrap
from pywrtest.procedures._pairwise import calibrate, pose_within_limit
from pywrtest.processes._pairwise import dcov_statistics, u_centred_distances, unit_scale
from pywrtest.results._result import Result


@single_blas_thread()
def dcov_test(
    model: Any,
    data: Any = None,
    *,
    variance: Any = None,
    variance_start: Any = None,
    covariates: Any = None,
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
    problem = pose_within_limit("dcov_test", model, data, variance, variance_start, covariates)
    resampling = Bootstrap.from_options(n_boot, rng, problem.workers(n_jobs, progress))
    centred = u_centred_distances(unit_scale(problem.covariates.values))
    return calibrate(
        problem,
        lambda residuals: dcov_statistics(centred, residuals),
        resampling,
        wild=False,
        method="Distance covariance test of the mean",
        statistic_name="dCov",
    )
