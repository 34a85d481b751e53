"""Reading the dependence of the errors from a statsmodels fit."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source, with_metadata
from pywrtest.inputs.adapters._common import DRISCOLL_KRAAY
from pywrtest.inputs.tables._labels import Labels, as_labels
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence


def with_covariance(fit: Any, model: Model) -> Model:
    """Return `model` with the dependence that the class of `fit`, or its `cov_type`, implies."""
    n = len(fit.model.exog)
    kind = type(fit.model).__name__
    if kind == "GEE":
        # The working correlation lies within the groups, and clusters allow for any correlation.
        clusters = _read_groups(fit.model.groups, model, n)
        return with_metadata(model, Dependence(clusters), n, params=fit.params)
    if kind == "MixedLM":
        groups = _named_as_intercept(_read_groups(fit.model.groups, model, n)[0], fit.model)
        dependence = Dependence.of_random_effects(_random_effects(fit, groups))
        return with_metadata(model, dependence, n, params=fit.fe_params)

    cov_type = str(getattr(fit, "cov_type", "")).lower()
    options = getattr(fit, "cov_kwds", None) or {}
    row_order = ("the rows", np.arange(n, dtype=float))
    dependence = Dependence()
    refusal = ""
    if cov_type.startswith("cluster") and kind != "GLSAR":
        dependence = Dependence(_read_groups(options["groups"], model, n))
    elif cov_type == "hac-panel":
        series = options.get("groups")
        if series is None:  # statsmodels starts a new series wherever the time decreases.
            series = np.append(0, np.cumsum(np.diff(np.asarray(options["time"])) < 0))
        dependence = Dependence(_read_groups(series, model, n), times=row_order)
    elif cov_type == "hac-groupsum":
        refusal = DRISCOLL_KRAAY.format('cov_type="hac-groupsum"')
    elif cov_type == "hac" or kind == "GLSAR":
        used = model._source.originally_used  # A row that was dropped leaves a gap in time.
        times = row_order if used is None else ("the rows", used.astype(float))
        dependence = Dependence(times=times)
    params = fit.params if kind in ("GLSAR", "GLMGam") else None
    return with_metadata(model, dependence, n, params=params, refusal=refusal)


def _read_groups(value: Any, model: Model, n: int) -> tuple[Groups, ...]:
    """Convert the `groups` of a fit, which must label each of its `n` rows."""
    found = []
    for labels in as_labels(value, "groups"):
        if labels.missing.any() or len(labels.values) != n:
            raise ValueError(
                "The `groups` of this fit do not label each of its rows. Fit it again."
            )
        found.append(_recover_name(labels.groups(), model._source))
    return tuple(found)


def _recover_name(groups: Groups, source: Source) -> Groups:
    """Name `groups` after the column of the data that groups the rows in the same way, if any.

    statsmodels keeps the labels of the groups, but often loses their name.
    """
    has_name = "`" not in groups.name  # Labels without a name are called `groups`, in backticks.
    if has_name or source.data is None:
        return groups
    for name, column in source.data.items():
        with suppress(TypeError):  # The column's values cannot be hashed.
            codes = Labels("", column).take(source.originally_used).groups().codes
            if np.array_equal(codes, groups.codes) and column.dtype.kind != "f":
                return Groups(str(name), groups.codes)
    return groups


def _named_as_intercept(groups: Groups, mixed: Any) -> Groups:
    """Name `groups` as a MixedLM's formula names its random intercept, if they lack a name.

    With ``missing="drop"`` the fit's data do not keep the column of the groups.
    """
    has_intercept = mixed.k_re and (mixed.exog_re[:, 0] == 1).all()
    if "`" not in groups.name or not has_intercept or not hasattr(mixed, "formula"):
        return groups
    name = str(mixed.data.exog_re_names[0])
    return groups if name == "Group" else Groups(name, groups.codes)  # That is its default.


def _random_effects(fit: Any, groups: Groups) -> list[tuple[Array, Groups]]:
    """Return the design Z of each term of random effects, times a root of their covariance.

    The result is in units of the standard deviation of the errors.
    """
    mixed = fit.model
    values, vectors = np.linalg.eigh(np.asarray(fit.cov_re).reshape(mixed.k_re, mixed.k_re))
    columns = np.zeros((len(mixed.exog), 1))
    if mixed.k_re:
        columns = mixed.exog_re @ (vectors * np.sqrt(values.clip(0)))
    # Crossed effects are written as the variance components of a single group.
    terms = [(columns, groups)] if mixed.k_re or groups.count > 1 else []
    for variance, name, matrices in zip(
        np.ravel(fit.vcomp), mixed.exog_vc.names, mixed.exog_vc.mats, strict=True
    ):
        columns, levels = _variance_component(mixed, matrices, groups, str(name))
        terms.append((columns * np.sqrt(variance), levels))
    return [(columns / np.sqrt(fit.scale), levels) for columns, levels in terms]


def _variance_component(
    mixed: Any, matrices: Any, groups: Groups, name: str
) -> tuple[Array, Groups]:
    """Join its matrices, one for each group. If they code a factor, return its levels."""
    blocks = [sparse.coo_array(matrix) for matrix in matrices]
    pairs = zip(mixed.group_labels, blocks, strict=True)
    rows = np.concatenate([np.asarray(mixed.row_indices[label])[b.row] for label, b in pairs])
    places, entries = np.hstack([b.col for b in blocks]), np.hstack([b.data for b in blocks])
    n = len(groups.codes)
    if len(np.unique(rows)) < len(rows):
        return sparse.coo_array((entries, (rows, places)), (n, places.max() + 1)).toarray(), groups
    column, levels = np.zeros((n, 1)), np.full(n, -1)
    column[rows, 0], levels[rows] = entries, places
    return column, Groups(name, groups.crossed(Groups.of(name, levels)).codes)
