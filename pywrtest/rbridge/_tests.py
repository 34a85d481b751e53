"""The tests, called with R's arguments, and their results as R's lists."""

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
from pywrtest.results._pictures import PLOTTED_COMPONENTS, SIGNIFICANT
from pywrtest.results._result import Result, SpecResult
from pywrtest.results._suggested import SuggestedModel


def run_test(test: Callable[..., Any], model: dict[str, Any], **given: Any) -> Any:
    fit = build_model(model)
    options = {name: _option(name, value) for name, value in given.items()}
    for name in ("basis", "weight"):
        if callable(options.get(name)):
            options[name] = _of_covariates(options[name], fit, options["covariates"])
    result = test(fit, **options)
    if isinstance(result, SuggestedModel):
        names = ("formula", "link", "passes", "initial_pvalue", "steps")
        return {name: getattr(result, name) for name in names} | {"text": repr(result)}
    return result if isinstance(result, pd.DataFrame) else _as_list(result)


def lasso_model(parts: dict[str, Any], penalty: Any = None) -> dict[str, Any]:
    fit = build_sparse_model(
        parts, None if penalty is None else positive_number("penalty", plain(penalty))
    )
    shown = {
        name: getattr(fit, name) for name in ("names", "selected", "penalty", "residuals", "nobs")
    }
    return shown | {"coefficients": fit.params, "fitted.values": fit.fitted, "text": repr(fit)}


def _option(name: str, value: Any) -> Any:
    if name in ("cluster", "time") and isinstance(value, list):
        return read_labels(value)
    if isinstance(value, dict):
        return read_start(value) if name == "variance_start" else read_columns(value)
    if name == "variance" and callable(value):
        return _variance(value)
    return plain(value)


def _variance(function: RFunction) -> Callable[..., Array]:
    def variance(_: Any, theta: Array, fitted: Array) -> Array:
        return function(theta, fitted)  # R keeps the covariates, which never change

    variance.main_thread_only = True  # type: ignore[attr-defined]
    return variance


def _of_covariates(function: RFunction, fit: Model, covariates: Any) -> Callable[[Array], Array]:
    columns = fit_of(fit).covariates if covariates is None else covariates.varying()
    return lambda values: function(values, columns.names)


def _as_list(result: Result) -> dict[str, Any]:
    public = [item.name for item in fields(result) if not item.name.startswith("_")]
    parts = {name: getattr(result, name) for name in [*public, "monte_carlo_error"]}
    picture: dict[str, Any] = {"process": result._process and asdict(result._process)}
    if isinstance(result, SpecResult):
        parts["components"] = result.components
        parts["effect_interval"] = np.array(result.effect_interval)
        picture |= {
            "departure": asdict(result._departure),
            "level": SIGNIFICANT,
            "shown": PLOTTED_COMPONENTS,
        }
    return parts | {"picture": picture, "text": repr(result)}
