"""Warn when predictions look like those of the rows that their model was fitted to.

A fit makes its own residuals cancel along the covariates, or makes them too small. New rows, even
with perfect predictions, leave sums of the size that chance gives.
"""

import numpy as np
from scipy import special

from pywrtest._linalg import factorize, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit
from pywrtest.models.predictions._scores import PredictionScores

_CHANCE = 5e-4  # that one of the comparisons warns of perfect predictions of new rows
_MAX_ROWS = 20_000  # Among more, the steps are left out, to save time and memory.
_FEW_VALUES = 20  # The total of predictions with so few values can equal a count by chance.
_MAX_COVARIATES, _ROWS_PER_FUNCTION = 30, 8
# Binary outcomes are too well predicted if their squared error is below this share of what the
# probabilities imply. Predictions of new rows that are merely cautious stay above it.
_TOO_GOOD = 0.6


def check_training_rows(model: PredictionScores, covariates: Columns) -> tuple[str, ...]:
    """Return a warning if the residuals are more regular than chance allows."""
    if _is_too_good(model.null.fit):
        sign = "The outcomes follow the predictions far more closely than the probabilities allow"
    elif _cancel_too_well(model, covariates.values):
        sign = "The residuals cancel more exactly than chance allows"
    else:
        return ()
    return (
        f"{sign}, as they do in the rows that a model was fitted to. In such rows the p-value "
        "means nothing. Use a test set, or predictions from cross-validation.",
    )


def _is_too_good(fit: Fit) -> bool:
    """This is Spiegelhalter's test of the Brier score, on one side."""
    outcome = fit.outcome
    if outcome is None or not outcome.is_binary:
        return False
    variances = outcome.family.variance(outcome.mean)
    error, expected = squared_norms(outcome.response - outcome.mean), variances.sum()
    sd = np.sqrt((1 - 2 * outcome.mean) ** 2 @ variances)
    return bool(error < min(_TOO_GOOD * expected, expected + special.ndtri(_CHANCE) * sd))


def _cancel_too_well(model: PredictionScores, covariates: Array) -> bool:
    """Look in the lower tail of the score tests of the functions that common models fit.

    Those are the level, with the slope for a regression; lines; and steps, for trees.
    """
    terms = model.scores * model.sensitivity
    most = min(_MAX_COVARIATES, model.n // (4 * _ROWS_PER_FUNCTION))
    lines = standardise(covariates[:, :most].T) if covariates[:, :most].size else covariates.T[:0]
    sets = [standardise(model.index[None]), *([lines] if len(lines) else [])]
    if len(lines) and model.n <= _MAX_ROWS:
        quartiles = np.quantile(lines, [0.25, 0.5, 0.75], axis=1)[..., None]
        sets.append(np.vstack([lines, *(lines > quartiles)]))
    if len(np.unique(model.predicted)) > _FEW_VALUES:
        sets.append(lines[:0])
    for functions in sets:
        basis = factorize(np.vstack([terms, functions * terms]).T, 1e-7).q
        statistic = squared_norms(np.ones(model.n) @ basis)
        is_lumpy = len(functions) and basis.shape[1] == 1  # The predictions are constant.
        if not is_lumpy and special.chdtr(basis.shape[1], statistic) < _CHANCE:
            return True
    return False
