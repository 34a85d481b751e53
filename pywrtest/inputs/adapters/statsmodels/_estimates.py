"""Reading a statsmodels fit's own results, by which our refit is checked."""

import copy
from functools import partial
from typing import Any

import numpy as np

from pywrtest._checks import warn
from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.adapters.statsmodels._generalized import GENERALIZED

_TOLERANCE = 1e-3
_OPTIMISER_TOLERANCE = 1e-2  # The general optimisers that statsmodels calls stop early.


def with_estimates(fit: Any, model: Model, offset: Array | float) -> Conversion:
    """Return our `model` beside the fitted means of `fit`, and what defines its estimator."""
    inner = fit.model
    kind = type(inner).__name__
    if kind == "GEE":
        fitted = inner.family.link.inverse(inner.exog @ np.asarray(fit.params) + offset)
        products = partial(_gee_cross_products, fit, fitted)
        return Conversion(model, fitted, _TOLERANCE, inner.family.variance(fitted), products)
    if kind == "GLMGam":
        fitted = np.asarray(fit.mu)
        variance = inner.family.variance(fitted)
        return Conversion(model, fitted, _TOLERANCE, variance)
    if kind == "GLM":
        tolerance = _TOLERANCE if fit.method == "IRLS" else _OPTIMISER_TOLERANCE
        fitted = np.asarray(fit.mu)
        return Conversion(model, fitted, tolerance, inner.family.variance(fitted))
    if kind in GENERALIZED:
        return Conversion(model, np.asarray(fit.predict()), _OPTIMISER_TOLERANCE)
    fitted = inner.exog @ np.asarray(fit.fe_params if kind == "MixedLM" else fit.params)
    if kind == "MixedLM" and _is_singular(fit):
        warn(
            "The covariance of this fit's random effects is singular, and statsmodels' estimates "
            "of the fixed effects can then be far off. The test does not use them."
        )
        return Conversion(model, fitted, _TOLERANCE, other_estimator=True)
    if kind == "GLSAR":
        return Conversion(model, fitted, _TOLERANCE, cross_products=partial(_filtered, inner))
    return Conversion(model, fitted, _TOLERANCE)


def _is_singular(fit: Any) -> bool:
    """Say whether a MixedLM has a variance so small that statsmodels inverts it as if infinite."""
    k = fit.model.k_re
    variances = np.append(np.linalg.eigvalsh(np.asarray(fit.cov_re).reshape(k, k)), fit.vcomp)
    return bool(variances.min() < 1e-10 * fit.scale)


def _filtered(inner: Any, columns: Array) -> Array:
    """Return the cross products of columns after the autoregressive filter of a GLSAR model."""
    whitened = inner.whiten(columns)
    return whitened.T @ whitened


def _gee_cross_products(fit: Any, fitted: Array, columns: Array) -> Array:
    """Return the cross products of standardised columns under the working correlation of a GEE."""
    inner = fit.model
    structure = copy.copy(inner.cov_struct)
    structure.cov_adjust = []
    if structure.model is not inner:  # The user gave the same object to a later model.
        structure.initialize(inner)
    if history := fit.fit_history.get("dep_params"):
        structure.dep_params = history[-1]
    products = np.zeros((columns.shape[1], columns.shape[1]))
    deviations = np.sqrt(inner.family.variance(fitted))
    # statsmodels applies all of each weight to the residuals, and none to the derivatives.
    roots = np.ones(len(fitted)) if inner.weights is None else np.sqrt(np.asarray(inner.weights))
    for k, label in enumerate(inner.group_labels):
        rows = inner.group_indices[label]
        root, block = roots[rows, None], columns[rows] * deviations[rows, None]
        solved = structure.covariance_matrix_solve(
            fitted[rows], k, deviations[rows], (block * root,)
        )
        products += np.nan if solved is None else (block / np.where(root, root, 1)).T @ solved[0]
    return products
