"""`spec_test` on both sides of 10,000 rows, where it changes from rows to blocks of rows."""

from functools import partial
from typing import Any

import numpy as np
from designs import COVARIATES, ERRORS, SD, index
from study import Study, main

import pywrtest as wr
from pywrtest.simulation import Design

# Covariates, errors, their standard deviation, the mean, and the target.
CASES = {
    "true mean, unequal variances": ("normal", "normal", "exp(0.4 b'x)", index, "mean"),
    "true mean, no signal, all skewed": (
        "log-normal",
        "exponential",
        "sqrt(1 + x1^2)",
        lambda X: 0,
        "mean",
    ),
    "true variance, skewed": ("log-normal", "exponential", "1", index, "variance"),
    "square of the index": (
        "normal",
        "normal",
        "1",
        lambda X: index(X) + 0.025 * index(X) ** 2,
        "mean",
    ),
    "interaction": (
        "normal",
        "normal",
        "1",
        lambda X: index(X) + 0.035 * X[:, 0] * X[:, 1],
        "mean",
    ),
}


def generate(name: str, n: int, rng: Any) -> dict[str, Any]:
    x, errors, sd, mean, target = CASES[name]
    X = COVARIATES[x](rng, (n, 3))
    y = np.asarray(mean(X) + SD[sd](X) * ERRORS[errors](rng, n))
    return {"model": wr.linear_model(X, y), "target": target}


def spec(case: dict[str, Any], rng: Any, n_boot: int) -> float:
    return wr.spec_test(**case, rng=rng, n_boot=n_boot, n_jobs=1, progress=False).pvalue


STUDIES = {
    "many-rows": Study(
        [Design(name, partial(generate, name, n), n=n) for name in CASES for n in (10_000, 10_001)],
        {"spec": spec},
        lambda design: 400 if design.name.startswith("true") else 150,
        39,
    )
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
