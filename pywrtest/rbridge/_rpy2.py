"""Python as the host, with R embedded by rpy2."""

import atexit
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import whole_number
from pywrtest._types import Seed
from pywrtest.calibration._bootstrap import MAX_DRAWS, MIN_DRAWS
from pywrtest.models._adapters import as_model, is_r_object
from pywrtest.models._model import Model
from pywrtest.rbridge._message import Callback, read
from pywrtest.rbridge._models import build_model
from pywrtest.rbridge._wire import encode

# rpy2 shares the memory of doubles but not of raw vectors, so bytes travel packed in doubles.
_R_HELPERS = """local({
  pack <- function(bytes) readBin(c(bytes, raw(7)), "double", ceiling(length(bytes) / 8))
  unpack <- function(doubles) writeBin(doubles, raw())
  packed <- function(callback) function(doubles) pack(callback(unpack(doubles)))
  list(
    connect = function(serve) options(wrtest.serve = function(bytes, callback) {
      unpack(serve(pack(bytes), packed(callback)))
    }),
    installed = function() requireNamespace("wrtest", quietly = TRUE),
    ask = function(doubles, ...) {
      reply <- wrtest:::answer_python(unserialize(unpack(doubles)), ...)
      list(pack(reply$bytes), packed(reply$callback))
    }
  )
})"""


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
    _helpers()["connect"](_served())


def reference_tests(
    model: Any, data: Any = None, *, n_boot: int = 199, rng: Seed = None
) -> pd.DataFrame:
    """Run the tests of other R packages on a model: energy, lmtest and SpeTestNP.

    Parameters
    ----------
    model, data
        As in `pywrtest.spec_test`; an R `lm` or `nls` fit too.
    n_boot : int, default 199
        Permutations or bootstrap draws, for the tests that resample.
    rng : optional
        An integer is R's seed; anything else that `numpy.random.default_rng` takes gives one.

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
    if is_r_object(model) and data is None:
        return _ask({"task": "reference_tests", **options}, model)
    fit = as_model(model, data)
    design = getattr(fit._mean, "design", None)
    parts = {
        "covariates": fit.covariates,
        "residuals": fit.residuals,
        "weights": fit._weights,
        "design": None if design is None else design[:, ~np.isin(fit.names, fit.aliased)],
        "response": fit.response - fit._offset,
    }
    return _ask({"task": "run_references", "parts": parts, **options})


def r_model(fit: Any) -> Model:
    """The model of an R fit, with the variables of its data for options to name."""
    reply = _ask({"task": "describe"}, fit)
    model = build_model(reply["model"])
    data = reply["variables"].iloc[model._source.spread(np.arange(model.nobs))]
    source = replace(model._source, data=data, response_name=reply["response"])
    return replace(model, _source=source)


def _ask(request: dict[str, Any], *objects: Any) -> Any:
    if not _helpers()["installed"]()[0]:
        raise ImportError(
            "This needs the R package wrtest. Run `R CMD INSTALL rwrapper` in a copy of "
            'the repository, or `remotes::install_git(url, subdir = "rwrapper")` in R.'
        )
    message, callback = _helpers()["ask"](_pack(encode(request)), *objects)
    reply = read(_unpack(message), _as_callback(callback))
    if "error" in reply:
        raise (TypeError if reply["unsupported"] else ValueError)(reply["error"])
    return reply["value"]


@cache
def _r() -> Any:
    try:
        from rpy2 import rinterface
    except ImportError as error:
        raise ImportError(
            "This needs R and rpy2. Run `pip install rpy2`, or with R older than 4.5, "
            "`pip install 'rpy2>=3.5.17,<3.6'`."
        ) from error
    rinterface.initr()
    return rinterface


@cache
def _helpers() -> dict[str, Any]:
    helpers = _r().baseenv["eval"](_r().parse(_R_HELPERS), _r().baseenv)
    return dict(zip(helpers.names, helpers, strict=True))


@cache  # R does not keep the Python function alive
def _served() -> Any:
    from pywrtest.rbridge._entry import serve

    def served(message: Any, callback: Any) -> Any:
        return _pack(serve(_unpack(message), _as_callback(callback)))

    atexit.register(_served.cache_clear)  # freed any later, it makes rpy2 print an error
    return _r().rternalize(served)


def _as_callback(function: Any) -> Callback:
    return lambda message: _unpack(function(_pack(message)))


def _pack(message: bytearray) -> Any:
    padded = memoryview(message + bytes(-len(message) % 8)).cast("d")
    return _r().FloatSexpVector.from_memoryview(padded)


def _unpack(doubles: Any) -> bytes:
    return doubles.memoryview().tobytes()
