"""Reading the data of a statsmodels fit, and fitting its model again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.adapters._common import varying_weights
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.adapters.statsmodels._additive import describe, with_smooths
from pywrtest.inputs.adapters.statsmodels._autoregressions import (
    AUTOREGRESSIONS,
    convert_autoregression,
)
from pywrtest.inputs.adapters.statsmodels._categories import CATEGORICAL, convert_categories
from pywrtest.inputs.adapters.statsmodels._covariance import with_covariance
from pywrtest.inputs.adapters.statsmodels._estimates import with_estimates
from pywrtest.inputs.adapters.statsmodels._generalized import GENERALIZED, generalized_options
from pywrtest.inputs.adapters.statsmodels._hazards import hazards_model
from pywrtest.inputs.adapters.statsmodels._robust import ROBUST, convert_robust
from pywrtest.inputs.adapters.statsmodels._zeros import (
    TRUNCATED,
    TWO_PARTS,
    check_truncation,
    convert_truncated,
    convert_two_parts,
    count_names,
)
from pywrtest.inputs.checks._agreement import find_changed_variable
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._design import factor_labels
from pywrtest.inputs.formula._syntax import warn_of_misreading
from pywrtest.inputs.tables._columns import as_vector, check_finite, rows_by_label
from pywrtest.models._columns import Columns
from pywrtest.models._first_stage import Instruments

CLASSES = (
    "OLS",
    "WLS",
    "GLSAR",
    "IV2SLS",
    "MixedLM",
    "PHReg",
    *ROBUST,
    *GENERALIZED,
    *TWO_PARTS,
    *TRUNCATED,
    *CATEGORICAL,
    *AUTOREGRESSIONS,
)


def convert_statsmodels(fit: Any, weight_type: str | None = None) -> Conversion:
    """Convert a least-squares, autoregressive, mixed, generalized linear, robust or Cox fit."""
    _check_kind(fit)
    inner = fit.model
    kind = type(inner).__name__
    if kind in AUTOREGRESSIONS:
        return convert_autoregression(fit, _read_source(inner.data, len(inner.endog)), weight_type)
    if kind in TRUNCATED:
        check_truncation(inner)
    exog = np.array(inner.exog, dtype=float)
    spec = getattr(inner.data, "model_spec", None) or getattr(inner.data, "design_info", None)
    # A negative binomial model has one more name than columns, for its alpha.
    names = tuple(map(str, inner.exog_names))[: exog.shape[1]]
    names = count_names(inner) if kind in TWO_PARTS else names
    design = Columns(exog, names, factor_labels(spec, names))
    response = as_vector(inner.endog, "endog")
    check_finite(design, "exog")
    formula = getattr(inner, "formula", None)
    if isinstance(formula, str):
        warn_of_misreading(formula)
        description = formula
    else:
        formula = None
        description = f"a statsmodels {kind} fit"
    source = _read_source(inner.data, len(exog))
    source = replace(source, response_name=str(inner.endog_names), formula=formula)
    if not np.isfinite(np.asarray(fit.params)[: exog.shape[1]]).all():
        raise ValueError(
            f"This {kind} fit has estimates that are NaN or infinite, so its optimiser failed. "
            'Fit it again, for example with `method="bfgs"` or with rescaled covariates.'
        )
    if kind == "GLMGam":
        design, source = with_smooths(fit, design, source)
        description = describe(source)
    if kind in TWO_PARTS + TRUNCATED:
        convert = convert_truncated if kind in TRUNCATED else convert_two_parts
        conversion = convert(fit, design, source, description)
        return replace(conversion, model=_without_changed_data(conversion.model))
    if kind in CATEGORICAL:
        left = formula and formula.split("~")[0].strip()
        source = replace(source, response_name=left or source.response_name)
        conversion = convert_categories(fit, design, source, description)
        return replace(conversion, model=_without_changed_data(conversion.model))
    if kind == "PHReg":
        model = _without_changed_data(hazards_model(inner, design, source, description))
        offset = 0 if inner.offset is None else inner.offset
        return Conversion(model, exog @ np.asarray(fit.params) + offset, LIKELIHOOD_TOLERANCE)
    if kind in ROBUST:
        conversion = convert_robust(fit, design, response, source, description)
        return replace(conversion, model=_without_changed_data(conversion.model))
    options = generalized_options(fit) if kind in GENERALIZED else {}
    options["weights"] = _read_weights(fit, weight_type)
    if kind == "IV2SLS":
        options["instruments"] = _read_instruments(inner, design)
    model = fit_columns(design, response, source=source, description=description, **options)
    model = _without_changed_data(with_covariance(fit, model))
    return with_estimates(fit, model, options.get("offset", 0))


def _read_instruments(inner: Any, design: Columns) -> Instruments | None:
    """A column that is both in the design and among the instruments is known by its values."""
    values = np.array(inner.instrument, dtype=float)
    given = [] if inner.instrument_names is None else np.atleast_1d(inner.instrument_names).tolist()
    names = []
    for j, column in enumerate(values.T):
        same = np.flatnonzero((design.values == column[:, None]).all(axis=0))
        is_named = j < len(given) and given[j] is not None and str(given[j]) not in design.names
        name = str(given[j]) if is_named else f"instrument{j + 1}"
        names.append(design.names[same[0]] if len(same) else name)
    instruments = Columns(values, tuple(names), ("",) * len(names))
    check_finite(instruments, "instrument")
    return Instruments.of(design, instruments)


def _without_changed_data(model: Model) -> Model:
    """statsmodels does not copy the data frame, and the caller may have changed it since."""
    source = model._source
    if source.data is not None and find_changed_variable(model, source.data, source.used):
        return replace(model, _source=replace(source, data=None))
    return model


def _read_weights(fit: Any, weight_type: str | None) -> Weights:
    inner = fit.model
    kind = type(inner).__name__
    parts: tuple[Any, ...] = (None, None, None)
    if kind == "GLM":
        parts = (inner.var_weights, inner.n_trials, inner.freq_weights)
    elif kind == "GLMGam":  # Its usual method takes only the weights that are given to `fit`.
        weights = inner.data_weights if fit.method == "PIRLS" else inner.var_weights
        parts = (weights, inner.n_trials, inner.freq_weights)
    elif kind in ("WLS", "GEE"):
        parts = (inner.weights, None, None)
    values, trials, frequencies = map(varying_weights, parts)
    cov_type = str(getattr(fit, "cov_type", "nonrobust")).lower()
    is_robust = cov_type not in ("nonrobust", "naive", "fixed scale", "fixed_scale")
    return Weights(values, trials, frequencies, weight_type, is_robust)


def _check_kind(fit: Any) -> None:
    """Check that `fit` is a fitted model of a supported class, and that it has kept its data."""
    if not hasattr(fit, "params") and hasattr(fit, "fit"):
        raise TypeError(f"This {type(fit).__name__} model is not fitted yet; pass `model.fit()`.")
    kind = type(getattr(fit, "model", fit)).__name__
    results = type(getattr(fit, "_results", fit)).__name__
    if "Regularized" in results or results.startswith("L1"):
        remedy = "Fit it with `fit` in the place of `fit_regularized`." if kind in CLASSES else ""
        raise TypeError(
            f"Cannot test a statsmodels regularised {kind} ({results}) fit. {remedy}".strip()
        )
    if kind not in CLASSES:
        raise TypeError(
            f"Cannot test a statsmodels {kind} fit. Pass one from "
            f"{', '.join(CLASSES)}; or use `nonlinear_model`."
        )
    if fit.model.endog is not None and fit.model.exog is None and kind not in AUTOREGRESSIONS:
        raise ValueError("This fit has no `exog`. Fit it again, with at least a column of ones.")
    if fit.model.endog is None:
        raise ValueError("This fit has no data (was `remove_data` called?). Fit the model again.")


def _read_source(data: Any, n: int) -> Source:
    """Return the user's data, and the `n` rows of them that the fit used."""
    frame = getattr(data, "frame", None)
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame)
    missing = getattr(data, "missing_row_idx", None)
    missing = [] if missing is None else list(missing)
    labels = getattr(data, "row_labels", None)
    total = n + len(missing)
    used = np.delete(np.arange(total), missing)
    if isinstance(frame, pd.DataFrame):
        if len(frame) == total and (labels is None or frame.index[used].equals(labels)):
            return Source(total, used, frame, frame.index)
        if labels is not None and labels.is_unique:
            rows = rows_by_label(frame.index, labels)
            if rows is not None:
                return Source(len(frame), rows, frame, frame.index)
    # Only the rows that the fit used are known.
    source = Source(total, used)
    layout = source.spread(np.arange(n))
    if frame is None and isinstance(data.orig_exog, pd.DataFrame) and len(data.orig_exog) == n:
        source = replace(source, data=data.orig_exog.iloc[layout])
    return replace(source, index=labels[layout]) if labels is not None else source
