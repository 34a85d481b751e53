"""Refitting the model that R describes, beside R's own results.

Each `parts` is a decoded R list. That of a whole model is built by `read_model` in the R package.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model, Source, with_metadata, with_reading
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion, checked_model
from pywrtest.inputs.adapters.r._categories import fit_categories, remedy_for_categories
from pywrtest.inputs.adapters.r._penalised import read_penalised
from pywrtest.inputs.adapters.r._robust import read_robust_fit
from pywrtest.inputs.adapters.r._zeros import convert_zeros
from pywrtest.inputs.checks._request import mixed_frequencies_error
from pywrtest.inputs.fitting._columns import fit_columns, fit_function
from pywrtest.inputs.fitting._differences import fit_differences
from pywrtest.inputs.fitting._lasso import LassoModel, sparse_model
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.fitting._tangents import CurvedIndex, fit_tangent
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.tables._columns import as_vector, check_finite
from pywrtest.inputs.tables._labels import Labels
from pywrtest.inputs.tables._responses import read_family, read_link
from pywrtest.inputs.tables._survival import surv_likelihood
from pywrtest.inputs.tables._times import as_times, panel_dependence
from pywrtest.models._columns import Columns
from pywrtest.models._first_stage import Instruments
from pywrtest.models._groups import GroupedColumns
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.families._family import Family
from pywrtest.models.families._own_variance import OwnVariance
from pywrtest.models.nonlinear._curve import Curve
from pywrtest.models.survival._cox import Cox

# How far the two fits may differ, relative to the norm of the residuals. `nls` stops at a tolerance
# of 1e-5, and so may the demeaning of several fixed effects.
_LINEAR_TOLERANCE = 1e-6
_ITERATIVE_TOLERANCE = 1e-3
_NLRQ_REMEDY = (
    "nlrq() can stop short of the minimum, so try `control = nlrq.control(k = 10)` or other "
    "starting values."
)


def read_columns(parts: dict[str, Any]) -> Columns:
    """Convert a matrix and its labels."""
    return Columns(
        parts["values"],
        tuple(parts["names"]),
        tuple(parts["factors"]),
        tuple(parts.get("terms", ())),
    )


def read_start(parts: dict[str, Any]) -> pd.Series:
    """Convert a named vector of parameters."""
    return pd.Series(parts["values"], index=parts["names"])


def read_labels(parts: list[dict[str, Any]] | None) -> list[Labels]:
    """Convert labels, which are codes, numbers or text. Dates arrive as seconds."""
    labels = []
    for item in parts or []:
        values = pd.to_datetime(item["values"], unit="s") if "dates" in item else item["values"]
        labels.append(Labels(item["name"], pd.Series(values)))
    return labels


def build_model(parts: dict[str, Any], weight_type: str | None = None) -> Model:
    """Fit the model that R describes, and check it against R's own fit."""
    return checked_model(convert_parts(parts, weight_type))


