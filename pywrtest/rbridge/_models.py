"""The model that R describes, fitted again here and checked against R's own fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.models._columns import Columns, check_finite
from pywrtest.models._linear import fit_linear
from pywrtest.models._model import Model, Source
from pywrtest.models._nonlinear import fit_nonlinear

# How far the two fits may lie apart, as a share of the residuals' norm. `nls` stops at 1e-5.
_LINEAR_TOLERANCE, _NONLINEAR_TOLERANCE = 1e-6, 1e-3


def as_columns(parts: dict[str, Any]) -> Columns:
    return Columns(parts["values"], tuple(parts["names"]), tuple(parts["factors"]))


def as_start(parts: dict[str, Any]) -> pd.Series:
    return pd.Series(parts["values"], index=parts["names"])


def build_model(parts: dict[str, Any]) -> Model:
    """R has resolved factors, missing values and zero weights; `used` counts rows from 1."""
    shared = {
        "source": Source(parts["total"], parts["used"] - 1),
        "description": parts["description"],
        "weights": parts["weights"],
    }
    columns = as_columns(parts["columns"])
    check_finite(columns, "model")
    if "mean" in parts:
        model, tolerance = _nonlinear(parts, columns, shared), _NONLINEAR_TOLERANCE
    else:
        model = fit_linear(columns, parts["response"], offset=parts["offset"], **shared)
        tolerance = _LINEAR_TOLERANCE
    _check_same_fit(model, parts["fitted"], tolerance)
    return model


def _nonlinear(parts: dict[str, Any], columns: Columns, shared: dict[str, Any]) -> Model:
    def mean(_: Any, params: Array) -> Array:
        return parts["mean"](params)

    mean.main_thread_only = True  # type: ignore[attr-defined]
    start = as_start(parts["start"])
    model = fit_nonlinear(
        mean, columns.values, parts["response"], covariates=columns, start=start, **shared
    )
    # R loops over a matrix of parameters itself, which saves a crossing for each column.
    fitted: Any = model._mean
    return replace(model, _mean=replace(fitted, curve=replace(fitted.curve, broadcasts=True)))


def _check_same_fit(model: Model, fitted: Array, tolerance: float) -> None:
    root = np.sqrt(model._weights)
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
