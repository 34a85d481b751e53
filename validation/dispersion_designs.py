"""Variances and zeros of counts, clustered and mixed fits: for the scorecard and dispersion.py.

A wrong model has a `fault`: "overdispersed" (gamma or beta mixing), "lognormal" (normal noise in
the linear predictor), "zeros", "both" (overdispersed, and zeros), "unequal" (a variance that
follows a covariate), or "mean" (a missing term). `size` says how large it is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from mixed_designs import STUDIES, Sample, design_of
from scipy import optimize, special, stats
from scorecard_designs import Arguments, Kind, Sampler, autoregression, kind

import pywrtest as wr
from pywrtest.inputs._model import with_metadata
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence

Design = Callable[[Sampler], Sample]

_ALPHA = 0.5  # of a true negative binomial
_NODES = np.linspace(-5, 5, 31)


def _response(
    s: Sampler,
    family: str,
    index: np.ndarray,
    X: np.ndarray,
    trials: np.ndarray,
    fault: str,
    size: float,
    uniform: np.ndarray,
    errors: str = "normal",
) -> np.ndarray:
    """Turn `uniform` numbers into responses. A binomial response is a proportion."""
    rng, n, fault = s.rng, len(index), fault * s.wrong
    x = X[:, 0].clip(-2.5, 2.5)
    if fault == "mean":
        information = {"poisson": np.exp(index), "binomial": trials / (2 * np.cosh(index / 2)) ** 2}
        sd = information.get(family, np.ones(n)) ** -0.5
        index = index + s.departure(X, stats.zscore(index), size, sd).clip(-3, 3)
    if family == "gaussian":
        laws = {"normal": stats.norm, "skewed": stats.expon(-1), "t5": stats.t(5)}
        return index + laws[errors].ppf(uniform) * np.exp(size * x * (fault == "unequal"))
    if fault == "lognormal":
        index = index + np.sqrt(size) * rng.normal(size=n)
    mean = special.expit(index) if family == "binomial" else np.exp(index)
    if fault in ("overdispersed", "both", "unequal"):
        shape = np.exp(-1.5 * x * (fault == "unequal")) / size
        if family == "binomial":
            mean = rng.beta(shape * mean, shape * (1 - mean))
        else:
            mean = mean * rng.gamma(shape, 1 / shape)
    if family == "binomial":
        y = stats.binom.ppf(uniform, trials, mean) / trials
    elif family == "negative_binomial":
        y = stats.nbinom.ppf(uniform, 1 / _ALPHA, 1 / (1 + _ALPHA * mean))
    else:
        y = stats.poisson.ppf(uniform, mean)
    share = {"zeros": size, "both": 0.2}.get(fault, 0)
    return y * (rng.random(n) >= share)


def plain_sample(
    s: Sampler,
    n: int,
    family: str,
    average: float = 1,
    *,
    fault: str = "",
    size: float = 0,
    rows: int = 0,
    dependence: str = "",
    errors: str = "normal",
) -> Sample:
    """Three covariates, and perhaps clusters of so many `rows`, which share the last covariate.

    Within a cluster the rows have one correlation, or a `dependence` that is "serial"; or they
    share only a "scale"; or they also lie in "two-way" clusters.
    """
    rng, labels = s.rng, np.arange(n) // max(rows, 1)
    X, normal = s.covariates(n, 3), rng.normal(size=n)
    if rows:
        X[:, 2] = stats.zscore(X[labels * rows, 2] + 1e-3 * rng.normal(size=n)[labels])
    if dependence == "serial":
        normal = autoregression(normal.reshape(-1, rows), 0.8).ravel()
    elif dependence == "two-way":
        shocks = rng.normal(size=n)[labels] + rng.normal(size=n)[np.arange(n) % rows]
        normal = np.sqrt(0.6) * normal + np.sqrt(0.2) * shocks
    elif dependence == "scale":
        normal *= np.exp(0.3 * rng.normal(size=n))[labels]
    elif rows:
        normal = np.sqrt(0.6) * normal + np.sqrt(0.4) * rng.normal(size=n)[labels]
    index = s.index(X)
    index *= 0.5 * min(1, 4 / np.abs(index).max())
    index += special.logit(average) if family == "binomial" else np.log(average)
    trials = rng.integers(2, 15, n) if family == "binomial" else np.ones(n, int)
    uniform = special.ndtr(normal.clip(-8, 8))
    y = _response(s, family, index, X, trials, fault, size, uniform, errors)
    data = pd.DataFrame(X).add_prefix("x").assign(y=y, trials=trials, offset=0.0, g=labels)
    return Sample(data, ["x0", "x1", "x2"], [], family, False)


def mixed_sample(
    s: Sampler,
    study: str,
    family: str,
    average: float = 1,
    *,
    fault: str = "",
    size: float = 0,
    effects: str = "skewed",
    errors: str = "normal",
    slope: bool = False,
    binary: bool = False,
) -> Sample:
    """A study's design, with intercepts of the standard deviation 0.7, and perhaps slopes."""
    rng, data = s.rng, design_of(study).copy()
    covariates, groups = STUDIES[study].covariates.split(), STUDIES[study].groups.split()
    n, first = len(data), data[groups[0]].to_numpy()
    if not s.real:
        for name in covariates:
            data[name] = stats.zscore(rng.normal(size=n) + 0.5 * rng.normal(size=n)[first])
    if family == "binomial" and not (binary or STUDIES[study].trials):
        data["trials"] = rng.integers(2, 15, n)
    X = data[covariates].to_numpy()
    index = 0.5 * s.index(X) + data.offset.to_numpy()
    index += special.logit(average) if family == "binomial" else np.log(average)
    for name in groups:
        index += 0.7 * s.errors(n, effects)[data[name]]
    index += 0.3 * slope * rng.normal(size=n)[first] * X[:, 0]
    trials = data.trials.to_numpy()
    data["y"] = _response(s, family, index, X, trials, fault, size, rng.random(n), errors)
    return Sample(data, covariates, groups, family, slope)


