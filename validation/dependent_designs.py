"""Panels and series with a known mean, on real covariates and on simulated ones."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from public_data import dataset, standardised
from scipy import signal, stats

import pywrtest as wr
from pywrtest.inputs._model import with_metadata
from pywrtest.inputs._validation import build_problem
from pywrtest.inputs.checks._independence import checks_independence
from pywrtest.inputs.checks._request import Request
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence

# The package, the cluster, the time, and the covariates.
PANELS = {
    "Fatalities": ("AER", "state", "year", "beertax unemp income miles baptist"),
    "Produc": ("plm", "state", "year", "log(pcap) log(pc) log(emp) unemp"),
    "EmplUK": ("plm", "firm", "year", "wage capital output"),
    "Grunfeld": ("plm", "firm", "year", "value capital"),
    "Cigar": ("plm", "state", "year", "log(price/cpi) log(ndi/cpi) pop16/pop"),
    "sleepstudy": ("lme4", "Subject", "Days", "Days"),
    "Guns": ("AER", "state", "year", "prisoners afam income density"),
    "Gasoline": ("plm", "country", "year", "lincomep lrpmg lcarpcap"),
    "Crime": ("plm", "county", "year", "prbarr prbconv polpc density pctmin"),
}
SERIES = {
    "USMacroG": ("AER", "log(dpi) tbill unemp"),
    "Seatbelts": ("datasets", "kms PetrolPrice rear"),
    "USMacroSW": ("AER", "unemp ffrate log(cpi) gbpusd"),
}


def bounded(x: np.ndarray) -> np.ndarray:
    return np.clip(x, -3, 3)


# Each is scaled to the same size outside the model.
DEPARTURES = {
    "square": lambda X: bounded(X[:, 1]) ** 2,
    "interaction": lambda X: bounded(X[:, 0]) * bounded(X[:, -1]),
    "threshold": lambda X: 1.0 * (X[:, 1] > np.quantile(X[:, 1], 0.6)),
    "wave": lambda X: np.sin(2.5 * X[:, 0]),
    "kink": lambda X: np.abs(X[:, -1] - np.median(X[:, -1])),
    "link": lambda X: bounded(stats.zscore(X.sum(axis=1))) ** 2,
}


def autoregression(shocks: np.ndarray, coefficient: float) -> np.ndarray:
    """Stationary along the last axis, with the variance of the shocks."""
    shocks = shocks * np.sqrt(1 - coefficient**2)
    shocks[..., 0] /= np.sqrt(1 - coefficient**2)
    return signal.lfilter([1], [1, -coefficient], shocks)


def panel_covariates(source: str, clusters: int, rng: Any) -> tuple[np.ndarray, ...]:
    """X, and each row's cluster and period. One simulated covariate is constant in a cluster."""
    if source in PANELS:
        package, cluster, time, columns = PANELS[source]
        frame = dataset(package, source)
        kept = rng.permutation(frame[cluster].unique())[:clusters]
        frame = frame[frame[cluster].isin(kept)]
        periods = pd.factorize(frame[time], sort=True)[0]
        return standardised(frame, columns), pd.factorize(frame[cluster])[0], periods
    sizes = np.full(clusters, int(source.split()[-1]))
    if source.startswith("unequal"):  # the largest has about 25 times the rows of the smallest
        shares = np.exp(3.2 * np.arange(clusters) / clusters)
        sizes = np.maximum((sizes * shares / shares.mean()).round().astype(int), 2)
    group, period = np.repeat(np.arange(clusters), sizes), np.concatenate([*map(np.arange, sizes)])
    X = rng.normal(size=(len(group), 4)) + rng.normal(size=(clusters, 4))[group] * [0, 0.5, 1, 1]
    X[:, 3] += rng.normal(size=sizes.max())[period]
    X[:, 1] = np.exp(0.6 * X[:, 1])
    X[:, 2] = rng.normal(size=clusters)[group]
    return stats.zscore(X), group, period


