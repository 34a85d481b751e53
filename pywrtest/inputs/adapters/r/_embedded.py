"""Questions to the R that rpy2 embeds, which alone can read an R fit."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.adapters.r._fits import build_model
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
    ask = function(doubles, ...) {
      reply <- wrtest:::answer_python(unserialize(unpack(doubles)), ...)
      list(pack(reply$bytes), packed(reply$callback))
    }
  )
})"""


def r_model(fit: Any) -> Model:
    """The model of an R fit, with the variables of its data for options to name."""
    reply = ask({"task": "describe"}, fit)
    model = build_model(reply["model"])
    if "wide" in reply["model"]:
        return model
    given = Source(reply["model"]["total"], reply["model"]["used"] - 1)
    data = reply["variables"].iloc[given.spread(np.arange(len(reply["variables"])))]
    source = replace(model._source, data=data, response_name=reply["response"])
    return replace(model, _source=source)


def ask(request: dict[str, Any], *objects: Any) -> Any:
    if not helpers()["installed"]()[0]:
        raise ImportError(
            "This needs the R package wrtest. Run `R CMD INSTALL rwrapper` in a copy of "
            'the repository, or `remotes::install_git(url, subdir = "rwrapper")` in R.'
        )
    message, callback = helpers()["ask"](pack(encode(request)), *objects)
    reply = read(unpack(message), as_callback(callback))
    if "error" in reply:
        raise (TypeError if reply["unsupported"] else ValueError)(reply["error"])
    return reply["value"]


@cache
def interface() -> Any:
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
    helpers = interface().baseenv["eval"](interface().parse(_R_HELPERS), interface().baseenv)
    return dict(zip(helpers.names, helpers, strict=True))


def as_callback(function: Any) -> Callback:
    return lambda message: unpack(function(pack(message)))


def pack(message: bytearray) -> Any:
    padded = memoryview(message + bytes(-len(message) % 8)).cast("d")
    return interface().FloatSexpVector.from_memoryview(padded)


def unpack(doubles: Any) -> bytes:
    return doubles.memoryview().tobytes()
