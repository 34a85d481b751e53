"""Reading fits from linearmodels, without importing it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._absorbing import convert_absorbing
from pywrtest.inputs.adapters._common import DRISCOLL_KRAAY
from pywrtest.inputs.adapters._linearmodels_parts import (
    named_clusters,
    read_design,
    read_weights,
    variable_positions,
)
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._differences import fit_differences
from pywrtest.inputs.tables._columns import as_vector, rows_by_label
from pywrtest.inputs.tables._labels import Labels, as_labels
from pywrtest.inputs.tables._times import panel_dependence
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence

_TOLERANCE = 1e-4
_PANELS = ("PanelOLS", "PooledOLS", "RandomEffects", "FirstDifferenceOLS")
_WITH_INSTRUMENTS = ("IV2SLS", "IVLIML", "IVGMM", "IVGMMCUE", "_OLS")
CLASSES = (*_PANELS, "AbsorbingLS", *_WITH_INSTRUMENTS)


def convert_linearmodels(fit: Any, weight_type: str | None = None) -> Conversion:
    """Convert a least-squares fit. By default the entities of a panel are the clusters."""
    _check_kind(fit)
    panel = fit.model
    kind = type(panel).__name__
    if kind not in _PANELS:
        return convert_absorbing(fit, weight_type)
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
    design = read_design(exog)
    data = exog.iloc[
        source.spread(np.arange(len(index))), variable_positions(design, panel.formula)
    ]
    source = replace(
        source, data=data, response_name=str(response.columns[0]), formula=panel.formula
    )
    source = replace(source, panel=(entity.name, time.name))
    y = as_vector(response, "dependent")
    description = panel.formula or f"a linearmodels {kind} fit"
    weights = read_weights(panel.weights.values2d[:, 0], weight_type, fit._cov_type != "Unadjusted")
    refusal = DRISCOLL_KRAAY.format('cov_type="kernel"') if "Kraay" in fit._cov_type else ""
    if kind == "FirstDifferenceOLS":
        periods = pd.Index(panel.dependent.panel.major_axis).get_indexer(time.values)
        model = fit_differences(
            design,
            y,
            series=entity.groups(),
            periods=periods,
            source=source,
            description=description,
            weights=_weights_of_differences(weights.values, entity.groups(), periods),
            clusters=_clusters_of_differences(fit, entity),
        )
        model = replace(model, _metadata=replace(model._metadata, refusal=refusal))
        return Conversion(model, y - fit.resids.reindex(index, fill_value=0).to_numpy(), _TOLERANCE)
    model = fit_columns(
        design, y, source=source, description=description, weights=weights, absorb=absorb
    )
    if kind == "RandomEffects":
        dependence = _random_effects(fit, entity, time)
        model = with_metadata(model, dependence, len(y), fit.params, refusal)
        # With weights, the share of a mean that linearmodels subtracts is not quite the best one.
        is_weighted = weights.values is not None
        return Conversion(
            model, np.ravel(fit.fitted_values), _TOLERANCE, other_estimator=is_weighted
        )
    clusters = _read_clusters(fit, entity, time)
    dependence = Dependence(clusters) if clusters else panel_dependence(entity.groups(), time)
    model = with_metadata(model, dependence, len(y), refusal=refusal)
    return Conversion(model, y - np.ravel(fit.resids), _TOLERANCE)


def _check_kind(fit: Any) -> None:
    """Check that `fit` is a fitted model of a supported class."""
    if not hasattr(fit, "params") and hasattr(fit, "fit"):
        raise TypeError(f"This {type(fit).__name__} model is not fitted yet; pass `model.fit()`.")
    inner = getattr(fit, "model", fit)
    kind = type(inner).__name__
    if kind not in CLASSES:
        raise TypeError(
            f"Cannot test a linearmodels {kind} fit. Pass one from {', '.join(CLASSES[:-1])}."
        )


def _stored_clusters(fit: Any) -> Any:
    """Return the clusters of the fit's covariance, or None if each row is one of its own."""
    if fit._cov_type != "Clustered":
        return None
    clusters = getattr(fit._deferred_cov.__self__, "_clusters", None)
    if clusters is None:
        return None
    clusters = np.asarray(clusters).reshape(len(fit.resids), -1)
    return None if len(np.unique(clusters[:, 0])) == len(clusters) else clusters


def _read_clusters(fit: Any, entity: Labels, time: Labels) -> tuple[Groups, ...]:
    clusters = _stored_clusters(fit)
    if clusters is None:
        return ()
    return named_clusters(clusters, len(clusters), [entity.groups(), time.groups()])


def _random_effects(fit: Any, entity: Labels, time: Labels) -> Dependence:
    """Return the random intercepts, and clusters that keep the rows of each entity together."""
    entities, clusters = entity.groups(), _read_clusters(fit, entity, time)
    if not any(entities.nested_in(way).all() for way in clusters):
        if len(clusters) > 1:
            raise TypeError(
                f"Cannot test this fit: its random effects tie the rows of each {entity.name} "
                "together, and both of its clusterings part them. Cluster it by entity."
            )
        clusters += (entities,)
    variances = fit.variance_decomposition
    ratio = variances["Effects"] / variances["Residual"]
    return Dependence(clusters, random=(np.sqrt(ratio * fit.model.weights.values2d), entities))


def _weights_of_differences(
    weights: Array | None, entities: Groups, periods: Array
) -> Array | None:
    """Return the inverse variance of the difference that ends in each row, if one does."""
    if weights is None:
        return None
    order = np.lexsort((periods, entities.codes))
    variances = np.empty(len(order))
    variances[order] = 1 / weights[order] + 1 / np.roll(weights[order], 1)
    return 1 / variances


def _clusters_of_differences(fit: Any, entity: Labels) -> tuple[Groups, ...]:
    """Give each row the cluster of its entity's differences, if these all share one."""
    clusters = _stored_clusters(fit)
    if clusters is None:
        return ()
    by_entity = pd.DataFrame(clusters).groupby(np.asarray(fit.resids.index.get_level_values(0)))
    shared = by_entity.first().loc[:, by_entity.nunique().max() == 1]
    if shared.empty:  # The entities are wider clusters than these.
        return ()
    in_rows = shared.reindex(entity.values, fill_value=-1)
    return named_clusters(in_rows, len(in_rows), [entity.groups()])
