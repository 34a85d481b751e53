"""Predictions of new rows, for the scorecard and for validation/predictions.py.

Only public names are used.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats
from scorecard_designs import Arguments, Kind, Sampler, autoregression, kind, unequal_sd

import pywrtest as wr

# Each is a function of two covariates. The predictions already have the best line in them all.
FORMS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "square": lambda x, z: x**2,
    "threshold": lambda x, z: 1.0 * (x > np.quantile(x, 0.7)),
    "product": lambda x, z: x * z,
}
_MEANS = {"binomial": special.expit, "poisson": np.exp, "gaussian": lambda index: index}


def _departure(
    s: Sampler, X: np.ndarray, index: np.ndarray, information: np.ndarray, shapes: str, t: float
) -> np.ndarray:
    """Draw a fault on the scale of the link, whose own t statistic would be about `t`."""
    shape = s.rng.choice(shapes.split() or [*FORMS, "level", "slope"])
    for _ in range(50):
        if shape in FORMS:
            values = FORMS[shape](*X[:, s.rng.choice(X.shape[1], 2, replace=False)].clip(-3, 3).T)
            rest = wr.linear_model(X, values, weights=information).residuals
            if not rest.std() > 0.1 * values.std() > 0:
                continue
        elif shape == "slope":
            rest = index - np.average(index, weights=information)
        else:
            rest = np.ones(len(X))
        return (s.rng.choice([-t, t]) * rest / np.sqrt(information @ rest**2)).clip(-3, 3)
    raise ValueError("These covariates leave no room for a departure.")


def predictions(
    s: Sampler,
    n: int,
    family: str,
    *,
    p: int = 5,
    average: float = 0.0,
    features: str = "",
    groups: int = 0,
    shapes: str = "",
    t: float = 4.5,
) -> Arguments:
    """Predictions whose index has about this `average`, in so many `groups` if they are clustered.

    The words of `features` are "unequal" and "skewed" (errors), "rounded" (as a forest's
    probabilities are, some to 0 or 1), "missing" (covariates, with a factor), "exposure", "trials"
    and "weights" (sampling that depends on the covariates). Counts are overdispersed.
    Wrong predictions have one of the `shapes`: those of `FORMS`, "level" or "slope".
    """
    rng, words = s.rng, features.split()
    X = s.covariates(n, p)
    labels = np.arange(n) % max(groups, 1)
    if groups and np.ptp(X[labels, 0]) > 0:  # One covariate belongs to the cluster.
        X[:, 0] = stats.zscore(X[labels, 0])
    standard = s.index(X).clip(-3, 3)
    index = average + standard * {"poisson": 0.6}.get(family, 2 if "rounded" in words else 1)
    predicted = _MEANS[family](index)
    if "rounded" in words:
        predicted = np.round(predicted * 10) / 10
        index = special.logit(predicted)
    sizes = rng.integers(1, 8, n) if {"exposure", "trials"} & set(words) else np.ones(n)
    sd = unequal_sd(s, X, standard) if "unequal" in words else np.ones(n)
    if s.wrong:
        variances = {"binomial": predicted * (1 - predicted), "gaussian": sd**-2}
        information = variances.get(family, predicted / (1 + 0.5 * predicted * sizes)) * sizes
        index = index + _departure(s, X, standard, information + 1e-9, shapes, t)
    mean = _MEANS[family](index)
    shocks = rng.normal(size=n)
    if groups:
        shocks = 0.8 * shocks + 0.6 * rng.normal(size=groups)[labels]
    uniform = special.ndtr(shocks)
    if family == "gaussian":
        y = mean + sd * (-np.log(uniform) - 1 if "skewed" in words else shocks)
    elif family == "poisson":
        y = stats.nbinom.ppf(uniform, 2, 2 / (2 + mean * sizes))
    elif "trials" in words:
        successes = stats.binom.ppf(uniform, sizes, mean)
        y = np.column_stack([successes, sizes - successes])
    else:
        y = uniform < mean

    table = pd.DataFrame(X).add_prefix("x")
    if "missing" in words:
        table = table.mask(rng.random(X.shape) < 0.1).assign(g=rng.choice([*"aaabbc", None], n))
    options: Arguments = {"cluster": labels} if groups else {}
    further: Arguments = {"exposure": sizes} if "exposure" in words else {}
    if "weights" in words:
        further["weights"] = np.exp(0.5 * X[:, 1].clip(-2, 2) + 0.4 * rng.normal(size=n))
        options["weight_type"] = "sampling"
    return {"model": wr.prediction_model(table, y, predicted, family=family, **further), **options}


def forecasts(s: Sampler, n: int, steps: int, t: float = 8) -> Arguments:
    """Forecasts of an autoregression, so many `steps` ahead. Their errors then overlap."""
    X = s.covariates(n, 3, rows="serial")
    series = autoregression(s.rng.normal(size=n + steps), 0.7)
    known = 0.5 * s.index(X).clip(-3, 3)
    predicted = known + 0.7**steps * series[:n]
    y = known + series[steps:]
    if s.wrong:
        y += _departure(s, X, predicted, np.ones(n), "", t)
    model = wr.prediction_model(np.column_stack([X, series[:n]]), y, predicted)
    return {"model": model, "time": True}


def _cell(n: int, family: str, share: float = 0.3, **settings: object) -> Kind:
    return kind(predictions, share, n=n, family=family, **settings)


KINDS = {
    "predictions, binary": _cell(150, "binomial"),
    "predictions, unequal": _cell(150, "gaussian", features="unequal skewed"),
    "predictions, counts": _cell(150, "poisson", average=0.5),
    "predictions, clusters": _cell(300, "binomial", groups=30, t=7),
    "predictions, forecasts": kind(forecasts, 0.3, n=150, steps=4),
}
