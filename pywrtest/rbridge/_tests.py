"""The tests, adapted to the arguments that R sends and the lists that it expects back."""

from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import positive_number
from pywrtest._types import Array
from pywrtest.inputs._model import Model, fit_of
from pywrtest.inputs.adapters.r._fits import (
    build_model,
    build_sparse_model,
    read_columns,
    read_labels,
    read_start,
)
from pywrtest.inputs.adapters.r._message import RFunction, plain
from pywrtest.inputs.fitting._weights import read_weight_type
from pywrtest.rbridge._predictions import build_predictions, describe_recalibration
from pywrtest.results._pictures import PLOTTED_COMPONENTS, SIGNIFICANT
from pywrtest.results._result import Result, SpecResult
from pywrtest.results._suggested import SuggestedModel
from pywrtest.results._text import effect_whole


def run_test(test: Callable[..., Any], model: dict[str, Any], **given: Any) -> Any:
    """Call `test` on the model that R describes, and return its result in a form for R."""
    options = {name: _read_option(name, value) for name, value in given.items()}
    if "predictions" in model:
        fit = build_predictions(model["predictions"], model.get("row_names"))
    else:
        fit = build_model(model, read_weight_type(options.get("weight_type")))
    for name in ("basis", "weight"):
        if callable(options.get(name)):
            options[name] = _function_of_covariates(options[name], fit, options["covariates"])
    result = test(fit, **options)
    if isinstance(result, SuggestedModel):
        names = ("formula", "link", "passes", "initial_pvalue", "steps", "influential_rows")
        no_fit = result._refit.note if result._refit and not result._refit.exists else None
        more: dict[str, Any] = {
            "initial_formula": result._initial_formula,
            "no_fit": no_fit,
            "text": repr(result),
        }
        if "predictions" in model:
            more["recalibration"] = describe_recalibration(result.fit)
        more["shares"] = np.array(result._shares)
        return {name: getattr(result, name) for name in names} | more
    return result if isinstance(result, pd.DataFrame) else _as_list(result)


def lasso_model(parts: dict[str, Any], penalty: Any = None) -> dict[str, Any]:
    """Fit a sparse model to R's data, and return the elements of R's list for the fit."""
    if penalty is not None:
        penalty = positive_number("penalty", plain(penalty))
    fit = build_sparse_model(parts, penalty)
    shown = {
        name: getattr(fit, name) for name in ("names", "selected", "penalty", "residuals", "nobs")
    }
    return shown | {"coefficients": fit.params, "fitted.values": fit.fitted, "text": repr(fit)}


def _read_option(name: str, value: Any) -> Any:
    """Convert the value of one option from R's form to Python's."""
    if name in ("cluster", "time") and isinstance(value, list):
        return read_labels(value)
    if isinstance(value, dict):
        return read_start(value) if name == "variance_start" else read_columns(value)
    if name == "variance" and callable(value):
        return _variance_function(value)
    return plain(value)


def _variance_function(function: RFunction) -> Callable[..., Array]:
    """Wrap an R variance function, so that it has the signature of a Python one."""

    def variance(_: Any, theta: Array, fitted: Array) -> Array:
        return function(theta, fitted)  # R keeps the covariates, which never change

    variance.main_thread_only = True  # type: ignore[attr-defined]
    return variance


def _function_of_covariates(
    function: RFunction, fit: Model, covariates: Any
) -> Callable[[Array], Array]:
    """Wrap an R function for `basis` or `weight`, so that it also receives the column names."""
    columns = fit_of(fit).covariates if covariates is None else covariates.varying()
    return lambda values: function(values, columns.names)


def _as_list(result: Result) -> dict[str, Any]:
    """Return the public fields of a result, the data of its plot, and its printed text."""
    public = [item.name for item in fields(result) if not item.name.startswith("_")]
    parts = {name: getattr(result, name) for name in [*public, "monte_carlo_error"]}
    picture: dict[str, Any] = {"process": result._process and asdict(result._process)}
    if isinstance(result, SpecResult):
        parts["components"] = result.components
        parts["impact"] = result.impact
        parts["influential_rows"] = result.influential_rows
        parts["alternatives"] = result.alternatives
        parts["effect_interval"] = np.array(result.effect_interval)
        picture |= {
            "departure": asdict(result._departure),
            "curve": result._curve and asdict(result._curve),
            "later": [asdict(departure) for departure in result._later_departures],
            "along": [asdict(departure) for departure in result._along],
            "n_covariates": result._n_covariates,
            "whole": effect_whole(result),
            "level": SIGNIFICANT,
            "shown": PLOTTED_COMPONENTS,
        }
    return parts | {"picture": picture, "text": repr(result)}
