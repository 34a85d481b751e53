"""The kinds of model on the scorecard. Each makes one sample, as the arguments of `spec_test`.

Only public names are used, so that the same samples can be given to any release.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from random_data import real_covariates
from scipy import signal, special, stats

import pywrtest as wr

Arguments = dict[str, Any]

# Each is a function of two covariates and the linear predictor, all standardised and clipped.
DEPARTURES: list[Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = [
    lambda x, z, index: x**2,
    lambda x, z, index: np.maximum(x - x.mean(), 0),
    lambda x, z, index: np.sin(2.5 * x),
    lambda x, z, index: x * z,
    lambda x, z, index: index**2,
    lambda x, z, index: np.tanh(2 * index),
]


@dataclass(frozen=True)
class Sampler:
    """The random parts of one sample. `seed` chooses the pool of real data sets."""

    seed: int
    real: bool
    wrong: bool
    rng: np.random.Generator

    def covariates(self, n: int, p: int, skewed: bool = False, rows: str = "") -> np.ndarray:
        """Draw standardised covariates. `rows` may be "serial", for ones that persist."""
        if self.real:
            return real_covariates(self.seed, n, p, self.rng, consecutive=rows == "serial")
        X = self.rng.normal(size=(n, p)) + 0.4 * self.rng.normal(size=(n, 1))
        if rows == "serial":
            for j in range(p):
                X[:, j] = autoregression(X[:, j], 0.9 - 0.6 * j / p)
        return stats.zscore(np.exp(X) if skewed else X)

    def index(self, X: np.ndarray) -> np.ndarray:
        """Draw a standardised linear predictor."""
        return stats.zscore(X @ self.rng.choice([-1, -0.5, 0.5, 1], X.shape[1]))

    def errors(self, n: int, law: str = "normal") -> np.ndarray:
        if law == "skewed":
            return self.rng.exponential(size=n) - 1
        if law == "t3":
            return self.rng.standard_t(3, n) / np.sqrt(3)
        return self.rng.normal(size=n)

    def departure(
        self, X: np.ndarray, index: np.ndarray, t: float, sd: Any = 1.0, **fit: Any
    ) -> np.ndarray:
        """Draw a departure whose own t statistic would be about `t`; zeros for a true model."""
        if not self.wrong:
            return np.zeros(len(X))
        weights = np.broadcast_to(sd, len(X)) ** -2.0
        for _ in range(50):
            x, z = X[:, self.rng.choice(X.shape[1], 2, replace=False)].clip(-3, 3).T
            values = DEPARTURES[self.rng.integers(len(DEPARTURES))](x, z, index.clip(-3, 3))
            model = wr.linear_model(X, values, weights=weights, **fit)
            if model.residuals.std() > 0.1 * values.std() > 0:
                return t * model.residuals / np.sqrt(weights @ model.residuals**2)
        raise ValueError("These covariates leave no room for a departure.")


def autoregression(shocks: np.ndarray, coefficient: float) -> np.ndarray:
    """Filter the shocks along the last axis, keeping their variance."""
    shocks = shocks * np.sqrt(1 - coefficient**2)
    shocks[..., 0] /= np.sqrt(1 - coefficient**2)
    return signal.lfilter([1], [1, -coefficient], shocks)


def unequal_sd(s: Sampler, X: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Draw a standard deviation that follows the fit, a covariate, or both ends of the fit."""
    x, index = X[:, 0].clip(-3, 3), index.clip(-3, 3)
    return [np.exp(0.4 * index), np.exp(0.5 * x), np.sqrt(0.5 + 0.5 * index**2)][s.rng.integers(3)]