def _negative_binomial(sample: Sample) -> wr.Model:
    """Fit one random intercept by quadrature. The gradient is the posterior mean of the scores."""
    X, data = sample.design, sample.data
    y, offset, groups = data.y.to_numpy(), data.offset.to_numpy(), sample.terms[0][1]
    groups = Groups(sample.groups[0], groups)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        theta, index = np.exp(point[-1]), X @ point[:-2] + offset + point[-2] * _NODES[:, None]
        mean = np.exp(index.clip(max=30))
        ratios = np.log1p(mean / theta)
        logs = groups.sums(y * index - (y + theta) * ratios) - _NODES[:, None] ** 2 / 2
        totals = special.logsumexp(logs, axis=0)
        chances = np.exp(logs - totals)[:, groups.codes]
        scores = chances * (y - mean) / (1 + mean / theta)
        gammas = special.gammaln(y + theta) - special.gammaln(theta) - y * np.log(theta)
        digammas = special.digamma(y + theta) - special.digamma(theta)
        of_theta = theta * (digammas.sum() - np.sum(chances * ratios)) - scores.sum()
        gradient = np.append(scores.sum(axis=0) @ X, [_NODES @ scores.sum(axis=1), of_theta])
        return -totals.sum() - gammas.sum(), -gradient

    start = np.concatenate([[np.log(y.mean())], np.zeros(X.shape[1] - 1), [0.6, 0.5]])
    bounds = [(None, None)] * (len(start) - 1) + [(-4, 9)]
    point = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-7}).x
    plain = wr.generalized_linear_model(data[sample.covariates], y, family="poisson", offset=offset)
    outcome = plain._fit.outcome
    family = type(outcome.family).named("negative_binomial", alpha=np.exp(-point[-1]))
    plain = replace(plain, _fit=replace(plain._fit, outcome=replace(outcome, family=family)))
    dependence = Dependence.of_random_effects([(np.full((len(y), 1), point[-2]), groups)])
    return with_metadata(plain, dependence, len(y), point[:-2])


def fitted(sample: Sample) -> wr.Model:
    """Return what the package makes of the maximum-likelihood fit of a sample."""
    if sample.groups:
        return (
            _negative_binomial(sample) if sample.family == "negative_binomial" else sample.model()
        )
    y, trials = sample.data.y.to_numpy(), sample.data.trials.to_numpy()
    if sample.family == "binomial":
        y = np.column_stack([y * trials, (1 - y) * trials]).round()
    return wr.generalized_linear_model(sample.data[sample.covariates], y, family=sample.family)


