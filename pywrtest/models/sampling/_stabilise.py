"""Sampling weights, less what the covariates predict of them.

If the model holds in the population, a row's weight times its error has mean zero given the
covariates. That stays true when the weight is divided by any function of the covariates. So the
part of the weights that the covariates predict can be left out of a test, in which it would only
let a few rows rule the fit.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit
from pywrtest.models._linear import fit_linear
from pywrtest.models.glm._fit import fit_generalized
from pywrtest.models.instruments._fit import refit_two_stage
from pywrtest.models.nonlinear._curve import NonlinearMean
from pywrtest.models.nonlinear._fit import fit_nonlinear


def stabilised_weights(weights: Array, covariates: Columns) -> Array:
    """Divide the weights by a log-linear prediction of them, and scale them to average one.

    Each row is predicted from the others, because its own weight may depend on its response. The
    predictions are then shrunk as far as they fail, so that idle covariates add no noise.
    """
    if weights.min() == weights.max():
        return np.ones(len(weights))
    logs = np.log(weights)
    logs -= logs.mean()
    basis = factorize(covariates.with_intercept().values).q
    rest = 1 - squared_norms(basis)
    errors = project_out(logs, basis) / np.maximum(rest, 1e-9)
    predicted = np.where(rest > 1e-9, logs - errors, 0).clip(logs.min(), logs.max())
    share = np.clip(predicted @ logs / (predicted @ predicted + 1e-300), 0, 1)
    stabilised = np.exp(logs - share * predicted)
    return stabilised / stabilised.mean()


def stabilised_fit(fit: Fit) -> Fit:
    """Fit again with stabilised weights. If that fails, the user's own fit serves."""
    exogenous = fit.first_stage.columns if fit.first_stage else fit.covariates
    weights = stabilised_weights((fit.outcome or fit).weights, exogenous)
    try:
        return _refit(fit, weights)
    except ValueError:
        return fit


def _refit(fit: Fit, weights: Array) -> Fit:
    if fit.first_stage:
        return refit_two_stage(fit, weights)
    if isinstance(fit.mean, NonlinearMean):
        return fit_nonlinear(
            fit.mean.curve,
            start=fit.params,
            names=fit.names,
            response=fit.response,
            weights=weights,
            covariates=fit.covariates,
        )
    mean: Any = fit.mean
    design = replace(mean.design, names=fit.names)
    absorbed = fit.effects.groups if fit.effects else ()
    if fit.outcome is None:
        return fit_linear(design, fit.response, weights, fit.offset, absorbed)
    family = replace(fit.outcome.family, estimates_alpha=False)
    return fit_generalized(design, fit.outcome.response, weights, fit.offset, absorbed, family)