def linear(
    s: Sampler,
    n: int,
    p: int,
    *,
    errors: str = "normal",
    skewed: bool = False,
    unequal: str = "",
    signal_size: float = 1,
    intercept: bool = True,
    levels: int = 0,
    cells: int = 0,
    t: float = 4.5,
    options: Arguments | None = None,
) -> Arguments:
    """Unequal variances are "unknown" to the model, or "known" to it as weights.

    The model may have an idle factor with `levels` of falling size, or with equal `cells`.
    """
    X = s.covariates(n, p, skewed)
    index = s.index(X)
    sd = unequal_sd(s, X, index) if unequal else np.ones(n)
    y = signal_size * index + sd * s.errors(n, errors)
    y += s.departure(X, index, t, sd, intercept=intercept)
    table = pd.DataFrame(X).add_prefix("x")
    if levels:  # Each level has about two thirds of the rows of the one before.
        shares = (2 / 3) ** np.arange(levels)
        table["g"] = s.rng.choice(levels, n, p=shares / shares.sum()).astype(str)
    if cells:
        table["cell"] = (np.arange(n) % cells).astype(str)
    weights = sd**-2 if unequal == "known" else None
    model = wr.linear_model(table, y, intercept=intercept, weights=weights)
    return {"model": model, **(options or {})}


def _curve(X: np.ndarray, beta: np.ndarray) -> np.ndarray:
    return beta[0] * np.exp(X[:, :1].clip(-3, 3) @ beta[1:2]) + X[:, 1:] @ beta[2:]


def nonlinear(s: Sampler, n: int) -> Arguments:
    X, beta = s.covariates(n, 3), np.array([3, 0.4, 0.5, -0.5])
    mean = _curve(X, beta)
    y = mean + s.departure(X, stats.zscore(mean), 5) + s.errors(n)
    return {"model": wr.nonlinear_model(_curve, X, y, start=beta)}


def variance(
    s: Sampler, n: int, p: int, errors: str, target: str = "variance", modelled: str = ""
) -> Arguments:
    """The variance is `modelled` as "log-linear" in a covariate, as a "power", or as constant."""
    X = s.covariates(n, p)
    index = s.index(X)
    mean = 10 + 6 * index / np.abs(index).max()
    options: Arguments = {"target": target}
    sd = np.ones(n)
    if modelled == "log-linear":
        options["variance"] = X[:, :1].clip(-3, 3)
        sd = np.exp(0.3 * options["variance"][:, 0])
    elif modelled == "power":
        options["variance"], sd = "power", mean / 10
    if target == "mean":
        mean = mean + s.departure(X, index, 4.5, sd)
    elif s.wrong:
        shapes = [X[:, 1], index, np.abs(X[:, 1]), X[:, 1] - X[:, 2]]
        sd = sd * np.exp(4 / np.sqrt(n) * stats.zscore(shapes[s.rng.integers(4)]).clip(-3, 3))
    return {"model": wr.linear_model(X, mean + sd * s.errors(n, errors)), **options}


def generalized(
    s: Sampler,
    n: int,
    p: int,
    law: str,
    average: float,
    *,
    family: str = "",
    groups: int = 0,
    absorb: bool = False,
    serial: bool = False,
    target: str = "mean",
    t: float = 4,
) -> Arguments:
    """The response follows `law`, with about that `average`; rows may come in `groups` of a size.

    In a test of the variance, the wrong model is one with a little overdispersion.
    """
    rng, binomial = s.rng, law in ("binary", "binomial")
    X = s.covariates(n, p, rows="serial" if serial else "")
    index = s.index(X)
    predictor = (1 if binomial else 0.5) * index * min(1, 4 / np.abs(index).max())
    predictor += special.logit(average) if binomial else np.log(average)
    shocks, options = rng.normal(size=n), {"target": target}
    labels = np.arange(n) // max(groups, 1)
    if absorb:
        predictor += 0.7 * rng.normal(size=n)[labels]
    elif groups:
        shocks = 0.8 * shocks + 0.6 * rng.normal(size=n)[labels]
        options["cluster"] = labels
    elif serial:
        shocks, options["time"] = autoregression(shocks, 0.7), True
    inverse = special.expit if binomial else np.exp
    trials = rng.integers(2, 15, n) if law == "binomial" else 1
    mean = inverse(predictor)
    information = {
        "binary": mean * (1 - mean),
        "binomial": mean * (1 - mean) * trials,
        "Poisson": mean,
        "overdispersed": mean / (1 + 0.9 * mean),
        "gamma": np.full(n, 2.0),
    }[law]
    if target == "mean":
        mean = inverse(predictor + s.departure(X, index, t, information**-0.5).clip(-3, 3))
    elif s.wrong:
        mean = inverse(predictor + np.sqrt(5 / np.sqrt(n) / information.mean()) * shocks)
    if law == "binary":
        y = special.ndtr(shocks) < mean
    elif law == "binomial":
        successes = rng.binomial(trials, mean)
        y = np.column_stack([successes, trials - successes])
    elif law == "gamma":
        y = mean * rng.gamma(2, 0.5, n)
    elif law == "overdispersed" and target == "variance":
        y = rng.poisson(mean * rng.gamma(2, 0.5, n))
    elif law == "overdispersed":
        y = rng.poisson(mean * np.exp(0.8 * shocks - 0.32))
    else:
        y = rng.poisson(mean)
    usual = "binomial" if binomial else "gamma" if law == "gamma" else "poisson"
    model = wr.generalized_linear_model(
        X,
        y,
        family=family or usual,
        link=None if binomial else "log",
        absorb=labels if absorb else None,
    )
    return {"model": model, **options}


