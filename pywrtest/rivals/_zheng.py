"""Zheng's (1996) kernel test of the mean."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._checks import positive_number
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Seed
from pywrtest.inputs._door import as_model
from pywrtest.inputs._request import Request
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._result import Result
from pywrtest.rivals._pairwise import calibrate, pose_within_limit, quadratic_forms, unit_scale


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
    bandwidth: float | None = None,
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Zheng's (1996) kernel test of the mean.

    It uses a Gaussian product kernel and the wild bootstrap, and takes at most 10,000 rows. Its
    power fades quickly as covariates are added.

    Parameters
    ----------
    model, data, variance, variance_start, covariates, n_boot, rng, n_jobs, progress
        As in `spec_test`.
    cluster, time, family, link
        Refused: it needs least squares on independent rows. False sets aside a fit's clusters.
    bandwidth : float, optional
        In standard deviations of the covariates; by default 1.06 n^(-1/(4 + d)) for d of them.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x = np.linspace(-2, 2, 80)
    >>> y = x**2 + np.random.default_rng(0).normal(size=80)
    >>> wr.zheng_test(wr.linear_model(x, y), rng=1).pvalue
    0.001
    """
    request = Request("zheng_test", "mean", variance, variance_start, covariates, cluster, time)
    problem = pose_within_limit(as_model(model, data, family, link), request)
    resampling = Bootstrap.from_options(n_boot, rng, n_jobs, progress, problem.null.threading)
    points = unit_scale(problem.covariates.values)
    n, width = points.shape
    default = 1.06 * n ** (-1 / (4 + width))
    bandwidth = default if bandwidth is None else positive_number("bandwidth", bandwidth)
    kernel = zheng_kernel(points, bandwidth)
    squared = kernel**2
    return calibrate(
        problem,
        lambda residuals: zheng_statistics(kernel, squared, residuals),
        resampling,
        wild=True,
        method="Zheng's kernel test of the mean",
        statistic_name="T",
        bandwidth=bandwidth,
    )


def zheng_kernel(points: Array, bandwidth: float) -> Array:
    """The Gaussian product kernel with a zero diagonal, up to a factor that cancels."""
    kernel = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(kernel, np.inf)
    kernel -= kernel.min()  # or many covariates would make every entry underflow
    kernel *= -0.5 / bandwidth**2
    kernel[kernel < -200] = -np.inf  # squares of such entries are subnormal, and very slow
    return np.exp(kernel, out=kernel)


def zheng_statistics(kernel: Array, squared_kernel: Array, residuals: Array) -> Array:
    """e'Ke / sqrt(2 sum K_ij^2 e_i^2 e_j^2) for each row e."""
    variance = 2 * quadratic_forms(squared_kernel, residuals**2)
    return quadratic_forms(kernel, residuals) / np.sqrt(np.where(variance > 0, variance, np.inf))
