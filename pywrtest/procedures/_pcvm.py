"""Escanciano's (2006) projected Cramer-von Mises test of the mean."""

from functools import lru_cache
from typing import Any

import numpy as np

from pywrtest._parallel import Workers, single_blas_thread
from pywrtest._types import Array, Seed
from pywrtest.calibration._bootstrap import Bootstrap
from pywrtest.procedures._pairwise import calibrate, pose_within_limit
from pywrtest.processes._pairwise import angle_matrix, quadratic_forms, unit_scale
from pywrtest.results._result import Result


@single_blas_thread()
def pcvm_test(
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
    """Escanciano's (2006) projected Cramer-von Mises test of the mean.

    It uses the wild bootstrap. Its cost is cubic, so it takes at most 2,000 rows. The last
    matrix of angles is kept, so another response on the same covariates is quick.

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
    >>> wr.pcvm_test(wr.linear_model(x, y), rng=1).pvalue
    0.001
    """
    problem = pose_within_limit("pcvm_test", model, data, variance, variance_start, covariates)
    resampling = Bootstrap.from_options(n_boot, rng, problem.workers(n_jobs, progress))
    points = unit_scale(problem.covariates.values)
    matrix = _angles(points.tobytes(), points.shape, Workers.from_options(n_jobs, progress))
    return calibrate(
        problem,
        lambda residuals: quadratic_forms(matrix, residuals) / (2 * np.pi * len(matrix) ** 2),
        resampling,
        wild=True,
        method="Projected Cramer-von Mises test of the mean",
        statistic_name="PCvM",
    )


@lru_cache(maxsize=1)
def _angles(points: bytes, shape: tuple[int, int], workers: Workers) -> Array:
    return angle_matrix(np.frombuffer(points).reshape(shape), workers)
