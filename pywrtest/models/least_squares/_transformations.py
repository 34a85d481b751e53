"""Whether another scale for the response would correct a model better than a term does."""

from dataclasses import replace

import numpy as np

from pywrtest._linalg import project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models.interface._changes import TRANSFORMS, Change, Clues
from pywrtest.models.interface._remainder import Remainder, orthonormal
from pywrtest.models.least_squares._fitted import FittedScores

_POWERS = {"log": 0, "sqrt": 0.5, "inverse": -1}
# Both are in twice the log likelihood: what a column or a transformation costs, and how much more
# curvature a transformation may leave than the best terms do.
_COST, _TOLERATED_CURVATURE = 3, 4


def best_transformation(model: FittedScores, clues: Clues) -> Change | None:
    """Return the best scale for the response, or None if the terms do better.

    A scale must beat the terms by Box and Cox's likelihood, leave no more curvature than they do,
    and predict the response itself no worse than the model does now.
    """
    y, before = model.null.fit.response, clues.remainder
    if y.min() < 0 or np.any(model.null.fit.offset):
        return None
    term_basis = before.directions_of(clues.terms.stacked_columns) if clues.terms else before.added
    after = before.after(term_basis)
    # The scores are standardised. This is their variance in the units of the response.
    variance = squared_norms(before.residualize(y)) / squared_norms(before.scores)
    best_loss = model.n * np.log(variance * squared_norms(after.scores)) + _COST * len(term_basis)
    curvature_left = _curvature(after, clues.index, term_basis[:0])
    best = None
    for name, power in _POWERS.items():
        if power <= 0 and y.min() == 0:
            continue
        z = TRANSFORMS[name](y)
        scores = before.residualize(z)
        slopes = (abs(power) or 1) * np.maximum(y, 1e-3 * y.mean()) ** (power - 1)
        loss = model.n * np.log(squared_norms(scores)) - 2 * np.log(slopes).sum() + _COST
        index = model.slopes @ ((z / model.sd) @ model.basis)
        curvature = _curvature(replace(before, scores=scores), index, term_basis)
        if (
            loss < best_loss
            and curvature <= curvature_left + _TOLERATED_CURVATURE
            and _prediction_error(model, z, power) <= squared_norms(model.scores)
        ):
            best, best_loss = Change(response=name), loss
    return best


def _curvature(remainder: Remainder, index: Array, others: Array) -> float:
    """Return what the square and the cube of the index, with some `others`, would still gain."""
    powers = remainder.directions_of(standardise(index) ** np.array([[2], [3]]))
    return max(remainder.gain(orthonormal(np.vstack([powers, others]))), 0)


def _prediction_error(model: FittedScores, z: Array, power: float) -> float:
    """Fit the transformed response z, and return its sum of squared errors on the original scale.

    The predictions are multiplied by the best constant, which allows for the bias of transforming
    them back.
    """
    residuals = project_out(model.transform(z / model.sd), model.basis) * model.sd
    with np.errstate(all="ignore"):
        if power == 0:
            predicted = np.exp(z - residuals)
        else:
            predicted = np.maximum(z - residuals, 0) ** (1 / power)
        if power == 0.5:
            predicted += residuals.var()
        predicted /= model.sd
        y = model.null.fit.response / model.sd
        error = squared_norms(y - predicted * (predicted @ y) / (predicted @ predicted))
    return float(np.nan_to_num(error, nan=np.inf))