def convert_parts(parts: dict[str, Any], weight_type: str | None = None) -> Conversion:
    """Fit the model that R describes. Every reader of a fit must give its `fitted` values.

    R has already coded the factors, and dropped the rows with missing values or zero weights.
    """
    row_names = partial(_row_names, parts.get("row_names"))
    if "wide" in parts:
        sparse_fit = build_sparse_model(parts, np.nan)
        sparse_fit = replace(sparse_fit, _source=replace(sparse_fit._source, row_names=row_names))
        return Conversion(sparse_fit, sparse_fit.fitted, _ITERATIVE_TOLERANCE)
    response = parts["response"]
    is_nonlinear = "mean" in parts
    source = Source(parts["total"], parts["used"] - 1, language="R")  # R counts rows from 1.
    source = replace(source, row_names=row_names, refit=parts.get("refit"))
    source = replace(
        source, narrowed=tuple(parts.get("narrowed") or ()), library=parts.get("class", "")
    )
    if not is_nonlinear:
        source = replace(source, formula=parts.get("written") or parts["description"])
    source = replace(
        source, panel=tuple(parts.get("index_names", ())), is_transformed="written" in parts
    )
    if spellings := parts.get("spellings"):
        pairs = zip(spellings["names"], spellings["code"], strict=True)
        source = replace(source, spellings=tuple(pairs))
    if "variables" in parts:
        layout = source.spread(np.arange(len(response)))
        source = replace(source, data=parts["variables"].iloc[layout])
    if penalised := parts.get("penalised"):
        source = replace(
            source, penalised=read_penalised(parts, read_columns(penalised["arguments"]))
        )
    options = {"source": source, "description": parts["description"]}
    columns = read_columns((penalised or parts)["columns"])
    check_finite(columns, "model")
    if "differences" in parts:
        return _convert_differences(parts, columns, options)
    if "zeros" in parts:
        weights = _read_weights(parts, weight_type)
        return convert_zeros(parts, read_columns, _read_random, weights=weights, **options)
    fitted = parts["fitted"]
    if "categories" in parts:
        weights = _read_weights(parts, weight_type)
        model, fitted = fit_categories(parts, read_columns, weights, source, parts["description"])
        tolerance = LIKELIHOOD_TOLERANCE
    elif "survival" in parts:
        model = _fit_survival(parts, columns, options)
        tolerance = LIKELIHOOD_TOLERANCE
    elif "robust_fit" in parts:
        model = _fit_robust(parts, columns, options, weight_type)
        tolerance = LIKELIHOOD_TOLERANCE
    elif is_nonlinear:
        model = _fit_nls(parts, columns, options)
        tolerance = _ITERATIVE_TOLERANCE
    else:
        absorb = read_labels(parts.get("absorb"))
        columns, instruments = _split_instruments(columns, parts.get("instruments"))
        model = fit_columns(
            columns,
            as_vector(response, "model"),
            offset=parts.get("offset"),
            absorb=absorb,
            instruments=instruments,
            family=_read_family(parts.get("family"), response),
            weights=_read_weights(parts, weight_type),
            **options,
        )
        is_iterative = absorb or "family" in parts or "params" in parts
        tolerance = _ITERATIVE_TOLERANCE if is_iterative else _LINEAR_TOLERANCE
    if "strata" in parts:
        model = with_reading(model, strata=int(parts["strata"]))
    params = None
    if "params" in parts:
        params = read_start(parts["params"]).reindex(model.names, fill_value=0)
    refusal = parts.get("refusal", "")
    model = with_metadata(model, _read_dependence(parts), len(response), params, refusal)
    if reason := parts.get("variance_refusal"):
        message = f'`target="variance"` does not support this fit: {reason}. Test the mean.'
        model = replace(model, _metadata=replace(model._metadata, variance_refusal=message))
    if parts.get("estimated_alpha"):
        model = replace(model, _metadata=replace(model._metadata, estimated_alpha=True))
    if "bare_formula" in parts:  # R fitted nothing, so the only fit is ours.
        rows = model._source.positions_among(len(response))
        fitted = np.zeros(len(response))
        fitted[slice(None) if rows is None else rows] = model.fitted
    if "categories" in parts:
        remedy = remedy_for_categories(parts["categories"])
        return Conversion(model, fitted, tolerance, remedy=remedy)
    if source.library == "nlrq":
        return Conversion(model, fitted, tolerance, remedy=_NLRQ_REMEDY)
    return Conversion(model, fitted, tolerance, other_estimator="other_estimator" in parts)


def build_sparse_model(parts: dict[str, Any], penalty: float | None) -> LassoModel:
    """Build the sparse model that R describes. It is fitted here unless R gives its `params`."""
    wide = parts["wide"]
    if "entries" in wide:
        stored = (wide["entries"], wide["rows"], wide["starts"])
        wide["values"] = sparse.csc_array(stored, tuple(wide["shape"]))
    X = wide["frame"] if "frame" in wide else Columns(wide["values"], tuple(wide["names"]), ())
    return sparse_model(
        X,
        parts["response"]["y"],
        parts["family"],
        penalty,
        params=parts.get("params"),
        language="R",
    )


def _split_instruments(
    columns: Columns, roles: dict[str, Any] | None
) -> tuple[Columns, Instruments | None]:
    """Take the excluded instruments out of the columns, among which R sends them."""
    if roles is None:
        return columns, None
    design, instruments = (
        columns.select(np.flatnonzero([name not in roles[other] for name in columns.names]))
        for other in ("excluded", "endogenous")
    )
    return design, Instruments.of(design, instruments)


def _row_names(names: Any, positions: Indices) -> list[str]:
    """Return the names of the rows at some positions. Rows without names are numbered from 1.

    R sends the `names`, or a function that looks up a few, which spares it sending a million.
    """
    if names is None:
        found = (positions + 1).tolist()
    elif callable(names):
        found = names(positions + 1)
    else:
        found = [names[position] for position in positions]
    return [name if isinstance(name, str) else str(int(name)) for name in found]


def _read_weights(parts: dict[str, Any], weight_type: str | None) -> Weights:
    """Convert the weights. The user's `weight_type` takes precedence over that of the fit."""
    given = [parts[name] for name in ("weights", "trials") if parts.get(name) is not None]
    if parts.get("random") and given:  # They scale the random effects, so no row may repeat.
        if weight_type == "frequency":
            raise mixed_frequencies_error()
        return Weights(np.prod(given, axis=0), weight_type=weight_type or "precision")
    return Weights(
        parts["weights"],
        parts.get("trials"),
        weight_type=weight_type or parts.get("weight_type"),
        is_robust=bool(parts.get("robust")),
    )


