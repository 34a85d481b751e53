"""`tcvm_test`: the statistic of the transformed process, whose known law needs no bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pywrtest._checks import positive_number, warn
from pywrtest._parallel import single_blas_thread
from pywrtest.inputs._validation import as_model, build_weighted_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.paper._brownian import brownian_paths, brownian_square_sf
from pywrtest.paper._paths import path_of_mean, path_of_variance
from pywrtest.paper._printed import OF_TCVM, describe_printed, printed_choices
from pywrtest.paper._process import plotted_positions
from pywrtest.results._pictures import NULL_PATHS, Process
from pywrtest.results._result import Result

_FEW_ROWS = 20
_LIBERAL = (
    "As printed, TCvM lets its weight follow the errors, and rejects too many true models: up to a "
    'fifth at level 0.05. Confirm a rejection without "overfit" in `as_printed`.'
)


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
    as_printed: bool | str | Sequence[str] = False,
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
        By default it is cross-validated, and narrowed for heavy tails. A test of the variance
        estimates no density unless this is given.
    as_printed : bool, str or list of str, default False
        True follows the paper to the letter, but for what your `weight` or `bandwidth` settles.
        Or name the choices: "weight", "bandwidth", "stop", "truncation", "scale", "small_sample"
        and "overfit". The last rejects too many true models, and warns so.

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
    printed = printed_choices(as_printed, OF_TCVM, target, weight=weight, bandwidth=bandwidth)
    request = Request("tcvm_test", target, variance, variance_start, covariates, cluster, time)
    problem, weighting = build_weighted_problem(
        as_model(model, data, family, link), request, dimension, basis, weight
    )
    null, described = problem.null, problem.describe(independent_errors=True)
    if null.n < _FEW_ROWS:
        warn(f"With {null.n} rows the limiting law of TCvM is a rough guide; use `cvm_test`.")
    if "overfit" in printed and weight is None:
        warn(_LIBERAL)
        described["notes"] += (_LIBERAL,)
    if target == "variance":
        path = path_of_variance(problem, weighting, bandwidth)
    else:
        path = path_of_mean(problem, weighting, bandwidth, printed)
    # Residuals depend on an estimated index by a term of order p / n. The 2 is from simulation.
    factor = 1 if "small_sample" in printed else 1 - null.fit.rank / (2 * null.n)
    process, times = path.process * np.sqrt(factor), path.times
    statistic = float(process**2 @ np.diff(times, prepend=0) / times[-1] ** 2)
    shown = plotted_positions(len(times))
    return Result(
        method=f"Martingale-transformed residual process test of the {target}",
        statistic_name="TCvM",
        statistic=statistic,
        pvalue=brownian_square_sf(statistic),
        variant=f"{path.words}; law of the integral of squared Brownian motion"
        + describe_printed(printed, OF_TCVM),
        dimension=path.dimension,
        bandwidth=path.bandwidth,
        _process=Process(
            times[shown],
            process[shown],
            brownian_paths(times[shown], NULL_PATHS),
            "TU(t) / sd(g)",
            path.axis,
        ),
        **described,
    )
