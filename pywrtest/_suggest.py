"""`suggest_model`, which tests a model, corrects its strongest departure, and tests it again."""

from typing import Any, NamedTuple

from pywrtest._checks import NothingToTest, positive_number, warn, whole_number
from pywrtest._parallel import single_blas_thread
from pywrtest._path import Path, Step
from pywrtest._types import Seed
from pywrtest.adaptive._run import run_test
from pywrtest.adaptive.influence._search import InfluenceSearch
from pywrtest.inputs._model import Model, fit_of
from pywrtest.inputs._sample import ModelSample
from pywrtest.inputs._suggestions import (
    describe_change,
    formula_of,
    in_users_variables,
    with_formula,
)
from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs._weight_type import explaining_memory_errors
from pywrtest.inputs.checks._independence import independence_unchecked
from pywrtest.inputs.checks._request import Request
from pywrtest.inputs.refits._refitter import Refitter
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._problem import Problem
from pywrtest.resampling._bootstrap import MAX_DRAWS, MIN_DRAWS, Bootstrap
from pywrtest.results._influence import Influence
from pywrtest.results._stored_fit import StoredFit
from pywrtest.results._suggested import SuggestedModel
from pywrtest.results._text import percent


class _Tested(NamedTuple):
    """A model, its p-value, the change that its test suggests, and its search for wild rows."""

    fit: Model
    problem: Problem
    pvalue: float
    change: Change | None
    search: InfluenceSearch | None
    modified: str = ""  # the first finding, if it is an effect that changes, as with time

    @property
    def share(self) -> float:
        """The share of the residual variance that the change would explain, out of sample."""
        return self.problem.model.share(self.change.gain) if self.change else 0.0

    def influence(self) -> Influence | None:
        return self.search.run(self.pvalue) if self.search else None


