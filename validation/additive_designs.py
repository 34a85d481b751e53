"""Additive, ridge and frailty models for the scorecard and for validation/additive.py.

The fits of mgcv and survival are made through rpy2, and need the R package wrtest.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scorecard_designs import Arguments, Kind, Sampler, kind, unequal_sd

import pywrtest as wr

# The true curves. None is a spline, so a basis can only come close to it.
CURVES: list[Callable[[np.ndarray], np.ndarray]] = [
    lambda x: np.sin(1.5 * x),
    lambda x: np.tanh(x),
    lambda x: np.exp(-(x**2) / 2),
    lambda x: np.logaddexp(0, 2 * x),
]
# What a model with smooths of the first two covariates may lack, from the covariates, the ranks of
# those two, and the linear predictor.
SHAPES: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "product": lambda x, ranks, index: x[0] * x[1],
    "surface": lambda x, ranks, index: np.sin(2 * np.pi * ranks).prod(axis=0),
    "bend": lambda x, ranks, index: x[2] ** 2,
    "link": lambda x, ranks, index: index**2,
    "fast wave": lambda x, ranks, index: np.sin(14 * np.pi * ranks[0]),
}
_MIN_VALUES = 20  # that a covariate needs for a smooth
_FAMILIES = {"normal": "gaussian", "binary": "binomial", "counts": "poisson", "gamma": "Gamma(log)"}


def _covariates(s: Sampler, n: int) -> np.ndarray:
    """Draw four covariates, of which the first three have enough values for a curve."""
    for _ in range(50):
        X = s.covariates(n, 8)
        is_rich = np.array([len(np.unique(x)) >= _MIN_VALUES for x in X.T])
        if is_rich.sum() >= 3:
            return X[:, np.argsort(~is_rich, kind="stable")[:4]]
    raise ValueError("These covariates have too few values.")


def _index(s: Sampler, X: np.ndarray, curved: int) -> np.ndarray:
    """Draw a standardised sum of curves in the first covariates, and of lines in the others."""
    parts = [CURVES[s.rng.integers(len(CURVES))](x) for x in X.T[:curved]] + list(X.T[curved:])
    index = stats.zscore(s.rng.choice([-1, 1], len(parts)) @ stats.zscore(parts, axis=1))
    return index * min(1, 4 / np.abs(index).max())


def _departure(
    s: Sampler, X: np.ndarray, index: np.ndarray, shape: str, information: np.ndarray, t: float
) -> np.ndarray:
    """Draw one of the `SHAPES`, whose own t statistic would be about `t`."""
    if not s.wrong:
        return np.zeros(len(X))
    ranks = stats.rankdata(X[:, :2], axis=0).T / len(X)
    values = SHAPES[shape or s.rng.choice(list(SHAPES))](X.clip(-3, 3).T, ranks, index)
    curves = [np.cos(np.pi * k * rank) for rank in ranks for k in range(1, 9)]
    rest = wr.linear_model(np.column_stack([X, *curves]), values, weights=information).residuals
    if rest.std() < 0.1 * values.std():
        raise ValueError("These covariates leave no room for a departure.")
    return (t * (values - values.mean()) / np.sqrt(information @ rest**2)).clip(-4, 4)


def _response(
    s: Sampler, X: np.ndarray, index: np.ndarray, law: str, shape: str, t: float, shift: Any = 0
) -> np.ndarray:
    """Normal errors have unequal variances, and counts are overdispersed."""
    rng, n = s.rng, len(X)
    sd = unequal_sd(s, X, index)
    predictor = shift + {"normal": index, "binary": 1.2 * index - 0.3}.get(law, 0.7 + 0.6 * index)
    information = {
        "normal": sd**-2,
        "binary": special.expit(predictor) * special.expit(-predictor),
        "counts": 1 / (np.exp(-predictor) + 0.5),
        "gamma": np.full(n, 2.0),
    }[law]
    predictor = predictor + _departure(s, X, index, shape, information, t)
    if law == "normal":
        return predictor + sd * s.errors(n)
    if law == "binary":
        return (predictor + rng.logistic(size=n) > 0).astype(float)
    amounts = rng.gamma(2, np.exp(predictor) / 2)
    return amounts if law == "gamma" else rng.poisson(amounts).astype(float)


@cache
def _r_function(call: str) -> Any:
    from rpy2 import robjects

    code = f"d <- list2DF(list(...)); d$g <- factor(d$g); suppressWarnings({call})"
    robjects.r("suppressMessages({library(mgcv); library(survival)})")
    return robjects.r(f"function(...) {{ {code} }}")


def _fit_in_r(call: str, X: np.ndarray, **columns: np.ndarray) -> Arguments:
    """Evaluate a call in R, where `d` holds the covariates x0 to x3 and the other `columns`."""
    from rpy2 import robjects
    from rpy2.rinterface_lib.embedded import RRuntimeError

    table = {f"x{j}": x for j, x in enumerate(X.T)} | columns
    try:
        fit = _r_function(call)(**{k: robjects.FloatVector(v.tolist()) for k, v in table.items()})
    except RRuntimeError as error:
        raise ValueError("R could not fit this sample.") from error
    return {"model": fit}


def gam(
    s: Sampler,
    n: int,
    law: str,
    *,
    terms: str = "s(x0, bs = 'cr') + s(x1, bs = 'cr')",
    fitter: str = "gam",
    groups: int = 0,
    shape: str = "",
    t: float = 5,
) -> Arguments:
    """mgcv chooses the penalties. Any `groups` each have a random intercept and one value of x3."""
    X, labels, shift = _covariates(s, n), np.arange(n) % max(groups, 2), 0
    if groups:
        X[:, 3] = s.rng.normal(size=groups)[labels]
        terms, shift = f"{terms} + s(g, bs = 're')", 0.6 * s.rng.normal(size=groups)[labels]
    y = _response(s, X, _index(s, X, 2), law, shape, t, shift)
    call = f"{fitter}(y ~ {terms} + x2 + x3, {_FAMILIES[law]}, d)"
    return _fit_in_r(call, X, y=y, g=labels)


def glm_gam(s: Sampler, n: int, law: str, shape: str = "", t: float = 5) -> Arguments:
    """statsmodels has a penalty that is given, and that smooths too much or too little."""
    from statsmodels.api import add_constant, families
    from statsmodels.gam.api import BSplines, GLMGam

    X = _covariates(s, n)
    ranks = stats.zscore(stats.rankdata(X[:, :2], axis=0))  # Its knots must not be tied.
    X[:, :2] = ranks + s.rng.uniform(-0.01, 0.01, ranks.shape)
    y = _response(s, X, _index(s, X, 2), law, shape, t)
    family = {"normal": families.Gaussian, "binary": families.Binomial}.get(law, families.Poisson)()
    smoother = BSplines(X[:, :2], [10, 10], [3, 3], variable_names=["a", "b"])
    alpha = list(10 ** s.rng.uniform(-1, 2, 2))
    return {"model": GLMGam(y, add_constant(X[:, 2:]), smoother, alpha, family).fit()}


def bumps(s: Sampler, n: int) -> Arguments:
    """The curve is flat but for two bumps, so that a large basis fits mostly noise."""
    from statsmodels.gam.api import BSplines, GLMGam

    x = s.rng.uniform(size=n)
    y = 2 * np.exp(-200 * (x - 0.6) ** 2) + np.exp(-200 * (x - 0.85) ** 2) + 0.5 * s.errors(n)
    y += s.wrong * 0.3 * np.sin(130 * x)
    return {"model": GLMGam(y, np.ones((n, 1)), BSplines(x, 30, 3), 1e-6).fit()}


def ridge(s: Sampler, n: int, p: int, law: str, alpha: float = 1, t: float = 4.5) -> Arguments:
    """A fit of scikit-learn, whose penalty is `alpha` times the default one."""
    from sklearn import linear_model

    X = s.covariates(n, p)
    index = _index(s, X, 0)
    shift = s.departure(X, index, t, {"normal": 1, "binary": 2.3}.get(law, 1)).clip(-4, 4)
    y = _response(Sampler(s.seed, s.real, False, s.rng), X, index, law, "", 0, shift)
    estimator = {
        "normal": linear_model.Ridge(alpha),
        "binary": linear_model.LogisticRegression(C=1 / alpha),
        "counts": linear_model.PoissonRegressor(alpha=alpha),
        "gamma": linear_model.GammaRegressor(alpha=alpha),
    }[law]
    table = pd.DataFrame(X).add_prefix("x")
    return {"model": estimator.fit(table, y), "data": (table, y)}


def cox(
    s: Sampler, n: int, frailty: str = "", groups: int = 2, shape: str = "", t: float = 5
) -> Arguments:
    """A third are censored. A model has two psplines, or else a frailty of the variance 0.5."""
    rng, X, labels = s.rng, _covariates(s, n), np.arange(n) % groups
    terms, shift = "pspline(x0) + pspline(x1)", np.zeros(groups)
    if frailty:
        X[:, 3] = rng.normal(size=groups)[labels]
        terms = f"x0 + x1 + frailty(g, '{frailty}')"
        shift = rng.normal(0, 0.5**0.5, groups)
        shift = np.log(rng.gamma(2, 0.5, groups)) if frailty == "gamma" else shift
    index = _index(s, X, 0 if frailty else 2)
    index = 0.8 * index + _departure(s, X, index, shape, np.full(n, 2 / 3), t) + shift[labels]
    times = np.log(rng.exponential(size=n)) - index
    limits = np.log(rng.uniform(0.1, 1, n))
    limits += np.quantile(np.log(rng.exponential(size=n)) - index - limits, 2 / 3)
    call = f"coxph(Surv(y, event) ~ {terms} + x2 + x3, d)"
    y, event = np.exp(np.minimum(times, limits)), (times < limits).astype(float)
    return _fit_in_r(call, X, y=y, event=event, g=labels)


# These need no R, and are on the scorecard.
KINDS: dict[str, Kind] = {
    "additive": kind(glm_gam, 0.2, n=200, law="normal"),
    "additive, logistic": kind(glm_gam, 0.15, n=300, law="binary"),
    "additive, flat stretch": kind(bumps, 0.15, n=200),
    "ridge, logistic": kind(ridge, 0.3, n=200, p=6, law="binary", alpha=30),
}
