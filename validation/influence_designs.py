"""Samples with and without a few wild rows, for validation/influence.py."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import signal, special, stats

import pywrtest as wr

Planted = tuple[dict[str, Any], list[int]]  # the arguments of `spec_test`, and the wild rows


def planted(
    rng: np.random.Generator,
    *,
    n: int = 300,
    curve: float = 0.0,
    product: float = 0.0,
    law: str = "normal",
    count: int = 1,
    y: float | None = None,
    x: float | None = None,
    dependence: str = "",
    target: str = "mean",
) -> Planted:
    """Draw a model in two covariates, and set `y` or the first covariate `x` in `count` rows.

    The model is wrong if it lacks a `curve` in that covariate, or the `product` of the two.
    """
    X, groups = rng.normal(size=(n, 2)), np.arange(n) // 6
    index = X @ [1, 0.5] + curve * X[:, 0] ** 2 + product * X[:, 0] * X[:, 1]
    errors = rng.normal(size=n)
    options: dict[str, Any] = {"target": target}
    if dependence == "series":
        errors, options["time"] = signal.lfilter([0.8], [1, -0.6], errors), True
    elif dependence:
        errors, options["cluster"] = 0.8 * errors + 0.6 * rng.normal(size=n)[groups], groups
    if law == "poisson":
        response = rng.poisson(np.exp(1 + 0.4 * index.clip(-6, 6))).astype(float)
    elif law == "binomial":
        response = (rng.random(n) < special.expit(index)).astype(float)
    else:
        response = index + errors
    rows = sorted(rng.choice(n, count, replace=False).tolist())
    if y is not None:
        response[rows] = y
    if x is not None:
        X[rows, 0] = x
    if law == "normal":
        model = wr.linear_model(X, response, absorb=groups if dependence == "effects" else None)
    else:
        model = wr.generalized_linear_model(X, response, family=law)
    return {"model": model, **options}, rows


def clean(rng: np.random.Generator, wrong: bool, *, n: int, law: str, skewed: bool = False) -> Any:
    """Draw a model in three covariates with no planted row. A `wrong` one lacks a square."""
    X = rng.normal(size=(n, 3))
    square = wrong * 5 * (X[:, 0] ** 2 - 1) / np.sqrt(2 * n)
    if skewed:
        X = np.exp(X) / 2
        square = wrong * 5 * stats.zscore(wr.linear_model(X, X[:, 0] ** 2).residuals) / np.sqrt(n)
    index = X @ [0.6, 0.3, -0.3]
    if law == "counts":
        y = rng.poisson(np.exp(0.5 + 0.5 * index + square) * rng.gamma(2, 0.5, n))
        return wr.generalized_linear_model(X, y, family="poisson")
    if law == "rare events":
        y = rng.random(n) < special.expit(index - 3.2 + 3 * square)
        return wr.generalized_linear_model(X, y, family="binomial")
    errors = {
        "normal": rng.normal(size=n),
        "t3": rng.standard_t(3, n) / np.sqrt(3),
        "exponential": rng.exponential(size=n),
        "lognormal": rng.lognormal(size=n) / 2.16,
        "unequal": rng.normal(size=n) * np.exp(0.6 * X[:, 0]),
    }[law]
    return wr.linear_model(X, index + square + errors)


CLEAN: dict[str, Callable[[np.random.Generator, bool], Any]] = {
    "normal, 30 rows": partial(clean, n=30, law="normal"),
    "normal": partial(clean, n=200, law="normal"),
    "t3, 50 rows": partial(clean, n=50, law="t3"),
    "t3": partial(clean, n=200, law="t3"),
    "exponential": partial(clean, n=200, law="exponential"),
    "lognormal": partial(clean, n=200, law="lognormal"),
    "unequal": partial(clean, n=200, law="unequal"),
    "lognormal covariates": partial(clean, n=200, law="normal", skewed=True),
    "overdispersed counts": partial(clean, n=200, law="counts"),
    "rare events": partial(clean, n=400, law="rare events"),
}

PLANTED: dict[str, Callable[[np.random.Generator], Planted]] = {
    "curve, y = 999": partial(planted, curve=0.4, y=999),
    "curve, y = 999 in 3 rows": partial(planted, curve=0.4, y=999, count=3),
    "curve, y = 999 in 8 rows": partial(planted, curve=0.4, y=999, count=8),
    "curve, y = 30": partial(planted, curve=0.3, y=30),
    "curve, y = 15": partial(planted, curve=0.25, y=15),
    "curve, y = 999, 30 rows": partial(planted, n=30, curve=1.5, y=999),
    "curve, y = 999, 5,000 rows": partial(planted, n=5000, curve=0.1, y=999),
    "curve, y = 999, clusters": partial(planted, curve=0.4, y=999, dependence="clusters"),
    "curve, y = 999, effects": partial(planted, curve=0.4, y=999, dependence="effects"),
    "curve, y = 999, series": partial(planted, curve=0.4, y=999, dependence="series"),
    "product, x = 999": partial(planted, product=0.4, x=999),
    "product, x = 20": partial(planted, product=0.35, x=20),
    "counts, curve, y = 999": partial(planted, law="poisson", curve=0.4, y=999),
    "true, x = 999": partial(planted, x=999),
    "true, x = 999 in 3 rows": partial(planted, x=999, count=3),
    "true, x = 15 in 3 rows": partial(planted, x=15, count=3),
    "true, x = 10": partial(planted, x=10),
    "true, x = 999, 5,000 rows": partial(planted, n=5000, x=999),
    "true counts, x = 30": partial(planted, law="poisson", x=30),
    "true counts, variance, y = 40": partial(planted, law="poisson", y=40, target="variance"),
    "true logistic, x = 999, y = 0": partial(planted, law="binomial", x=999, y=0),
    "true logistic, x = 15, y = 0": partial(planted, law="binomial", x=15, y=0),
    "true, variance, x = 10": partial(planted, x=10, target="variance"),
}
