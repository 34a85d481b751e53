"""`spec_test`, which looks for many kinds of departure at once, so that the user need not guess."""

from dataclasses import replace
from typing import Any

from pywrtest._checks import choice, warn
from pywrtest._parallel import Threading, single_blas_thread
from pywrtest._types import Seed
from pywrtest.adaptive._run import run_test
from pywrtest.adaptive.blocks import _layout
from pywrtest.adaptive.influence._search import InfluenceSearch
from pywrtest.inputs._remedies import advice_with_call
from pywrtest.inputs._sample import ModelSample
from pywrtest.inputs._suggestions import format_suggestion
from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs._weight_type import explaining_memory_errors
from pywrtest.inputs.checks._request import Request
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._result import SpecResult


@single_blas_thread()
def spec_test(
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
    quantile: float | None = None,
    errors: str = "heteroscedastic",
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SpecResult:
    """Test whether a model's form is right, and say where it is wrong. The recommended test.

    It looks for curvature along the fit and in each covariate, for interactions, and for
    variables left out. The test of the mean holds whatever the variance of the errors. In a Cox
    model it also looks for effects that change with time. A quantile or a robust fit is tested
    in its own terms, so that no outlying response can decide the verdict. In a mixed model it
    tests the fixed part, and takes the variances of the random effects from the fit. In a
    zero-inflated or hurdle model both parts are searched, and a finding names its part.

    Parameters
    ----------
    model : str, Model or fit
        A formula, with any fixed effects after a bar; the result of `linear_model`,
        `nonlinear_model`, `generalized_linear_model`, `lasso_model` or `prediction_model`; or a
        fit from statsmodels, pyfixest, linearmodels, lifelines, scikit-learn, scikit-survival or,
        through rpy2, R.
        An additive or a ridge fit is tested as the same columns without their penalty.
        A formula gives the instruments z of an endogenous d as in ``y ~ x + [d ~ z]``.
    data : DataFrame, optional
        The variables of a formula. Beside a fit, the variables that other options name; beside
        one from lifelines, its table; beside one from scikit-learn or scikit-survival, ``(X, y)``.
    target : {"mean", "variance"}, default "mean"
        The function to test. A test of the variance supposes that the mean is right, and that
        a Gaussian response's standardised errors are identically distributed. In counts it also
        tests the number of zeros. It allows for clusters and for random effects.
    variance : str, array_like or callable, optional
        The variance function, fitted together with the mean. By default it is constant. A
        one-sided formula or a matrix makes it log-linear, and "power" a power of the mean. A
        function ``variance(X, theta)`` returns each row's variance; if it has a parameter named
        `fitted`, that receives the fitted mean. `X` is a linear model's columns without the
        intercept, as a 2-D array, or what a nonlinear mean receives. Weights divide the variance
        in every case.
    variance_start : array_like or dict, optional
        Starting values of `theta`, for a `variance` that is a function.
    covariates : str, list of str, array_like or DataFrame, optional
        Where to look for a departure: a one-sided formula, column names or a matrix. By default
        the variables behind the model's own terms. It may name variables that the model left out:
        "~ . + z" adds z to the model's own, and "~ ." is every column but the response.
    cluster : str, list of str, array_like or DataFrame, optional
        Groups within which the errors may depend in any way: a name, a one-sided formula of one
        or two variables, or their labels. There must be at least 10. By default those of the
        fit, if it has any; False takes the rows as independent.
    time : str, array_like or bool, optional
        The time of each row, if the errors may be serially correlated; True for the order of the
        rows. With `cluster`, each cluster is a series. Rows that lack either are left out.
    family, link : str, optional
        Beside a formula, these make it a generalized linear model; see `generalized_linear_model`.
        With ``Surv(time, event)`` on its left the model is Cox's, unless `family` names a
        distribution such as "weibull", "lognormal" or "loglogistic". For a response that is a
        category, `family` is "ordinal" or "multinomial". An ordinal model may have a `link`, and
        a term ``nominal(x)`` lets the effect of x differ between its thresholds.
    weights : str or array_like, optional
        Beside a formula, the name of a column of weights, or their values. A row is left out if its
        weight is zero or missing. Beside a fit from scikit-learn, its `sample_weight`.
    weight_type : {"precision", "sampling", "frequency"}, optional
        What the weights of the formula or the fit mean: inverse variances, inverse probabilities of
        selection, or counts of identical rows. By default they mean what the fit says, or else
        what the data make likelier, with a warning unless that is "precision".
    quantile : float, optional
        Beside a formula, this makes it a regression of that quantile, such as 0.5 for the median.
    errors : {"heteroscedastic", "iid"}, default "heteroscedastic"
        "iid" gains power in a test of the mean, and is valid only if the standardised errors
        are identically distributed. It has no effect above 3,000 rows. A test of the variance
        always supposes such errors.
    n_boot : int, default 999
        Bootstrap draws, from 19 to a million.
    rng : int or Generator, optional
        A seed, or anything else that `numpy.random.default_rng` takes.
    n_jobs : int, optional
        Threads, which never change the result; -1 for every core. By default up to eight, or
        one if the model calls a function of yours.
    progress : bool, optional
        Show a bar. By default one appears on a terminal or in a notebook after two seconds.

    Returns
    -------
    SpecResult
        With the diagnosis in `components` and `effect_size`, and what to fit next in `suggestion`.
        After a rejection, `impact` shows how far the findings move each variable's effect.
        If a few outlying rows decide the verdict, `influential_rows` names them.

    See Also
    --------
    suggest_model : Follow the suggestions until the model passes.
    cvm_test, tcvm_test : The tests of Tan, Guo and Zhu, for errors of equal variance.
    compare_tests : Several tests of one model.

    Notes
    -----
    Let s be the model's *scores*: its standardised residuals, or for a generalized linear model
    its Pearson residuals. For a function w of the covariates, made orthogonal to the model, the
    sum of w(x) s over the rows has mean zero if the model is right. The test computes that sum for
    powers, cosines and hinges of each covariate, for products of covariates, and for functions of
    the fitted values. The variance of each sum is estimated in a way that allows for unequal
    variances, and for any clusters.

    The functions are tested in small sets. For a set of d functions, let T be d times the sum of
    their squared sums, over the sum of their variances. T is then roughly chi-squared on d degrees
    of freedom, where for correlated functions d is their effective number. The set has the Bayes
    factor ::

        (1 + g)^(-d / 2) exp(T g / (2 + 2 g)),  where g = (6 + 3 sqrt(d)) / d.

    The statistic S is the logarithm of a weighted mean of these Bayes factors. Its p-value is the
    share of bootstrap draws whose S is at least as large, counting the data as one draw. For that
    comparison, a kind of departure is scaled down if its Bayes factors are often large in the
    draws, and `null_distribution` is shifted by what this takes from the data's own S. A draw
    puts random signs on the scores of rows or of clusters [2]_ [3]_, and refits the model. A binary
    response is drawn from its fitted probabilities instead, and with ``errors="iid"`` the residuals
    are shuffled. For ``target="variance"`` the scores measure how large each residual is, and the
    draws are shuffled residuals, or come from the family. Above 3,000 rows every draw puts signs on
    blocks of rows, and allows for the refit to first order.

    The p-value of a component compares its evidence with the largest evidence of any component in
    each draw, which allows for the search. A later finding has the smaller of that p-value and the
    one given the earlier findings. The test builds on the weighted residuals of [1]_, and the
    page "The method" of the manual gives every step.

    References
    ----------
    .. [1] Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale
       transformations, and model specification tests for regressions with diverging number of
       parameters." arXiv:2201.12537.
    .. [2] Davidson, R. and Flachaire, E. (2008). "The wild bootstrap, tamed at last." Journal of
       Econometrics 146, 162-169.
    .. [3] Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). "Bootstrap-based improvements
       for inference with clustered errors." Review of Economics and Statistics 90, 414-427.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pywrtest as wr
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.normal(size=(200, 4)), columns=["a", "b", "c", "noise"])
    >>> data["y"] = data.a + data.b + data.c + 0.6 * data.a * data.c + data.noise
    >>> result = wr.spec_test("y ~ a + b + c", data, rng=1)
    >>> result.pvalue, result.components.component[0]
    (0.001, 'interaction of a and c')
    """
    iid = choice("errors", errors, ("heteroscedastic", "iid")) == "iid"
    request = Request("spec_test", target, variance, variance_start, covariates, cluster, time, iid)
    fit = as_model(model, data, family, link, weights, weight_type, quantile)
    problem, fit = build_problem(fit, request, max_rows_for_iid=_layout.MAX_ROWS_DRAWN_SINGLY)
    threading = problem.model.threading
    if _layout.needs_blocks(problem):
        threading = Threading.FREE  # Draws of blocks call none of the user's functions.
        if iid and target == "mean":
            warn('`errors="iid"` has no effect on this many rows: the default loses no power.')
    bootstrap = Bootstrap.from_options(n_boot, rng, n_jobs, progress, threading)
    sample = ModelSample(fit, request, _layout.MAX_ROWS_DRAWN_SINGLY)
    search = InfluenceSearch(problem, sample, bootstrap)
    with explaining_memory_errors(fit):
        result, change = run_test(problem, bootstrap, with_impact=True)
    if target == "variance" and result.advice:
        advice = advice_with_call(fit, problem, result.advice, result.components)
        result = replace(result, advice=advice)
    return replace(
        result, _influence=search.run(result.pvalue), **format_suggestion(fit, problem, change)
    )
