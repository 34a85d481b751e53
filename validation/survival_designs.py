"""Survival models for the scorecard and for validation/survival.py. Only public names are used."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats
from scorecard_designs import Arguments, Kind, Sampler, kind

import pywrtest as wr

# The error of the log time, from a uniform number. With Weibull's, the hazards are proportional.
ERRORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "weibull": lambda u: np.log(-np.log(u)),
    "lognormal": lambda u: -special.ndtri(u),
    "loglogistic": lambda u: -0.6 * special.logit(u),
}
FORMS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "square": lambda x, z: x**2,
    "hinge": lambda x, z: np.maximum(x - x.mean(), 0),
    "logarithm": lambda x, z: np.log(x - x.min() + 0.1),
    "wave": lambda x, z: np.sin(2.5 * x),
    "product": lambda x, z: x * z,
}
_STEPS = 40  # of the hazard of an effect that fades


def draw_form(
    s: Sampler, X: np.ndarray, shape: str, size: float, forms: dict = FORMS
) -> np.ndarray:
    """Draw a departure of the standard deviation `size`, beyond the covariates' own terms."""
    for _ in range(50):
        x, z = X[:, s.rng.choice(X.shape[1], 2, replace=False)].clip(-3, 3).T
        values = forms[shape or s.rng.choice(list(forms))](x, z)
        rest = wr.linear_model(X, values).residuals
        if rest.std() > 0.1 * values.std() > 0:
            return s.rng.choice([-1, 1]) * size * rest / rest.std()
    raise ValueError("These covariates leave no room for a departure.")


def _fading(log_times: np.ndarray, x: np.ndarray, size: float, typical: np.ndarray) -> np.ndarray:
    """Give x a further effect, which falls to nothing over the `typical` log times of events."""
    edges = np.exp(np.quantile(typical, np.arange(_STEPS) / _STEPS))
    edges[0] = 0
    effects = (1 - np.arange(_STEPS) / _STEPS) ** 2
    rates = np.exp(np.outer(x, size * (effects - effects.mean()) / effects.std()))
    totals = np.cumsum(rates[:, :-1] * np.diff(edges), axis=1)
    totals = np.column_stack([np.zeros(len(x)), totals])
    rows, steps = np.arange(len(x)), np.sum(totals <= np.exp(log_times)[:, None], axis=1) - 1
    return np.log(edges[steps] + (np.exp(log_times) - totals[rows, steps]) / rates[rows, steps])


def survival(
    s: Sampler,
    events: int,
    censored: float,
    *,
    p: int = 4,
    family: str = "",
    features: str = "",
    shape: str = "",
    t: float = 4.5,
    groups: int = 0,
) -> Arguments:
    """About that many `events`, with that share `censored`. Without a `family` the fit is Cox's.

    The words of `features` are "dependent" (censoring follows the covariates), "ties" (eight
    distinct times), "strata" or "clusters" (so many `groups`), "entry" (late entry), "weights"
    (sampling that depends on the event), and "left", "tobit" or "interval" (censoring).
    A wrong model has a `shape` from `FORMS`, or "fading", with a t statistic of about `t`.
    """
    rng, words, n = s.rng, features.split(), round(events / (1 - censored))
    n *= 2 if {"entry", "weights"} & set(words) else 1
    X = s.covariates(n, p)
    index = s.index(X)
    index *= min(0.8, 5 / np.abs(index).max())
    labels = np.arange(n) % max(groups, 1)
    shocks = rng.normal(size=(2, n))
    if "clusters" in words:  # The model is true of each row, and a covariate is shared.
        X[:, 0] = X[:, 0] if np.ptp(X[labels, 0]) == 0 else stats.zscore(X[labels, 0])
        index = s.index(X)
        index *= min(0.8, 5 / np.abs(index).max())
        shocks = 0.8 * shocks + 0.6 * rng.normal(size=(2, n))[:, labels]
    if s.wrong and shape != "fading":
        index += draw_form(s, X, shape, t / np.sqrt(events)).clip(-3, 3)
    # The second copy only sets the scale of the censoring.
    times, pilot = ERRORS[family or "weibull"](special.ndtr(shocks)) - index
    if "strata" in words:
        scales, shifts = rng.uniform(0.6, 1.6, groups), rng.normal(0, 0.5, groups)
        times, pilot = (scales[labels] * x + shifts[labels] for x in (times, pilot))
    limits = np.log(rng.uniform(0.1, 1, n))
    if "dependent" in words:
        limits += 0.8 * X[:, 1].clip(-2, 2) - 0.5 * np.abs(X[:, 2]).clip(0, 2)
    if "tobit" in words:
        limits[:] = 0
    is_left = "left" in words or "tobit" in words
    limits += np.quantile(pilot - limits, censored if is_left else 1 - censored)
    if s.wrong and shape == "fading":
        x = stats.zscore(X[:, rng.integers(p)].clip(-3, 3))
        size = rng.choice([-1, 1]) * t / np.sqrt(events)
        times = _fading(times, x, size, pilot[pilot < limits])

    data = pd.DataFrame(X).add_prefix("x").assign(g=labels)
    terms, response = " + ".join(data.columns[:p]), "Surv(y, event)"
    data["y"], data["event"] = np.exp(np.minimum(times, limits)), times < limits
    options: Arguments = {"family": family} if family else {}
    if "ties" in words:  # A row is censored at the last visit that it attends.
        visits = np.exp(np.quantile(pilot[pilot < limits], np.arange(1, 9) / 8.5))
        seen, last = np.searchsorted(visits, np.exp([times, limits]))
        data["y"], data["event"] = np.minimum(seen + 1, last), seen < last
    elif "interval" in words:
        gaps = np.exp(limits)[:, None] * np.sort(rng.uniform(size=(n, 3)))
        visits = np.column_stack([np.zeros(n), gaps, np.exp(limits), np.full(n, np.nan)])
        before = np.sum(visits <= np.exp(times)[:, None], axis=1) - 1
        data["y"], data["next"] = (visits[np.arange(n), before + k] for k in (0, 1))
        response = "Surv(y, next, type='interval2')"
    elif is_left:
        data["y"], data["event"] = np.exp(np.maximum(times, limits)), times > limits
        response = "Surv(y, event, type='left')"
        if "tobit" in words:
            data["y"], options["family"] = np.log(data.y), "gaussian"
    if "entry" in words:
        data["start"] = rng.permutation(np.exp(np.minimum(pilot, limits)))
        data, response = data[data.start < data.y], "Surv(start, y, event)"
    if "weights" in words:
        data["w"] = np.where(data.event, 1.5, 3) * np.where(X[:, 0] > 0, 1.5, 1)
        data = data[rng.random(n) < 1 / data.w]
        options |= {"weights": "w", "weight_type": "sampling"}
    if "strata" in words:
        terms += " + strata(g)"
    if "clusters" in words:
        terms += " + cluster(g)"
    return {"model": f"{response} ~ {terms}", "data": data, **options}