def panel(
    s: Sampler, count: int, size: int, fit: str, t: float, errors: str = "normal"
) -> Arguments:
    """`count` clusters of `size` rows, analysed as the words of `fit` say."""
    rng, words, n = s.rng, fit.split(), count * size
    firm, year = np.divmod(np.arange(n), size)
    if "unbalanced" in words:  # The largest cluster has about 25 times the rows of the smallest.
        shares = np.cumsum(np.exp(3.2 * np.arange(count) / count))
        firm = np.searchsorted(shares / shares[-1], (np.arange(n) + 0.5) / n)
    X = s.covariates(n, 4, rows="serial")
    if not s.real:
        X[:, 1] = stats.zscore(np.exp(0.6 * X[:, 1]))
        X[:, 2] = stats.zscore(X[:, 2] + 2 * rng.normal(size=count)[firm])
        X[:, 3] = stats.zscore(X[:, 3] + rng.normal(size=size)[year])
    index = s.index(X)
    within = autoregression(s.errors(n, errors).reshape(count, size), 0.6).ravel()
    noise = (s.errors(count, errors)[firm] + within) / np.sqrt(2)
    if "unequal" in words:
        noise *= np.exp(0.4 * X[:, 0].clip(-3, 3) + 0.3 * rng.normal(size=count)[firm])
    options: Arguments = {"cluster": firm}
    if "two-way" in words:
        noise += 0.7 * rng.normal(size=size)[year]
        options["cluster"] = np.column_stack([firm, year])
    if "rows" in words:
        noise, options = s.errors(n, errors), {}
        if "unequal" in words:
            noise *= unequal_sd(s, X, index)
    if "time" in words:
        options["time"] = year
    absorb = None
    if "within" in words:
        absorb = firm
    if "both" in words:
        absorb = np.column_stack([firm, year])
    if "crossed" in words:  # There are as many levels again, at random across the clusters.
        absorb = np.column_stack([firm, rng.permutation(firm)])
    y = index + noise + s.departure(X, index, t, absorb=absorb)
    if "mixed" in words:
        from statsmodels.regression.mixed_linear_model import MixedLM

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return {"model": MixedLM(y, np.column_stack([np.ones(n), X]), firm).fit()}
    return {"model": wr.linear_model(X, y, absorb=absorb), **options}


def first_differences(s: Sampler, count: int, size: int, t: float) -> Arguments:
    """Each firm has a level of its own, and errors that are nearly a random walk."""
    from linearmodels import FirstDifferenceOLS

    n = count * size
    firm, year = np.divmod(np.arange(n), size)
    X = s.covariates(n, 3, rows="serial")
    index = s.index(X)
    noise = autoregression(s.errors(n, "skewed").reshape(count, size), 0.9).ravel()
    noise *= np.exp(0.3 * s.rng.normal(size=count))[firm]
    y = index + 2 * X[::size, 0][firm] + noise + s.departure(X, index, t, absorb=firm)
    rows = pd.MultiIndex.from_arrays([firm, year], names=["firm", "year"])
    # A real covariate may never change within a firm, and linearmodels refuses such a column.
    changes = np.diff(X.reshape(count, size, -1), axis=1).any(axis=(0, 1))
    table = pd.DataFrame(X[:, changes], rows).add_prefix("x")
    return {"model": FirstDifferenceOLS(pd.Series(y, rows), table, check_rank=False).fit()}


