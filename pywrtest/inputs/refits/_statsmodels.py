"""Refitting by statsmodels. A fit to arrays becomes a fit to a formula in their columns."""

import copy
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._parts import part_model
from pywrtest.inputs.adapters.statsmodels._autoregressions import AUTOREGRESSIONS
from pywrtest.inputs.adapters.statsmodels._categories import CATEGORICAL, levels_of
from pywrtest.inputs.adapters.statsmodels._robust import ROBUST
from pywrtest.inputs.adapters.statsmodels._zeros import TRUNCATED, TWO_PARTS
from pywrtest.inputs.checks._alignment import frame_of
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._terms import FormulaTerms
from pywrtest.inputs.refits._additive import larger_smoother
from pywrtest.inputs.refits._autoregressions import refit_autoregression
from pywrtest.inputs.refits._mended import Mended
from pywrtest.inputs.refits._own import refit_model
from pywrtest.models.instruments._fit import first_stage_of

_LINKS = {
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchit": "Cauchy",
    "log": "Log",
    "sqrt": "Sqrt",
    "identity": "Identity",
    "inverse": "InversePower",
}
# These describe the old formula, and not the model.
_MADE_BY_FORMULA = ("formula", "model_spec", "design_info", "missing_idx", "missing", "n_trials")
_COVARIANCE_OPTIONS = ("groups", "time", "maxlags", "weights_func", "use_correction", "scale")


def refit_statsmodels(fit: Any, mended: Mended) -> Any:
    """Fit the mended model with the class, the arguments and the covariance of `fit`."""
    inner = fit.model
    if type(inner).__name__ in AUTOREGRESSIONS:
        return refit_autoregression(fit, mended)
    if type(inner).__name__ == "PHReg":
        return _refit_hazards(inner, mended)
    if type(inner).__name__ in TWO_PARTS:
        return _refit_two_parts(fit, mended)
    if type(inner).__name__ in TRUNCATED:
        return _refit_truncated(fit, mended)
    if type(inner).__name__ in CATEGORICAL:
        return _refit_categories(fit, mended)
    if type(inner).__name__ == "IV2SLS":
        return _refit_two_stage(inner, mended)
    kind, arguments = _class_and_arguments(inner, mended)
    formula, table = _formula_and_table(inner, mended)
    if type(inner).__name__ == "GLMGam":
        return _refit_additive(fit, formula, table, arguments["family"], mended)
    namespace = mended.namespace | _namespace_of(inner)
    model = None
    if hasattr(inner, "formula") and len(table) < len(mended.data):
        # A lag reads the rows that were left out. If a spline cannot, it is made without them.
        with suppress(Exception):
            in_all_rows = {
                name: mended.spread(value) if _has_rows(value, len(table)) else value
                for name, value in arguments.items()
            }
            model = _from_formula(kind, formula, mended.data, namespace, in_all_rows)
    if model is None or len(model.exog) != len(table):
        model = _from_formula(kind, formula, table, namespace, arguments)
    return _fit_like(fit, model, mended)


def _refit_two_stage(inner: Any, mended: Mended) -> Any:
    """This class takes no formula, so it is given the columns of our own fit."""
    fit = refit_model(replace(mended, data=frame_of(mended.model)[0]))._fit
    mean, stage = first_stage_of(fit)
    design, instruments = (
        pd.DataFrame(part.values, columns=list(part.names)) for part in (mean.design, stage.columns)
    )
    response = pd.Series(fit.response, name=inner.endog_names)
    return type(inner)(response, design, instruments).fit()


def _refit_hazards(inner: Any, mended: Mended) -> Any:
    """Fit a Cox model, with any strata that the search has added."""
    formula, table = _formula_and_table(inner, mended)
    arguments = {name: getattr(inner, name) for name in ("status", "entry", "strata", "offset")}
    if added := mended.added_strata:
        keys = [] if inner.strata is None else [inner.strata]
        arguments["strata"] = table.groupby([*keys, *added], observed=True).ngroup().to_numpy()
    arguments |= {"ties": inner.ties, "drop_cols": ["Intercept"]}
    namespace = mended.namespace | _namespace_of(inner)
    return _from_formula(type(inner), formula, table, namespace, arguments).fit(groups=inner.groups)


