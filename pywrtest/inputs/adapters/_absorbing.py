"""Reading linearmodels' `AbsorbingLS`, and its classes for instruments."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._linearmodels_parts import (
    instrumented_parts,
    named_clusters,
    read_design,
    read_weights,
    variable_positions,
)
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.tables._columns import as_vector
from pywrtest.inputs.tables._labels import Labels, as_labels
from pywrtest.models._first_stage import Instruments
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence

_TOLERANCE = 1e-3  # The effects are absorbed by an iteration.


def convert_absorbing(fit: Any, weight_type: str | None) -> Conversion:
    """Convert a fit to rows that are not indexed as a panel.

    LIML and GMM rest on the same hypothesis as two-stage least squares, so that fit is tested.
    """
    inner = fit.model
    response = as_vector(inner.dependent.ndarray, "dependent")
    absorb, continuous = _read_absorbed(inner)
    endogenous, excluded = instrumented_parts(inner)
    design = read_design(_joined(inner.exog.pandas, *continuous, *endogenous))
    table = _joined(inner.exog.pandas, *continuous, *endogenous, *excluded)
    table = table.loc[:, ~table.columns.duplicated()]
    instruments = None
    if endogenous:
        instruments = Instruments.of(design, read_design(_joined(inner.exog.pandas, *excluded)))
    formula = getattr(inner, "formula", None) or None
    variables = table.iloc[:, variable_positions(read_design(table), formula)].copy()
    for labels in absorb:
        if labels.name not in variables:
            variables[labels.name] = labels.values.array
    dropped = np.asarray(inner._drop_locs)
    has_index = isinstance(inner.dependent.original, pd.Series | pd.DataFrame)
    source = Source(len(dropped), np.flatnonzero(~dropped), formula=formula)
    source = replace(
        source,
        data=variables.iloc[source.spread(np.arange(len(response)))],
        index=inner._original_index if has_index else None,
        response_name=str(inner.dependent.cols[0]),
    )
    is_robust = fit.cov_type.lower() not in ("unadjusted", "homoskedastic")
    model = fit_columns(
        design,
        response,
        source=source,
        description=formula or f"a linearmodels {type(inner).__name__.strip('_')} fit",
        weights=read_weights(inner.weights.ndarray[:, 0], weight_type, is_robust),
        absorb=absorb,
        instruments=instruments,
    )
    is_other = bool(excluded) and type(inner).__name__ != "IV2SLS"
    params = fit.params if is_other else None
    model = with_metadata(model, _read_dependence(fit, absorb), len(response), params)
    return Conversion(model, response - np.ravel(fit.resids), _TOLERANCE, other_estimator=is_other)


def _joined(*tables: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table.reset_index(drop=True) for table in tables], axis=1)


def _read_absorbed(inner: Any) -> tuple[list[Labels], list[pd.DataFrame]]:
    """Return the fixed effects, and the absorbed numbers, which are covariates like any other."""
    if not hasattr(inner, "_absorb_inter"):
        return [], []
    absorb = as_labels(inner._absorb_inter.cat, "absorb")
    continuous = [inner._absorb_inter.cont]
    for interaction in inner._interaction_list:
        factors = as_labels(interaction.cat, "interactions")
        if factors and interaction.cont.shape[1]:
            raise TypeError(
                "The varying slopes in this fit's `interactions` are not supported. Put them in "
                "`exog`, as products with the dummies of the factor."
            )
        if factors:
            cells = reduce(Groups.crossed, (labels.groups() for labels in factors))
            absorb.append(Labels(":".join(item.name for item in factors), pd.Series(cells.codes)))
        continuous.append(interaction.cont)
    return absorb, [part for part in continuous if part.shape[1]]


def _read_dependence(fit: Any, absorb: list[Labels]) -> Dependence:
    """Return the clusters of the fit's covariance, or the order of the rows for a kernel one."""
    n = len(fit.resids)
    if fit.cov_type.lower() == "kernel":
        return Dependence(times=("the rows", np.arange(n, dtype=float)))
    clusters = fit.cov_config.get("clusters")
    if clusters is None:
        return Dependence()
    return Dependence(named_clusters(clusters, n, [labels.groups() for labels in absorb]))
