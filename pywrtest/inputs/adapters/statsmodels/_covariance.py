"""What a fit says of the dependence of its errors."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._types import Array
from pywrtest.inputs._model import Model, with_metadata
from pywrtest.inputs.adapters._common import DRISCOLL_KRAAY
from pywrtest.inputs.tables._labels import Labels, as_labels
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence


def with_covariance(fit: Any, model: Model) -> Model:
    """What the class of the fit, or its `cov_type`, says of its errors."""
    inner, n = fit.model, len(fit.model.exog)
    kind, options = type(inner).__name__, getattr(fit, "cov_kwds", None) or {}
    covariance, in_order = (
        str(getattr(fit, "cov_type", "")).lower(),
        ("the rows", np.arange(n, dtype=float)),
    )
    if kind == "GEE":  # its working correlation lies within the groups, which allow for any
        return with_metadata(model, Dependence(_named(inner.groups, model, n)), n, fit.params)
    if kind == "MixedLM":
        groups = _named(inner.groups, model, n)[0]
        return with_metadata(
            model, Dependence((groups,), None, (_random_effects(fit), groups)), n, fit.fe_params
        )
    dependence, refusal = Dependence(), ""
    if covariance.startswith("cluster") and kind != "GLSAR":
        dependence = Dependence(_named(options["groups"], model, n))
    elif covariance == "hac-panel":
        series = options.get("groups")
        if series is None:  # statsmodels starts a new series wherever the time falls
            series = np.append(0, np.cumsum(np.diff(np.asarray(options["time"])) < 0))
        dependence = Dependence(_named(series, model, n), in_order)
    elif covariance == "hac-groupsum":
        refusal = DRISCOLL_KRAAY.format('cov_type="hac-groupsum"')
    elif covariance == "hac" or kind == "GLSAR":
        used = model._source.given
        dependence = Dependence(
            times=in_order if used is None else ("the rows", used.astype(float))
        )
    return with_metadata(model, dependence, n, fit.params if kind == "GLSAR" else None, refusal)


def _named(groups: Any, model: Model, n: int) -> tuple[Groups, ...]:
    """statsmodels keeps the labels and often loses their name, which the data may still show."""
    source, found = model._source, []
    used = source.given
    for labels in as_labels(groups, "groups"):
        if labels.missing.any() or len(labels.values) != n:
            raise ValueError(
                "The `groups` of this fit do not label each of its rows. Fit it again."
            )
        own = labels.groups()
        for name, column in (
            source.data.items() if source.data is not None and "`" in own.name else ()
        ):
            with suppress(TypeError):
                if (
                    np.array_equal(Labels("", column).take(used).groups().codes, own.codes)
                    and column.dtype.kind != "f"
                ):
                    own = Groups(str(name), own.codes)
                    break
        found.append(own)
    return tuple(found)


def _random_effects(fit: Any) -> Array:
    """Z times a root of the covariance of the effects, in units of the errors' own."""
    inner = fit.model
    values, vectors = np.linalg.eigh(np.asarray(fit.cov_re).reshape(inner.k_re, inner.k_re))
    shared = (
        inner.exog_re @ (vectors * np.sqrt(values.clip(0)))
        if inner.k_re
        else np.empty((len(inner.exog), 0))
    )
    pieces = [shared]
    for variance, matrices in zip(np.ravel(fit.vcomp), inner.exog_vc.mats, strict=True):
        piece = np.zeros((len(shared), max(matrix.shape[1] for matrix in matrices)))
        for label, matrix in zip(inner.group_labels, matrices, strict=True):
            piece[inner.row_indices[label], : matrix.shape[1]] = sparse.csr_array(matrix).toarray()
        pieces.append(piece * np.sqrt(variance))
    if inner.n_groups == 1:
        raise TypeError(
            "Cannot test a MixedLM with crossed random effects in one group: it has no independent "
            "groups. Test a least-squares fit, with both factors in `cluster`."
        )
    return np.hstack(pieces) / np.sqrt(fit.scale)
