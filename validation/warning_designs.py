"""Samples for the warning of dependence: independent ones of every family, and dependent ones."""

from typing import Any

import numpy as np
import pandas as pd
from dependent_designs import autoregression
from random_data import real_covariates
from scipy import special, stats

from pywrtest.inputs._validation import as_model

SEED = 2061  # It chooses the real data sets.


def _mistyped(rng: Any, index: np.ndarray, count: int) -> np.ndarray:
    y = index + 0.4 * index**2 + rng.normal(size=len(index))
    y[rng.choice(len(y), count, replace=False)] = 999
    return y


# The family that is fitted, and a function of the generator and a standardised linear predictor.
LAWS: dict[str, tuple[str | None, Any]] = {
    "normal": (None, lambda rng, t: t + rng.normal(size=len(t))),
    "lognormal": (None, lambda rng, t: t + rng.lognormal(0, 1.5, len(t))),
    "Cauchy": (None, lambda rng, t: t + rng.standard_cauchy(len(t))),
    "skewed, unequal": (None, lambda rng, t: t + np.exp(t) * (rng.exponential(size=len(t)) - 1)),
    "mostly zero": (None, lambda rng, t: (rng.random(len(t)) < 0.1) * rng.exponential(3 + t)),
    "one mistyped": (None, lambda rng, t: _mistyped(rng, t, 1)),
    "three mistyped": (None, lambda rng, t: _mistyped(rng, t, 3)),
    "5% events": ("binomial", lambda rng, t: rng.random(len(t)) < special.expit(0.5 * t - 3)),
    "15% events": ("binomial", lambda rng, t: rng.random(len(t)) < special.expit(t - 2)),
    "sparse counts": ("poisson", lambda rng, t: rng.poisson(0.12 * np.exp(0.5 * t))),
    "overdispersed": (
        "poisson",
        lambda rng, t: rng.poisson(np.exp(1 + 0.5 * t) * rng.gamma(0.3, 1 / 0.3, len(t))),
    ),
    "gamma": ("gamma", lambda rng, t: rng.gamma(0.5, np.exp(0.5 * t))),
}


def _case(data: pd.DataFrame, family: str | None) -> dict[str, Any]:
    return {"model": as_model("y ~ x + z", data, family, "log" if family == "gamma" else None)}


def independent(law: str, n: int, real: bool, rng: Any) -> dict[str, Any]:
    """Independent errors beside spare columns. Real ones keep the order of their data set."""
    if real:
        X = real_covariates(SEED, n, 6, rng, consecutive=True)
        spare = pd.DataFrame(stats.rankdata(X[:, 2:], "dense", axis=0)).add_prefix("spare")
    else:
        X = rng.normal(size=(n, 2))
        # The second label is related to a covariate, as a region is to income.
        region = (5 * (X[:, 0] + rng.normal(size=n))).round().astype(str)
        spare = pd.DataFrame({"label": rng.integers(40, size=n), "region": region})
    x, z = X[:, :2].clip(-2, 2).T
    family, draw = LAWS[law]
    return _case(spare.assign(x=x, z=z, y=draw(rng, 0.8 * x + 0.6 * z)), family)


def measured(shape: str, n: int, rng: Any) -> dict[str, Any]:
    """A skewed measurement in whole numbers is missing from the model, or follows the response."""
    x, z, noise = rng.normal(size=(3, n))
    minutes = (10 * rng.lognormal(size=n)).round()
    effect = {"trend": minutes / 10, "step": 3.0 * (minutes > 15), "wave": 2 * np.sin(minutes / 4)}
    y = x + noise + effect.get(shape, 0)
    if shape == "response":
        minutes = (10 * np.exp(y / 2) + rng.normal(size=n)).round()
    return _case(pd.DataFrame({"x": x, "z": z, "y": y, "minutes": minutes}), None)


def dependent(law: str, kind: str, n: int, rng: Any) -> dict[str, Any]:
    """The linear predictor has a random part, within 30 shuffled groups or along the rows."""
    x, z = rng.normal(size=(2, n)).clip(-2, 2)
    label = rng.integers(30, size=n)
    if kind == "groups":
        shared = 0.6 * rng.normal(size=30)[label]
    else:
        shared = 0.8 * autoregression(rng.normal(size=n), 0.8)
    family, draw = LAWS[law]
    y = draw(rng, 0.8 * x + 0.6 * z + shared * (2 if family else 1))
    return _case(pd.DataFrame({"x": x, "z": z, "y": y, "label": label}), family)
