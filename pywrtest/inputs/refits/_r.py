"""Refitting a fit from R that was given in Python. The work is done by R's `refit_model`."""

from importlib import import_module
from typing import Any

from pywrtest.inputs.adapters.r._embedded import helpers, interface, pack
from pywrtest.inputs.adapters.r._wire import encode
from pywrtest.inputs.refits._mended import CannotRefit, Mended, first_stage_fits


def refit_r(fit: Any, mended: Mended) -> Any:
    text = interface().StrSexpVector
    width = len(mended.model.params)
    further = pack(encode(first_stage_fits(mended.model)))
    refitted = helpers()["refit"](further, fit, text([mended.formula]), text([mended.link]), width)
    if isinstance(refitted, text):
        raise CannotRefit(refitted[0])
    return import_module("rpy2.robjects").default_converter.rpy2py(refitted)
