"""Models with known departures, on correlated and real covariates, for the diagnosis."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
from public_data import dataset, standardised
from scipy.signal import lfilter
from scipy.special import expit

import pywrtest as wr

REAL = {
    "Boston": ("MASS", "lstat rm age dis ptratio"),
    "CPS1985": ("AER", "experience wage education age%7 education%3"),
    "CASchools": ("AER", "income english expenditure lunch calworks"),
    "HousePrices": ("AER", "lotsize price bedrooms garage stories"),
    "quakes": ("datasets", "depth stations lat long mag"),
}
FORMULAS = {
    "plain": "a + b + c + d + e + g",
    "transformed": "a + I(a**2) + np.log(b) + cr(c, df=3, constraints='center') + d * e + g",
}
# Each with the variables that a finding should name.
DEPARTURES = {
    "square": ("b", lambda x: x.b**2),
    "logarithm": ("d", lambda x: np.log(x.d - 0.7)),
    "hinge": ("a", lambda x: np.maximum(x.a - x.a.quantile(0.65), 0)),
    "step": ("b", lambda x: 1.0 * (x.b > x.b.quantile(0.4))),
    "wave": ("a", lambda x: np.sin(2.5 * x.a)),
    "product": ("a c", lambda x: x.a * x.c),
    "slope by group": ("b g", lambda x: x.b * (x.g == "q")),
}
ROWS = {"linear": 300, "binary": 1200, "count": 400, "cluster": 400, "series": 300}
OPTIONS: dict[str, dict[str, Any]] = {
    "binary": {"family": "binomial"},
    "count": {"family": "poisson"},
    "cluster": {"cluster": "unit"},
    "series": {"time": True},
}
NONCENTRALITY = 45  # of each departure, if it were known


@cache
def population(source: str) -> pd.DataFrame:
    """Five numbers, each of spread 1 and least value 1, and a factor."""
    rng = np.random.default_rng(0)
    if source in REAL:
        package, columns = REAL[source]
        X = standardised(dataset(package, source), columns)
    else:
        shape, correlation = source.split()
        places = np.arange(5)
        covariance = float(correlation) ** abs(places - places[:, None])
        X = rng.multivariate_normal(0 * places, covariance, 5000)
        X = np.exp(0.5 * X) if shape == "skewed" else X
    frame = pd.DataFrame((X - X.min(axis=0)) / X.std(axis=0) + 1, columns=list("abcde"))
    return frame.assign(g=rng.choice(list("pqr"), len(X)))


@cache
def means(source: str, terms: str, planted: str) -> tuple[np.ndarray, np.ndarray]:
    """The model's part of the mean, and the departures: each of variance 1 outside the model."""
    x = population(source)
    X = np.asarray(patsy.dmatrix(FORMULAS[terms], x))
    departure = np.zeros(len(x))
    for name in filter(DEPARTURES.get, planted.split(", ")):
        values = np.asarray(DEPARTURES[name][1](x), dtype=float)
        values = values - X @ np.linalg.lstsq(X, values, rcond=None)[0]
        departure += values / values.std()
    index = standardised(x, "a b c d e") @ [0.4, 0, -0.3, 0.3, 0.2]
    return index, departure


def sample(source: str, kind: str, terms: str, planted: str, rng: Any) -> pd.DataFrame:
    n, x = ROWS[kind], population(source)
    rows = rng.choice(len(x), n, replace=n > len(x))
    index, departure = (part[rows] for part in means(source, terms, planted))
    information = {"binary": 0.2, "count": 3}.get(kind, 1)
    index = index + departure * np.sqrt(NONCENTRALITY / (n * information))
    unit, noise = np.arange(n) // 5, rng.normal(size=n)
    if kind == "binary":
        y = 1 * (rng.random(n) < expit(index))
    elif kind == "count":
        y = rng.poisson(3 * np.exp(index))
    elif kind == "cluster":
        y = index + 0.8 * noise + 0.6 * rng.normal(size=n)[unit]
    else:
        y = index + (lfilter([0.87], [1, -0.5], noise) if kind == "series" else noise)
    return x.iloc[rows].reset_index(drop=True).assign(y=y, unit=unit)


def diagnosed(source: str, kind: str, terms: str, planted: str, rng: Any) -> dict[str, bool]:
    """Test, follow the suggestions, and test what they led to on a fresh sample."""
    options = {"rng": rng, "n_boot": 199, "n_jobs": 1, "progress": False, **OPTIONS.get(kind, {})}
    formula, data = f"y ~ {FORMULAS[terms]}", sample(source, kind, terms, planted, rng)
    result = wr.spec_test(formula, data, **options)
    if result.pvalue > 0.05 or planted == "none":
        return {"rejects": result.pvalue <= 0.05, "names": False, "mends": False}
    table = result.components
    found = [set(names) for names in table["variables"][table["finding"] > 0]]
    truth = [set(DEPARTURES[name][0].split()) for name in planted.split(", ")]
    if len(truth) == 1:
        names, formula, link = found[0] == truth[0], result.suggestion, result.suggested_link
    else:
        names = len(found) == len(truth) and all(variables in found for variables in truth)
        search = wr.suggest_model(formula, data, **options)
        formula, link = search.formula, search.link
    fresh = sample(source, kind, terms, planted, rng)
    again = wr.spec_test(formula or f"y ~ {FORMULAS[terms]}", fresh, link=link, **options)
    return {"rejects": True, "names": names, "mends": again.pvalue > 0.05}
