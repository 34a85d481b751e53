"""Classical tests of a linear model with an intercept, as statsmodels computes them."""

import numpy as np
from statsmodels.regression.linear_model import OLS
from statsmodels.stats import diagnostic

import pywrtest as wr


def _design(model: wr.Model) -> np.ndarray:
    return np.column_stack([np.ones(model.nobs), model.covariates])


def reset(model: wr.Model) -> float:
    """Ramsey's F test of the square and the cube of the fit."""
    fit = OLS(np.array(model.response), _design(model)).fit()
    return float(diagnostic.linear_reset(fit, power=3, use_f=True).pvalue)


def breusch_pagan(model: wr.Model) -> float:
    """Koenker's studentised version."""
    return float(diagnostic.het_breuschpagan(model.residuals, _design(model))[1])


def white(model: wr.Model) -> float:
    return float(diagnostic.het_white(model.residuals, _design(model))[1])
