"""Size and power of `spec_test` for sparse models, with more columns than rows or nearly so.

The real design is the expression of 500 genes in 189 tissue samples, from R's dslabs.
"""

from functools import partial
from typing import Any

import numpy as np
from public_data import dataset
from scipy import signal, stats
from scipy.special import expit
from study import Study, main, print_sizes

import pywrtest as wr
from pywrtest.simulation import Design

SHAPES = [(200, 400), (100, 1000), (800, 500)]
GENES = (189, 500)
DEPARTURES = {
    "0.3 x2^2": lambda X: 0.3 * X[:, 1] ** 2,
    "0.4 x1 x4": lambda X: 0.4 * X[:, 0] * X[:, 3],
    "0.5 x100^2": lambda X: 0.5 * X[:, 99] ** 2,
}


def genes() -> np.ndarray:
    return stats.zscore(dataset("dslabs", "tissue_gene_expression").filter(regex="^x").to_numpy())


def covariates(kind: str, n: int, p: int, rng: Any) -> np.ndarray:
    """Neighbours have the correlation 0.6, unless `kind` says otherwise."""
    if kind == "genes":
        return genes()[:, rng.permutation(p)]
    rho = 0.9 if kind == "correlation 0.9" else 0.6
    shocks = rng.standard_normal((n, p))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    X = signal.lfilter([1], [1, -rho], shocks)
    if kind == "factors":  # three, which hold half of the variance
        X = (X + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) / np.sqrt(3)) / np.sqrt(2)
    return stats.zscore(np.exp(0.7 * X)) if kind == "skewed" else X


def generate(
    x: str, n: int, p: int, family: str, beta: str, sd: str, mean: str, rng: Any
) -> wr.Model:
    X = covariates(x, n, p, rng)
    index = X[:, :5].sum(axis=1) if beta == "five" else X @ (2 / np.arange(1, p + 1))
    if family == "binomial":
        y = rng.random(n) < expit(0.6 * index)
    elif family == "poisson":
        y = rng.poisson(np.exp(0.5 + 0.15 * index))
    else:
        scale = 1 if sd == "1" else np.exp(0.4 * X[:, 0].clip(-3, 3) - 0.3 * X[:, 9].clip(-3, 3))
        y = index + DEPARTURES.get(mean, lambda X: 0)(X) + scale * rng.normal(size=n)
    return wr.lasso_model(X, y, family=family)


def design(
    x: str,
    shape: tuple[int, int],
    family: str = "gaussian",
    beta: str = "five",
    sd: str = "1",
    mean: str = "true",
) -> Design:
    """`beta` is five ones, or "decaying" as 2 / j."""
    labels = {"n": shape[0], "p": shape[1], "family": family, "beta": beta, "sd": sd, "mean": mean}
    return Design(x, partial(generate, x, *labels.values()), **labels)


def nulls(family: str) -> list[Design]:
    """Each hard feature comes with another, which halves the cells."""
    unequal = "unequal" if family == "gaussian" else "1"
    kinds = [
        ("correlation 0.9", "five", unequal),
        ("factors", "decaying", "1"),
        ("skewed", "decaying", unequal),
    ]
    real = [("genes", "five", unequal), ("genes", "decaying", "1")]
    return [
        design(x, shape, family, beta, sd)
        for shapes, cases in ((SHAPES, kinds), ([GENES], real))
        for shape in shapes
        for x, beta, sd in cases
    ]


STUDIES = {
    "sparse-size": Study(
        [*nulls("gaussian"), *nulls("binomial"), design("skewed", SHAPES[0], "poisson")],
        {"spec": "spec"},
        1000,
        39,
        print_sizes,
        seed=2041,
    ),
    "sparse-power": Study(
        [
            design(x, shape, mean=mean)
            for x, shape in [*(("correlation 0.6", shape) for shape in SHAPES), ("genes", GENES)]
            for mean in DEPARTURES
        ],
        {"spec": "spec"},
        200,
        199,
        seed=2041,
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