def panel_errors(kind: str, X: np.ndarray, group: np.ndarray, period: np.ndarray, rng: Any) -> Any:
    shape = (group.max() + 1, period.max() + 1)
    if kind == "independent":
        return rng.normal(size=len(X))
    draw = (
        (lambda size: rng.exponential(size=size) - 1) if kind == "skewed" else rng.standard_normal
    )
    within = autoregression(draw(shape), 0.6)[group, period]
    errors = (draw(shape[0])[group] + within) / np.sqrt(2)
    if kind == "heteroscedastic":
        errors *= np.exp(0.4 * bounded(X[:, 0]) + 0.3 * rng.normal(size=shape[0])[group])
    if kind == "slopes":
        errors += 0.5 * rng.normal(size=shape[0])[group] * X[:, 0]
    if kind == "two-way":
        errors += 0.7 * rng.normal(size=shape[1])[period]
    return errors


def departure(name: str, size: float, X: np.ndarray, **options: Any) -> Any:
    if name == "none":
        return 0
    values = DEPARTURES[name](X)
    return size * values / wr.linear_model(X, values, **options).residuals.std()


def panel(
    source: str, clusters: int, errors: str, fit: str, rng: Any, mean: str = "none", size: float = 0
) -> dict[str, Any]:
    """`fit` says how the data are analysed."""
    X, group, period = panel_covariates(source, clusters, rng)
    absorb = {"within": group, "both effects": np.column_stack([group, period])}.get(
        fit.split(",")[0]
    )
    y = X.sum(axis=1) / np.sqrt(X.shape[1]) + panel_errors(errors, X, group, period, rng)
    y += departure(mean, size, X, absorb=absorb)
    if absorb is not None:
        y += 2 * np.bincount(group, X[:, 0] ** 2)[group] / np.bincount(group)[group]
    if fit == "nonlinear":
        y += 2 * np.exp(0.3 * bounded(X[:, 0])) - X[:, 0] / np.sqrt(X.shape[1])
        curve = lambda X, b: b[0] * np.exp(0.3 * bounded(X[:, :1]) @ b[1:2]) + X[:, 1:] @ b[2:]  # noqa: E731
        model = wr.nonlinear_model(curve, X, y, start=[2, 1, *[0.5] * (X.shape[1] - 1)])
    else:
        model = wr.linear_model(X, y, absorb=absorb)
    options = {"cluster": np.column_stack([group, period]) if "two-way" in fit else group}
    options |= {"time": period} if "time" in fit else {}
    return {"model": model, "options": {} if "rows" in fit else options, "absorb": absorb}


def mixed(source: str, clusters: int, errors: str, rng: Any) -> dict[str, Any]:
    """A model with random intercepts, whose variances are estimated by moments, as is quick."""
    case = panel(source, clusters, errors, "pooled", rng)
    model, groups = case["model"], Groups("group", case["options"]["cluster"])
    means = groups.sums(model.residuals) / groups.sizes
    within = np.sum((model.residuals - means[groups.codes]) ** 2) / (model.nobs - groups.count)
    ratio = max(np.mean(means**2 / within - 1 / groups.sizes), 0)
    dependence = Dependence((groups,), None, (np.full((model.nobs, 1), np.sqrt(ratio)), groups))
    return case | {"model": with_metadata(model, dependence, model.nobs), "options": {}}


def series_errors(kind: str, n: int, rng: Any) -> np.ndarray:
    name, _, number = kind.partition(" ")
    shocks = rng.exponential(size=n + 200) - 1 if name == "skewed" else rng.normal(size=n + 200)
    if name == "GARCH":
        variance = 1.0
        for t in range(len(shocks)):
            shocks[t] *= np.sqrt(variance)
            variance = 0.05 + 0.15 * shocks[t] ** 2 + 0.8 * variance
    if name == "MA":
        errors = signal.lfilter([1, float(number)], [np.hypot(1, float(number))], shocks)
    elif name == "overlapping":
        errors = signal.lfilter(np.ones(int(number)), [np.sqrt(int(number))], shocks)
    elif name == "seasonal":
        seasonal = np.r_[1, np.zeros(int(number) - 1), -0.6]
        errors = signal.lfilter([0.75], np.convolve(seasonal, [1, -0.3]), shocks)
    else:
        errors = autoregression(shocks, float(number or 0))
    return errors[-n:]