@single_blas_thread()
def suggest_model(
    model: Any,
    data: Any = None,
    *,
    level: float = 0.05,
    max_steps: int = 10,
    covariates: Any = None,
    cluster: Any = None,
    time: Any = None,
    family: str | None = None,
    link: str | None = None,
    weights: Any = None,
    weight_type: str | None = None,
    quantile: float | None = None,
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    min_share: float = 0.005,
) -> SuggestedModel:
    """Follow the suggestions of `spec_test` until the model passes, or little is left to gain.

    The terms are chosen by looking at the data, so p-values and standard errors of the final model
    on the same data are optimistic.

    Parameters
    ----------
    model : str, Model or fit
        A formula, the result of `linear_model` or `generalized_linear_model`, or a fit from
        another library that `spec_test` takes. It must have a linear predictor, as linear,
        generalized linear and survival models do. Or the result of `prediction_model`, whose
        recalibration is then the `fit`.
    data : DataFrame, optional
        The variables of a formula. Beside a fit, the variables that other options name, or
        that its formula needs and that it has not kept.
    level : float, default 0.05
        A model passes when its p-value is above this.
    max_steps : int, default 10
        The most changes to make.
    covariates : str, list of str, array_like or DataFrame, optional
        Where to look for a departure: a one-sided formula, column names or a matrix. By default
        these are the variables behind the model's own terms.
    cluster : str, list of str, array_like or DataFrame, optional
        Groups within which the errors may depend on each other: a name, a one-sided formula of one
        or two variables, or their labels. By default those of the fit; False ignores those.
    time : str, array_like or bool, optional
        The time of each row, if the errors may be serially correlated, or True for the order of
        the rows.
    family, link : str, optional
        Beside a formula, these make it a generalized linear model.
        With ``Surv(time, event)`` on its left the model is Cox's, unless `family` names a
        distribution such as "weibull", "lognormal" or "loglogistic". For a response that is a
        category, `family` is "ordinal" or "multinomial". An ordinal model may have a `link`, and
        a term ``nominal(x)`` lets the effect of x differ between its thresholds.
    weights : str or array_like, optional
        Beside a formula, the name of a column of weights, or their values. A row is left out if its
        weight is zero or missing.
    weight_type : {"precision", "sampling", "frequency"}, optional
        What the weights of the formula or the fit mean: inverse variances, inverse probabilities of
        selection, or counts of identical rows. By default they mean what the fit says, or else
        what the data make likelier, with a warning unless that is "precision".
    quantile : float, optional
        Beside a formula, this makes it a regression of that quantile, such as 0.5 for the median.
    n_boot : int, default 999
        The number of bootstrap draws in each test.
    rng : int or Generator, optional
        A seed, or anything else that `numpy.random.default_rng` takes.
    n_jobs : int, optional
        The number of threads, which never changes the result; -1 for every core.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds.
    min_share : float, default 0.005
        The least share of the residual variance that a change must explain, out of sample, to be
        worth a step. Whatever it is, the change must also clearly lower the leave-one-out error.

    Returns
    -------
    SuggestedModel
        The last `formula`, its `fit` by the library that made `model`, and the `steps` that led to
        it. If a few outlying rows decide the verdict on the last model, `influential_rows` names
        them.

    See Also
    --------
    spec_test : One step of this search, with its whole diagnosis.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pywrtest as wr
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "b", "noise"])
    >>> data["y"] = data.a + data.b + 0.6 * data.a * data.b + data.noise
    >>> wr.suggest_model("y ~ a + b", data, rng=1).formula
    'y ~ a + b + a:b'
    """
    if not positive_number("level", level) < 1:
        raise ValueError(f"`level` must be between 0 and 1; got {level!r}.")
    if level < 1 / (whole_number("n_boot", n_boot, MIN_DRAWS, MAX_DRAWS) + 1):
        raise ValueError(f"With {n_boot} draws no p-value is as small as `level`; raise `n_boot`.")
    max_steps = whole_number("max_steps", max_steps, 0, 1000)
    if min_share != 0 and not positive_number("min_share", min_share) < 1:
        raise ValueError(f"`min_share` must be at least 0 and below 1; got {min_share!r}.")
    request = Request("spec_test", "mean", None, None, covariates, cluster, time)

    def test(fit: Model) -> _Tested:
        problem, fit = build_problem(fit, request)
        bootstrap = Bootstrap.from_options(n_boot, rng, n_jobs, progress, problem.model.threading)
        search = InfluenceSearch(problem, ModelSample(fit, request), bootstrap, level)
        with explaining_memory_errors(fit):
            result, change = run_test(problem, bootstrap, level)
        first, modifier = (
            result.components.iloc[0],
            getattr(problem.model.equations, "modifier", None),
        )
        modified = first["component"] if modifier and first["kind"] == modifier.kind else ""
        return _Tested(fit, problem, result.pvalue, change, search, modified)

    first = as_model(model, data, family, link, weights, weight_type, quantile)
    refitter = Refitter(model, first, request, data=data, weights=weights)
    current = test(with_formula(refitter.start()))
    initial_formula = in_users_variables(formula_of(current.fit), first)
    initial_influence = current.influence()
    initial_pvalue = current.pvalue
    steps: list[tuple[str, str, float]] = []
    shares: list[float] = []
    path = Path(current.fit, (), current.fit)
    while not (reason := _reason_to_stop(current, level, max_steps - len(steps), min_share)):
        assert current.change is not None
        step = Step(current.problem.of_part(current.change.part), current.change, current.share)
        description = describe_change(current.fit, current.problem, current.change)
        try:
            with independence_unchecked():  # The first test has given that warning already.
                path, description, share = path.take(step, request, min_share)
                path = path._replace(model=refitter.settled(path.model))
                current = test(path.model)
        except NothingToTest:  # The fit is perfect, or spans every function of the covariates.
            current = current._replace(fit=path.model, pvalue=1.0, change=None, search=None)
        except ValueError as error:
            warn(f"The search stopped, as it could not {description}: {error}")
            reason = f"is still rejected, and it was not possible to {description}"
            break
        shares.append(share)
        formula = in_users_variables(formula_of(current.fit), first)
        steps.append((in_users_variables(description, first), formula, current.pvalue))

    passes = current.pvalue > level
    influence = current.influence() if steps else initial_influence
    verdict = f"passes only because of {influence.subject}" if passes and influence else reason
    outcome = fit_of(current.fit).outcome
    final_link = outcome.family.link.name if outcome else None
    formula = in_users_variables(formula_of(current.fit), first)
    refitted = refitter.final(current.fit, is_changed=bool(steps))
    penalised = current.fit._source.penalised
    return SuggestedModel(
        formula,
        final_link,
        passes,
        initial_pvalue,
        steps,
        verdict,
        _refit=StoredFit(refitted.fit, refitted.note),
        _initial_formula=initial_formula,
        _influence=influence,
        _initial_influence=initial_influence if steps else None,
        _shares=tuple(shares),
        _smooths=penalised.codes if penalised and penalised.dialect == "GLMGam" else (),
    )


def _reason_to_stop(tested: _Tested, level: float, steps_left: int, min_share: float) -> str:
    """Say why the search ends here, as the end of a sentence that starts "the model"; or ""."""
    if tested.pvalue > level:
        return "passes"
    if not steps_left:
        return "is still rejected, and `max_steps` is reached"
    if tested.modified and (tested.change is None or tested.change.time_term):
        return (
            f"is still rejected, because {tested.modified}, which this search cannot mend; "
            "`spec_test` gives advice"
        )
    if tested.change is None:
        return "is still rejected, but no change that was tried would predict new rows better"
    change = describe_change(tested.fit, tested.problem, tested.change)
    if fit_of(tested.fit).is_given:  # Rejected predictions are always recalibrated.
        return ""
    if tested.share < min_share:
        whole = tested.problem.model.whole or "the residual variance"
        return (
            f"is still rejected, but the next change ({change}) would explain only "
            f"{percent(tested.share)} of {whole}, and `min_share` is {percent(min_share)}"
        )
    if not tested.change.is_clear:
        return (
            f"is still rejected, but the next change ({change}) would not clearly predict new rows "
            "better"
        )
    return ""
