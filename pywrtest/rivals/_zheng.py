"""Zheng's (1996) kernel test of the mean."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._checks import choice, positive_number
from pywrtest._linalg import blocks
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
    bandwidth: float | None = None,
    kernel: str = "gaussian",
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Zheng's (1996) kernel test of the mean.

    It uses a product kernel and the wild bootstrap, and takes at most 10,000 rows. Its
    power fades quickly as covariates are added.

    Parameters
    ----------
    model, data, variance, variance_start, covariates, n_boot, rng, n_jobs, progress
        As in `spec_test`.
    cluster, time, family, link
        Refused: it needs least squares on independent rows. False sets aside a fit's clusters.
    bandwidth : float, optional
        In standard deviations of the covariates; by default c n^(-1/(4 + d)) for d of them, with
        c = 1.06 for the Gaussian kernel and 2 for the quartic.
    kernel : {"gaussian", "quartic"}, default "gaussian"
        The quartic, at its default bandwidth, reproduces the tables of Tan, Guo and Zhu. With many
        covariates it has less power.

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
    build, factor = _KERNELS[choice("kernel", kernel, list(_KERNELS))]
    request = Request("zheng_test", "mean", variance, variance_start, covariates, cluster, time)
    problem = build_problem_within_limit(as_model(model, data, family, link), request)
    resampling = Bootstrap.from_options(n_boot, rng, n_jobs, progress, problem.null.threading)
    points = unit_scale(problem.covariates.values)
    n, width = points.shape
    default = factor * n ** (-1 / (4 + width))
    bandwidth = default if bandwidth is None else positive_number("bandwidth", bandwidth)
    matrix = build(points, bandwidth)
    squared = matrix**2
    return calibrate(
        problem,
        lambda residuals: zheng_statistics(matrix, squared, residuals),
        resampling,
        wild=True,
        method=f"Zheng's {'quartic ' * (kernel == 'quartic')}kernel test of the mean",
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


def quartic_kernel(points: Array, bandwidth: float) -> Array:
    """The product of (1 - u^2)^2 for |u| < 1, likewise. With many covariates few pairs are near."""
    scaled, n = points / bandwidth, len(points)
    kernel = np.zeros((n, n))
    for rows in blocks(n, n * points.shape[1], 2**22):
        i, j = np.nonzero(cdist(scaled[rows], scaled, "chebyshev") < 1)
        i += rows.start
        kernel[i, j] = np.prod(1 - (scaled[i] - scaled[j]) ** 2, axis=1) ** 2 * (i != j)
    if not kernel.any():
        raise ValueError(
            f"No two rows lie within the bandwidth, {bandwidth:.3g}, in every covariate. Widen "
            '`bandwidth`, or use `kernel="gaussian"`.'
        )
    return kernel / kernel.max()


_KERNELS = {"gaussian": (zheng_kernel, 1.06), "quartic": (quartic_kernel, 2.0)}


def zheng_statistics(kernel: Array, squared_kernel: Array, residuals: Array) -> Array:
    """e'Ke / sqrt(2 sum K_ij^2 e_i^2 e_j^2) for each row e."""
    variance = 2 * quadratic_forms(squared_kernel, residuals**2)
    return quadratic_forms(kernel, residuals) / np.sqrt(np.where(variance > 0, variance, np.inf))
