"""A square, a hinge or a product of given strength, planted in every kind of model.

The strength is the departure's *own t statistic*: the one that a user who guessed the term would
expect to see on adding it, with standard errors that suit the errors.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

import pywrtest as wr

SHAPES = ("square", "hinge", "product")
MIN_UNITS = 10  # on which a departure must rest, in effect
_ATTEMPTS = 30
MAX_SHIFT = 12  # of a linear predictor behind a link; beyond it the responses are of no use


class Setting(NamedTuple):
    """A kind of model.

    `law` is that of the response. `dependence` is "clusters", "effects", "mixed", "differences" or
    "series", and all but the last have groups of `size` rows. `fit` may be "nonlinear" or "sparse".
    """

    n: int
    law: str = "normal"
    dependence: str = ""
    size: int = 1
    fit: str = ""

    @property
    def has_link(self) -> bool:
        """Whether the term is added behind a link, or to the log variance."""
        return self.law in (*_FAMILIES, "variance")

    @property
    def is_slow(self) -> bool:
        return self.n > 1000 or self.fit == "nonlinear" or self.dependence == "mixed"


SETTINGS = {
    "linear": Setting(200),
    "linear, 60 rows": Setting(60),
    "linear, unequal": Setting(200, "unequal"),
    "linear, skewed": Setting(200, "skewed"),
    "nonlinear": Setting(200, fit="nonlinear"),
    "sparse": Setting(200, fit="sparse"),
    "variance": Setting(300, "variance"),
    "logistic": Setting(600, "binary"),
    "counts": Setting(200, "counts"),
    "gamma": Setting(200, "gamma"),
    "Tweedie": Setting(200, "Tweedie"),
    "clusters": Setting(300, "normal", "clusters", 6),
    "clusters, 20": Setting(200, "normal", "clusters", 10),
    "clusters, counts": Setting(300, "counts", "clusters", 6),
    "effects": Setting(300, "normal", "effects", 6),
    "first differences": Setting(300, "normal", "differences", 6),
    "mixed": Setting(240, "normal", "mixed", 6),
    "series": Setting(150, "normal", "series"),
    "many rows": Setting(3200),
}

_FAMILIES = {"binary": "binomial", "counts": "poisson", "gamma": "gamma", "Tweedie": "tweedie"}
_SERIAL, _INTRACLASS = 0.7, 0.4  # the correlations of dependent errors
_ALPHA = 0.5  # the overdispersion of the counts, and the squared variation of a gamma response


@dataclass
class Planted:
    """A true model, and a `term` that may be added to it in any amount."""

    setting: Setting
    X: np.ndarray
    predictor: np.ndarray
    sd: np.ndarray
    term: np.ndarray

    @property
    def labels(self) -> np.ndarray:
        return np.arange(self.setting.n) // self.setting.size

    def design(self) -> np.ndarray:
        """Return the columns that the model's parameters span."""
        ones = np.ones((len(self.X), 1))
        if self.setting.law == "variance":
            return ones
        if self.setting.dependence in ("effects", "differences"):
            return np.hstack([np.eye(self.labels.max() + 1)[self.labels], self.X])
        if self.setting.fit == "nonlinear":
            growth = np.exp(0.4 * self.X[:, :1].clip(-3, 3))
            return np.hstack([ones, growth, growth * self.X[:, :1].clip(-3, 3), self.X[:, 1:]])
        return np.hstack([ones, self.X])

    def _weights_and_sd(self, amount: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the working weight of each row, and the true spread of its score."""
        law, predictor = self.setting.law, self.predictor + amount * self.term
        if law == "binary":
            return special.expit(predictor) * special.expit(-predictor), self.sd
        if law == "counts":
            return np.exp(predictor), np.sqrt(1 + _ALPHA * np.exp(predictor))
        if law == "Tweedie":  # Its variance is twice the mean to the power 1.5.
            return np.exp(predictor / 2), np.sqrt(2) * self.sd
        return np.ones(len(predictor)), self.sd

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        """Make the errors independent, if the user's fit would."""
        size = self.setting.size
        if self.setting.dependence == "series":
            innovations = (columns[1:] - _SERIAL * columns[:-1]) / np.sqrt(1 - _SERIAL**2)
            return np.vstack([columns[:1], innovations])
        if self.setting.dependence == "differences":
            changes = np.diff(columns, axis=0, prepend=0)
            return changes * (np.arange(len(columns)) % size > 0)[:, None]
        if self.setting.dependence == "mixed":
            root = linalg.sqrtm(np.linalg.inv(_INTRACLASS + (1 - _INTRACLASS) * np.eye(size)))
            return (root @ columns.reshape(-1, size, columns.shape[1])).reshape(columns.shape)
        return columns

    def strength(self, amount: float) -> tuple[float, float]:
        """Return the own t statistic, and the effective number of units that it rests on."""
        weights, sd = self._weights_and_sd(amount)
        columns = np.column_stack([self.design(), self.term]) * np.sqrt(weights)[:, None]
        columns = self._whiten(columns)
        new = _residuals(columns[:, :-1], columns[:, -1])
        variance = np.sum((new * sd) ** 2)
        if self.setting.dependence in ("clusters", "effects"):
            shared = sd if self.setting.law != "counts" else np.sqrt(_ALPHA * weights)
            between = np.sum(np.bincount(self.labels, new * shared) ** 2)
            variance += _INTRACLASS * (between - np.sum((new * shared) ** 2))
        shares = np.bincount(self.labels, new**2)
        return amount * (new @ new) / np.sqrt(variance), shares.sum() ** 2 / (shares @ shares)

    def amount_for(self, t: float) -> float | None:
        """Return the least amount of the term that has this t statistic, if any has."""
        if not self.setting.has_link:
            return t / self.strength(1)[0]
        low = 0.0
        for high in MAX_SHIFT / np.abs(self.term).max() * 2.0 ** np.arange(-4, 1):
            if self.strength(high)[0] > t:
                return optimize.brentq(lambda a: self.strength(a)[0] - t, low, high, rtol=1e-3)
            low = high
        return None

    def sample(self, amount: float, rng: np.random.Generator) -> dict[str, Any]:
        """Draw the responses, and return the arguments of `spec_test`."""
        setting, X, labels = self.setting, self.X, self.labels
        y = self._response(self.predictor + amount * self.term, amount, rng)
        options: dict[str, Any] = {"target": "variance"} if setting.law == "variance" else {}
        if setting.dependence == "mixed":
            from statsmodels.regression.mixed_linear_model import MixedLM

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return {"model": MixedLM(y, self.design(), labels).fit()}
        if setting.dependence == "differences":
            return {"model": _first_differences(y, X, setting.size)}
        if setting.law == "Tweedie":
            from statsmodels.api import GLM, families

            return {"model": GLM(y, self.design(), families.Tweedie(var_power=1.5)).fit()}
        if setting.dependence:
            options |= {"time": True} if setting.dependence == "series" else {"cluster": labels}
        if setting.law in _FAMILIES:
            link = None if setting.law == "binary" else "log"
            model = wr.generalized_linear_model(X, y, family=_FAMILIES[setting.law], link=link)
        elif setting.fit == "nonlinear":
            model = wr.nonlinear_model(_curve, X, y, start=_curve_parameters(X))
        elif setting.fit == "sparse":
            model = wr.lasso_model(np.hstack([X, rng.normal(size=(setting.n, 250))]), y)
        else:
            model = wr.linear_model(
                X, y, absorb=labels if setting.dependence == "effects" else None
            )
        return {"model": model, **options}

    def _response(self, predictor: np.ndarray, amount: float, rng: Any) -> np.ndarray:
        n, law = self.setting.n, self.setting.law
        shocks = rng.exponential(size=n) - 1 if law == "skewed" else rng.normal(size=n)
        if self.setting.dependence == "series":
            for i in range(1, n):
                shocks[i] = _SERIAL * shocks[i - 1] + np.sqrt(1 - _SERIAL**2) * shocks[i]
        elif self.setting.dependence == "differences":  # Each group is a random walk.
            shocks = shocks.reshape(-1, self.setting.size).cumsum(axis=1).ravel()
        elif self.setting.dependence:
            shared = rng.normal(size=n)[self.labels]
            shocks = np.sqrt(_INTRACLASS) * shared + np.sqrt(1 - _INTRACLASS) * shocks
        if law == "binary":
            return special.ndtr(shocks) < special.expit(predictor)
        if law in ("counts", "gamma"):
            rates = (
                np.exp(predictor) * special.gammaincinv(1 / _ALPHA, special.ndtr(shocks)) * _ALPHA
            )
            return rng.poisson(rates) if law == "counts" else rates
        if law == "Tweedie":  # a total of a Poisson number of gamma amounts
            root = np.exp(predictor / 2)
            return rng.gamma(rng.poisson(root), root)
        if law == "variance":  # The term is in the log variance.
            return self.predictor + np.exp(amount * self.term / 2) * shocks
        return predictor + self.sd * shocks


def _first_differences(y: np.ndarray, X: np.ndarray, size: int) -> Any:
    from linearmodels import FirstDifferenceOLS

    rows = pd.MultiIndex.from_arrays(np.divmod(np.arange(len(y)), size), names=["firm", "year"])
    # A real covariate may never change within a firm, and linearmodels refuses such a column.
    changes = np.diff(X.reshape(-1, size, X.shape[1]), axis=1).any(axis=(0, 1))
    table = pd.DataFrame(X[:, changes], rows).add_prefix("x")
    return FirstDifferenceOLS(pd.Series(y, rows), table, check_rank=False).fit()


def _curve(X: np.ndarray, beta: np.ndarray) -> np.ndarray:
    return beta[0] + beta[1] * np.exp(beta[2] * X[:, 0].clip(-3, 3)) + X[:, 1:] @ beta[3:]


def _curve_parameters(X: np.ndarray) -> np.ndarray:
    return np.array([0, 5, 0.4, *np.full(X.shape[1] - 1, 0.5)])


def _residuals(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


def true_model(setting: Setting, X: np.ndarray, rng: np.random.Generator) -> Planted:
    """Draw the coefficients of a model of the standardised covariates `X`. It has no term yet."""
    predictor = X @ rng.choice([-1, -0.5, 0.5, 1], X.shape[1])
    sd = np.full(setting.n, {"gamma": _ALPHA**0.5, "variance": 2**0.5}.get(setting.law, 1.0))
    if setting.law == "unequal":
        sd = np.exp(0.5 * X[:, rng.integers(X.shape[1])].clip(-3, 3))
    if setting.law in _FAMILIES:
        predictor = stats.zscore(predictor)
        predictor *= min(1, 4 / np.abs(predictor).max())
        predictor = predictor if setting.law == "binary" else 1 + 0.5 * predictor
    if setting.fit == "nonlinear":
        predictor = _curve(X, _curve_parameters(X))
    return Planted(setting, X, predictor, sd, np.zeros(setting.n))


def plant(setting: Setting, X: np.ndarray, shape: str, rng: np.random.Generator) -> Planted | None:
    """Draw a term that can have a t statistic of 7 and rest on enough units, if there is one."""
    if X.shape[1] < 2:
        return None
    planted = true_model(setting, X, rng)
    for _ in range(_ATTEMPTS):
        x, z = X[:, rng.choice(X.shape[1], 2, replace=False)].T
        knot = np.quantile(x, rng.uniform(0.15, 0.85))
        term = {"square": x**2, "hinge": np.maximum(x - knot, 0), "product": x * z}[shape]
        planted.term = _residuals(planted.design(), term) * rng.choice([-1, 1])
        if not planted.term.std() > 1e-6 * term.std() > 0:
            continue
        amount = planted.amount_for(7)
        if amount and min(planted.strength(a)[1] for a in (0, amount)) >= MIN_UNITS:
            return planted
    return None
