"""The model that R describes, fitted again here and checked against R's own fit."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._arrays import fit_columns, fit_function
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs._tables import check_finite
from pywrtest.models._columns import Columns

# How far the two fits may lie apart, as a share of the residuals' norm. `nls` stops at 1e-5.
_LINEAR_TOLERANCE, _NONLINEAR_TOLERANCE = 1e-6, 1e-3


def read_columns(parts: dict[str, Any]) -> Columns:
    return Columns(parts["values"], tuple(parts["names"]), tuple(parts["factors"]))


def read_start(parts: dict[str, Any]) -> pd.Series:
    return pd.Series(parts["values"], index=parts["names"])


def build_model(parts: dict[str, Any]) -> Model:
    """R has resolved factors, missing values and zero weights; `used` counts rows from 1."""
    shared = {
        "source": Source(parts["total"], parts["used"] - 1),
        "description": parts["description"],
        "weights": parts["weights"],
    }
    columns = read_columns(parts["columns"])
    check_finite(columns, "model")
    if "mean" in parts:
        model, tolerance = _nonlinear(parts, columns, shared), _NONLINEAR_TOLERANCE
    else:
        model = fit_columns(columns, parts["response"], offset=parts["offset"], **shared)
        tolerance = _LINEAR_TOLERANCE
    _check_same_fit(model, parts["fitted"], tolerance)
    return model


def _nonlinear(parts: dict[str, Any], columns: Columns, shared: dict[str, Any]) -> Model:
    def mean(_: Any, params: Array) -> Array:
        return parts["mean"](params)

    mean.main_thread_only = True  # type: ignore[attr-defined]
    start = read_start(parts["start"])
    return fit_function(
        mean, columns.values, parts["response"], covariates=columns, start=start, **shared
    )


def _check_same_fit(model: Model, fitted: Array, tolerance: float) -> None:
    root = np.sqrt(model._fit.weights)
    gap, noise, size = (
        np.hypot.reduce(root * values)
        for values in (model.fitted - fitted, model.residuals, fitted)
    )
    if not gap <= tolerance * noise + 1e-12 * size:
        raise ValueError(
            "This fit is not the least-squares fit of its formula to its data, so the test would "
            "be of another model. It may have stopped early or lost precision, or the fit, its "
            "data or a function that it calls may have changed since. Fit the model again."
        )
