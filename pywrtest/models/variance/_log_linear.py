"""A log-linear model of positive values, such as the sizes of residuals."""

import numpy as np

from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._likelihood import QuasiLikelihood, regression_on
from pywrtest.models._newton import minimise
from pywrtest.models.families._family import Family

_GAMMA = Family.named("gamma", "log")
_TOLERANCE = 1e-2  # The fits only choose among terms, or give weights that need not be exact.


def fit_log_mean(values: Array, columns: Array) -> Array:
    """Return the fitted log of the mean of `values`, by gamma quasi-likelihood.

    The model has an intercept and the `columns`, which are given as rows. It raises
    `NotConverged` if some fitted means tend to zero.
    """
    scale = values.mean()
    design = np.vstack([np.ones(len(values)), standardise(columns)]).T
    likelihood = QuasiLikelihood(
        _GAMMA, values / scale, regression_on(design), tolerance=_TOLERANCE
    )
    return minimise(likelihood, np.zeros(len(values))) + np.log(scale)
