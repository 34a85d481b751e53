"""Fits from statsmodels, read without importing it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pywrtest._types import Array
from pywrtest.inputs._alignment import contradicted_column
from pywrtest.inputs._fitting import DRISCOLL_KRAAY, fit_columns
from pywrtest.inputs._formula import factor_labels
from pywrtest.inputs._labels import Labels, as_labels
from pywrtest.inputs._model import Model, Source, with_word
from pywrtest.inputs._tables import as_vector, check_finite, rows_by_label
from pywrtest.models._columns import Columns
from pywrtest.models._dependence import Dependence
from pywrtest.models._groups import Groups


def statsmodels_model(fit: Any) -> Model:
    """The model of a least-squares or mixed fit; any other is refused by name."""
    _check_kind(fit)
    inner = fit.model
    exog = np.array(inner.exog, dtype=float)
    spec = getattr(inner.data, "model_spec", None) or getattr(inner.data, "design_info", None)
    design = Columns(exog, tuple(map(str, inner.exog_names)), factor_labels(spec, exog.shape[1]))
    check_finite(design, "exog")
    formula = getattr(inner, "formula", None)
    model = fit_columns(
        design,
        as_vector(inner.endog, "endog"),
        weights=inner.weights if type(inner).__name__ == "WLS" else None,
        source=replace(_source(inner.data, len(exog)), response_name=str(inner.endog_names)),
        description=formula
        if isinstance(formula, str)
        else f"a statsmodels {type(inner).__name__} fit",
    )
    if type(inner).__name__ in ("OLS", "WLS"):
        _check_least_squares(fit, model)
    model = _with_dependence(fit, model)
    source = model._source
    if source.data is not None and contradicted_column(model, source.data, source.used):
        # statsmodels keeps no copy, and the caller has changed the data frame since the fit.
        return replace(model, _source=replace(source, data=None))
    return model


def _check_kind(fit: Any) -> None:
    if not hasattr(fit, "params") and hasattr(fit, "fit"):
        raise TypeError(f"This {type(fit).__name__} model is not fitted yet; pass `model.fit()`.")
    kind = type(getattr(fit, "model", fit)).__name__
    results = type(getattr(fit, "_results", fit)).__name__
    if "Regularized" in results:
        kind = f"regularised {kind} ({results})"
    if kind not in ("OLS", "WLS", "GLSAR", "MixedLM"):
        raise TypeError(
            f"Cannot test a statsmodels {kind} fit: the tests hold for least squares only. "
            "Pass an OLS, WLS, GLSAR or MixedLM fit, or use `nonlinear_model`."
        )
    if fit.model.exog is None:
        raise ValueError("This fit has no data (was `remove_data` called?). Fit the model again.")


def _with_dependence(fit: Any, model: Model) -> Model:
    """What the class of the fit, or its `cov_type`, says of its errors."""
    inner, n = fit.model, len(fit.model.exog)
    kind, options = type(inner).__name__, getattr(fit, "cov_kwds", None) or {}
    covariance, in_order = (
        str(getattr(fit, "cov_type", "")).lower(),
        ("the rows", np.arange(n, dtype=float)),
    )
    if kind == "MixedLM":
        groups = _named(inner.groups, model, n)[0]
        return with_word(
            model, Dependence((groups,), None, (_random_effects(fit), groups)), n, fit.fe_params
        )
    dependence, refusal = Dependence(), ""
    if covariance.startswith("cluster") and kind != "GLSAR":
        dependence = Dependence(_named(options["groups"], model, n))
    elif covariance == "hac-panel":
        series = options["groups"]
        if series is None:  # statsmodels starts a new series wherever the time falls
            series = np.append(0, np.cumsum(np.diff(np.asarray(options["time"])) < 0))
        dependence = Dependence(_named(series, model, n), in_order)
    elif covariance == "hac-groupsum":
        refusal = DRISCOLL_KRAAY.format('cov_type="hac-groupsum"')
    elif covariance == "hac" or kind == "GLSAR":
        used = model._source.earlier[0] if model._source.earlier else model._source.used
        dependence = Dependence(
            times=in_order if used is None else ("the rows", used.astype(float))
        )
    return with_word(model, dependence, n, fit.params if kind == "GLSAR" else None, refusal)


def _named(groups: Any, model: Model, n: int) -> tuple[Groups, ...]:
    """statsmodels keeps the labels and often loses their name, which the data may still show."""
    source, found = model._source, []
    used = source.earlier[0] if source.earlier else source.used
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


def _check_least_squares(fit: Any, model: Model) -> None:
    """Some regularised and constrained fits come back as plain OLS results."""
    theirs = np.sum((fit.model.wendog.ravel() - fit.model.wexog @ np.asarray(fit.params)) ** 2)
    ours = model._fit.weights @ model.residuals**2
    if theirs - ours > 1e-6 * ours + 1e-20 * (model._fit.weights @ model._fit.response**2):
        raise ValueError(
            "The coefficients of this fit are not the least-squares ones: it is regularised or "
            "constrained, or statsmodels lost a badly scaled column. Pass a plain `.fit()` of "
            "the columns that you want, rescaled if need be."
        )


def _source(data: Any, n: int) -> Source:
    frame = getattr(data, "frame", None)
    frame = pd.DataFrame(frame) if isinstance(frame, dict) else frame
    missing = getattr(data, "missing_row_idx", None)
    missing = [] if missing is None else list(missing)
    labels = getattr(data, "row_labels", None)
    total = n + len(missing)
    used = np.delete(np.arange(total), missing)
    if isinstance(frame, pd.DataFrame):
        if len(frame) == total and (labels is None or frame.index[used].equals(labels)):
            return Source(total, used, frame, frame.index)
        if labels is not None and (rows := rows_by_label(frame.index, labels)) is not None:
            return Source(len(frame), rows, frame, frame.index)
    # Only the rows that the fit used are known.
    source = Source(total, used)
    layout = source.spread(np.arange(n))
    if frame is None and isinstance(data.orig_exog, pd.DataFrame) and len(data.orig_exog) == n:
        source = replace(source, data=data.orig_exog.iloc[layout])
    return replace(source, index=labels[layout]) if labels is not None else source
