"""The bridge for a Python session, in which rpy2 embeds R."""

import atexit
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import whole_number
from pywrtest._types import Seed
from pywrtest.inputs._model import plain_fit
from pywrtest.inputs._validation import as_model, comes_from
from pywrtest.inputs.adapters.r._embedded import as_callback, ask, helpers, interface, pack, unpack
from pywrtest.resampling._bootstrap import MAX_DRAWS, MIN_DRAWS


def connect() -> None:
    """Let the R that rpy2 embeds call this Python, so that ``library(wrtest)`` works there.

    Call it once, before the first test in R. It needs rpy2, and the R package `wrtest` is then
    used as from any R session, without reticulate.

    Examples
    --------
    >>> from pywrtest import rbridge
    >>> from rpy2.robjects import r
    >>> rbridge.connect()
    >>> r("wrtest::cvm_test(lm(mpg ~ wt + hp, mtcars), seed = 1)$nobs")[0]
    32
    """
    helpers()["connect"](_r_entry_point())


def reference_tests(
    model: Any, data: Any = None, *, n_boot: int = 199, rng: Seed = None
) -> pd.DataFrame:
    """Run the tests of other R packages on a model: energy, lmtest and SpeTestNP.

    Parameters
    ----------
    model : str, Model or fit
        The model, in a form that `pywrtest.spec_test` accepts, or an `lm` or `nls` fit from R.
    data : DataFrame, optional
        The variables of a formula.
    n_boot : int, default 199
        The number of permutations or bootstrap draws, for the tests that resample.
    rng : int or numpy.random.Generator, optional
        An integer is used as R's seed. Anything else that `numpy.random.default_rng` accepts is
        used to draw a seed for R.

    Returns
    -------
    DataFrame
        Columns `test`, `package`, `statistic`, `pvalue` and `note`. A test whose package is absent,
        or that does not suit the model, has no numbers, and its reason is in `note`.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> from pywrtest.rbridge import reference_tests
    >>> x = np.linspace(1, 4, 80)
    >>> y = x**2 + np.random.default_rng(0).normal(scale=0.3, size=80)
    >>> table = reference_tests(wr.linear_model(x, y), rng=1).set_index("test")
    >>> bool(table.loc["reset", "pvalue"] < 0.001)
    True
    """
    seed = rng if isinstance(rng, int) else int(np.random.default_rng(rng).integers(2**31))
    options = {"n_boot": whole_number("n_boot", n_boot, MIN_DRAWS, MAX_DRAWS), "seed": seed}
    if comes_from(model, "rpy2") and data is None:
        return ask({"task": "reference_tests", **options}, model)
    fit = plain_fit(as_model(model, data))
    design = getattr(fit.mean, "design", None)
    parts = {
        "covariates": fit.covariates.values,
        "residuals": fit.residuals,
        "weights": fit.weights,
        "design": None if design is None else design.values[:, ~np.isin(fit.names, fit.aliased)],
        "response": fit.response - fit.offset,
    }
    return ask({"task": "run_references", "parts": parts, **options})


@cache  # the cache keeps the function alive, because R holds no Python reference to it
def _r_entry_point() -> Any:
    """Return `serve` as a function that the embedded R can call."""
    from pywrtest.rbridge._entry import serve

    def entry_point(message: Any, callback: Any) -> Any:
        return pack(serve(unpack(message), as_callback(callback)))

    # rpy2 prints an error if the function is freed any later than this.
    atexit.register(_r_entry_point.cache_clear)
    return interface().rternalize(entry_point)
