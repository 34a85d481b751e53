"""Quantile and robust regression, for the scorecard and for validation/robust.py."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats
from scorecard_designs import Arguments, Kind, Sampler, autoregression, kind, unequal_sd

import pywrtest as wr

LAWS = {"normal": stats.norm(), "skewed": stats.gamma(2, scale=0.5**0.5), "t2": stats.t(2)}
FORMS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "square": lambda x, z: x**2,
    "threshold": lambda x, z: 1.0 * (x > np.quantile(x, 0.7)),
    "product": lambda x, z: x * z,
}
NORMS = {"Huber": sm.robust.norms.HuberT(), "bisquare": sm.robust.norms.TukeyBiweight()}
_GRID = (np.arange(200) + 0.5) / 200


def departure(s: Sampler, X: np.ndarray, shape: str, t: float) -> np.ndarray:
    """Draw a departure beyond the covariates' own terms, whose sum of squares is t squared."""
    if not s.wrong:
        return np.zeros(len(X))
    for _ in range(50):
        x, z = X[:, s.rng.choice(X.shape[1], 2, replace=False)].clip(-3, 3).T
        values = FORMS[shape or s.rng.choice(list(FORMS))](x, z)
        rest = wr.linear_model(X, values).residuals if np.ptp(values) else 0 * values
        if rest.std() > 0.1 * values.std() > 0:
            return s.rng.choice([-1, 1]) * t * rest / np.linalg.norm(rest)
    raise ValueError("These covariates leave no room for a departure.")


def _start(
    s: Sampler, n: int, p: int, words: list[str], groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Arguments]:
    """Return the covariates, their index, each error's rank between 0 and 1, and the options."""
    X, shocks = s.covariates(n, p, rows="serial" * ("series" in words)), s.rng.normal(size=n)
    options: Arguments = {}
    if groups:  # One covariate is shared by the rows of a cluster, as a part of the error is.
        labels = options["cluster"] = np.arange(n) % groups
        X[:, 0] = X[:, 0] if np.ptp(X[labels, 0]) == 0 else stats.zscore(X[labels, 0])
        shocks = 0.8 * shocks + 0.6 * s.rng.normal(size=groups)[labels]
    if "series" in words:
        shocks, options["time"] = autoregression(shocks, 0.6), True
    return X, s.index(X), special.ndtr(shocks), options


def _with_outliers(s: Sampler, y: np.ndarray) -> np.ndarray:
    """Move a tenth of the errors much further out. Their signs, and so every quantile, stay."""
    return y * np.where(s.rng.random(len(y)) < 0.1, 10 ** s.rng.uniform(1, 4, len(y)), 1)


def quantile(
    s: Sampler,
    n: int,
    tau: float,
    *,
    p: int = 4,
    law: str = "normal",
    features: str = "",
    groups: int = 0,
    shape: str = "",
    t: float = 4.5,
) -> Arguments:
    """The quantile `tau` is linear, unless the model is wrong by a t statistic of about `t`.

    The words of `features` are "unequal" (variances), "outliers", "series", "weights" (sampling
    that depends on the response), and for ties "rounded" (to one standard deviation), "heaped"
    (half of the rows are rounded), "fives" (answers in whole units, of which a random share of up
    to 0.6 are rounded to fives), "capped" (up to 0.3 of the rows are top-coded), "counts" and
    "zeros" (a mass below the quantile).
    """
    words, errors = features.split(), LAWS[law]
    n *= 2 if "weights" in words else 1
    X, index, ranks, options = _start(s, n, p, words, groups)
    y = errors.ppf(ranks) - errors.ppf(tau)
    y *= unequal_sd(s, X, index) if "unequal" in words else 1
    y = _with_outliers(s, y) if "outliers" in words else y
    shift = departure(s, X, shape, t * np.sqrt(tau * (1 - tau)) / errors.pdf(errors.ppf(tau)))
    y += index + shift
    if "rounded" in words:
        y = (y + s.rng.random()).round()
    if "heaped" in words:
        y = np.where(s.rng.random(n) < 0.5, (2 * y).round() / 2, y)
    if "fives" in words:
        y = 3 * y + s.rng.uniform(0, 5)
        y = np.where(s.rng.random(n) < s.rng.uniform(0, 0.6), 5 * (y / 5).round(), y.round())
    if "capped" in words:
        y = y.clip(max=np.quantile(y, s.rng.uniform(0.7, 1)))
    if "counts" in words:  # The median of a Poisson count, spread evenly, is its mean less 1/6.
        mean = 2 + (index - index.min()) * min(1, 10 / np.ptp(index))
        y = stats.poisson.ppf(ranks, np.maximum(mean + np.sqrt(mean) * shift, 0.1))
    if "zeros" in words:
        y = np.where(ranks < 0.6 * tau, 0, np.maximum(y - index.min() + 1, 0))
    data = pd.DataFrame(X).add_prefix("x").assign(y=y)
    formula = f"y ~ {' + '.join(data.columns[:p])}"
    if "weights" in words:
        data["w"] = np.where(ranks > 0.6, 1.3, 2.2) * np.where(X[:, 0] > 0, 1.5, 1)
        data = data[s.rng.random(n) < 1 / data.w]
        options |= {"weights": "w", "weight_type": "sampling"}
    return {"model": formula, "data": data, "quantile": tau, **options}


