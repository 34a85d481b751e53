"""Refitting a fit from R that was given in Python. The work is done by R's `refit_model`."""

from importlib import import_module
from typing import Any

from pywrtest.inputs.adapters.r._embedded import helpers, interface, pack
from pywrtest.inputs.adapters.r._wire import encode
from pywrtest.inputs.refits._mended import CannotRefit, Mended, first_stage_fits, nominal_terms_of


def refit_r(fit: Any, mended: Mended) -> Any:
    text = interface().StrSexpVector
    width = len(mended.model.params)
    further = pack(encode(first_stage_fits(mended.model)))
    nominal = text([" + ".join(nominal_terms_of(mended.model))])
    formula, link = text([mended.formula]), text([mended.link])
    refitted = helpers()["refit"](further, fit, formula, link, width, nominal=nominal)
    if isinstance(refitted, text):
        raise CannotRefit(refitted[0])
    return import_module("rpy2.robjects").default_converter.rpy2py(refitted)
