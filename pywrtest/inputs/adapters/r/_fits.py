"""The model that R describes, fitted again here and checked against R's own fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source, with_metadata
from pywrtest.inputs.adapters._common import check_same_fit
from pywrtest.inputs.fitting._columns import fit_columns, fit_function
from pywrtest.inputs.fitting._lasso import LassoModel, sparse_model
from pywrtest.inputs.tables._columns import as_vector, check_finite
from pywrtest.inputs.tables._labels import Labels
from pywrtest.inputs.tables._responses import read_family
from pywrtest.inputs.tables._times import as_times, panel_dependence
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.families._family import Family

# How far the two fits may lie apart, as a share of the residuals' norm. `nls` stops at 1e-5,
# and so may the demeaning of several effects.
_LINEAR_TOLERANCE, _ABSORBING_TOLERANCE, _NONLINEAR_TOLERANCE = 1e-6, 1e-3, 1e-3


def read_columns(parts: dict[str, Any]) -> Columns:
    return Columns(
        parts["values"],
        tuple(parts["names"]),
        tuple(parts["factors"]),
        tuple(parts.get("terms", ())),
    )


def read_start(parts: dict[str, Any]) -> pd.Series:
    return pd.Series(parts["values"], index=parts["names"])


def read_labels(parts: list[dict[str, Any]] | None) -> list[Labels]:
    """Codes, numbers or text; dates come as seconds."""
    return [
        Labels(
            item["name"],
            pd.Series(
                pd.to_datetime(item["values"], unit="s") if "dates" in item else item["values"]
            ),
        )
        for item in parts or []
    ]


def build_model(parts: dict[str, Any]) -> Model:
    """R has resolved factors, missing values and zero weights; `used` counts rows from 1."""
    if "wide" in parts:
        return build_sparse_model(parts, np.nan)
    source, response = Source(parts["total"], parts["used"] - 1, language="R"), parts["response"]
    if "mean" not in parts:
        source = replace(source, formula=parts["description"])
    if "variables" in parts:
        source = replace(
            source, data=parts["variables"].iloc[source.spread(np.arange(len(response)))]
        )
    shared = {"source": source, "description": parts["description"], "weights": parts["weights"]}
    columns = read_columns(parts["columns"])
    check_finite(columns, "model")
    if "mean" in parts:
        model, tolerance = _nonlinear(parts, columns, shared), _NONLINEAR_TOLERANCE
    else:
        absorb, offset = read_labels(parts.get("absorb")), parts.get("offset")
        model = fit_columns(
            columns,
            as_vector(response, "model"),
            offset=offset,
            absorb=absorb,
            family=_family(parts.get("family")),
            **shared,
        )
        tolerance = _ABSORBING_TOLERANCE if absorb or "family" in parts else _LINEAR_TOLERANCE
    if parts["fitted"] is not None:
        check_same_fit(model, response - parts["fitted"], tolerance)
    params = (
        read_start(parts["params"]).reindex(model.names, fill_value=0)
        if "params" in parts
        else None
    )
    return with_metadata(model, _dependence(parts), len(response), params)


def build_sparse_model(parts: dict[str, Any], penalty: float | None) -> LassoModel:
    """It is fitted here unless R gives its `params`."""
    wide = parts["wide"]
    if "entries" in wide:
        stored = (wide["entries"], wide["rows"], wide["starts"])
        wide["values"] = sparse.csc_array(stored, tuple(wide["shape"]))
    X = wide["frame"] if "frame" in wide else Columns(wide["values"], tuple(wide["names"]), ())
    return sparse_model(
        X, parts["response"]["y"], parts["family"], penalty, parts.get("params"), "R"
    )


def _family(parts: dict[str, Any] | None) -> Family | None:
    """A link that is a number is a power."""
    if parts is None:
        return None
    link = parts["link"]
    family = read_family(parts["name"], None if isinstance(link, float) else link)
    if family and isinstance(link, float):
        family = replace(family, link_name=link)
    if family and "alpha" in parts:
        family = replace(family, alpha=parts["alpha"], estimates_alpha=False)
    return family


def _dependence(parts: dict[str, Any]) -> Dependence:
    if "panel" in parts:
        entity, time = read_labels(parts["panel"])
        return panel_dependence(entity.groups(), time)
    clusters = tuple(labels.groups() for labels in read_labels(parts.get("cluster")))
    times = [(labels.name, as_times(labels)) for labels in read_labels(parts.get("time"))]
    random = (parts["random"], clusters[0]) if "random" in parts else None
    return Dependence(clusters, times[0] if times else None, random)


def _nonlinear(parts: dict[str, Any], columns: Columns, shared: dict[str, Any]) -> Model:
    def mean(_: Any, params: Array) -> Array:
        return parts["mean"](params)

    mean.main_thread_only = True  # type: ignore[attr-defined]
    start = read_start(parts["start"])
    return fit_function(
        mean, columns.values, parts["response"], covariates=columns, start=start, **shared
    )
