"""`suggest_model`: test, mend the strongest departure, and test again."""

from typing import Any

from pywrtest._checks import NothingToTest, positive_number, warn, whole_number
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Seed
from pywrtest.adaptive._spec import run
from pywrtest.inputs._model import fit_of
from pywrtest.inputs._suggestions import change_of, formula_of, mended, with_formula
from pywrtest.inputs._validation import as_model, build_problem_and_model
from pywrtest.inputs.checks._independence import unguarded
from pywrtest.inputs.checks._request import Request
from pywrtest.resampling._bootstrap import MAX_DRAWS, MIN_DRAWS
from pywrtest.results._suggested import SuggestedModel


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
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SuggestedModel:
    """Follow the suggestions of `spec_test` until the model passes, or nothing helps.

    The terms are chosen by looking at the data, so p-values and standard errors of the final model
    on the same data are optimistic.

    Parameters
    ----------
    model, data, covariates, cluster, time, family, link, n_boot, rng, n_jobs, progress
        As in `spec_test`, but the mean must be linear or generalized linear.
    level : float, default 0.05
        A model passes when its p-value is above this.
    max_steps : int, default 10
        The most changes to make.

    Returns
    -------
    SuggestedModel
        With the last `formula`, and the `steps` that led to it.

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
    max_steps, drawing = (
        whole_number("max_steps", max_steps, 0, 1000),
        (n_boot, rng, n_jobs, progress),
    )
    request = Request("spec_test", "mean", None, None, covariates, cluster, time)
    problem, fit = build_problem_and_model(
        with_formula(as_model(model, data, family, link)), request
    )
    result, mend = run(problem, fit, False, drawing, level)
    first = result.pvalue
    steps: list[tuple[str, str, float]] = []
    while mend is not None and len(steps) < max_steps:
        change = change_of(fit, problem, mend)
        try:
            with unguarded():  # it has spoken once
                new = mended(fit, problem, mend)
                posed = build_problem_and_model(new, request)
                (result, mend), (problem, fit) = run(*posed, False, drawing, level), posed
        except NothingToTest:  # the fit is perfect, or holds every function of the covariates
            steps.append((change, formula_of(new), 1.0))
            fit, mend = new, None
            break
        except ValueError as error:
            warn(f"The search stopped, as it could not {change}: {error}")
            mend = None
            break
        steps.append((change, formula_of(fit), result.pvalue))
    passes, outcome = (steps[-1][2] if steps else first) > level, fit_of(fit).outcome
    verdict = (
        "passes"
        if passes
        else "is still rejected, and "
        + ("no term helps" if mend is None else "`max_steps` is reached")
    )
    return SuggestedModel(
        formula_of(fit),
        outcome.family.link.name if outcome else None,
        passes,
        first,
        steps,
        verdict,
    )
