"""Models with instruments, for the scorecard and for validation/instruments.py.

Only public names are used.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats
from scorecard_designs import Arguments, Kind, Sampler, autoregression, kind, unequal_sd
from statsmodels.sandbox.regression.gmm import IV2SLS

import pywrtest as wr

# Each is a function of the endogenous variable, two covariates and an instrument.
FORMS: dict[str, Callable[..., np.ndarray]] = {
    "square of d": lambda d, x, w, z: d**2,
    "threshold in d": lambda d, x, w, z: np.maximum(d, 0),
    "product of d and x": lambda d, x, w, z: d * x,
    "square of x": lambda d, x, w, z: x**2,
    "threshold in x": lambda d, x, w, z: np.maximum(x - x.mean(), 0),
    "product of x and w": lambda d, x, w, z: x * w,
}
INVALID = "invalid instrument"
_ALL_FORMS = FORMS | {INVALID: lambda d, x, w, z: z}
_CORRELATION = 0.6  # of the errors of the two stages
_QUANTILES = special.ndtri((np.arange(9) + 0.5) / 9)  # They stand for the first stage's error.


def _departure(
    s: Sampler, shape: str, d: np.ndarray, mean: np.ndarray, W: np.ndarray, Z: np.ndarray, t: float
) -> np.ndarray:
    """Draw a departure whose mean given the instruments would have a t statistic of about `t`.

    `mean` is that of d. Its other part adds noise, so a departure in d is harder to find.
    """
    for _ in range(50):
        form = _ALL_FORMS[shape or s.rng.choice(list(FORMS))]
        x, w = W[:, s.rng.choice(W.shape[1], 2, replace=False)].clip(-3, 3).T
        expected = np.mean([form(mean + v, x, w, Z[:, 0]) for v in _QUANTILES], axis=0)
        rest = wr.linear_model(np.column_stack([W, mean]), expected).residuals
        if rest.std() > 0.1 * expected.std() > 0:
            return s.rng.choice([-1, 1]) * t / np.linalg.norm(rest) * form(d, x, w, Z[:, 0])
    raise ValueError("These covariates leave no room for a departure.")


def instrumented(
    s: Sampler,
    n: int,
    *,
    p: int = 3,
    k: int = 2,
    strength: float = 50,
    features: str = "",
    groups: int = 0,
    shape: str = "",
    t: float = 4.5,
) -> Arguments:
    """There are p covariates and k instruments, whose first-stage F is about 1 + `strength`.

    The words of `features` are "unequal" (variances), "skewed" (errors), "binary" (instruments),
    "treatment" (a binary d), "curved" (first stage), "two" (endogenous variables), "gains" (effects
    that differ, and are larger where d is), "clusters" or "effects" (so many `groups`), "weights"
    (sampling that depends on the error) and "series". A wrong model has a `shape` from `FORMS`, or
    an `INVALID` instrument.
    """
    rng, words = s.rng, features.split()
    n *= 2 if "weights" in words else 1
    X = s.covariates(n, p + k, rows="serial" if "series" in words else "")
    labels = np.arange(n) % max(groups, 1)
    if groups:  # The instruments are alike within a group, as the errors will be.
        X[:, p:] = stats.zscore(X[:, p:] + rng.normal(size=(n, k))[labels])
    W, Z = X[:, :p], X[:, p:]
    if "binary" in words:
        Z = (rng.random((n, k)) < special.expit(Z)).astype(float)

    def first_stage(coefficients: np.ndarray) -> np.ndarray:
        own = wr.linear_model(W, Z @ coefficients).residuals
        return 0.5 * s.index(W) + own * np.sqrt(strength * k / (own @ own))

    signs = rng.choice([-1, 1], k)
    mean = first_stage(signs)
    if "curved" in words:
        mean += 0.5 * stats.zscore(Z[:, 0].clip(-3, 3) * W[:, 0].clip(-3, 3) + np.abs(W[:, 1]))
    v, e = (s.errors(n, "skewed" if "skewed" in words else "normal") for _ in range(2))
    if groups:
        v, e = (0.85 * x + 0.53 * rng.normal(size=n)[labels] for x in (v, e))
    if "series" in words:
        v, e = autoregression(v, 0.3), autoregression(e, 0.7)
    u = _CORRELATION * v + np.sqrt(1 - _CORRELATION**2) * e
    if "unequal" in words:
        sd = unequal_sd(s, X[:, ::-1], stats.zscore(mean))
        u, v = (x * sd / np.sqrt(np.mean(sd**2)) for x in (u, v))
    d = (mean + v > 0).astype(float) if "treatment" in words else mean + v
    y, endogenous = s.index(W) + d + u, {"d": d}
    if "gains" in words:
        y += 0.5 * (v + rng.normal(size=n)) * d
    if "two" in words:
        c = first_stage(signs * (-1) ** np.arange(k)) + 0.5 * e + 0.87 * s.errors(n)
        y, endogenous["c"] = y - c, c
    if s.wrong:
        y += _departure(s, shape, d, mean, W, Z, t)
    options: Arguments = {"cluster": labels} if "clusters" in words else {}
    if "series" in words:
        options["time"] = True
    if not {"effects", "weights"} & set(words):  # Arrays are read much faster than a formula is.
        design, instruments = (
            np.column_stack([W, own, np.ones(n)])
            for own in (np.transpose([*endogenous.values()]), Z)
        )
        return {"model": IV2SLS(y, design, instruments).fit(), **options}
    exogenous, excluded = (
        {f"{x}{j}": one for j, one in enumerate(M.T)} for x, M in (("x", W), ("z", Z))
    )
    data = {"y": y, "g": labels, **exogenous, **endogenous, **excluded}
    formula = f"y ~ {' + '.join(exogenous)} + [{' + '.join(endogenous)} ~ {' + '.join(excluded)}]"
    if "effects" in words:
        effects = rng.normal(size=groups)[labels]
        data["d"], data["y"], formula = d + effects, y + 2 * effects, f"{formula} | g"
    if "weights" in words:
        data["w"] = np.where(u > 0, 1.3, 2.2) * np.where(W[:, 0] > 0, 1.5, 1)
        is_drawn = rng.random(n) < 1 / data["w"]
        data = {name: values[is_drawn] for name, values in data.items()}
        options |= {"weights": "w", "weight_type": "sampling"}
    return {"model": formula, "data": pd.DataFrame(data), **options}


def _cell(n: int, share: float = 0.3, **settings: object) -> Kind:
    return kind(instrumented, share, n=n, **settings)


KINDS = {
    "instruments, one": _cell(150, k=1, strength=100),
    "instruments, unequal": _cell(150, features="unequal skewed curved"),
    "instruments, weak": _cell(150, strength=2),
    "instruments, effects": _cell(240, features="effects clusters", groups=40),
    "instruments, many rows": _cell(3200, 0.1, p=2, strength=400, features="curved unequal"),
}
OTHER_KINDS = {
    "instruments, treatment": _cell(150, k=1, features="treatment binary unequal"),
    "instruments, two endogenous": _cell(150, k=3, strength=30, features="two unequal"),
    "instruments, ten": _cell(150, p=2, k=10, strength=9),
    "instruments, unequal gains": _cell(150, features="gains"),
    "instruments, 20 clusters": _cell(200, features="clusters unequal", groups=20),
    "instruments, sampling weights": _cell(150, features="weights"),
    "instruments, series": _cell(150, features="series"),
}
