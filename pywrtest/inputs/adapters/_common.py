"""What the adapters of other libraries' fits share: one check, and the words of two refusals."""

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs._model import Model

DRISCOLL_KRAAY = (
    "Cannot honour {}: Driscoll-Kraay errors may be correlated both across series and over time. "
    "Give `cluster` yourself; the series and the time together, two-way, come nearest."
)


INSTRUMENTS = (
    "Cannot test {}: with instruments, the model is not one of the mean given the covariates. "
    "Test its first stage or its reduced form."
)


def check_same_fit(model: Model, residuals: Array, tolerance: float) -> None:
    """Our fit must be the user's, whose `residuals` are given for the rows that it used."""
    fit, rows = model._fit, model._source.among(len(residuals))
    theirs, root = residuals if rows is None else residuals[rows], np.sqrt(fit.weights)
    if outcome := fit.outcome:
        root = np.sqrt(
            outcome.weights
            / outcome.family.variance(outcome.mean).clip(
                1e-8 * outcome.family.variance(outcome.mean).max()
            )
        )
    gap, noise, size = (
        np.hypot.reduce(root * part)
        for part in (model.residuals - theirs, model.residuals, model.fitted)
    )
    if not gap <= tolerance * noise + 1e-12 * size:
        raise ValueError(
            f"This fit is not the {'maximum-likelihood' if outcome else 'least-squares'} fit of "
            "its formula to its data, so the test would be of another model. It may be penalised, "
            "or have stopped before it converged or lost precision; or the fit, its "
            "data or a function that it calls may have changed since. Fit the model again."
        )