def _refit_additive(fit: Any, formula: str, table: Any, family: Any, mended: Mended) -> Any:
    """Fit a GLMGam with the same `alpha`, which the user may want to choose again."""
    inner = fit.model
    arguments = {"smoother": larger_smoother(inner.smoother, mended), "alpha": inner.alpha}
    arguments |= {"family": family, "offset": inner._offset_exposure + np.zeros(len(table))}
    namespace = mended.namespace | _namespace_of(inner)
    model = _from_formula(type(inner), formula, table, namespace, arguments)
    weights = inner.data_weights if fit.method == "PIRLS" else inner.var_weights
    return model.fit(weights=weights, scale=inner.scaletype, **_covariance_options(fit))


def _refit_two_parts(fit: Any, mended: Mended) -> Any:
    """Fit a zero-inflated or hurdle model from our estimates, since its own start often fails."""
    inner = fit.model
    columns = mended.first._fit.covariates
    stored = pd.DataFrame(columns.values, columns=list(columns.names), index=inner.data.row_labels)
    table = mended.table(stored.assign(**{str(inner.endog_names): inner.endog}))
    count, zero = (
        replace(mended, model=part_model(mended.model, name)) for name in ("count", "zero")
    )
    parts = (inner.model1, inner.model2) if mended.first._source.shares_formula else (None, inner)
    powers = [getattr(getattr(one, "model_main", None), "parameterization", None) for one in parts]
    if mended.first._source.shares_formula:
        names = ["poisson" if power is None else "negbin" for power in powers]
        arguments = {"zerodist": names[0], "dist": names[1], "pzero": powers[0] or 2}
    else:
        arguments = _class_and_arguments(inner, mended)[1]
        if "exposure" in arguments:
            arguments["exposure"] = np.exp(inner.exposure)
        terms = FormulaTerms(zero.formula, table, (), "")(table)
        arguments["exog_infl"] = terms.assign(Intercept=1.0)[["Intercept", *terms.columns]]
    arguments |= {"p": powers[1]} if powers[1] else {}
    namespace = mended.namespace | _namespace_of(inner)
    model = _from_formula(type(inner), count.formula, table, namespace, arguments)
    maximum: Any = mended.model._fit.maximum
    # The order is the zero part with any alpha of its own, and then the count part with its.
    zero_alpha = np.asarray(fit.params)[inner.exog.shape[1] :][: bool(powers[0])]
    start = [zero.start(getattr(model, "exog_infl", model.exog)), zero_alpha]
    start += [count.start(model.exog), np.exp(-maximum.theta).clip(1e-6)]
    options = {} if mended.first._source.shares_formula else _covariance_options(fit)
    return model.fit(np.concatenate(start), maxiter=1000, disp=False, **options)


def _refit_truncated(fit: Any, mended: Mended) -> Any:
    """Fit a zero-truncated model from our estimates."""
    inner = fit.model
    formula, table = _formula_and_table(inner, mended)
    arguments = {"offset": inner.offset} if hasattr(inner, "offset") else {}
    if hasattr(inner.model_main, "parameterization"):
        arguments["p"] = inner.model_main.parameterization
    namespace = mended.namespace | _namespace_of(inner)
    model = _from_formula(type(inner), formula, table, namespace, arguments)
    maximum: Any = mended.model._fit.maximum
    count = replace(mended, model=part_model(mended.model, "count"))
    start = np.append(count.start(model.exog), np.exp(-maximum.theta).clip(1e-6))
    return model.fit(start, maxiter=1000, disp=False, **_covariance_options(fit))


