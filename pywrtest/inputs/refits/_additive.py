"""Refitting statsmodels' `GLMGam`, with the same penalties and any larger bases."""

import copy
from importlib import import_module
from typing import Any

from pywrtest.inputs.refits._mended import CannotRefit, Mended


def larger_smoother(smoother: Any, mended: Mended) -> Any:
    """Return the smoother with the `df` that the search has chosen for each variable."""
    first: Any = mended.first._source.penalised
    last: Any = mended.model._source.penalised
    if first.codes == last.codes:
        return smoother
    if type(smoother).__name__ not in ("BSplines", "CyclicCubicSplines", "CubicSplines"):
        raise CannotRefit(f"the basis of a {type(smoother).__name__} cannot be made larger")
    larger = copy.copy(smoother)
    larger.dfs = [int(code.rpartition("=")[2][:-1]) for code in last.codes]
    shared = import_module("statsmodels.gam.smooth_basis").AdditiveGamSmoother
    shared.__init__(larger, smoother.x, smoother.variable_names, smoother.include_intercept)
    return larger