def _robust_locations(errors: np.ndarray, sd: np.ndarray, norm: object) -> np.ndarray:
    """Return the robust location of `errors` times each `sd`, at a fit's own scale."""
    grid = np.geomspace(sd.min(), sd.max(), 12)
    scale = np.median(np.abs(np.outer(sd, errors - np.median(errors)))) / 0.6745
    psi = norm.psi  # type: ignore[attr-defined]
    found = [
        optimize.brentq(lambda m, v=v: psi((v * errors - m) / scale).sum(), -v, v) for v in grid
    ]
    return np.interp(sd, grid, found)


def m_estimate(
    s: Sampler,
    n: int,
    norm: str,
    *,
    p: int = 4,
    law: str = "normal",
    features: str = "",
    groups: int = 0,
    shape: str = "",
    t: float = 4.5,
) -> Arguments:
    """The robust location is linear or, with the word "mean" in `features`, the mean is.

    The other words are "unequal", "outliers", "series", "rounded", and "leverage", for a twentieth
    of the rows that are wild in a covariate and in the response.
    """
    words, errors = features.split(), LAWS[law]
    X, index, ranks, options = _start(s, n, p, words, groups)
    sd = unequal_sd(s, X, index) if "unequal" in words else np.ones(n)
    y = sd * (errors.ppf(ranks) - errors.mean())
    if law == "skewed" and "unequal" in words and "mean" not in words:
        y -= _robust_locations(errors.ppf(_GRID) - errors.mean(), sd, NORMS[norm])
    y = _with_outliers(s, y) if "outliers" in words else y
    y += index + departure(s, X, shape, t)
    y = (y + s.rng.random()).round() if "rounded" in words else y
    clean = np.column_stack([np.ones(n), X])
    if "leverage" in words:
        wild = s.rng.random(n) < 0.05
        X[wild, 0], y[wild] = s.rng.normal(8, 1, wild.sum()), s.rng.normal(-40, 3, wild.sum())
    start = None
    if norm == "bisquare":  # It stands for the start of an MM-estimate, which outliers cannot move.
        start = np.linalg.lstsq(clean, index, rcond=None)[0]
    model = sm.RLM(y, np.column_stack([np.ones(n), X]), M=NORMS[norm])
    return {"model": model.fit(start_params=start, maxiter=200, conv="coefs", tol=1e-4), **options}


KINDS: dict[str, Kind] = {
    "median, unequal": kind(quantile, 0.25, n=150, tau=0.5, law="skewed", features="unequal"),
    "0.9 quantile, unequal": kind(quantile, 0.25, n=200, tau=0.9, features="unequal", t=5),
    "median, rounded": kind(quantile, 0.2, n=150, tau=0.5, features="rounded"),
    "0.75 quantile, clusters": kind(quantile, 0.2, n=200, tau=0.75, groups=40, t=6),
    "Huber, outliers": kind(m_estimate, 0.2, n=150, norm="Huber", features="outliers", t=5.5),
}