def _read_family(parts: dict[str, Any] | None, response: Array) -> Family | None:
    """Convert a family. A link that is a number is the exponent of a power link."""
    if parts is None:
        return None
    link = parts["link"]
    if "variance" in parts or "power" in parts:
        link = link if isinstance(link, float) else read_link(link)
        if "power" in parts:
            return Family.with_power(parts["power"], link)
        return OwnVariance.of(parts["variance"], link, float(np.mean(response)))
    family = read_family(parts["name"], None if isinstance(link, float) else link)
    if family and isinstance(link, float):
        family = replace(family, link_name=link)
    if family and "alpha" in parts:
        family = replace(family, alpha=parts["alpha"], estimates_alpha=False)
    return family


def _read_dependence(parts: dict[str, Any]) -> Dependence:
    """Return the clusters, the times and the random effects of the fit."""
    if "panel" in parts:
        entity, time = read_labels(parts["panel"])
        return panel_dependence(entity.groups(), time)
    clusters = tuple(labels.groups() for labels in read_labels(parts.get("cluster")))
    times = [(labels.name, as_times(labels)) for labels in read_labels(parts.get("time"))]
    dependence = Dependence()
    if terms := _read_random(parts.get("random")):
        dependence = Dependence.of_random_effects(terms)
    return replace(
        dependence, clusters=clusters or dependence.clusters, times=times[0] if times else None
    )


def _read_random(terms: list[dict[str, Any]] | None) -> list[GroupedColumns]:
    return [(term["columns"], read_labels([term["groups"]])[0].groups()) for term in terms or []]


def _convert_differences(
    parts: dict[str, Any], columns: Columns, options: dict[str, Any]
) -> Conversion:
    """Refit a panel in first differences."""
    differences = parts["differences"]
    model = fit_differences(
        columns,
        as_vector(parts["response"], "model"),
        series=read_labels(differences["series"])[0].groups(),
        periods=differences["periods"],
        has_intercept=differences["intercept"],
        **options,
    )
    # With an intercept, a column that rises by one in each period has no estimate of its own.
    estimates = read_start(parts["params"])
    params = estimates.reindex(model.names, fill_value=0).to_numpy()
    drift = estimates.get("(Intercept)")
    model = replace(model, _metadata=replace(model._metadata, params=params, drift=drift))
    return Conversion(model, parts["fitted"], _LINEAR_TOLERANCE)


def _fit_survival(parts: dict[str, Any], columns: Columns, options: dict[str, Any]) -> Model:
    """Refit a Cox model or a censored regression. Its weights are as R has them, and not counts."""
    given = parts["survival"]
    likelihood = surv_likelihood(
        list(given["columns"].T),
        given["type"],
        given["family"],
        tuple(labels.groups() for labels in read_labels(parts.get("absorb"))),
        given.get("scale"),
        efron=given.get("ties") != "breslow",
        has_time_terms=parts.get("class") == "coxph",
    )
    if (
        given.get("ties") == "exact"
        and isinstance(likelihood, Cox)
        and likelihood.risk_sets.has_ties
    ):
        raise ValueError(
            "The exact partial likelihood cannot be tested if events are tied, as they are in a "
            'matched set with several cases. Fit the model with Efron\'s method: `ties = "efron"`, '
            'or in clogit `method = "efron"`.'
        )
    if "penalised" in parts:
        likelihood = replace(likelihood, anchor=parts["penalised"]["index"])  # type: ignore[type-var]
    weights = _read_weights(parts, None)._replace(weight_type=None)
    return fit_likelihood(
        likelihood, columns, weights=weights, offset=parts.get("offset"), **options
    )


def _fit_robust(
    parts: dict[str, Any], columns: Columns, options: dict[str, Any], weight_type: str | None
) -> Model:
    """Refit a quantile or a robust regression, which may be nonlinear."""
    family = _read_family(parts["robust_fit"].get("family"), parts["response"])
    likelihood = read_robust_fit(parts, family)
    options = options | {"weights": Weights(parts["weights"], weight_type=weight_type)}
    if "mean" not in parts:
        return fit_likelihood(likelihood, columns, offset=parts.get("offset"), **options)
    curve = Curve(_mean_in_r(parts, columns), None, columns.values, len(columns.values))
    start = read_start(parts["start"])
    index = CurvedIndex(curve, start.to_numpy())
    return fit_tangent(likelihood, index, tuple(start.index), columns, **options)


def _mean_in_r(parts: dict[str, Any], columns: Columns) -> Callable[[Array, Array], Array]:
    """Return a nonlinear mean that calls back to R."""

    def mean(inputs: Array, params: Array) -> Array:
        # R has the covariates already, unless they were changed to measure an effect.
        is_changed = inputs is not columns.values
        return parts["mean_at"](params, inputs) if is_changed else parts["mean"](params)

    mean.main_thread_only = True  # type: ignore[attr-defined]
    return mean


def _fit_nls(parts: dict[str, Any], columns: Columns, options: dict[str, Any]) -> Model:
    """Refit an `nls` model."""
    start = read_start(parts["start"])
    return fit_function(
        _mean_in_r(parts, columns),
        columns.values,
        parts["response"],
        covariates=columns,
        start=start,
        weights=parts["weights"],
        **options,
    )
