"""The tests by their short names, and `compare_tests`, which runs several on one model."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import choice, warn
from pywrtest._types import Seed
from pywrtest.adaptive._spec import spec_test
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs.checks._independence import independence_unchecked
from pywrtest.inputs.checks._request import Request
from pywrtest.paper._cvm import cvm_test
from pywrtest.paper._tcvm import tcvm_test
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._result import Result, SpecResult
from pywrtest.rivals._dcov import dcov_test
from pywrtest.rivals._pcvm import pcvm_test
from pywrtest.rivals._zheng import zheng_test

TESTS: dict[str, Callable[..., Result]] = {
    "spec": spec_test,
    "cvm": cvm_test,
    "tcvm": tcvm_test,
    "zheng": zheng_test,
    "pcvm": pcvm_test,
    "dcov": dcov_test,
}


def compare_tests(
    model: Any,
    data: Any = None,
    *,
    tests: Sequence[Any] | str | None = None,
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
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run several tests on one model, and return their results in a table.

    Choose your test before you look at the table: the smallest of these p-values is not a p-value.

    Parameters
    ----------
    model : str, Model or fit
        A formula; the result of `linear_model`, `nonlinear_model`, `generalized_linear_model` or
        `lasso_model`; or a fit from statsmodels, pyfixest, linearmodels, scikit-learn or, through
        rpy2, R. All the tests but `spec_test` need least squares on independent rows.
    data : DataFrame, optional
        The variables of a formula. With a fitted model, the variables that other options name. With
        a fit from scikit-learn, ``(X, y)``.
    tests : str, callable or a sequence of them, optional
        Any of "spec", "cvm", "tcvm", "zheng", "pcvm" and "dcov", or the functions themselves. The
        default is all that can test `target`.
    target : {"mean", "variance"}, default "mean"
        The function to test. A test of the variance supposes that the mean is right. Only "spec",
        "cvm" and "tcvm" can test the variance.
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
        matrix. The default is the model's own. They may include variables that the model left out:
        "~ . + z" adds z to the model's own.
    cluster : str, list of str, array_like or DataFrame, optional
        Groups within which the errors may be dependent: a name, a one-sided formula of one or two
        variables, or their labels. The default is the clusters of the fit, if it has any; False
        treats the rows as independent. Only `spec_test` of the mean supports clusters.
    time : str, array_like or bool, optional
        The time of each row, if the errors may be serially correlated; True uses the order of the
        rows. Only `spec_test` of the mean supports this.
    family, link : str, optional
        With a formula, these make it a generalized linear model; see `generalized_linear_model`.
        Only `spec_test` supports such a model.
    weights : str or array_like, optional
        Beside a formula, the name of a column of weights, or their values. A row is left out if its
        weight is zero or missing.
    weight_type : {"precision", "sampling", "frequency"}, optional
        What the weights of the formula or the fit mean: inverse variances, inverse probabilities of
        selection, or counts of identical rows. Only `spec_test` of the mean supports sampling
        weights.
    n_boot : int, default 999
        The number of bootstrap draws of each test that makes any, from 19 to a million.
    rng : int or numpy.random.Generator, optional
        A seed, or anything else that `numpy.random.default_rng` accepts. With an integer, each row
        of the table is what that test gives on its own with that seed.
    n_jobs : int, optional
        The number of threads, which never changes the result; -1 uses every core. The default is up
        to eight, or one if the model calls a function of yours.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on a terminal or in a notebook after
        two seconds.

    Returns
    -------
    DataFrame
        One row for each test, with the columns `test`, `statistic`, `pvalue`, `method` and `note`.
        If a test refuses this model, for example because it has too many rows, its numbers are NaN
        and `note` gives the reason. For `spec_test`, `note` also names any `influential_rows`.

    See Also
    --------
    spec_test : The recommended test, which allows any variance and says where a model is wrong.
    cvm_test : The weighted residual process test, calibrated by the bootstrap.
    tcvm_test : The martingale-transformed residual process test, which needs no bootstrap.
    zheng_test : Zheng's kernel test of the mean.
    pcvm_test : Escanciano's projected Cramer-von Mises test of the mean.
    dcov_test : Xu and He's distance covariance test of the mean.

    Notes
    -----
    The model is fitted once, and each test is run with the options above and otherwise with its
    defaults. The p-values are not adjusted for the number of tests, and the statistics are on
    different scales. Each test's own documentation defines its statistic in full.

        test    statistic                                          calibration
        spec    log of an average of Bayes factors of score tests  bootstrap
        cvm     mean square of a weighted residual process         smooth residual bootstrap
        tcvm    the same, after a martingale transform             Brownian limit
        zheng   standardised kernel-weighted sum of e_i e_j        wild bootstrap
        pcvm    Cramer-von Mises statistic over all projections    wild bootstrap
        dcov    distance covariance of covariates and residuals    residual bootstrap

    Here e is the residual. "cvm" and "tcvm" are from [1]_, "zheng" from [2]_, "pcvm" from [3]_ and
    "dcov" from [4]_. In a test of the mean, "spec", "zheng" and "pcvm" allow any variance of the
    errors. The others suppose that `variance` describes it.

    References
    ----------
    .. [1] Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale
       transformations, and model specification tests for regressions with diverging number of
       parameters". arXiv 2201.12537.

    .. [2] Zheng, J. X. (1996). "A consistent test of functional form via nonparametric estimation
       techniques". Journal of Econometrics, 75(2), 263-289.

    .. [3] Escanciano, J. C. (2006). "A consistent diagnostic test for regression models using
       projections". Econometric Theory, 22(6), 1030-1051.

    .. [4] Xu and He (2021). "Omnibus model checks of linear assumptions through distance
       covariance".

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x = np.linspace(-2, 2, 80)
    >>> y = x**2 + np.random.default_rng(0).normal(size=80)
    >>> wr.compare_tests(wr.linear_model(x, y), tests=["spec", "cvm"], rng=1)[["test", "pvalue"]]
       test  pvalue
    0  spec   0.001
    1   cvm   0.001
    """
    fit = as_model(model, data, family, link, weights, weight_type)
    options = {
        "target": target,
        "variance": variance,
        "variance_start": variance_start,
        "covariates": covariates,
        "cluster": cluster,
        "time": time,
        "n_boot": n_boot,
        "rng": rng,
        "n_jobs": n_jobs,
        "progress": progress,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Input that no test could accept raises one error here, instead of a note in every row.
        request = Request(
            test="spec_test",
            target=target,
            variance=variance,
            variance_start=variance_start,
            covariates=covariates,
            cluster=cluster,
            time=time,
        )
        problem, _ = build_problem(fit, request)
        Bootstrap.from_options(
            n_boot=n_boot,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            threading=problem.model.threading,
        )
        # `build_problem` has just checked that the rows look independent, and once is enough.
        with independence_unchecked(), impact_unmeasured():
            rows = [_table_row(name, fit, options) for name in _test_names(tests, target)]
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)
    return pd.DataFrame(rows, columns=["test", "statistic", "pvalue", "method", "note"])


