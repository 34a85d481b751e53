"""What a wrong level and slope add to the scores of predictions, beyond a straight line.

The diagnosis allows for a finding by taking its direction out of the scores. That is one Newton
step, which falls short if the link is curved. Probabilities whose log odds are all too high by one
would then seem to have a wrong slope and a curve as well.
"""

import numpy as np
from scipy import optimize

from pywrtest._types import Array
from pywrtest.models._fit import Fit
from pywrtest.models.interface._score_model import ScoreModel


def bend_of_link(model: ScoreModel, given: Fit, recalibration: Fit) -> Array | None:
    """Return what to subtract from the scores, so that a step does as well as a refit.

    The rest are the errors once the level is refitted. A step in the slope then leaves the errors
    of the `recalibration`, which fits both. Return None if the link is the identity.
    """
    outcome, refitted = given.outcome, recalibration.outcome
    if outcome is None or refitted is None or recalibration.nobs < given.nobs:
        return None
    mean, index, weights = outcome.family.link.mean, given.fitted, outcome.weights
    start = mean(index)  # It differs from a prediction of exactly 0 or 1.
    total = weights @ (outcome.response - outcome.mean + start)
    # The shift of the level lies among the moves of the recalibration, which has the same total.
    moves = recalibration.fitted - index

    def excess(shift: float) -> float:
        return float(weights @ mean(index + shift) - total)

    low, high = moves.min() - 1, moves.max() + 1
    with np.errstate(over="ignore"):
        if not excess(low) < 0 < excess(high):
            return None
        levelled = mean(index + optimize.bisect(excess, low, high))
    to_scores = weights / given.weights / model.sd
    of_level = model.without_constant((levelled - start) * to_scores)
    of_slope = model.without_constant((refitted.mean - levelled) * to_scores)
    slope = model.remainder.directions_of(index[None])
    return np.asarray(of_level + of_slope - (slope @ of_slope) @ slope)