def matched(s: Sampler, sets: int, size: int, p: int = 4, t: float = 4.5) -> Arguments:
    """One case in each of so many `sets`, for a conditional logistic regression."""
    X = s.covariates(sets * size, p)
    index = s.index(X)
    index *= min(0.8, 5 / np.abs(index).max())
    if s.wrong:
        index += draw_form(s, X, "", t / np.sqrt(sets * (1 - 1 / size))).clip(-3, 3)
    utilities = (index + s.rng.gumbel(size=len(X))).reshape(sets, size)
    data = pd.DataFrame(X).add_prefix("x").assign(g=np.arange(len(X)) // size, y=1.0)
    data["event"] = (utilities == utilities.max(axis=1, keepdims=True)).ravel()
    return {"model": f"Surv(y, event) ~ {' + '.join(data.columns[:p])} + strata(g)", "data": data}


def _cell(events: int, censored: float, share: float = 0.4, **settings: object) -> Kind:
    return kind(survival, share, events=events, censored=censored, **settings)


KINDS = {
    "Cox, 50 events": _cell(50, 0.5),
    "Cox, 10% censored": _cell(50, 0.1),
    "Cox, 90% censored": _cell(50, 0.9),
    "Cox, 200 events": _cell(200, 0.4, p=6),
    "Cox, fading": _cell(150, 0.4, shape="fading", t=4),
    "Cox, dependent censoring": _cell(80, 0.5, features="dependent"),
    "Cox, ties": _cell(200, 0.3, features="ties"),
    "Cox, strata": _cell(100, 0.4, features="strata", groups=5),
    "Cox, late entry": _cell(80, 0.4, features="entry"),
    "Cox, matched sets": kind(matched, 0.4, sets=80, size=3),
    "Cox, 20 clusters": _cell(100, 0.4, features="clusters", groups=20, t=6),
    "Cox, 100 clusters": _cell(100, 0.5, features="clusters", groups=100, t=5),
    "Cox, sampling weights": _cell(100, 0.6, features="weights", t=5),
    "Cox, many rows": _cell(2100, 0.8, 0.1, p=3, t=4),
    "Weibull, 50 events": _cell(50, 0.1, family="weibull"),
    "Weibull, 90% censored": _cell(50, 0.9, family="weibull"),
    "Weibull, interval": _cell(100, 0.4, family="weibull", features="interval"),
    "Weibull, clusters": _cell(100, 0.4, family="weibull", features="clusters", groups=40, t=6),
    "lognormal, dependent censoring": _cell(80, 0.5, family="lognormal", features="dependent"),
    "log-logistic, left": _cell(80, 0.4, family="loglogistic", features="left"),
    "tobit": _cell(80, 0.5, family="lognormal", features="tobit"),
}
