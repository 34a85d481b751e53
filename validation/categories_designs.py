"""Ordinal and multinomial models, for the scorecard and for validation/categories.py.

Only public names are used.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats
from scorecard_designs import MANY, Arguments, Kind, Sampler, kind
from survival_designs import draw_form

FORMS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "square": lambda x, z: x**2,
    "threshold": lambda x, z: 1.0 * (x > np.quantile(x, 0.7)),
    "product": lambda x, z: x * z,
}
# The law of the latent error, and about how much information a row has on its index.
LAWS = {
    "logit": (stats.logistic, 0.3),
    "probit": (stats.norm, 0.8),
    "cloglog": (stats.gumbel_l, 0.75),
}
EVEN, UNEVEN = (1, 1, 1, 1, 1), (5, 3, 2)
RARE = (2, 40, 3, 45, 10)  # Of 150 rows, two categories have about three and five.


def _start(s: Sampler, n: int, p: int, words: list[str], groups: int) -> tuple[np.ndarray, ...]:
    """Return the covariates, each row's cluster, and a uniform number that decides its category."""
    X, labels, shocks = s.covariates(n, p), np.arange(n) % max(groups, 1), s.rng.normal(size=n)
    if "table" in words:  # Each covariate has two or three values.
        ranks = stats.rankdata(X + 1e-6 * s.rng.normal(size=X.shape), axis=0) / (n + 1)
        X = stats.zscore(np.floor(ranks * (2 + np.arange(p) % 2)))
    if groups:  # The model is true of each row, and a covariate is shared within a cluster.
        X[:, 0] = X[:, 0] if np.ptp(X[labels, 0]) == 0 else stats.zscore(X[labels, 0])
        shocks = 0.8 * shocks + 0.6 * s.rng.normal(size=groups)[labels]
    return X, labels, special.ndtr(shocks)


def _index(s: Sampler, X: np.ndarray, sd: float) -> np.ndarray:
    index = s.index(X)
    return index * sd * min(1, 5 / np.abs(index).max())


def _arguments(
    s: Sampler, X: np.ndarray, y: np.ndarray, labels: np.ndarray, words: list[str]
) -> Arguments:
    data = pd.DataFrame(X).add_prefix("x")
    terms, options = list(data.columns), {}
    data["y"] = y
    if "nominal" in words:
        terms[0] = "nominal(x0)"
    if labels.any():
        data["g"], options["cluster"] = labels, "g"
    if "weights" in words:  # The chance of selection depends on the category.
        data["w"] = np.where(y == 0, 3, 1.5) * np.where(X[:, 0] > 0, 1.5, 1)
        data = data[s.rng.random(len(y)) < 1 / data.w]
        options |= {"weights": "w", "weight_type": "sampling"}
    if "table" in words:
        data = data.value_counts(sort=False).rename("count").reset_index()
        options |= {"weights": "count", "weight_type": "frequency"}
    return {"model": f"y ~ {' + '.join(terms)}", "data": data, **options}


def ordinal(
    s: Sampler,
    n: int,
    shares: tuple[int, ...] = EVEN,
    *,
    p: int = 4,
    link: str = "logit",
    features: str = "",
    groups: int = 0,
    shape: str = "",
    t: float = 4.5,
) -> Arguments:
    """About n rows, in categories whose sizes follow `shares`, and perhaps in `groups` clusters.

    The words of `features` are "weights" (sampling that depends on the category), "table" (counts)
    and "nominal" (the first covariate's effect differs between thresholds, as the model allows).
    A wrong model has a `shape` from `FORMS`, or "unequal slopes", with a t statistic of about `t`.
    """
    words, (law, information) = features.split(), LAWS[link]
    size = t / np.sqrt(n * information)
    X, labels, uniform = _start(s, n * (3 if "weights" in words else 1), p, words, groups)
    index, errors = _index(s, X, 0.55 * law.std()), law.ppf(uniform)
    if s.wrong and shape != "unequal slopes":
        index += draw_form(s, X, shape, size, FORMS).clip(-3, 3)
    pilot = index + law.ppf(s.rng.random(len(X)))
    thresholds = np.quantile(pilot, np.cumsum(shares)[:-1] / sum(shares))[:, None]
    if "nominal" in words or (s.wrong and shape == "unequal slopes"):
        # The thresholds spread out as a covariate rises, by a line that never makes them cross.
        x = stats.zscore(X[:, 0 if "nominal" in words else s.rng.integers(p)].clip(-2, 2))
        rate = 0.15 if "nominal" in words else s.rng.choice([-1, 1]) * 0.85 * t / np.sqrt(n)
        middle = np.median(pilot)
        thresholds = middle + (thresholds - middle) * (1 + rate * x).clip(0.1)
    y = np.sum(index + errors > thresholds, axis=0)
    return _arguments(s, X, y, labels, words) | {"family": "ordinal", "link": link}


def multinomial(
    s: Sampler,
    n: int,
    shares: tuple[int, ...] = UNEVEN,
    *,
    p: int = 4,
    features: str = "",
    groups: int = 0,
    shape: str = "",
    t: float = 5,
) -> Arguments:
    """The options are those of `ordinal`. A wrong model lacks a term in one category's log odds."""
    words, chances = features.split(), np.array(shares) / sum(shares)
    X, labels, uniform = _start(s, n * (3 if "weights" in words else 1), p, words, groups)
    logits = np.array([np.log(chance) + _index(s, X, 0.6) for chance in chances])
    if s.wrong:
        k = s.rng.choice(len(chances), p=chances)
        size = t / np.sqrt(n * chances[k] * (1 - chances[k]))
        logits[k] += draw_form(s, X, shape, size, FORMS).clip(-3, 3)
    y = np.sum(uniform > special.softmax(logits, axis=0).cumsum(axis=0)[:-1], axis=0)
    return _arguments(s, X, y, labels, words) | {"family": "multinomial"}


def _ordinal(n: int, share: float = 0.25, **settings: object) -> Kind:
    return kind(ordinal, share, n=n, **settings)


def _multinomial(n: int, share: float = 0.25, **settings: object) -> Kind:
    return kind(multinomial, share, n=n, **settings)


KINDS = {
    "ordinal": _ordinal(150),
    "ordinal, unequal slopes": _ordinal(300, shape="unequal slopes"),
    "ordinal, rare categories": _ordinal(150, shares=RARE),
    "ordinal, 30 clusters": _ordinal(300, groups=30, t=6),
    "multinomial": _multinomial(150),
    "multinomial, sampling weights": _multinomial(200, features="weights", t=6),
    "ordinal, a large table": _ordinal(MANY, 0.06, p=3, features="table"),
}
# The study of the size has these too.
FURTHER = {
    "ordinal, 3 categories, probit": _ordinal(150, shares=UNEVEN, link="probit"),
    "ordinal, cloglog, 10 covariates": _ordinal(150, link="cloglog", p=10),
    "ordinal, 100 categories": _ordinal(150, shares=(1,) * 100),
    "ordinal, nominal effect": _ordinal(200, shares=(1, 1, 1, 1), features="nominal"),
    "ordinal, table": _ordinal(300, features="table", p=3),
    "ordinal, sampling weights": _ordinal(150, features="weights"),
    "multinomial, 5 categories": _multinomial(150, shares=EVEN),
    "multinomial, 10 covariates": _multinomial(150, p=10),
    "multinomial, a rare category": _multinomial(150, shares=(50, 30, 16, 4)),
    "multinomial, table": _multinomial(300, features="table", p=3),
    "multinomial, 30 clusters": _multinomial(300, groups=30),
}
