"""Generalized linear models with a known mean, and the tests that their users have now."""

from typing import Any

import numpy as np
from dependent_designs import autoregression
from public_data import dataset, standardised
from scipy import optimize, special, stats

import pywrtest as wr

REAL = {
    "birthwt": ("MASS", "age lwt smoke ui ftv"),
    "SwissLabor": ("AER", "income age education youngkids oldkids"),
    "Boston": ("MASS", "crim zn indus chas nox rm age dis rad tax ptratio lstat"),
    "Pima.te": ("MASS", "npreg glu bp skin bmi ped age"),
    "CPS1985": ("AER", "education experience wage"),
}


def covariates(source: str, n: int, rng: Any) -> np.ndarray:
    """`n` rows of a real data set, or simulated ones such as "normal 5" or "skewed 20"."""
    if source in REAL:
        X = standardised(dataset(REAL[source][0], source), REAL[source][1])
        return X[rng.permutation(len(X))[:n]]
    kind, p = source.split()
    X = rng.normal(size=(n, int(p))) + 0.5 * rng.normal(size=(n, 1))
    return stats.zscore(np.exp(0.6 * X) if kind == "skewed" else X)


def _clipped(x: np.ndarray) -> np.ndarray:
    return x.clip(-2.5, 2.5)


DEPARTURES = {
    "none": lambda X: 0,
    "square": lambda X: _clipped(X[:, 1]) ** 2,
    "cube": lambda X: _clipped(X[:, 2]) ** 3,
    "interaction": lambda X: _clipped(X[:, 0]) * _clipped(X[:, 2]),
    "opposed interaction": lambda X: _clipped(X[:, 1]) * _clipped(X[:, 2] - X[:, 0]),
    "threshold": lambda X: X[:, 0] > np.median(X[:, 0]),
    "slope from a threshold": lambda X: np.maximum(_clipped(X[:, 2]), 0),
    "wave": lambda X: np.sin(2.5 * X[:, 1]),
    "peak": lambda X: np.exp(-2 * X[:, 0] ** 2),
}
# The true inverse link, and the spread of the index that lets it show.
WRONG_LINKS = {
    "cloglog": (lambda t: -np.expm1(-np.exp(t)), 2.0),
    "floor": (lambda t: 0.12 + 0.88 * special.expit(t), 2.5),
    "cauchit": (lambda t: 0.5 + np.arctan(t) / np.pi, 4.0),
}


def _counts(mean: np.ndarray, law: str, rng: Any) -> np.ndarray:
    if law == "zero-inflated":
        return rng.poisson(mean / 0.6) * (rng.random(len(mean)) < 0.6)
    if law == "quasi":
        return rng.poisson(rng.gamma(mean / 2, 2))
    return rng.poisson(mean * rng.gamma(1, 1, len(mean)) if law == "negative binomial" else mean)


def sample(
    source: str, n: int, response: str, rng: Any, mean: str = "none", size: float = 0, fit: str = ""
) -> dict[str, Any]:
    """`response` is a law and its average, such as "binary 0.05" or "negative binomial 3".

    `fit` may name another family than the law's own, a test of the "variance", or a dependence.
    """
    X, (law, _, average) = covariates(source, n, rng), response.rpartition(" ")
    n, binomial = len(X), law in ("binary", "binomial", "beta-binomial")
    index = _clipped(stats.zscore(X @ (-0.8) ** np.arange(X.shape[1])))
    index = stats.zscore(X @ np.linalg.lstsq(X, index, rcond=None)[0])
    inverse, spread = WRONG_LINKS.get(
        mean, (special.expit if binomial else np.exp, 1 if binomial else 0.5)
    )
    index = spread * index
    if mean in DEPARTURES and mean != "none":
        bend = wr.linear_model(X, DEPARTURES[mean](X)).residuals
        index += size * bend / bend.std()
    options, extra, shocks = _dependence(fit, n, rng)
    index += 0.7 * rng.normal(size=n)[extra["absorb"]] if extra else 0
    level = optimize.brentq(lambda c: inverse(index + c).mean() - float(average), -30, 30)
    mu, family = inverse(index + level), "binomial" if binomial else "poisson"
    if law == "binary":
        y = stats.norm.cdf(shocks) < mu
    elif binomial:
        trials, chances = (
            rng.integers(2, 15, n),
            rng.beta(6 * mu, 6 * (1 - mu)) if law != "binomial" else mu,
        )
        y = (successes := rng.binomial(trials, chances), trials - successes)
        y = np.column_stack(y)
    elif law in ("gamma", "log-normal"):
        noise = rng.gamma(2, 0.5, n) if law == "gamma" else rng.lognormal(-0.18, 0.6, n)
        y, family = mu * noise, "gamma"
    else:
        y = _counts(
            mu * np.exp(0.6 * shocks - 0.18) if options.keys() & {"cluster", "time"} else mu,
            law,
            rng,
        )
    family = next((word for word in fit.split() if word.startswith(("quasi", "negative"))), family)
    link = None if binomial else "log"
    return {
        "model": wr.generalized_linear_model(X, y, family=family, link=link, **extra),
        "options": options,
        "y": y,
    }


def _dependence(fit: str, n: int, rng: Any) -> tuple[dict[str, Any], dict[str, Any], np.ndarray]:
    """Options of the test and of the fit, and standard normal shocks that depend as they say."""
    words, shocks = fit.split(), rng.normal(size=n)
    options: dict[str, Any] = {"target": "variance"} if "variance" in words else {}
    groups = np.arange(n) // int(words[-1]) if words and words[-1].isdigit() else None
    if "cluster" in words:
        options["cluster"] = groups
        shocks = shocks if "effects" in words else 0.8 * shocks + 0.6 * rng.normal(size=n)[groups]
    if "time" in words:
        options["time"] = True
        shocks = autoregression(shocks, 0.7)
    return options, {"absorb": groups} if "effects" in words else {}, shocks


def hosmer_lemeshow(case: dict[str, Any]) -> float:
    """On the tenths of the fitted probabilities."""
    fitted, y = case["model"].fitted, case["model"].response
    groups = np.array_split(np.argsort(fitted), 10)
    terms = [
        (y[g] - fitted[g]).sum() ** 2 / (fitted[g].sum() * (1 - fitted[g].mean())) for g in groups
    ]
    return float(stats.chi2.sf(sum(terms), 8))


def link_test(case: dict[str, Any]) -> float:
    """Pregibon's score test of the squared index, added to a logistic model."""
    model = case["model"]
    square = special.logit(model.fitted) ** 2
    variances = model.fitted * (1 - model.fitted)
    rest = wr.linear_model(model.covariates, square, weights=variances).residuals
    return float(stats.chi2.sf((rest @ model.residuals) ** 2 / (variances @ rest**2), 1))
