"""`tcvm_test`: the statistic of the transformed process, whose known law needs no bootstrap."""

from typing import Any

import numpy as np

from pywrtest._checks import positive_number, warn
from pywrtest._linalg import factorize, project_out
from pywrtest._ordering import sort_rows
from pywrtest._parallel import single_blas_thread
from pywrtest.inputs._door import as_model, pose_with_weight
from pywrtest.inputs._request import Request
from pywrtest.paper._brownian import brownian_paths, brownian_square_sf
from pywrtest.paper._density import density_score
from pywrtest.paper._process import plotted_positions
from pywrtest.paper._transform import martingale_transform, score_matrix, stopping_point
from pywrtest.paper._weight import choose_weight, describe_weight
from pywrtest.results._pictures import NULL_PATHS, Process
from pywrtest.results._result import Result

_FEW_ROWS = 20
# In units of n^(-1/5), without and with a fitted scale, whose drift needs a sharper score.
_BANDWIDTH_FLOORS = (1.4, 1.06)
# The transform frees the process from the scores alone, so a weight fitted to other marks depends
# on it. The paper's marks, the residuals, are near enough to a smooth score only at small n.
# Otherwise the weight is fitted to the part of the marks that the scores span.
_MAX_ROWS_WITH_PLAIN_MARKS = 1000


@single_blas_thread()
def tcvm_test(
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
    dimension: int | None = None,
    basis: Any = None,
    weight: Any = None,
    bandwidth: float | None = None,
) -> Result:
    """The martingale-transformed test of Tan, Guo and Zhu, which needs no bootstrap.

    Its null law is that of the integral of squared Brownian motion. It makes the assumptions of
    `cvm_test`, costs O(n log n), and has less power.

    Parameters
    ----------
    model, data, target, variance, variance_start, covariates
        As in `spec_test`.
    cluster, time, family, link
        Refused: it needs least squares on independent rows. False sets aside a fit's clusters.
    dimension, basis, weight
        As in `cvm_test`.
    bandwidth : float, optional
        Of the kernel estimate of the error density, in standard deviations of the residuals.
        By default it is cross-validated, from 1.4 n^(-1/5) upwards (1.06 n^(-1/5) with a
        variance function or target).

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 4))
    >>> y = X.sum(axis=1) + 0.3 * X.sum(axis=1) ** 2 + rng.normal(size=500)
    >>> wr.tcvm_test(wr.linear_model(X, y)).pvalue < 0.05
    True
    """
    bandwidth = None if bandwidth is None else positive_number("bandwidth", bandwidth)
    request = Request("tcvm_test", target, variance, variance_start, covariates, cluster, time)
    problem, weighting = pose_with_weight(
        as_model(model, data, family, link), request, dimension, basis, weight
    )
    chosen, null = choose_weight(problem, weighting), problem.null
    if null.n < _FEW_ROWS:
        warn(f"With {null.n} rows the limiting law of TCvM is a rough guide; use `cvm_test`.")

    ordering = sort_rows(null.residuals[None], null.tie_tolerance)
    starts, ends = ordering.ties_of_first_row()
    points = ordering.gather(null.residuals)[0][ends] / null.residuals.std()
    with_scale = null.variance is not None or target == "variance"
    score, bandwidth = density_score(points, bandwidth, _BANDWIDTH_FLOORS[with_scale])
    scores = score_matrix(points, score, with_scale)
    score_basis, marks = factorize(scores, 1e-8).q, problem.target.marks(points)
    if with_scale or null.n > _MAX_ROWS_WITH_PLAIN_MARKS:
        marks = marks - project_out(marks, score_basis)
    marks = ordering.scatter(marks)
    weights = ordering.gather(getattr(chosen, "observed", chosen)(null.observed, marks))[0]
    # The transform sums only what the scores leave of the weight, so that sets the scale.
    stop, size = stopping_point(ends), np.linalg.norm(project_out(weights, score_basis))
    if stop < 2 or size <= 1e-6 * np.linalg.norm(weights):
        raise ValueError("The residuals take too few values to have a density; use `spec_test`.")
    process = martingale_transform(weights, scores, starts, ends, stop) / size
    # Residuals depend on an estimated index by a term of order p / n. The 2 is from simulation.
    process *= np.sqrt(1 - null.fit.rank / (2 * null.n))
    statistic = float(process @ process * null.n / stop**2)

    positions = plotted_positions(stop)
    levels = (positions + 1) / null.n
    return Result(
        method=f"Martingale-transformed residual process test of the {target}",
        statistic_name="TCvM",
        statistic=statistic,
        pvalue=brownian_square_sf(statistic),
        variant=f"{describe_weight(chosen)}; {scores.shape[1]} scores, bandwidth {bandwidth:.3g}; "
        "law of the integral of squared Brownian motion",
        dimension=getattr(chosen, "dimension", None),
        bandwidth=bandwidth,
        _process=Process(
            levels, process[positions], brownian_paths(levels, NULL_PATHS), "TU(t) / sd(g)"
        ),
        **problem.describe(independent_errors=True),
    )
