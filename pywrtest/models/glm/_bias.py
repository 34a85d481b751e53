"""The bias that many parameters give a generalized linear model, such as those of a short panel."""

import numpy as np

from pywrtest._linalg import project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models._fit import Outcome
from pywrtest.models.least_squares._fitted import FittedScores


def link_bias(model: FittedScores, outcome: Outcome) -> Array:
    """Return the mean that a curved link gives the residuals of a true model, to first order."""
    link, index = outcome.family.link, model.null.fitted
    step = 1e-5 * (np.abs(index) + 1e-3 * np.abs(index).mean())
    with np.errstate(all="ignore"):
        curvature = np.log(link.slope(index + step) / link.slope(index - step)) / (2 * step)
    shift = -0.5 * np.nan_to_num(curvature, posinf=0, neginf=0) * model.leverage * model.sd
    return project_out(model.transform(shift), model.basis)


def incidental_bias(model: FittedScores, outcome: Outcome) -> float:
    """Measure the harm that the bias could do: its sum of squares, times the squared leverage."""
    return float(squared_norms(link_bias(model, outcome)) * model.leverage.mean() ** 2)
