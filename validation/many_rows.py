"""`spec_test` on blocks of rows: its size, and its power beside that of rows drawn singly."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from designs import COVARIATES, ERRORS, SD, index
from public_data import dataset, standardised
from study import Study, main, print_means, print_sizes

import pywrtest as wr
from pywrtest.adaptive.blocks import _layout
from pywrtest.simulation import Design

NOISE = ERRORS | {"gamma(16)": lambda rng, n: (rng.gamma(16, size=n) - 16) / 4}


def covariates(kind: str, n: int, p: int, rng: Any) -> np.ndarray:
    if kind == "diamonds":  # skewed, heaped on round values, collinear, and with some wild entries
        X = standardised(dataset("ggplot2", "diamonds"), "carat depth table price y")
        return X[rng.choice(len(X), n, replace=False)]
    return COVARIATES[kind](rng, (n, p))


def true_case(n: int, p: int, x: str, errors: str, sd: str, signal: float, rng: Any) -> Any:
    X = covariates(x, n, p, rng)
    spread = np.clip(SD[sd](X), 0.1, 10)
    return wr.linear_model(X, signal * index(X) + spread * NOISE[errors](rng, n))


def other_case(kind: str, n: int, rng: Any) -> dict[str, Any]:
    X, firm = covariates("log-normal", n, 3, rng), np.arange(n) // 6
    noise = ERRORS["exponential"](rng, n)
    if kind == "variance":
        return {"model": wr.linear_model(X, index(X) + noise), "target": "variance"}
    if kind == "logistic":
        y = 0.5 * index(X) + rng.logistic(size=n) > 1
        return {"model": wr.generalized_linear_model(X, y, family="binomial")}
    X[:, 0] += rng.normal(size=n)[firm]
    y = index(X) + noise + rng.normal(size=n)[firm] * X[:, 1].clip(max=2)
    return {"model": wr.linear_model(X, y), "cluster": firm}


# Each has about the same power at any n, once it is divided by the root of n.
DEPARTURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "square of the index": lambda X: 2.7 * index(X).clip(-3, 3) ** 2,
    "saturation": lambda X: 11 * np.tanh(2 * index(X)),
    "interaction": lambda X: 4 * X[:, 0].clip(-3, 3) * X[:, 1].clip(-3, 3),
    "kink": lambda X: 12 * np.maximum(X[:, 2].clip(-3, 3), 0),
}


def wrong_case(name: str, n: int, x: str, rng: Any) -> Any:
    X = covariates(x, n, 5, rng)
    return wr.linear_model(X, index(X) + DEPARTURES[name](X) / np.sqrt(n) + rng.normal(size=n))


def spec(case: Any, rng: Any, n_boot: int) -> float:
    case = case if isinstance(case, dict) else {"model": case}
    return wr.spec_test(**case, rng=rng, n_boot=n_boot, n_jobs=1, progress=False).pvalue


def singly(case: Any, rng: Any, n_boot: int) -> float:
    with patch.multiple(_layout, MAX_ROWS_DRAWN_SINGLY=10**9):
        return spec(case, rng, n_boot)


def true(n: int, p: int, x: str, errors: str, sd: str, signal: float) -> Design:
    generate = partial(true_case, n, p, x, errors, sd, signal)
    return Design("mean", generate, n=n, p=p, x=x, errors=errors, sd=sd, signal=signal)


def other(kind: str, n: int) -> Design:
    labels = {"x": "log-normal", "errors": "skewed", "sd": "1", "signal": 1}
    return Design(kind, partial(other_case, kind, n), n=n, p=3, **labels)


def means(rates: pd.DataFrame) -> None:
    print_means(rates, ["n"], ["spec", "singly"])


# Blocks are used from 3,001 rows.
TRUE = [
    true(3001, 5, "normal", "normal", "exp(0.4 b'x)", 0.8),
    true(3001, 20, "normal", "t5", "1", 1.3),
    true(3001, 3, "log-normal", "gamma(16)", "1", 1),
    true(3001, 3, "log-normal", "normal", "exp(0.25 x1)", 1),
    true(3001, 5, "diamonds", "gamma(16)", "sqrt(1 + x1^2)", 1.5),
    true(10_001, 3, "normal", "normal", "exp(0.4 b'x)", 1),
    true(10_001, 3, "log-normal", "exponential", "sqrt(1 + x1^2)", 0),
    true(10_001, 5, "diamonds", "exponential", "exp(0.25 x1)", 1),
    true(10_001, 8, "binary", "t3", "exp(0.5 x1)", 0.3),
    *(other(kind, 10_001) for kind in ("variance", "logistic", "clusters")),
]
WRONG = [
    Design(name, partial(wrong_case, name, n, x), n=n, x=x)
    for n in (3001, 10_001)
    for x in ("normal", "diamonds")
    for name in DEPARTURES
]
STUDIES = {
    "many-rows": Study(TRUE, {"spec": spec}, 1000, 39, print_sizes),
    "many-rows-power": Study(WRONG, {"spec": spec, "singly": singly}, 200, 39, means),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
