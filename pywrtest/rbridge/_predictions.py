"""Predictions, adapted to the arguments that R sends and the lists that it expects back."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.inputs.adapters.r._fits import _row_names
from pywrtest.inputs.fitting import _predictions


def build_predictions(parts: dict[str, Any], row_names: Any = None) -> Model:
    """Return the predictions that R describes. Each vector arrives as a data frame."""
    y, predicted, weights, exposure = (
        _as_column(parts.get(name)) for name in ("y", "predicted", "weights", "exposure")
    )
    X, family = parts.get("features"), parts.get("family")
    if X is not None:  # R sends its dates as numbers of days.
        X = X.assign(**{name: _as_dates(X[name]) for name in parts.get("dates") or () if name in X})
    model = _predictions.predictions_in("R", X, y, predicted, family, weights, exposure)
    source = replace(model._source, row_names=partial(_row_names, row_names))
    return replace(model, _source=source)


def _as_dates(days: pd.Series) -> pd.Series:
    """Leave them as numbers if pandas cannot hold them all, as it may not the year 9999."""
    return pd.to_datetime(days, unit="D") if days.abs().max() < pd.Timedelta.max.days else days


def _as_column(table: pd.DataFrame | None) -> Any:
    return table.iloc[:, 0] if table is not None and table.shape[1] == 1 else table


def prediction_model(parts: dict[str, Any]) -> dict[str, Any]:
    """Check R's predictions, and return the elements of R's list for them."""
    model = build_predictions(parts)
    shown = {"fitted.values": model.fitted, "residuals": model.residuals, "nobs": model.nobs}
    return shown | {"text": repr(model)}


def recalibration_table(
    parts: dict[str, Any], formula: str, predicted: pd.DataFrame, features: Any = None
) -> pd.DataFrame:
    """Return the variables of a recalibration's `formula` in new rows."""
    model = build_predictions(parts)
    model = replace(model, _source=replace(model._source, formula=formula))
    return _predictions.recalibration_table(model, features, _as_column(predicted))


def describe_recalibration(model: Model) -> dict[str, Any] | None:
    """Return what R's `glm` needs to fit it: the family, and the rows with their weights last."""
    fit = model._fit
    if fit.is_given:
        return None
    family = "gaussian"
    if fit.outcome:
        family = "binomial" if fit.outcome.is_binary else f"quasi{fit.outcome.family.name}"
    rows = _predictions.rows_used(model).assign(**{".weights": (fit.outcome or fit).weights})
    return {"family": family, "rows": rows}