def adoption(s: Sampler, count: int, size: int, growth: float) -> Arguments:
    """States adopt a treatment in three cohorts or never, and have serially correlated errors.

    The effect differs between the states. In the wrong model it also grows, by `growth` standard
    deviations over the whole panel, along a line or towards a limit.
    """
    rng, n = s.rng, count * size
    state, year = np.divmod(np.arange(n), size)
    first = rng.permutation(np.resize([size // 4, size // 2, 3 * size // 4, size], count))
    since = np.maximum(year + 1 - first[state], 0) / size
    effect = 1 + 0.3 * rng.normal(size=count)[state]
    if s.wrong:
        effect += growth * [since, 0.6 * (1 - np.exp(-5 * since))][rng.integers(2)]
    noise = autoregression(s.errors(n).reshape(count, size), 0.7).ravel()
    noise *= np.exp(0.3 * rng.normal(size=count))[state]
    table = pd.DataFrame({"state": state, "year": year, "treated": (since > 0).astype(int)})
    table["y"] = table.treated * effect + rng.normal(size=size)[year] + noise
    return {"model": "y ~ treated | state + year", "data": table, "cluster": "state"}


def tweedie(s: Sampler, n: int, p: int, t: float) -> Arguments:
    """Totals of a Poisson number of gamma amounts, of which about a third are zero."""
    from statsmodels.api import GLM, add_constant, families

    X = s.covariates(n, p)
    index = s.index(X)
    predictor = 0.5 * index * min(1, 4 / np.abs(index).max())
    sd = np.sqrt(2) * np.exp(-predictor / 4)
    root = np.exp((predictor + s.departure(X, index, t, sd).clip(-3, 3)) / 2)
    y = s.rng.gamma(s.rng.poisson(root), root)
    return {"model": GLM(y, add_constant(X), families.Tweedie(var_power=1.5)).fit()}


def series(s: Sampler, n: int, coefficient: float, t: float, lagged: float = 0) -> Arguments:
    """The errors are autoregressive, and the response may have a `lagged` coefficient too."""
    X = s.covariates(n, 3, rows="serial")
    index = s.index(X)
    y = index + autoregression(s.errors(n), coefficient) + s.departure(X, index, t)
    if lagged:
        y = signal.lfilter([1], [1, -lagged], y)
        X, y = np.column_stack([X[1:], y[:-1]]), y[1:]
    return {"model": wr.linear_model(X, y), "time": True}


def sparse(s: Sampler, n: int, p: int, family: str, t: float) -> Arguments:
    """Coefficients decay, and simulated columns are skewed and share three factors."""
    rng, X = s.rng, s.covariates(n, p)
    if not s.real:
        X = stats.zscore(np.exp(0.4 * (X + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) / 2)))
    X = X[:, rng.permutation(p)]
    index = X @ (2 / np.arange(1, p + 1))
    bend = s.departure(X[:, :3], stats.zscore(index), t)
    if family == "binomial":
        y = 0.6 * index + bend + rng.logistic(size=n) > 0
    else:
        y = index + bend + s.errors(n)
    return {"model": wr.lasso_model(X, y, family=family)}


class Kind(NamedTuple):
    """A kind of model, and its share of the usual replications.

    If it `has_wild_rows`, the verdict is that of the test without any influential rows.
    """

    generate: Callable[[Sampler], Arguments]
    share: float = 1
    has_wild_rows: bool = False


def kind(function: Callable[..., Arguments], share: float = 1, **settings: Any) -> Kind:
    return Kind(partial(function, **settings), share)


MANY = 10_200  # rows, which are enough to be drawn in blocks

KINDS = {
    "linear": kind(linear, n=100, p=5),
    "linear, 30 rows": kind(linear, n=30, p=3, errors="t3", unequal="unknown", t=5),
    "linear, crowded": kind(linear, 0.5, n=100, p=30, unequal="unknown", t=6),
    "linear, unequal": kind(linear, n=150, p=6, unequal="unknown", skewed=True),
    "linear, skewed": kind(linear, n=150, p=6, errors="skewed", unequal="unknown", skewed=True),
    "linear, faint": kind(linear, n=100, p=8, unequal="unknown", signal_size=0.25),
    "linear, factor": kind(linear, 0.5, n=400, p=4, errors="skewed", levels=6, t=4.2),
    "linear, weights": kind(linear, 0.5, n=100, p=4, unequal="known"),
    "linear, no intercept": kind(linear, n=100, p=6, intercept=False, t=3.5),
    "linear, iid": kind(linear, 0.5, n=100, p=5, errors="t3", t=4, options={"errors": "iid"}),
    "nonlinear": kind(nonlinear, 0.4, n=100),
    "variance function": kind(
        variance, 0.4, n=120, p=4, errors="normal", target="mean", modelled="log-linear"
    ),
    "variance, constant": kind(variance, n=120, p=6, errors="skewed"),
    "variance, log-linear": kind(variance, 0.4, n=150, p=4, errors="t3", modelled="log-linear"),
    "logistic": kind(generalized, n=200, p=5, law="binary", average=0.4),
    "logistic, rare": kind(generalized, 0.7, n=300, p=6, law="binary", average=0.06),
    "binomial": kind(generalized, 0.5, n=100, p=4, law="binomial", average=0.3),
    "Poisson": kind(generalized, 0.7, n=200, p=5, law="overdispersed", average=2),
    "negative binomial": kind(
        generalized, 0.4, n=150, p=4, law="overdispersed", average=3, family="negative_binomial"
    ),
    "gamma": kind(generalized, 0.5, n=120, p=4, law="gamma", average=5),
    "Tweedie": kind(tweedie, 0.4, n=200, p=4, t=4.5),
    "Poisson variance": kind(generalized, n=150, p=4, law="Poisson", average=3, target="variance"),
    "logistic, clusters": kind(generalized, 0.5, n=300, p=4, law="binary", average=0.4, groups=6),
    "logistic, effects": kind(
        generalized, 0.4, n=400, p=3, law="binary", average=0.4, groups=10, absorb=True
    ),
    "Poisson, series": kind(
        generalized, 0.4, n=150, p=3, law="overdispersed", average=4, serial=True
    ),
    "clusters, 50": kind(panel, 0.7, count=50, size=5, fit="unequal", t=7, errors="skewed"),
    "clusters, 10": kind(panel, count=10, size=15, fit="unequal", t=10),
    "clusters, unbalanced": kind(panel, count=20, size=10, fit="unequal unbalanced", t=10),
    "clusters, two-way": kind(panel, 0.5, count=20, size=15, fit="two-way", t=9),
    "effects, clusters": kind(panel, 0.5, count=40, size=6, fit="both unequal", t=4),
    "effects, rows": kind(panel, 0.5, count=60, size=3, fit="within rows", t=4.5, errors="skewed"),
    "effects, time": kind(panel, 0.4, count=25, size=10, fit="within time", t=3),
    "first differences": kind(first_differences, 0.4, count=40, size=5, t=1.7),
    "staggered adoption": kind(adoption, 0.4, count=32, size=28, growth=3),
    "mixed": kind(panel, 0.2, count=20, size=8, fit="mixed", t=5),
    "series": kind(series, 0.7, n=100, coefficient=0.9, t=2.2),
    "series, four": kind(panel, 0.4, count=4, size=35, fit="time", t=3.5),
    "series, lagged response": kind(series, 0.7, n=100, coefficient=0.3, t=5.5, lagged=0.6),
    "sparse": kind(sparse, 0.5, n=150, p=200, family="gaussian", t=7),
    "sparse, logistic": kind(sparse, 0.4, n=200, p=150, family="binomial", t=17),
    "4,000 rows": kind(linear, 0.15, n=4000, p=4, unequal="unknown", t=3.7),
    "many rows": kind(linear, 0.2, n=MANY, p=3, unequal="unknown", errors="skewed", t=4),
    "many rows, logistic": kind(generalized, 0.15, n=MANY, p=3, law="binary", average=0.2, t=4),
    "many rows, variance": kind(variance, 0.15, n=MANY, p=3, errors="skewed"),
    "many rows, effects": kind(panel, 0.1, count=MANY // 4, size=4, fit="both", t=2),
    "many rows, 20 clusters": kind(panel, 0.1, count=20, size=MANY // 20, fit="unequal", t=20),
}
