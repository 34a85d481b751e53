"""`spec_test`: many kinds of departure at once, so that the user need not guess which to test."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._checks import choice, warn
from pywrtest._parallel import Threading, single_blas_thread
from pywrtest._types import Array, Seed
from pywrtest.adaptive._blocks import units_in_blocks
from pywrtest.adaptive._clusters import ClusterUnits
from pywrtest.adaptive._diagnosis import diagnose
from pywrtest.adaptive._layout import Layout
from pywrtest.adaptive._parametric import FamilyUnits
from pywrtest.adaptive._rows import RowUnits
from pywrtest.adaptive._scores import Batch, Scorer, Scores, Units
from pywrtest.adaptive._screen import Screen
from pywrtest.inputs._model import Model
from pywrtest.inputs._suggestions import format_suggestion
from pywrtest.inputs._validation import as_model, build_problem_and_model
from pywrtest.inputs.checks._request import Request
from pywrtest.models._changes import Change
from pywrtest.models._problem import Problem
from pywrtest.models.glm._pearson import ExcessNull
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._pictures import SIGNIFICANT
from pywrtest.results._result import SpecResult

_MIN_BATCH, _MIN_BATCH_OF_BLOCKS = 50, 250  # draws that share one pass over the weights
_SAME = 1e-5  # what single precision may leave between two equal statistics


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
    errors: str = "heteroscedastic",
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SpecResult:
    """Test whether a model's form is right, and say where it is wrong. The recommended test.

    It looks for curvature along the fit and in each covariate, for interactions, and for
    variables left out. The test of the mean holds whatever the variance of the errors.

    Parameters
    ----------
    model : str, Model or fit
        A formula, with any fixed effects after a bar; the result of `linear_model`,
        `nonlinear_model`, `generalized_linear_model` or `lasso_model`; or a fit from statsmodels,
        pyfixest, linearmodels or, through rpy2, R; or a sparse one from scikit-learn.
    data : DataFrame, optional
        The variables of a formula. Beside a fit, the variables that other options name; beside
        one from scikit-learn, ``(X, y)``.
    target : {"mean", "variance"}, default "mean"
        The function to test. A test of the variance supposes that the mean is right, and that
        the standardised errors are identically distributed.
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
    errors : {"heteroscedastic", "iid"}, default "heteroscedastic"
        "iid" gains power in a test of the mean, and is valid only if the standardised errors
        are identically distributed. A test of the variance always supposes so.
    n_boot : int, default 999
        Bootstrap draws, from 19 to a million.
    rng : optional
        A seed: anything that `numpy.random.default_rng` takes.
    n_jobs : int, optional
        Threads, which never change the result; -1 for every core. By default up to eight, or
        one if the model calls a function of yours.
    progress : bool, optional
        Show a bar. By default one appears on a terminal or in a notebook after two seconds.

    Returns
    -------
    SpecResult
        With the diagnosis in `components` and `effect_size`, and what to fit next in `suggestion`.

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
    problem, fit = build_problem_and_model(as_model(model, data, family, link), request)
    return run(problem, fit, iid, (n_boot, rng, n_jobs, progress), SIGNIFICANT)[0]


def run(
    problem: Problem, model: Model, iid: bool, drawing: tuple[Any, Seed, Any, Any], level: float
) -> tuple[SpecResult, Change | None]:
    """Score the data and the draws alike; the same draws adjust the diagnosis for the search."""
    layout = Layout(problem)
    in_blocks = not problem.sparse and (layout.needs_blocks or (not iid and layout.suits_blocks))
    target = problem.target.name
    threading = Threading.FREE if in_blocks else problem.null.threading  # blocks are not refitted
    resampling = Bootstrap.from_options(*drawing, threading)
    if in_blocks and iid and target == "mean":
        warn('`errors="iid"` has no effect on this many rows: the default loses no power.')
    robust = target == "mean" and (in_blocks or not iid)
    units = units_in_blocks(layout, resampling.workers) if in_blocks else _units(problem, robust)
    score, summarise = Scorer(units), units.search.evidence.summarise
    screen = problem.sparse and Screen(problem.sparse, units.search, units.trust)

    def summary(batch: Batch, scores: Scores) -> Array:
        return screen.joined(summarise(*scores), batch) if screen else summarise(*scores)

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, None]:
        return summary(batch := units.draw(generator, size), score(batch)), None

    observed = score(data := units.observed())
    batch_size = _MIN_BATCH_OF_BLOCKS if in_blocks else _MIN_BATCH
    draws = resampling.run(replicate, units.weights.shape[1], batch_size)
    statistics = summary(data, observed)[0]
    # A draw that repeats the data, as discrete ones can, must count as equal in any precision.
    same = np.abs(draws.values - statistics) < _SAME
    draws = replace(draws, values=np.where(same, statistics, draws.values))
    fields = draws.calibrate(statistics[0])
    if screen:
        units.search, observed = screen.named(data, observed)
    found, mend = diagnose(units, problem, observed, draws.values[:, 1], fields["pvalue"], level)
    words = [units.variant, *problem.structure.words]
    if weighting := units.search.weighting:
        words.append(f"weighted by a variance that follows {', '.join(weighting.names)}")
    result = SpecResult(
        method=f"Adaptive specification test of the {target}",
        statistic_name="S",
        variant="; ".join(words) + units.search.dictionary.note,
        **fields,
        **found,
        **format_suggestion(model, problem, mend),
        **problem.describe(independent_errors=not robust),
    )
    return result, mend


def _units(problem: Problem, robust: bool) -> Units:
    null, outcome = problem.null, problem.null.fit.outcome
    if any(way.count < null.n for way in problem.structure.clusters):
        return ClusterUnits(problem)
    # Clusters of one row each are no clusters.
    problem = replace(problem, structure=replace(problem.structure, clusters=()))
    if outcome and (isinstance(null, ExcessNull) or (outcome.is_binary and not null.whitening)):
        return FamilyUnits(problem, outcome)
    return RowUnits(problem, robust)
