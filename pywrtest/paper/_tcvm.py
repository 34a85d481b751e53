"""`tcvm_test`, whose statistic has a known null limit and so needs no bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pywrtest._checks import positive_number, warn
from pywrtest._parallel import single_blas_thread
from pywrtest.inputs._validation import as_model, build_weighted_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.paper._brownian import brownian_paths, brownian_square_sf
from pywrtest.paper._paths import transformed_mean_process, transformed_variance_process
from pywrtest.paper._printed import TCVM_CHOICES, describe_printed, printed_choices
from pywrtest.paper._process import plotted_positions
from pywrtest.results._pictures import NULL_PATHS, Process
from pywrtest.results._result import Result

_FEW_ROWS = 20  # with fewer rows than this, the test warns that its p-value is rough
_OVERFIT_WARNING = (
    "As printed, TCvM overfits its weight function to the errors, and rejects too many true "
    'models: up to a fifth at level 0.05. Confirm a rejection without "overfit" in `as_printed`.'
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
    weights: Any = None,
    weight_type: str | None = None,
    dimension: int | None = None,
    basis: Any = None,
    weight: Any = None,
    bandwidth: float | None = None,
    as_printed: bool | str | Sequence[str] = False,
) -> Result:
    """Test a model by the martingale-transformed residual process of Tan, Guo and Zhu.

    The test needs no bootstrap and costs O(n log n), but has less power than `cvm_test`. It
    supposes that the standardised errors have a density, and are independent of the covariates.

    Parameters
    ----------
    model : str, Model or fit
        A linear or nonlinear least-squares model of independent rows. Give a formula, the result of
        `linear_model` or `nonlinear_model`, or a fit from statsmodels, pyfixest, linearmodels or,
        through rpy2, R. Absorbed fixed effects are not supported.
    data : DataFrame, optional
        The variables of a formula. With a fitted model, the variables that other options name.
    target : {"mean", "variance"}, default "mean"
        The function to test. A test of the variance supposes that the mean is right.
    variance : str, array_like or callable, optional
        The variance function, which is fitted together with the mean. By default it is constant. A
        one-sided formula, column names or a matrix make it log-linear, and "power" makes it a power
        of the mean. A function ``variance(X, theta)`` returns each row's variance; if it has a
        parameter named `fitted`, that receives the fitted mean. Case weights divide the variance in
        every case.
    variance_start : array_like or dict, optional
        The starting values of `theta`, for a `variance` that is a function.
    covariates : str, list of str, array_like or DataFrame, optional
        The variables from which the weight function is built: a one-sided formula, column names or
        a matrix. The default is the model's own non-constant columns. They may include variables
        that the model left out: "~ . + z" adds z to the model's own.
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
    dimension : int, optional
        The number of indices in the weight function. By default a test of the mean chooses it by
        the ridge eigenvalue ratio, and a test of the variance uses the least-squares index.
    basis : str, list of str, array_like or callable, optional
        Functions of the covariates in which to estimate the weight function, instead of the default
        ones: a one-sided formula, column names, a matrix, or a function of the matrix of
        covariates. They must be chosen without looking at the response.
    weight : str, array_like or callable, optional
        One such function, which is used as the weight function itself and is not estimated. These
        are not case weights. Give at most one of `dimension`, `basis` and `weight`.
    bandwidth : float, optional
        The bandwidth of the kernel estimate of the error density, in standard deviations of the
        residuals. By default it is cross-validated, and narrowed for heavy tails. A test of the
        variance estimates no density unless this is given.
    as_printed : bool, str or list of str, default False
        Where to follow the paper instead of the Notes below, in a test of the mean. True follows it
        in everything that your `weight` or `bandwidth` does not set. Or name the choices:

        - "weight": add to g the part of the fitted mean outside the span of its Jacobian.
        - "bandwidth": use plain cross-validation.
        - "stop": integrate up to the 99% quantile, however few residuals lie beyond it.
        - "truncation": set h to zero from sqrt(log n) beyond the 1% and 99% quantiles.
        - "scale": divide by the variance of g instead of s^2.
        - "small_sample": leave out the factor 1 - p / (2n).
        - "overfit": do not shrink g. This rejects too many true models, and issues a warning.

    Returns
    -------
    Result
        The statistic TCvM and its p-value. Its `plot` method draws the transformed process among
        Brownian paths.

    See Also
    --------
    spec_test : The recommended test, which allows any variance and says where a model is wrong.
    cvm_test : The weighted residual process test, calibrated by the bootstrap.
    compare_tests : Run several tests on one model.

    Notes
    -----
    Let eta_1 <= ... <= eta_n be the standardised residuals, and let g be the centred weight
    function that `cvm_test` defines. Let phi = f'/f, for a Gaussian kernel estimate f of the
    density of eta. The vector h_i is (1, phi(eta_i)), with the third entry 1 + eta_i phi(eta_i) if
    a variance function is fitted. The martingale transform [2]_ replaces g_i by its residual r_i
    from a regression of g on h over the rows with eta >= eta_i. For a mean with p identified
    parameters, the statistic of [1]_ is then computed as:

        TU(t) = n^(-1/2) sum_i r_i 1(eta_i <= t)
        TCvM  = (1 - p / (2n)) n^(-1) sum_{j <= k} TU(eta_j)^2 / (s^2 (k / n)^2)

    Here k = min(ceil(0.99 n), n - 5), lowered if it would split a tie, and s^2 is the mean squared
    residual from a regression of g on h over all rows.

    An estimated g overfits the errors, so it is shrunk before the transform by subtracting (1 - c)
    R^2 times the centred eta. R^2 is the share of eta that the basis of g explains, and c <= 1 is
    such that a single fixed function would have the same p-value by explaining c^2 R^2.

    A test of the variance sorts the rows by |eta|, shrinks g along eta^2 - 1, and takes h = 1, or
    (1, phi) if `bandwidth` is given. It sums the r_i from the k-th row downwards, each multiplied
    by the square root of the mean excess of eta^2 beyond its row. TCvM is 1 - p / (2n) times the
    integral of the square of that sum, after scaling it to a standard Brownian motion on [0, 1].

    Under the null hypothesis, TCvM tends in distribution to the integral of B(t)^2 over [0, 1], for
    a standard Brownian motion B. The p-value is the upper tail of that distribution, whose critical
    value at the level 0.05 is 1.656.

    The manual's page "The method" gives the remaining details, and the reasons for the departures
    from [1]_.

    References
    ----------
    .. [1] Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale
       transformations, and model specification tests for regressions with diverging number of
       parameters". arXiv 2201.12537.

    .. [2] Khmaladze, E. V. (1981). "Martingale approach in the theory of goodness-of-fit tests".
       Theory of Probability and Its Applications, 26(2), 240-257.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 4))
    >>> y = X.sum(axis=1) + 0.3 * X.sum(axis=1) ** 2 + rng.normal(size=500)
    >>> wr.tcvm_test(wr.linear_model(X, y)).pvalue < 0.05
    True
    """
    if bandwidth is not None:
        bandwidth = positive_number("bandwidth", bandwidth)
    printed = printed_choices(as_printed, TCVM_CHOICES, target, weight=weight, bandwidth=bandwidth)
    request = Request(
        test="tcvm_test",
        target=target,
        variance=variance,
        variance_start=variance_start,
        covariates=covariates,
        cluster=cluster,
        time=time,
    )
    problem, weighting = build_weighted_problem(
        as_model(model, data, family, link, weights, weight_type), request, dimension, basis, weight
    )
    null = problem.null
    described = problem.describe(independent_errors=True)
    if null.n < _FEW_ROWS:
        warn(f"With {null.n} rows the limiting law of TCvM is a rough guide; use `cvm_test`.")
    if "overfit" in printed and weight is None:
        warn(_OVERFIT_WARNING)
        described["notes"] += (_OVERFIT_WARNING,)
    if target == "variance":
        transformed = transformed_variance_process(problem, weighting, bandwidth)
    else:
        transformed = transformed_mean_process(problem, weighting, bandwidth, printed)
    # The residuals depend on the estimated index by an amount of order p / n. The divisor 2 comes
    # from simulation, not from theory.
    factor = 1 if "small_sample" in printed else 1 - null.fit.rank / (2 * null.n)
    process = transformed.values * np.sqrt(factor)
    times = transformed.times
    statistic = float(process**2 @ np.diff(times, prepend=0) / times[-1] ** 2)
    shown = plotted_positions(len(times))
    return Result(
        method=f"Martingale-transformed residual process test of the {target}",
        statistic_name="TCvM",
        statistic=statistic,
        pvalue=brownian_square_sf(statistic),
        variant=f"{transformed.description}; law of the integral of squared Brownian motion"
        + describe_printed(printed, TCVM_CHOICES),
        dimension=transformed.dimension,
        bandwidth=transformed.bandwidth,
        _process=Process(
            levels=times[shown],
            observed=process[shown],
            null_paths=brownian_paths(times[shown], NULL_PATHS),
            label="TU(t) / sd(g)",
            axis=transformed.axis,
        ),
        **described,
    )
