"""Naming the variables whose estimates are infinite."""

import numpy as np

from pywrtest._types import Array
from pywrtest.models._columns import Columns

# A variable is named if its part in the direction is more than this share of the largest part.
_MIN_SHARE = 0.1
_MAX_NAMES = 4


def separating_variables(direction: Array, design: Columns) -> list[str]:
    """Return the variables that contribute most to the direction in which the index diverges."""
    covariates = design.varying()
    with_intercept = covariates.with_intercept().values
    slopes = np.linalg.lstsq(with_intercept, direction, rcond=None)[0][1:]
    contributions = np.abs(slopes) * covariates.values.std(axis=0)
    names = [
        covariates.factors[j] or covariates.names[j]
        for j in np.argsort(-contributions)
        if contributions[j] > _MIN_SHARE * contributions.max()
    ]
    return list(dict.fromkeys(names))[:_MAX_NAMES]
