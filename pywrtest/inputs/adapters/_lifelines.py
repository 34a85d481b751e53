"""Reading the Cox and accelerated failure time fits of lifelines, which keep no covariates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._common import varying_weights
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._design import factor_labels
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.tables._columns import as_vector, check_finite
from pywrtest.inputs.tables._frames import as_frame
from pywrtest.inputs.tables._labels import Labels
from pywrtest.inputs.tables._survival import bounds_of, censored_likelihood, cox_likelihood
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.interface._likelihood import Likelihood

FAMILIES = {
    "CoxPHFitter": "cox",
    "WeibullAFTFitter": "weibull",
    "LogNormalAFTFitter": "lognormal",
    "LogLogisticAFTFitter": "loglogistic",
}


def convert_lifelines(fit: Any, data: Any) -> Conversion:
    """Convert the fit. `data` is the table that it was fitted to."""
    family = _family_of(fit)
    if data is None:
        raise ValueError("A lifelines fit does not keep its data. Give them too: (fit, data).")
    frame = as_frame(data)
    if len(frame) != fit._n_examples:
        raise ValueError(
            f"The fit has {fit._n_examples:,} rows, and `data` has {len(frame):,}. Give the table "
            "that it was fitted to."
        )
    parameter = location_parameter(fit)
    try:
        design, terms = _design(fit, parameter, frame)
        likelihood = _likelihood(fit, family, frame)
        weights = varying_weights(_column(frame, fit.weights_col))
        clusters = _groups(frame, getattr(fit, "cluster_col", None))
    except KeyError as error:
        raise ValueError(
            f"`data` lacks a column of the fit ({error}). Give the table that it was fitted to."
        ) from None
    response = f"Surv({', '.join(quote_name(str(name), 'Python') for name in _response(fit))})"
    source = Source(len(frame), None, frame, frame.index, response_name=response)
    model = fit_likelihood(
        likelihood,
        design,
        source=replace(source, formula=f"~ {terms}", library="lifelines"),
        description=f"{response} ~ {terms}",
        weights=Weights(weights, is_robust=bool(fit.robust or clusters)),
    )
    params = fit.params_ if family == "cox" else fit.params_[parameter]
    model = with_metadata(model, Dependence(clusters), len(frame))
    return Conversion(model, design.values @ params.to_numpy(), LIKELIHOOD_TOLERANCE)


def _family_of(fit: Any) -> str:
    """Return the family, after checking that the fit is one that can be tested."""
    name = type(fit).__name__
    if name not in FAMILIES:
        raise TypeError(
            f"Cannot test a lifelines {name}. Pass a fit from {', '.join(FAMILIES)}; or a formula, "
            'which may have start-stop rows: "Surv(start, stop, event) ~ x".'
        )
    if not hasattr(fit, "params_"):
        raise TypeError(f"This {name} is not fitted yet; pass `model.fit(data, ...)`.")
    if np.any(fit.penalizer):
        raise ValueError(f"Cannot test a penalised {name}. Fit it with `penalizer=0`.")
    if name == "CoxPHFitter" and fit.baseline_estimation_method != "breslow":
        raise ValueError(
            f"Cannot test a Cox model with a {fit.baseline_estimation_method} baseline hazard. Fit "
            "it with the default `baseline_estimation_method`."
        )
    if name != "CoxPHFitter" and len(fit.params_[fit._ancillary_parameter_name]) > 1:
        raise ValueError(f"Cannot test a {name} with `ancillary` covariates. Fit it without them.")
    return FAMILIES[name]


def location_parameter(fit: Any) -> str:
    """Return lifelines' name for the parameter that has the covariates."""
    return "beta_" if type(fit).__name__ == "CoxPHFitter" else str(fit._primary_parameter_name)


def censoring_of(fit: Any) -> str:
    """Return "right", "left" or "interval"."""
    return str(fit._censoring_type.value)


def _design(fit: Any, parameter: str, frame: pd.DataFrame) -> tuple[Columns, str]:
    """Return the fit's own columns, and the terms of a formula for them."""
    spec = fit.regressors.mappings[parameter]
    try:
        table = fit.regressors.transform_df(frame)[parameter]
    except Exception as error:  # formulaic has errors of its own.
        raise KeyError(str(error).partition("\n")[0]) from None
    names = tuple(map(str, table.columns))
    design = Columns(table.to_numpy(dtype=float, copy=True), names, factor_labels(spec, names))
    check_finite(design, "data")
    if isinstance(spec, list):
        terms = [quote_name(name, "Python") for name in names if name != "Intercept"]
    else:
        terms = [_code_of(term) for term in spec.formula if str(term) != "1"]
    return design, " + ".join(terms) or "1"


def _code_of(term: Any) -> str:
    """formulaic prints a name without the backticks that it needs."""
    return ":".join(
        quote_name(factor.expr, "Python") if factor.eval_method.value == "lookup" else factor.expr
        for factor in term.factors
    )


def _response(fit: Any) -> list[Any]:
    if censoring_of(fit) == "interval":
        return [fit.lower_bound_col, fit.upper_bound_col]
    return [name for name in (fit.entry_col, fit.duration_col, fit.event_col) if name is not None]


def _likelihood(fit: Any, family: str, frame: pd.DataFrame) -> Likelihood:
    entry = _column(frame, fit.entry_col)
    if censoring_of(fit) == "interval":
        low, high = (frame[name].to_numpy(dtype=float) for name in _response(fit))
        return censored_likelihood(low, high, family, entry)
    times, events = as_vector(frame[fit.duration_col], "data"), _column(frame, fit.event_col)
    failed = np.ones(len(times), dtype=bool) if events is None else events != 0
    if family == "cox":
        return cox_likelihood(entry, times, failed, _groups(frame, fit.strata))
    return censored_likelihood(*bounds_of(times, failed, censoring_of(fit)), family, entry)


def _column(frame: pd.DataFrame, name: Any) -> Array | None:
    return None if name is None else as_vector(frame[name], "data")


def listed(names: Any) -> list[Any]:
    """lifelines keeps no name as None, one as itself, and several as a list."""
    return [] if names is None else list(names) if isinstance(names, list) else [names]


def _groups(frame: pd.DataFrame, names: Any) -> tuple[Groups, ...]:
    return tuple(Labels(str(name), frame[name]).groups() for name in listed(names))