def _refit_categories(fit: Any, mended: Mended) -> Any:
    """Fit an ordinal or a multinomial model, by a method that converges."""
    inner = fit.model
    names = [str(name) for name in inner.exog_names[: inner.exog.shape[1]]]
    table = mended.table(pd.DataFrame(inner.exog, columns=names, index=inner.data.row_labels))
    left, right = split_outside_brackets(mended.formula, "~")
    is_ordinal, levels = type(inner).__name__ == "OrderedModel", levels_of(inner)
    if not names_in_code(left) & set(table.columns):  # The fit has kept only the codes.
        left = left if left.isidentifier() else "y"
        table[left] = mended.first.response  # The formula of an MNLogit takes only numbers.
        if is_ordinal:
            table[left] = pd.Categorical.from_codes(inner.endog, pd.Index(levels), ordered=True)
    arguments = {"distr": inner.distr, "offset": inner.offset} if is_ordinal else {}
    namespace = mended.namespace | _namespace_of(inner)
    model = type(inner).from_formula(f"{left} ~ {right}", table, eval_env=namespace, **arguments)
    return model.fit(method="bfgs", gtol=1e-7, maxiter=2000, disp=False, **_covariance_options(fit))


def _class_and_arguments(inner: Any, mended: Mended) -> tuple[Any, dict[str, Any]]:
    """Return the class of the new model, and what it is given beside its formula and its data."""
    kind, name = type(inner), type(inner).__name__
    arguments = {
        key: value
        for key, value in inner._get_init_kwds().items()
        if key not in _MADE_BY_FORMULA and value is not None
    }
    if name == "GLSAR":
        arguments["rho"] = inner.rho.copy()
    elif name == "GEE":
        arguments["cov_struct"] = copy.deepcopy(inner.cov_struct, {id(inner): None})
        arguments["time"] = getattr(inner.data, "time", None)  # `inner.time` is never None.
    elif name == "RLM":
        arguments["M"] = inner.M
    if "family" in arguments:
        arguments["family"] = copy.deepcopy(inner.family)
    if not mended.link:
        return kind, arguments
    api = import_module("statsmodels.api")
    if name in ("Logit", "Probit") and mended.link in ("logit", "probit"):
        return getattr(api, _LINKS[mended.link]), arguments
    if "family" not in arguments:  # A discrete model has one link, so it becomes a GLM.
        outcome: Any = mended.model._fit.outcome
        if name == "NegativeBinomial":
            family = api.families.NegativeBinomial(alpha=max(outcome.family.alpha, 1e-8))
        else:
            family = api.families.Poisson() if name == "Poisson" else api.families.Binomial()
        kind, arguments = api.GLM, {"family": family}
    arguments["family"]._check_link = False  # Each family lists only its most usual links.
    arguments["family"].link = getattr(api.families.links, _LINKS[mended.link])()
    return kind, arguments


def _formula_and_table(inner: Any, mended: Mended) -> tuple[str, pd.DataFrame]:
    names = [str(name) for name in inner.exog_names[: inner.exog.shape[1]]]
    stored = pd.DataFrame(inner.exog, columns=names, index=inner.data.row_labels)
    formula = mended.formula
    if isinstance(inner.endog_names, str):
        return formula, mended.table(stored.assign(**{inner.endog_names: inner.endog}))
    table = mended.table(stored)
    if not hasattr(inner, "formula"):  # The response was an array of two columns.
        successes = inner.endog * inner.n_trials
        table = table.assign(successes=successes, failures=inner.n_trials - successes)
        formula = f"successes + failures ~ {split_outside_brackets(formula, '~')[1]}"
    return formula, table


def _namespace_of(inner: Any) -> dict[str, Any]:
    """Return the user's functions that patsy has kept, since they may be local to another call."""
    spec = getattr(inner.data, "model_spec", None) or getattr(inner.data, "design_info", None)
    namespace: dict[str, Any] = {}
    for info in getattr(spec, "factor_infos", {}).values():
        for names in getattr(info.state.get("eval_env"), "_namespaces", ()):
            namespace |= names
    return namespace


