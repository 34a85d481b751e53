"""Pairs of tests that should have nearly the same power.

The second of a pair has one more row, cluster or idle covariate, or is the same model in other
words. The pairs lie on both sides of each place where the method changes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats
from scorecard_designs import Arguments, Sampler, autoregression

Pair = tuple[Arguments, Arguments]


def _frame(s: Sampler, n: int, p: int, t: float, errors: str = "", size: int = 1) -> pd.DataFrame:
    """Draw a wrong model of p covariates, with an idle one and with groups of `size` rows."""
    X = s.covariates(n, max(p, 2), rows="serial" if errors == "serial" else "")
    if p == 1:  # A function of the one covariate must have room to bend.
        X[:, 0] = X[:, 1] = stats.zscore(X[:, 0] + 0.3 * s.rng.normal(size=n))
    index, groups, noise = s.index(X[:, :p]), np.arange(n) // size, s.errors(n)
    if errors == "serial":
        noise = autoregression(noise, 0.6)
    elif errors == "clustered":
        noise = 0.9 * noise + 0.45 * s.errors(n)[groups]
    y = index + s.departure(X, index, t, 2.3 if errors == "binary" else 1.0)
    y = 1.0 * (s.rng.random(n) < special.expit(y)) if errors == "binary" else y + noise
    data = pd.DataFrame(X[:, :p]).add_prefix("x")
    return data.assign(y=y, g=groups, period=np.arange(n) % size, idle=s.rng.normal(size=n))


def _formula(p: int) -> str:
    return "y ~ " + " + ".join(f"x{j}" for j in range(p))


def more_rows(
    s: Sampler, n: int, t: float, errors: str = "", size: int = 1, added: int = 1, **options: object
) -> Pair:
    """The second sample has `added` more rows. `effects` is what follows the formula."""
    data = _frame(s, n + added, 4, t, errors, size)
    model = _formula(4) + str(options.pop("effects", ""))
    return {"model": model, "data": data[:n], **options}, {"model": model, "data": data, **options}


def idle_covariate(s: Sampler, n: int, p: int, t: float) -> Pair:
    data = _frame(s, n, p, t)
    return {"model": _formula(p), "data": data}, {"model": _formula(p) + " + idle", "data": data}


def spelling(s: Sampler, first: str, second: str, missing: str, t: float = 4.2) -> Pair:
    """Both formulas lack the term `missing`, which is an expression in their variables."""
    n = 240
    x, z = stats.zscore(s.covariates(n, 2).clip(-3, 3) + 0.3 * s.rng.normal(size=(n, 2))).T
    data = pd.DataFrame({"x": x, "z": z, "g": s.rng.integers(3, size=n), "t": np.arange(n)})
    angle = 2 * np.pi * data.t / 12
    data = data.assign(xx=x**2, xz=x * z, ex=np.exp(x), s=np.sin(angle), c=np.cos(angle))
    data = data.assign(d1=1.0 * (data.g == 1), d2=1.0 * (data.g == 2))
    term = data.eval(missing).to_numpy(float)
    design = np.column_stack([np.ones(n), data[second.split(" + ")]])
    term = term - design @ np.linalg.lstsq(design, term, rcond=None)[0]
    data["y"] = design.sum(axis=1) + t * term / np.linalg.norm(term) + s.errors(n)
    return {"model": f"y ~ {first}", "data": data}, {"model": f"y ~ {second}", "data": data}


_CYCLE = "x + sin(2*np.pi*t/12) + cos(2*np.pi*t/12)"

PAIRS: dict[str, Callable[[Sampler], Pair]] = {
    "3,000 rows and one more": partial(more_rows, n=3000, t=4),
    "the same, logistic": partial(more_rows, n=3000, t=4, errors="binary", family="binomial"),
    "the same, a series": partial(more_rows, n=3000, t=3, errors="serial", time=True),
    "the same, in 12 clusters": partial(
        more_rows, n=3000, t=5.5, errors="clustered", size=251, cluster="g"
    ),
    "the same, in 100 clusters": partial(
        more_rows, n=3000, t=4, errors="clustered", size=30, cluster="g"
    ),
    "10,000 rows and one more": partial(more_rows, n=10_000, t=4),
    "29 clusters and one more": partial(
        more_rows, n=290, t=4.5, errors="clustered", size=10, added=10, cluster="g"
    ),
    "9 series and one more": partial(
        more_rows, n=270, t=3.5, errors="serial", size=30, added=30, cluster="g", time="period"
    ),
    "24 fixed effects and one more": partial(
        more_rows, n=240, t=4.5, size=10, added=10, effects=" | g"
    ),
    "1 covariate and an idle one": partial(idle_covariate, n=100, p=1, t=3.3),
    "2 covariates and an idle one": partial(idle_covariate, n=100, p=2, t=3.7),
    "6 covariates and an idle one": partial(idle_covariate, n=200, p=6, t=4.2),
    "12 covariates and an idle one": partial(idle_covariate, n=200, p=12, t=4.5),
    "a square as a term or a column": partial(
        spelling, first="x + I(x**2) + z", second="x + xx + z", missing="x * z"
    ),
    "the same, lacking its product with z": partial(
        spelling, first="x + I(x**2) + z", second="x + xx + z", missing="xx * z"
    ),
    "a product as a term or a column": partial(
        spelling, first="x * z", second="x + z + xz", missing="xx"
    ),
    "a logarithm as a term or a column": partial(
        spelling, first="log(ex) + z", second="x + z", missing="xx"
    ),
    "a cycle as terms or columns": partial(
        spelling, first=_CYCLE, second="x + s + c", missing="s * c"
    ),
    "a factor absorbed or as dummies": partial(
        spelling, first="x + z | g", second="x + z + d1 + d2", missing="x * d1"
    ),
}
