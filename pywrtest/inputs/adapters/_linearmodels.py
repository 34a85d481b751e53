"""Panel fits from linearmodels, read without importing it."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model, Source, with_metadata
from pywrtest.inputs.adapters._common import DRISCOLL_KRAAY, INSTRUMENTS, check_same_fit
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.tables._columns import as_vector, check_finite, rows_by_label
from pywrtest.inputs.tables._labels import Labels, as_labels
from pywrtest.inputs.tables._times import panel_dependence
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence

_TOLERANCE = 1e-4


def linearmodels_model(fit: Any) -> Model:
    """A `PanelOLS` or `PooledOLS` fit. Unless it says otherwise, its entities are clusters."""
    _check_kind(fit)
    inner = fit.model
    exog, response = inner.exog.dataframe, inner.dependent.dataframe
    index = exog.index
    entity, time = (
        Labels(str(index.names[k] or default), pd.Series(index.get_level_values(k)))
        for k, default in enumerate(("entity", "time"))
    )
    absorb = [
        labels
        for labels, kind in ((entity, "entity"), (time, "time"))
        if getattr(inner, f"{kind}_effects", False)
    ]
    if getattr(inner, "other_effects", False):
        absorb += as_labels(inner._other_effect_cats.dataframe, "other_effects")
    original = fit._original_index
    used = rows_by_label(original, index)
    source = (
        Source(len(index), index=index)
        if used is None
        else Source(len(original), used, index=original)
    )
    data = exog.iloc[source.spread(np.arange(len(index)))]
    model = fit_columns(
        _design(exog),
        as_vector(response, "dependent"),
        source=replace(
            source, data=data, response_name=str(response.columns[0]), formula=inner.formula
        ),
        description=inner.formula or f"a linearmodels {type(inner).__name__} fit",
        weights=inner.weights.values2d[:, 0],
        absorb=absorb,
    )
    check_same_fit(model, np.ravel(fit.resids), _TOLERANCE)
    refusal = DRISCOLL_KRAAY.format('cov_type="kernel"') * ("Kraay" in fit._cov_type)
    return with_metadata(model, _dependence(fit, entity, time), len(index), refusal=refusal)


def _check_kind(fit: Any) -> None:
    if not hasattr(fit, "params") and hasattr(fit, "fit"):
        raise TypeError(f"This {type(fit).__name__} model is not fitted yet; pass `model.fit()`.")
    kind = type(getattr(fit, "model", fit)).__name__
    if kind.startswith(("IV", "_IV")):
        raise TypeError(INSTRUMENTS.format(f"a linearmodels {kind} fit"))
    if kind not in ("PanelOLS", "PooledOLS"):
        raise TypeError(f"Cannot test a linearmodels {kind} fit. Pass a PanelOLS or PooledOLS fit.")


def _design(exog: pd.DataFrame) -> Columns:
    """The dummies of a factor are known only by their names, such as g[T.b]."""
    names = tuple(map(str, exog.columns))
    factors = (re.fullmatch(r"([^:]+)\[T\.[^]]*\]", name) for name in names)
    design = Columns(
        exog.to_numpy(dtype=float, copy=True), names, tuple(m[1] if m else "" for m in factors)
    )
    check_finite(design, "exog")
    return design


def _dependence(fit: Any, entity: Labels, time: Labels) -> Dependence:
    entities = entity.groups()
    clusters = (
        getattr(fit._deferred_cov.__self__, "_clusters", None)
        if fit._cov_type == "Clustered"
        else None
    )
    if clusters is None or Labels(
        "", pd.Series(np.asarray(clusters).reshape(len(entities.codes), -1)[:, 0])
    ).groups().count == len(entities.codes):
        return panel_dependence(entities, time)
    ways = [
        labels.groups()
        for labels in as_labels(np.asarray(clusters).reshape(len(entities.codes), -1), "clusters")
    ]
    known = [entities, time.groups()]
    return Dependence(
        tuple(next((k for k in known if np.array_equal(k.codes, way.codes)), way) for way in ways)
    )
