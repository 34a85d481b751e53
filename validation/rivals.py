"""Classical tests of a linear model with an intercept, as statsmodels and mgcv compute them."""

from functools import cache
from importlib import import_module
from typing import Any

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


_GAM = """function(x, y) {
  data <- data.frame(matrix(x, length(y)), y = y)
  names <- setdiff(names(data), "y")
  many <- vapply(data[names], function(column) length(unique(column)) > 5, TRUE)
  smooth <- ifelse(many, sprintf("s(%s, k = 5, bs = 'cr')", names), names)
  fits <- lapply(list(names, smooth), function(t) mgcv::gam(reformulate(t, "y"), data = data))
  test <- anova(fits[[1]], fits[[2]], test = "F")[2, ]
  # Smooths that were shrunk to lines leave next to no degrees of freedom, and a p-value near zero.
  if (test$Df < 0.5 || is.na(test$F)) 1 else test[["Pr(>F)"]]
}"""


@cache
def _gam() -> Any:
    return robjects().r(_GAM)


def robjects() -> Any:
    """R starts only in a worker that needs it."""
    return import_module("rpy2.robjects")


def gam(model: wr.Model) -> float:
    """The F test against mgcv's additive model, with its default choice of smoothness."""
    vector = robjects().FloatVector
    return float(_gam()(vector(np.ravel(model.covariates, "F")), vector(model.response))[0])