def plain(s: Sampler, **settings: object) -> Arguments:
    sample = plain_sample(s, **settings)
    arguments = {"model": fitted(sample), "target": "variance"}
    if rows := settings.get("rows"):
        labels = np.column_stack([sample.data.g, np.arange(len(sample.data)) % rows])
        arguments["cluster"] = labels if settings.get("dependence") == "two-way" else labels[:, 0]
    return arguments


def mixed(s: Sampler, **settings: object) -> Arguments:
    return {"model": fitted(mixed_sample(s, **settings)), "target": "variance"}


def plain_kind(
    n: int, family: str, average: float = 1, share: float = 0.25, **more: object
) -> Kind:
    return kind(plain, share, n=n, family=family, average=average, **more)


def mixed_kind(study: str, family: str, average: float = 1, **more: object) -> Kind:
    return kind(mixed, 0.15, study=study, family=family, average=average, **more)


KINDS = {
    "zeros, Poisson": plain_kind(150, "poisson", 2, fault="zeros", size=0.12),
    "zeros, negative binomial": plain_kind(200, "negative_binomial", 5, fault="zeros", size=0.15),
    "variance, clusters": plain_kind(200, "gaussian", rows=8, fault="unequal", size=0.25),
    "variance, clustered counts": plain_kind(
        200, "poisson", 3, rows=8, fault="lognormal", size=0.15
    ),
    "variance, mixed": mixed_kind("epil", "gaussian", fault="unequal", size=0.22),
    "variance, mixed counts": mixed_kind("pairs", "poisson", 3, fault="zeros", size=0.07),
}


def _plain(*arguments: object, **settings: object) -> Design:
    return lambda s: plain_sample(s, *arguments, **settings)


def _mixed(*arguments: object, **settings: object) -> Design:
    return lambda s: mixed_sample(s, *arguments, effects="normal", **settings)


_TERM, _WIDE, _ZEROS = {"fault": "mean", "size": 5}, "overdispersed", "zeros"
# The models that DHARMa was given too, by what is tested in them.
COMPARED: dict[str, dict[str, Design]] = {
    "mean": {
        "epil, Poisson": _mixed("epil", "poisson", 2, **_TERM),
        "bacteria, binary": _mixed("bacteria", "binomial", 0.4, binary=True, **_TERM),
        "pairs, Gaussian": _mixed("pairs", "gaussian", **_TERM),
        "cbpp, binomial": _mixed("cbpp", "binomial", 0.3, **_TERM),
        "five classes, Poisson": _mixed("five classes", "poisson", 2, **_TERM),
    },
    "true mean": {
        "epil, Poisson": _mixed("epil", "poisson", 2),
        "five classes, Poisson": _mixed("five classes", "poisson", 2),
    },
    "dispersion": {
        "plain, Poisson": _plain(150, "poisson", 3, fault=_WIDE, size=0.1),
        "plain, binomial": _plain(100, "binomial", 0.3, fault=_WIDE, size=0.06),
        "epil, Poisson": _mixed("epil", "poisson", 3, fault=_WIDE, size=0.06),
        "pairs, Poisson": _mixed("pairs", "poisson", 3, fault="lognormal", size=0.08),
        "cbpp, binomial": _mixed("cbpp", "binomial", 0.3, fault=_WIDE, size=0.05),
    },
    "zeros": {
        "plain, Poisson": _plain(150, "poisson", 3, fault=_ZEROS, size=0.05),
        "plain, binomial": _plain(100, "binomial", 0.3, fault=_ZEROS, size=0.08),
        "plain, negative binomial": _plain(200, "negative_binomial", 5, fault=_ZEROS, size=0.15),
        "epil, Poisson": _mixed("epil", "poisson", 2, fault=_ZEROS, size=0.05),
        "pairs, Poisson": _mixed("pairs", "poisson", 3, fault=_ZEROS, size=0.04),
        "epil, negative binomial": _mixed("epil", "negative_binomial", 5, fault=_ZEROS, size=0.15),
    },
}
