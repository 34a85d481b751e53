"""A fit's rows and columns, and the check that our fit of them is the same."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.adapters._common import check_same_fit
from pywrtest.inputs.adapters.statsmodels._covariance import with_covariance
from pywrtest.inputs.adapters.statsmodels._generalized import GENERALIZED, generalized_options
from pywrtest.inputs.checks._agreement import contradicted_column
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.formula._design import factor_labels
from pywrtest.inputs.formula._syntax import warn_of_misreading
from pywrtest.inputs.tables._columns import as_vector, check_finite, rows_by_label
from pywrtest.models._columns import Columns

_TOLERANCE = 1e-2  # its quasi-Newton fits stop early


def statsmodels_model(fit: Any) -> Model:
    """A least-squares, mixed or generalized linear fit; any other is refused by name."""
    _check_kind(fit)
    inner, kind = fit.model, type(fit.model).__name__
    exog = np.array(inner.exog, dtype=float)
    spec = getattr(inner.data, "model_spec", None) or getattr(inner.data, "design_info", None)
    names = tuple(map(str, inner.exog_names))[: exog.shape[1]]  # a negative binomial adds alpha
    design, response = (
        Columns(exog, names, factor_labels(spec, names)),
        as_vector(inner.endog, "endog"),
    )
    check_finite(design, "exog")
    formula = getattr(inner, "formula", None)
    if isinstance(formula, str):
        warn_of_misreading(formula)
    model = fit_columns(
        design,
        response,
        source=replace(
            _source(inner.data, len(exog)),
            response_name=str(inner.endog_names),
            formula=formula if isinstance(formula, str) else None,
        ),
        description=formula if isinstance(formula, str) else f"a statsmodels {kind} fit",
        **(
            generalized_options(fit)
            if kind in GENERALIZED
            else {"weights": inner.weights if kind == "WLS" else None}
        ),
    )
    if kind in ("OLS", "WLS"):
        _check_least_squares(fit, model)
    elif kind in GENERALIZED and kind != "GEE":
        check_same_fit(
            model, response - np.asarray(fit.mu if kind == "GLM" else fit.predict()), _TOLERANCE
        )
    model = with_covariance(fit, model)
    source = model._source
    if source.data is not None and contradicted_column(model, source.data, source.used):
        # statsmodels keeps no copy, and the caller has changed the data frame since the fit.
        return replace(model, _source=replace(source, data=None))
    return model


def _check_kind(fit: Any) -> None:
    if not hasattr(fit, "params") and hasattr(fit, "fit"):
        raise TypeError(f"This {type(fit).__name__} model is not fitted yet; pass `model.fit()`.")
    kind = type(getattr(fit, "model", fit)).__name__
    results = type(getattr(fit, "_results", fit)).__name__
    if "Regularized" in results or results.startswith("L1"):
        kind = f"regularised {kind} ({results})"
    if kind not in ("OLS", "WLS", "GLSAR", "MixedLM", *GENERALIZED):
        raise TypeError(
            f"Cannot test a statsmodels {kind} fit. Pass one from OLS, WLS, GLSAR, MixedLM, "
            f"{', '.join(GENERALIZED)}; or use `nonlinear_model`."
        )
    if fit.model.exog is None:
        raise ValueError("This fit has no data (was `remove_data` called?). Fit the model again.")


def _check_least_squares(fit: Any, model: Model) -> None:
    """Some regularised and constrained fits come back as plain OLS results."""
    theirs = np.sum((fit.model.wendog.ravel() - fit.model.wexog @ np.asarray(fit.params)) ** 2)
    ours = model._fit.weights @ model.residuals**2
    if theirs - ours > 1e-6 * ours + 1e-20 * (model._fit.weights @ model._fit.response**2):
        raise ValueError(
            "The coefficients of this fit are not the least-squares ones: it is regularised or "
            "constrained, or statsmodels lost a badly scaled column. Pass a plain `.fit()` of "
            "the columns that you want, rescaled if need be."
        )


def _source(data: Any, n: int) -> Source:
    frame = getattr(data, "frame", None)
    frame = pd.DataFrame(frame) if isinstance(frame, dict) else frame
    missing = getattr(data, "missing_row_idx", None)
    missing = [] if missing is None else list(missing)
    labels = getattr(data, "row_labels", None)
    total = n + len(missing)
    used = np.delete(np.arange(total), missing)
    if isinstance(frame, pd.DataFrame):
        if len(frame) == total and (labels is None or frame.index[used].equals(labels)):
            return Source(total, used, frame, frame.index)
        if (
            labels is not None
            and labels.is_unique
            and (rows := rows_by_label(frame.index, labels)) is not None
        ):
            return Source(len(frame), rows, frame, frame.index)
    # Only the rows that the fit used are known.
    source = Source(total, used)
    layout = source.spread(np.arange(n))
    if frame is None and isinstance(data.orig_exog, pd.DataFrame) and len(data.orig_exog) == n:
        source = replace(source, data=data.orig_exog.iloc[layout])
    return replace(source, index=labels[layout]) if labels is not None else source