def _has_option(name: str, option: str) -> bool:
    return option in inspect.signature(TESTS[name]).parameters


def _test_names(tests: Any, target: str) -> list[str]:
    """Return the short names of the tests that the option `tests` asks for, without repeats."""
    available = [name for name in TESTS if target == "mean" or _has_option(name, "target")]
    if tests is None:
        return available
    given = [tests] if isinstance(tests, str) or callable(tests) else list(tests)
    if not given:
        raise ValueError("`tests` is empty; name at least one test, or leave it out for all.")
    short = {function: name for name, function in TESTS.items()}
    names = [str(short.get(test, test)).removesuffix("_test") for test in given]
    return list(dict.fromkeys(choice("tests", name, available) for name in names))


def _table_row(name: str, fit: Any, options: dict[str, Any]) -> tuple[str, float, float, str, str]:
    """Run one test and return its row of the table, with the reason if it refuses the model."""
    accepted = {option: value for option, value in options.items() if _has_option(name, option)}
    try:
        result = TESTS[name](fit, **accepted)
    except ValueError as refusal:
        return name, np.nan, np.nan, "not run", str(refusal)
    influence = result._influence if isinstance(result, SpecResult) else None
    note = influence.sentence if influence else ""
    return name, result.statistic, result.pvalue, result.method, note
