"""Refitting by linearmodels. A fit to tables becomes a fit to a formula in their columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs.adapters._common import varying_weights
from pywrtest.inputs.adapters._linearmodels import KEPT_VARIABLES
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.refits._mended import Mended

_COVARIANCES = {
    "HomoskedasticCovariance": "unadjusted",
    "HeteroskedasticCovariance": "robust",
    "ClusteredCovariance": "clustered",
    "DriscollKraay": "kernel",
    "ACCovariance": "autocorrelated",
}


def refit_linearmodels(fit: Any, mended: Mended) -> Any:
    """Fit the mended model with the class, the effects, the weights and the covariance of `fit`."""
    panel = fit.model
    exog = panel.exog.dataframe
    arguments: dict[str, Any] = {"weights": varying_weights(panel.weights.dataframe)}
    if type(panel).__name__ == "PanelOLS":
        arguments |= {"singletons": panel._singletons, "drop_absorbed": panel._drop_absorbed}
        if panel.other_effects:
            arguments["other_effects"] = panel._other_effect_cats.dataframe
    table = mended.table(pd.concat([panel.dependent.dataframe, exog], axis=1))
    formula = mended.formula if panel.formula else _formula_of_tables(panel, mended.formula)
    # linearmodels looks for the formula's functions among the variables of its caller.
    call = {"_make": type(panel).from_formula, "_given": (formula, table), "_named": arguments}
    model = eval("_make(*_given, **_named)", mended.namespace | call)
    # It keeps only the columns of a spline, so a later test would lack the variable behind them.
    searched = getattr(mended.model._source.data, "columns", ())
    names = names_in_code(split_outside_brackets(formula, "~")[1]).intersection(searched)
    setattr(model, KEPT_VARIABLES, table.loc[:, table.columns.isin(names)])
    return model.fit(**_covariance_options(fit, exog.index))


def _formula_of_tables(panel: Any, formula: str) -> str:
    """Translate our formula: here the intercept must be written, and the effects are terms."""
    left, right = split_outside_brackets(split_outside_brackets(formula, "|")[0], "~")
    has_constant = np.any(np.ptp(panel.exog.values2d, axis=0) == 0)
    # Beside fixed effects, an intercept is needed only so that a factor loses a dummy.
    is_needless = "|" in formula and not has_constant and not re.search(r"\bC\(| > ", right)
    terms = [right] if is_needless else ["1", right]
    if getattr(panel, "entity_effects", False):
        terms.append("EntityEffects")
    if getattr(panel, "time_effects", False):
        terms.append("TimeEffects")
    return f"{left} ~ {' + '.join(terms)}"


def _covariance_options(fit: Any, index: pd.Index) -> dict[str, Any]:
    estimator = fit._deferred_cov.__self__
    kind = _COVARIANCES[type(estimator).__name__]
    options = {"cov_type": kind, "debiased": estimator._debiased}
    if type(fit.model).__name__ == "PanelOLS":
        options |= {"auto_df": False, "count_effects": estimator._extra_df > 0}
    if kind == "clustered":
        options["clusters"] = pd.DataFrame(estimator._clusters, index)
        options["group_debias"] = estimator._group_debias
    elif kind in ("kernel", "autocorrelated"):
        options |= {"kernel": estimator._kernel, "bandwidth": estimator._bandwidth}
    return options
