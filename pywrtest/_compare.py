"""The table of all the tests, and `compare_tests`, which runs several on one model."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import choice, warn
from pywrtest._types import Seed
from pywrtest.adaptive._spec import spec_test
from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs.checks._independence import unguarded
from pywrtest.inputs.checks._request import Request
from pywrtest.paper._cvm import cvm_test
from pywrtest.paper._tcvm import tcvm_test
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._result import Result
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
    n_boot: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run several tests on one model.

    Choose your test before you look: the smallest of these p-values is not a p-value.

    Parameters
    ----------
    model, data, target, variance, variance_start, covariates, cluster, time, family, link
        As in `spec_test`.
    n_boot, rng, n_jobs, progress
        Likewise. With an integer `rng`, each row is what that test gives on its own.
    tests : sequence of str, optional
        Any of "spec", "cvm", "tcvm", "zheng", "pcvm" and "dcov", or the functions themselves.
        By default, all that can test `target`.

    Returns
    -------
    DataFrame
        Columns `test`, `statistic`, `pvalue`, `method` and `note`. A test that refuses this
        model, say for its size, has no numbers, and its reason is in `note`.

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
    fit = as_model(model, data, family, link)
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
        # A fault in the input is everyone's, so it is an error and not six notes.
        problem = build_problem(
            fit, Request("spec_test", target, variance, variance_start, covariates, cluster, time)
        )
        Bootstrap.from_options(n_boot, rng, n_jobs, progress, problem.null.threading)
        with unguarded():  # it has spoken once
            rows = [_row(name, fit, options) for name in _chosen(tests, target)]
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)
    return pd.DataFrame(rows, columns=["test", "statistic", "pvalue", "method", "note"])


def _takes(name: str, option: str) -> bool:
    return option in inspect.signature(TESTS[name]).parameters


def _chosen(tests: Any, target: str) -> list[str]:
    able = [name for name in TESTS if target == "mean" or _takes(name, "target")]
    if tests is None:
        return able
    given = [tests] if isinstance(tests, str) or callable(tests) else list(tests)
    if not given:
        raise ValueError("`tests` is empty; name at least one test, or leave it out for all.")
    short = {function: name for name, function in TESTS.items()}
    names = [str(short.get(test, test)).removesuffix("_test") for test in given]
    return list(dict.fromkeys(choice("tests", name, able) for name in names))


def _row(name: str, fit: Any, options: dict[str, Any]) -> tuple[str, float, float, str, str]:
    try:
        result = TESTS[name](fit, **{k: v for k, v in options.items() if _takes(name, k)})
    except ValueError as refusal:
        return name, np.nan, np.nan, "not run", str(refusal)
    return name, result.statistic, result.pvalue, result.method, ""
