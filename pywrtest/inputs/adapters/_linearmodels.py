"""Reading panel fits from linearmodels, without importing it."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._common import DRISCOLL_KRAAY, INSTRUMENTS, varying_weights
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.tables._columns import as_vector, check_finite, rows_by_label
from pywrtest.inputs.tables._labels import Labels, as_labels
from pywrtest.inputs.tables._times import panel_dependence
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence

_TOLERANCE = 1e-4


def convert_linearmodels(fit: Any, weight_type: str | None = None) -> Conversion:
    """Convert a `PanelOLS` or `PooledOLS` fit. By default its entities are the clusters."""
    _check_kind(fit)
    panel = fit.model
    exog = panel.exog.dataframe
    response = panel.dependent.dataframe
    index = exog.index
    entity = Labels(str(index.names[0] or "entity"), pd.Series(index.get_level_values(0)))
    time = Labels(str(index.names[1] or "time"), pd.Series(index.get_level_values(1)))
    absorb = []
    if getattr(panel, "entity_effects", False):
        absorb.append(entity)
    if getattr(panel, "time_effects", False):
        absorb.append(time)
    if getattr(panel, "other_effects", False):
        absorb += as_labels(panel._other_effect_cats.dataframe, "other_effects")
    original_index = fit._original_index
    used = rows_by_label(original_index, index)
    if used is None:
        source = Source(len(index), index=index)
    else:
        source = Source(len(original_index), used, index=original_index)
    design = _read_design(exog)
    data = exog.iloc[source.spread(np.arange(len(index))), _variables(design, panel.formula)]
    weights = varying_weights(panel.weights.values2d[:, 0])
    model = fit_columns(
        design,
        as_vector(response, "dependent"),
        source=replace(
            source, data=data, response_name=str(response.columns[0]), formula=panel.formula
        ),
        description=panel.formula or f"a linearmodels {type(panel).__name__} fit",
        weights=Weights(weights, weight_type=weight_type, is_robust=fit._cov_type != "Unadjusted"),
        absorb=absorb,
    )
    refusal = DRISCOLL_KRAAY.format('cov_type="kernel"') if "Kraay" in fit._cov_type else ""
    model = with_metadata(model, _read_dependence(fit, entity, time), len(index), refusal=refusal)
    return Conversion(model, np.ravel(response) - np.ravel(fit.resids), _TOLERANCE)


def _check_kind(fit: Any) -> None:
    """Check that `fit` is a fitted model of a supported class."""
    if not hasattr(fit, "params") and hasattr(fit, "fit"):
        raise TypeError(f"This {type(fit).__name__} model is not fitted yet; pass `model.fit()`.")
    kind = type(getattr(fit, "model", fit)).__name__
    if kind.startswith(("IV", "_IV")):
        raise TypeError(INSTRUMENTS.format(f"a linearmodels {kind} fit"))
    if kind not in ("PanelOLS", "PooledOLS"):
        raise TypeError(f"Cannot test a linearmodels {kind} fit. Pass a PanelOLS or PooledOLS fit.")


def _read_design(exog: pd.DataFrame) -> Columns:
    """Return the design. The dummies of a factor are recognised by their names, such as g[T.b]."""
    names = tuple(map(str, exog.columns))
    matches = (re.fullmatch(r"([^:]+)\[T\.[^]]*\]", name) for name in names)
    factors = tuple(match[1] if match else "" for match in matches)
    design = Columns(exog.to_numpy(dtype=float, copy=True), names, factors)
    check_finite(design, "exog")
    return design


def _variables(design: Columns, formula: str | None) -> list[int]:
    """Return the positions of the columns that are variables, and not dummies or other terms."""

    def is_term(name: str) -> bool:
        return bool(formula and re.search(r"[(:[]", name) and f"`{name}`" not in formula)

    return [j for j, name in enumerate(design.names) if not (design.factors[j] or is_term(name))]


def _read_dependence(fit: Any, entity: Labels, time: Labels) -> Dependence:
    """Return the clusters of the fit's covariance or, if it has none, those of any panel."""
    entities = entity.groups()
    n = len(entities.codes)
    clusters = None
    if fit._cov_type == "Clustered":
        clusters = getattr(fit._deferred_cov.__self__, "_clusters", None)
    if clusters is None:
        return panel_dependence(entities, time)
    ways = [
        labels.groups() for labels in as_labels(np.asarray(clusters).reshape(n, -1), "clusters")
    ]
    if ways[0].count == n:  # Each row is a cluster of its own.
        return panel_dependence(entities, time)
    # The clusters have lost their names, but are often the entities or the times.
    named = [entities, time.groups()]
    for k, way in enumerate(ways):
        ways[k] = next((groups for groups in named if np.array_equal(groups.codes, way.codes)), way)
    return Dependence(tuple(ways))
