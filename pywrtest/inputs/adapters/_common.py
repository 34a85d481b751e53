"""The check and the error messages that several adapters share."""

from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs._model import Model

DRISCOLL_KRAAY = (
    "The test does not support {}: Driscoll-Kraay errors may be correlated both across series and "
    "over time. Give `cluster` yourself; two-way clustering by series and by time comes nearest."
)
INSTRUMENTS = (
    "Cannot test {}: with instruments, the model is not one of the mean given the covariates. "
    "Test its first stage or its reduced form."
)


def varying_weights(weights: Any) -> Any:
    """Return None for the weights of one that a library stores when it was given none."""
    return None if weights is None or np.all(np.asarray(weights) == 1) else weights


def check_same_fit(model: Model, residuals: Array, tolerance: float) -> None:
    """Check that our refit has the same residuals as the user's fit.

    `residuals` are given for the rows that the user's fit used. `tolerance` is relative to the
    weighted norm of the residuals.
    """
    rows = model._source.positions_among(len(residuals))
    if rows is not None:
        residuals = residuals[rows]
    outcome = model._fit.outcome
    if outcome:
        variance = outcome.family.variance(outcome.mean)
        root_weights = np.sqrt(outcome.weights / variance.clip(1e-8 * variance.max()))
    else:
        root_weights = np.sqrt(model._fit.weights)

    def norm(values: Array) -> float:
        return np.hypot.reduce(root_weights * values)  # Squaring could overflow.

    allowed = tolerance * norm(model.residuals) + 1e-12 * norm(model.fitted)
    if not norm(model.residuals - residuals) <= allowed:
        raise ValueError(
            f"This fit is not the {'maximum-likelihood' if outcome else 'least-squares'} fit of "
            "its formula to its data, so the test would be of another model. It may be penalised, "
            "or have stopped before it converged or lost precision; or the fit, its "
            "data or a function that it calls may have changed since. Fit the model again."
        )