def series(
    source: str, n: int, errors: str, fit: str, rng: Any, mean: str = "none", size: float = 0
) -> dict[str, Any]:
    """A real series gives a stretch of at most `n` periods, from a random start."""
    if source in SERIES:
        frame = dataset(SERIES[source][0], source)
        start = rng.integers(max(len(frame) - n, 0) + 1)
        X = standardised(frame[start : start + n], SERIES[source][1])
    else:
        X = np.column_stack([autoregression(rng.normal(size=n), c) for c in (0.9, 0.6, 0.3)])
        X[:, 1] = np.exp(0.5 * X[:, 1])
        X = stats.zscore(np.column_stack([X, np.arange(n)]) if source == "trending" else X)
    noise, time = series_errors(errors, len(X), rng), np.arange(len(X))
    if fit == "heteroscedastic":
        noise *= np.exp(0.4 * bounded(X[:, 0]))
    if (
        fit == "feedback"
    ):  # the covariate answers to the last error, which is independent of this one
        X[2:, 0] += 0.7 * noise[:-2]
    y = X.sum(axis=1) / np.sqrt(X.shape[1]) + departure(mean, size, X) + noise
    if fit == "lagged response":
        y = signal.lfilter([1], [1, -0.6], y)
        X, y, time = np.column_stack([X[1:], y[:-1]]), y[1:], time[1:]
    rows = rng.random(len(y)) > 0.15 * (fit == "gaps")
    return {
        "model": wr.linear_model(X[rows], y[rows]),
        "options": {"time": time[rows]},
        "absorb": None,
    }


def spec(case: dict[str, Any], rng: Any, n_boot: int) -> float:
    options = case["options"] | {"n_boot": n_boot, "rng": rng, "n_jobs": 1, "progress": False}
    return wr.spec_test(case["model"], **options).pvalue


def spec_on_rows(case: dict[str, Any], rng: Any, n_boot: int) -> float:
    return spec(case | {"options": {}}, rng, n_boot)


def robust_reset(case: dict[str, Any]) -> float:
    """RESET's F test of the square and cube of the fit, with CR1 or Newey and West's covariance."""
    model, options = case["model"], case["options"]
    X = model.covariates
    index = stats.zscore(X @ model.params[-X.shape[1] :])
    powers = [wr.linear_model(X, index**k, absorb=case["absorb"]).residuals for k in (2, 3)]
    W, n = np.column_stack(powers), model.nobs
    rest = model.residuals - W @ np.linalg.lstsq(W, model.residuals, rcond=None)[0]
    scores, df = W * rest[:, None], n - model.rank - 2
    if "cluster" in options:
        sums = pd.DataFrame(scores).groupby(options["cluster"]).sum().to_numpy()
        variance, df = sums.T @ sums * len(sums) / (len(sums) - 1) * (n - 1) / df, len(sums) - 1
    else:
        lags, variance = int(4 * (n / 100) ** (2 / 9)), scores.T @ scores
        for lag in range(1, lags + 1):
            product = scores[lag:].T @ scores[:-lag]
            variance += (1 - lag / (lags + 1)) * (product + product.T)
        variance *= n / df
    total = W.T @ model.residuals
    return float(stats.f.sf(total @ np.linalg.pinv(variance) @ total / 2, 2, df))


def warns(case: dict[str, Any]) -> float:
    """0 if a test with no `cluster` or `time` warns, so that the rate is that of the warning."""
    request = Request("spec_test", "mean", None, None, None, None, None)
    token = checks_independence.set(True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        notes = build_problem(case["model"], request)[0].summary.notes
    checks_independence.reset(token)
    return float(not any("rows as independent" in note for note in notes))


@cache
def null_pvalues(generate: Any, *cell: Any) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.array([robust_reset(generate(*cell, rng)) for _ in range(1000)])


def adjusted_reset(case: dict[str, Any]) -> float:
    """RESET's p-value ranked among those of true models, which a user could not do."""
    return float(np.mean(null_pvalues(*case["null"]) <= robust_reset(case)))


def with_null(generate: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
    return generate(*arguments, **options) | {"null": (generate, *arguments[:-1])}
