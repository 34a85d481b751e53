"""Zero-inflated and hurdle counts, for the scorecard and for validation/zeros.py.

Only public names are used.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scorecard_designs import Arguments, Sampler, kind

import pywrtest as wr

FORMS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "square": lambda x, z: x**2,
    "threshold": lambda x, z: 1.0 * (x > np.median(x)),
    "product": lambda x, z: x * z,
}


class Sample(NamedTuple):
    """A sample, with the columns of each part, and the model to fit to it."""

    y: np.ndarray
    count: np.ndarray
    zero: np.ndarray
    is_hurdle: bool
    has_theta: bool
    groups: np.ndarray | None = None  # those of a random intercept


def by_statsmodels(sample: Sample) -> Any:
    from statsmodels.discrete import count_model, truncated_model

    count, zero = (np.column_stack([np.ones(len(X)), X]) for X in (sample.count, sample.zero))
    if sample.is_hurdle:
        dist = "negbin" if sample.has_theta else "poisson"
        model = truncated_model.HurdleCountModel(sample.y, count, dist=dist)
    elif sample.has_theta:
        model = count_model.ZeroInflatedNegativeBinomialP(sample.y, count, zero)
    else:
        model = count_model.ZeroInflatedPoisson(sample.y, count, zero)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(maxiter=1000, disp=False)


def _form(s: Sampler, X: np.ndarray, information: np.ndarray, shape: str, t: float) -> np.ndarray:
    """Draw a departure whose own t statistic would be about `t`."""
    for _ in range(50):
        x, z = X[:, s.rng.choice(X.shape[1], 2, replace=False)].clip(-3, 3).T
        values = FORMS[shape or s.rng.choice(list(FORMS))](x, z)
        rest = wr.linear_model(X, values, weights=information).residuals
        if rest.std() > 0.1 * values.std() > 0:
            return (s.rng.choice([-1, 1]) * t * rest / np.sqrt(information @ rest**2)).clip(-3, 3)
    raise ValueError("These covariates leave no room for a departure.")


def _index(s: Sampler, X: np.ndarray, sd: float) -> np.ndarray:
    index = s.index(X)
    return index * min(sd, 4 * sd / np.abs(index).max())


def counts(
    s: Sampler,
    n: int,
    *,
    mean: float = 3,
    zeros: float = 0.3,
    theta: float = np.inf,
    fits_theta: bool | None = None,
    features: str = "",
    shape: str = "",
    t: float = 4.5,
    groups: int = 0,
    tells: bool = False,
    fit: Callable[[Sample], Any] = by_statsmodels,
) -> Arguments:
    """Counts of about that `mean`, with about that share of `zeros` from the zero part.

    Two covariates are in the count part alone, one is in the zero part alone, and one is in both.
    The words of `features` are "hurdle", "shared" (both parts have all four, and the link is the
    complementary log-log), "constant" (the zero part has none), and "any" (the kind of model and
    its counts are drawn). The rows of the `groups` share a covariate and a shock, or with "random"
    an intercept. A wrong model has a `shape` in one part, which it `tells` on request.
    """
    rng, words = s.rng, features.split()
    X, labels = s.covariates(n, 4), np.arange(n) % (groups or n)
    if np.ptp(X[labels, 0]):
        X[:, 0] = stats.zscore(X[labels, 0])
    count, zero = (X, X) if "shared" in words else (X[:, :3], X[:, [0, 3]])
    indices = [np.log(mean) + _index(s, count, 0.5), _index(s, zero, 0.8)]
    if "constant" in words:
        zero, indices[1] = X[:, :0], np.zeros(n)
    is_hurdle, is_mixed, part = "hurdle" in words, "random" in words, ""
    if "any" in words:
        is_hurdle, theta = bool(rng.integers(2)), rng.choice([2, np.inf])
    if is_mixed:
        indices[0] += rng.normal(0, 0.5, groups)[labels]

    def chances() -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the chance of a zero from the zero part, that from the counts, and their law."""
        mu = np.exp(indices[0])
        law = stats.poisson(mu) if theta == np.inf else stats.nbinom(theta, theta / (theta + mu))
        if "shared" in words:
            return zeros ** np.exp(0.6 * indices[1]), law.pmf(0), law
        return special.expit(special.logit(zeros) + indices[1]), law.pmf(0), law

    if s.wrong:
        share, own, law = chances()
        if (part := str(rng.choice(["count", "zero"]))) == "count":
            information = (1 - share) * (1 - own) * law.mean() ** 2 / law.var()
            indices[0] += _form(s, count, information, shape, t)
        else:
            seen = 1 if is_hurdle else share * (1 - own) / (share + (1 - share) * own)
            indices[1] += _form(s, zero, share * (1 - share) * seen, shape, t)
    share, own, law = chances()
    shocks = rng.normal(size=(2, n))
    if groups and not is_mixed:
        shocks = 0.8 * shocks + 0.6 * rng.normal(size=(2, n))[:, labels]
    first, second = special.ndtr(shocks)
    y = law.ppf(own + (1 - own) * second if is_hurdle else second) * (first > share)
    has_theta = theta < np.inf if fits_theta is None else fits_theta
    sample = Sample(y, count, zero, is_hurdle, has_theta, labels if is_mixed else None)
    arguments = {"model": fit(sample)}
    if groups and not is_mixed:
        arguments["cluster"] = labels
    if tells:
        arguments["truth"] = {"part": part, "model": "hurdle" if is_hurdle else "zero-inflated"}
    return arguments


KINDS = {
    "zero-inflated Poisson": kind(counts, 0.2, n=200),
    "zero-inflated negative binomial": kind(counts, 0.1, n=300, theta=2),
    "hurdle, clusters": kind(counts, 0.1, n=240, features="hurdle shared", groups=40, t=6),
}
