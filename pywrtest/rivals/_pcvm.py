"""Escanciano's (2006) projected Cramer-von Mises test of the mean."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pywrtest._linalg import blocks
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
    >>> wr.pcvm_test(wr.linear_model(x, y), rng=1).pvalue
    0.001
    """
    request = Request("pcvm_test", "mean", variance, variance_start, covariates, cluster, time)
    problem = build_problem_within_limit(as_model(model, data, family, link), request)
    resampling = Bootstrap.from_options(n_boot, rng, n_jobs, progress, problem.null.threading)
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


def angle_matrix(points: Array, workers: Workers) -> Array:
    """A_ij = sum_r (pi - the angle at X_r between X_i and X_j).

    A term is pi when two of its three points coincide, and 2 pi when all do.
    """
    same = cdist(points, points) <= TIED
    distinct, codes, counts = np.unique(
        same.argmax(axis=1), return_inverse=True, return_counts=True
    )
    points, n = points[distinct], len(points)
    matrix = np.empty((len(points), len(points)))
    size = max(4, int(np.sqrt(2**17 / len(points))))
    bands = blocks(len(points), 1, size)
    angles = workers.map(lambda band: _angle_sums(points, counts, band), bands, "angles")
    for band, sums in zip(bands, angles, strict=True):
        matrix[band, band.start :] = np.pi * n - sums
    matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T + np.diag(np.pi * (n + counts))
    return matrix[np.ix_(codes, codes)]


def _angle_sums(points: Array, counts: Indices, band: slice) -> Array:
    """The angles summed over r, for i in `band` and j from its start on; points are distinct."""
    later = points[band.start :]
    sums = np.zeros((band.stop - band.start, len(later)))
    for centres in blocks(len(points), sums.size, 2**16):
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
    # arccos magnifies rounding error near -1 and 1, where points lie on one line.
    straight = np.abs(cosines) > 1 - 1e-14
    cosines[straight] = np.sign(cosines[straight])
    return np.arccos(cosines, out=cosines)