def _has_rows(value: Any, n: int) -> bool:
    return isinstance(value, np.ndarray) and value.shape[:1] == (n,)


def _from_formula(
    kind: Any,
    formula: str,
    data: pd.DataFrame,
    namespace: dict[str, Any],
    arguments: dict[str, Any],
) -> Any:
    """Call the `from_formula` that all classes share, as only it takes random effects as arrays."""
    shared = import_module("statsmodels.base.model").Model.from_formula.__func__
    return shared(kind, formula, data, eval_env=namespace, **arguments)


def _fit_like(fit: Any, model: Any, mended: Mended) -> Any:
    """Fit `model` with the options that `fit` was given."""
    inner, name = fit.model, type(model).__name__
    if name == "MixedLM":
        return _fit_mixed(fit, model)
    if name in ROBUST:
        return _fit_robust(fit, model, mended)
    options = _covariance_options(fit)
    if name == "GLSAR" and hasattr(fit, "iter"):
        return model.iterative_fit(maxiter=max(fit.iter, 3), **options)
    outcome = mended.model._fit.outcome
    if outcome:  # From its usual start, a fit with an unusual link often fails.
        start = mended.start(model.exog)
        if getattr(model, "k_extra", 0):
            start = np.append(start, max(outcome.family.alpha, 1e-3))
        options["start_params"] = start
    if name == "GEE":
        options |= {"scaling_factor": inner.scaling_factor, "maxiter": fit.maxiter}
        if inner.ddof_scale != inner.exog.shape[1]:
            options["ddof_scale"] = inner.ddof_scale
    if name in ("GLM", "GEE"):
        options["scale"] = getattr(inner, "scaletype", None)
    elif hasattr(fit, "mle_settings"):
        options |= {"disp": False, "maxiter": max(fit.mle_settings["maxiter"], 100)}
    return model.fit(**options)


def _fit_robust(fit: Any, model: Any, mended: Mended) -> Any:
    """An RLM starts from our own estimates, so that outliers cannot lead it to another root."""
    if type(model).__name__ == "QuantReg":
        # Its tolerance is in the units of the estimates, and its default often stops it short.
        return model.fit(q=fit.q, max_iter=10_000, p_tol=1e-9 * np.std(fit.fittedvalues))
    options = {name: fit.fit_options[name] for name in ("cov", "conv", "scale_est")}
    if options["scale_est"] == "fixed":
        options |= {"scale_est": "mad", "start_scale": fit.scale}
    scales = fit.fit_history["scale"]
    updates = len(scales) < 2 or np.ptp(scales) > 0
    return model.fit(
        maxiter=500, update_scale=bool(updates), start_params=mended.start(model.exog), **options
    )


def _covariance_options(fit: Any) -> dict[str, Any]:
    if type(fit.model).__name__ == "GEE":
        return {"cov_type": fit.cov_type}
    stored = getattr(fit, "cov_kwds", None) or {}
    names = (*_COVARIANCE_OPTIONS, "scaling_factor")
    options = {name: stored[name] for name in names if stored.get(name) is not None}
    if fit.cov_type.lower().startswith(("cluster", "hac-")):
        options["df_correction"] = stored.get("adjust_df", True)
    return {"cov_type": fit.cov_type, "cov_kwds": options or None, "use_t": fit.use_t}


def _fit_mixed(fit: Any, model: Any) -> Any:
    """Fit a mixed model with the same names, criterion and constraints for its random effects."""
    old, data = fit.model.data, model.data
    data.exog_re_names, data.exog_re_names_full = old.exog_re_names, old.exog_re_names_full
    data.param_names = [*model.exog_names, *old.param_names[fit.k_fe :]]
    free = copy.copy(fit.freepat)
    if free is not None:
        free = type(free).from_components(np.ones(model.k_fe), free.cov_re, vcomp=free.vcomp)
    return model.fit(reml=fit.reml, free=free, cov_pen=fit.cov_pen)
