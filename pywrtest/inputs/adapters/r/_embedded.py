"""Requests to the R session that rpy2 embeds. Only R itself can read an R fit."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pywrtest.inputs._model import Source
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.adapters.r._fits import convert_parts
from pywrtest.inputs.adapters.r._message import Callback, read
from pywrtest.inputs.adapters.r._wire import encode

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
    refit = function(doubles, ...) {
      wrtest:::refit_for_python(..., further = unserialize(unpack(doubles)))
    },
    ask = function(doubles, ...) {
      reply <- wrtest:::answer_python(unserialize(unpack(doubles)), ...)
      list(pack(reply$bytes), packed(reply$callback))
    }
  )
})"""


def convert_r(fit: Any, weight_type: str | None = None) -> Conversion:
    """Convert an R fit, and keep the variables of its data so that options can name them."""
    reply = ask({"task": "describe"}, fit)
    parts = reply["model"]
    conversion = convert_parts(parts, weight_type)
    if "wide" in parts:
        return conversion
    model = conversion.model
    variables = reply["variables"]
    layout = Source(parts["total"], parts["used"] - 1).spread(np.arange(len(variables)))
    source = replace(model._source, data=variables.iloc[layout], response_name=reply["response"])
    return replace(conversion, model=replace(model, _source=source))


def ask(request: dict[str, Any], *objects: Any) -> Any:
    """Send a request and any R `objects` to the R package wrtest, and return its answer."""
    if not helpers()["installed"]()[0]:
        raise ImportError(
            "This needs the R package wrtest. Run `R CMD INSTALL rwrapper` in a copy of "
            'the repository, or `remotes::install_git(url, subdir = "rwrapper")` in R.'
        )
    message, callback = helpers()["ask"](pack(encode(request)), *objects)
    reply = read(unpack(message), as_callback(callback))
    if "error" in reply:
        error_type = TypeError if reply["unsupported"] else ValueError
        raise error_type(reply["error"])
    return reply["value"]


@cache
def interface() -> Any:
    """Import rpy2's low-level interface, start R, and return the interface."""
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
def helpers() -> dict[str, Any]:
    """Return the R functions of `_R_HELPERS`, by name."""
    functions = interface().baseenv["eval"](interface().parse(_R_HELPERS), interface().baseenv)
    return dict(zip(functions.names, functions, strict=True))


def as_callback(function: Any) -> Callback:
    """Wrap an R function of packed doubles as a Python function of bytes."""
    return lambda message: unpack(function(pack(message)))


def pack(message: bytearray) -> Any:
    """Pack bytes into an R vector of doubles, padding them with zeros."""
    padded = memoryview(message + bytes(-len(message) % 8)).cast("d")
    return interface().FloatSexpVector.from_memoryview(padded)


def unpack(doubles: Any) -> bytes:
    """Return the bytes of an R vector of doubles."""
    return doubles.memoryview().tobytes()
