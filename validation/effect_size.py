"""The effect size and its interval, against known shares of the residual variance. It needs R."""

import sys
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from planted_designs import DEPARTURES, FORMULAS, means, population
from study import HERE, markdown

import pywrtest as wr

SEED, REPLICATIONS = 2034, 200
SOURCES = ["normal 0.7", "skewed 0.4", "quakes"]
CELLS = list(product([30, 200, 2000], [0.0, 0.05, 0.2, 0.5]))


def once(n: int, share: float, rng: Any) -> tuple[float, float, float]:
    """The covariates and the departure are drawn from the lists."""
    source, planted = rng.choice(SOURCES), rng.choice(list(DEPARTURES))
    rows = rng.choice(len(population(source)), n)
    index, departure = (part[rows] for part in means(source, "plain", planted))
    y = index + np.sqrt(share) * departure + np.sqrt(1 - share) * rng.normal(size=n)
    data = population(source).iloc[rows].reset_index(drop=True).assign(y=y)
    result = wr.spec_test(f"y ~ {FORMULAS['plain']}", data, n_boot=99, rng=rng, n_jobs=1)
    return result.effect_size, *result.effect_interval


def cell(n: int, share: float) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([SEED, n, round(100 * share)])
    estimate, low, high = np.array([once(n, share, rng) for _ in range(REPLICATIONS)]).T
    return {
        "n": n,
        "share": share,
        "mean estimate": estimate.mean(),
        "mean error": abs(estimate - share).mean(),
        "mean upper end": high.mean(),
        "covered": np.mean((low <= share) & (share <= high)),
    }


if __name__ == "__main__":
    path = HERE / "results" / "effect-size.csv"
    if "--report" not in sys.argv:
        rows = Parallel(-1)(delayed(cell)(*labels) for labels in CELLS)
        pd.DataFrame(rows).round(4).to_csv(path, index=False)
    print(markdown(pd.read_csv(path)))
