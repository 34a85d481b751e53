"""Refitting by linearmodels. A fit to tables becomes a fit to a formula in their columns."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix

from pywrtest.inputs.adapters._common import varying_weights
from pywrtest.inputs.adapters._linearmodels_parts import instrumented_parts
from pywrtest.inputs.formula._instruments import split_instruments
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.refits._mended import Mended

_ROW_OPTIONS = ("debiased", "clusters", "kernel", "bandwidth")
_COVARIANCES = {
    "HomoskedasticCovariance": "unadjusted",
    "HeteroskedasticCovariance": "robust",
    "ClusteredCovariance": "clustered",
    "DriscollKraay": "kernel",
    "ACCovariance": "autocorrelated",
}


def refit_linearmodels(fit: Any, mended: Mended) -> Any:
    """Fit the mended model with the class, the effects, the weights and the covariance of `fit`."""
    if not hasattr(fit.model.dependent, "dataframe"):
        return _refit_rows(fit, mended)
    panel = fit.model
    arguments: dict[str, Any] = {"weights": varying_weights(panel.weights.dataframe)}
    if type(panel).__name__ == "PanelOLS":
        arguments |= {"singletons": panel._singletons, "drop_absorbed": panel._drop_absorbed}
        if panel.other_effects:
            arguments["other_effects"] = panel._other_effect_cats.dataframe
    table = mended.table(pd.concat([panel.dependent.dataframe, panel.exog.dataframe], axis=1))
    model = _from_formula(panel, mended, table, arguments)
    return mended.with_variables(model.fit(**_panel_options(fit)), table, model.formula)


def _refit_rows(fit: Any, mended: Mended) -> Any:
    """Refit `AbsorbingLS`, or a class for instruments."""
    inner = fit.model
    is_absorbing = hasattr(inner, "_absorb_inter")
    absorbed = [inner._absorb_inter, *inner._interaction_list] if is_absorbing else []
    parts = [inner.dependent.pandas, inner.exog.pandas, *(part.cont for part in absorbed)]
    parts += [table for tables in instrumented_parts(inner) for table in tables]
    index = inner.dependent.pandas.index
    table = mended.table(pd.concat([x.set_axis(index) for x in parts if x.shape[1]], axis=1))
    weights = varying_weights(inner.weights.pandas)
    if is_absorbing:
        first, *crossed = (
            part.cat.set_axis(index) if part.cat.shape[1] else None for part in absorbed
        )
        interactions = [type(absorbed[0])(cat) for cat in crossed if cat is not None]
        left = split_outside_brackets(mended.formula, "~")[0]
        model = type(inner)(
            pd.DataFrame(model_matrix(f"0 + {left}", table, context={})),
            mended.columns(table, intercept=_has_constant(inner) or "|" not in mended.formula),
            absorb=first,
            interactions=interactions or None,
            weights=weights,
            drop_absorbed=inner._drop_absorbed,
        )
    else:
        model = _from_formula(
            inner, mended, table, {"weights": weights} | _estimator_options(inner)
        )
    options = {key: fit.cov_config[key] for key in _ROW_OPTIONS if key in fit.cov_config}
    if type(inner).__name__ == "IVGMM":
        options["iter_limit"] = max(fit.iterations, 1)
    refitted = model.fit(cov_type=fit.cov_type, **options)
    return mended.with_variables(refitted, table, getattr(model, "formula", None))


def _estimator_options(inner: Any) -> dict[str, Any]:
    """Return the arguments that define a LIML or a GMM estimator."""
    if type(inner).__name__ == "IVLIML":
        return {"fuller": inner._fuller, "kappa": inner._kappa}
    if hasattr(inner, "_weight_type"):
        return {"weight_type": inner._weight_type, **inner._weight_config}
    return {}


def _from_formula(
    inner: Any, mended: Mended, table: pd.DataFrame, arguments: dict[str, Any]
) -> Any:
    formula = mended.formula if inner.formula else _formula_of_tables(inner, mended.formula)
    formula = _with_dummies_in_brackets(formula, str(mended.first._source.formula), table)
    # linearmodels looks for the formula's functions among the variables of its caller.
    call = {"_make": type(inner).from_formula, "_given": (formula, table), "_named": arguments}
    return eval("_make(*_given, **_named)", mended.namespace | call)


def _with_dummies_in_brackets(formula: str, first: str, table: pd.DataFrame) -> str:
    """Write out the dummies of a factor in the terms of ``[d ~ z]`` that the `first` formula lacks.

    Between the brackets linearmodels gives every level a column, so d + g:d has one too many.
    """
    stages, known = split_instruments(formula), split_instruments(first)
    if not stages.endogenous:
        return formula

    def columns(code: str) -> list[str]:
        name = code[2:-1] if code.startswith("C(") else code
        if name not in table or (name == code and pd.api.types.is_numeric_dtype(table[name])):
            return [code]
        levels = pd.Categorical(table[name]).remove_unused_categories().categories
        return [f"I({name} == {level!r})" for level in levels[1:].tolist()]

    def written(side: str, own: str) -> str:
        terms = []
        for term in split_outside_brackets(side, "+"):
            if term in split_outside_brackets(own, "+"):
                terms.append(term)
            else:
                terms += map(":".join, product(*map(columns, split_outside_brackets(term, ":"))))
        return " + ".join(terms)

    return stages._replace(
        endogenous=written(stages.endogenous, known.endogenous),
        excluded=written(stages.excluded, known.excluded),
    ).formula


def _has_constant(inner: Any) -> bool:
    exog = inner.exog.values2d if hasattr(inner.exog, "values2d") else inner.exog.ndarray
    return bool(np.any(np.ptp(exog, axis=0) == 0))


def _formula_of_tables(panel: Any, formula: str) -> str:
    """Translate our formula: here the intercept must be written, and the effects are terms."""
    left, right = split_outside_brackets(split_outside_brackets(formula, "|")[0], "~")
    # Beside fixed effects, an intercept is needed only so that a factor loses a dummy.
    is_needless = "|" in formula and not _has_constant(panel) and "C(" not in right
    terms = [right] if is_needless or right.startswith("1 +") else ["1", right]
    if getattr(panel, "entity_effects", False):
        terms.append("EntityEffects")
    if getattr(panel, "time_effects", False):
        terms.append("TimeEffects")
    return f"{left} ~ {' + '.join(terms)}"


def _panel_options(fit: Any) -> dict[str, Any]:
    panel, estimator = fit.model, fit._deferred_cov.__self__
    name, kind = type(panel).__name__, _COVARIANCES[type(estimator).__name__]
    options = {"cov_type": kind, "debiased": estimator._debiased}
    if name == "PanelOLS":
        options |= {"auto_df": False, "count_effects": estimator._extra_df > 0}
    elif name == "RandomEffects":  # A fit does not keep this option.
        options["small_sample"] = not np.allclose(panel.fit().theta, fit.theta, rtol=1e-12)
    if kind == "clustered":
        clusters = pd.DataFrame(estimator._clusters, fit.resids.index)
        if name == "FirstDifferenceOLS":  # It takes a cluster for each row in levels.
            clusters = clusters.reindex(panel.exog.index).groupby(level=0).bfill().fillna(-1)
        options |= {"clusters": clusters.astype(int), "group_debias": estimator._group_debias}
    elif kind in ("kernel", "autocorrelated"):
        options |= {"kernel": estimator._kernel, "bandwidth": estimator._bandwidth}
    return options
