"""The distribution of a count with too many zeros, given the predictors of its row.

Both kinds of model first decide whether the count is positive, and then draw it from a count
distribution without its zero. They differ only in the chance of a positive count. In a hurdle model
the zero part alone gives it. In a zero-inflated model the count distribution must pass zero too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pywrtest._types import Array
from pywrtest.models.zeros._jets import Jet

# A row's predictors, in their order. The last two are the logarithms of theta; see `Counts`.
COUNT, ZERO, COUNT_THETA, ZERO_THETA = range(4)
_LARGEST_LOG = 150.0  # Beyond it, products of exponentials would overflow.
_SERIES_FROM = 30.0  # where three terms of Stirling's series are exact to 1e-13


@dataclass(frozen=True)
class Counts:
    """A Poisson, geometric or negative binomial distribution, with a log link.

    The last has the variance mu + mu^power / theta, and its theta is estimated.
    """

    name: str
    power: float = 2.0

    @property
    def has_theta(self) -> bool:
        return self.name == "negative binomial"

    def log_size(self, index: Array, log_theta: Array) -> Array:
        """Return the logarithm of mu^2 over the excess variance."""
        if self.has_theta:
            return (log_theta + (2 - self.power) * index).clip(-_LARGEST_LOG, _LARGEST_LOG)
        return np.full(len(index), np.inf if self.name == "Poisson" else 0.0)

    def log_chance(self, y: Array | None, predictors: Array, part: int) -> Jet:
        """Return the log probability of `y`, or of zero if that is None, without its log(y!)."""
        index, axes = predictors[part], np.eye(len(predictors))
        count = 0.0 if y is None else y
        if self.name == "Poisson":
            mean = np.exp(index.clip(None, _LARGEST_LOG))
            return Jet.of(count * index - mean, [count - mean], [-mean], axes[[part]])
        mixing = np.array([axes[part], 0 * axes[part]])
        if self.has_theta:
            mixing[1] = axes[part + 2] + (2 - self.power) * axes[part]
        log_size = self.log_size(index, mixing[1] @ predictors - mixing[1, part] * index)
        size, share = np.exp(log_size), special.expit(index - log_size)
        log_ratio, total = np.logaddexp(0, index - log_size), count + size
        rising = (0.0, 0.0, 0.0) if y is None else _rising_factorial(y, size)
        bend = total * share * special.expit(log_size - index)
        mixed, of_size = bend - size * share, size * (share - log_ratio)
        return Jet.of(
            rising[0] + count * index - total * log_ratio,
            [count - total * share, rising[1] + of_size + count * share],
            [-bend, mixed, mixed, rising[2] + of_size - mixed],
            mixing,
        )


def _rising_factorial(y: Array, size: Array) -> tuple[Array, ...]:
    """Return log(Gamma(y + size) / Gamma(size) / size^y), and two derivatives in log(size).

    Stirling's formula is taken out of both terms, so that no digits are lost if the size is huge.
    """
    if len(y) > y.max() + 1 and not np.ptp(size):  # One value for each count is then enough.
        counts = np.arange(y.max() + 1)
        return tuple(x[y.astype(np.intp)] for x in _rising_factorial(counts, size[: len(counts)]))
    total, log_ratio = y + size, np.log1p(y / size)
    value, slope, bend = _stirling_error(total) - _stirling_error(size)
    first = size * (log_ratio + slope) + y / (2 * total) - y
    second = first + y * y / total + ((size / total) ** 2 - 1) / 2 + size**2 * bend
    return (total - 0.5) * log_ratio - y + value, first, second


def _stirling_error(x: Array) -> Array:
    """Return log(Gamma(x)) less Stirling's formula, and its first two derivatives, as rows."""
    t = 1 / np.maximum(x, _SERIES_FROM)
    s = t * t
    errors = np.array(
        [
            t * (1 / 12 - s * (1 / 360 - s / 1260)),
            -s * (1 / 12 - s * (1 / 120 - s / 252)),
            t * s * (1 / 6 - s * (1 / 30 - s / 42)),
        ]
    )
    z = x[x < _SERIES_FROM]
    errors[:, x < _SERIES_FROM] = (
        special.gammaln(z) - (z - 0.5) * np.log(z) + z - np.log(2 * np.pi) / 2,
        special.digamma(z) - np.log(z) + 0.5 / z,
        special.zeta(2, z) - 1 / z - 0.5 / z**2,
    )
    return errors


def _logit(t: Array) -> tuple[Array, Array, Array]:
    p = special.expit(t)
    return -np.logaddexp(0, t), -p, -p * special.expit(-t)


def _probit(t: Array) -> tuple[Array, Array, Array]:
    hazard = np.sqrt(2 / np.pi) / special.erfcx(t / np.sqrt(2))
    return special.log_ndtr(-t), -hazard, hazard * (t - hazard)


def _cloglog(t: Array) -> tuple[Array, Array, Array]:
    value = -np.exp(t.clip(None, _LARGEST_LOG))
    return value, value, value


def _cauchit(t: Array) -> tuple[Array, Array, Array]:
    angle = np.arctan2(1, t)
    hazard = 1 / ((1 + t * t) * angle)
    return np.log(angle / np.pi), -hazard, hazard * (2 * t / (1 + t * t) - hazard)


def _log(t: Array) -> tuple[Array, Array, Array]:
    odds = 1 / np.expm1(-t)
    return np.log1p(-np.exp(t)), -odds, -odds * (1 + odds)


# For each link with the inverse F, log(1 - F) and its first two derivatives.
ZERO_LINKS: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "logit": _logit,
    "probit": _probit,
    "cloglog": _cloglog,
    "cauchit": _cauchit,
    "log": _log,
}


class Chances(NamedTuple):
    """The log probabilities that a count is positive, and that the count distribution's is."""

    positive: Jet
    past_zero: Jet


@dataclass(frozen=True)
class Law:
    """The whole distribution.

    Attributes
    ----------
    counts
        The distribution of the count part.
    zeros
        The link of the zero part; or a count distribution, whose zero is the hurdle; or None if the
        data have no zeros, so that the model is a truncated count distribution alone.
    is_hurdle
        Whether the count part gives only positive counts.
    models_zeros
        Whether a link gives the chance of a zero, and not that of passing the hurdle.
    """

    counts: Counts
    zeros: str | Counts | None
    is_hurdle: bool = False
    models_zeros: bool = True

    @property
    def description(self) -> str:
        if self.zeros is None:
            return f"zero-truncated {self.counts.name} model"
        if self.is_hurdle:
            return f"{self.counts.name} hurdle model"
        return f"zero-inflated {self.counts.name} model"

    @property
    def thetas(self) -> tuple[int, ...]:
        """The predictors that hold the logarithm of a theta."""
        has_both = self.counts.has_theta, isinstance(self.zeros, Counts) and self.zeros.has_theta
        return tuple(k for k, has in zip((COUNT_THETA, ZERO_THETA), has_both, strict=True) if has)

    @property
    def n_predictors(self) -> int:
        return max((ZERO, *self.thetas)) + 1

    def chances(self, predictors: Array) -> Chances:
        past_zero = self.counts.log_chance(None, predictors, COUNT).complement()
        if self.zeros is None:
            return Chances(past_zero - past_zero, past_zero)
        if isinstance(self.zeros, Counts):
            passing = self.zeros.log_chance(None, predictors, ZERO).complement()
        else:
            value, slope, bend = ZERO_LINKS[self.zeros](predictors[ZERO])
            passing = Jet.of(value, [slope], [bend], np.eye(len(predictors))[[ZERO]])
            passing = passing if self.models_zeros else passing.complement()
        return Chances(passing if self.is_hurdle else passing + past_zero, past_zero)

    def log_likelihoods(self, y: Array, predictors: Array) -> Jet:
        """Return each row's log likelihood, without its log(y!)."""
        positive, past_zero = self.chances(predictors)
        counted = self.counts.log_chance(y, predictors, COUNT) + (positive - past_zero)
        return counted.where(y > 0, positive.complement())

    def mean(self, predictors: Array) -> tuple[Array, Array]:
        """Return the mean of the response, and its derivatives in the predictors."""
        positive, past_zero = self.chances(predictors)
        mean = np.exp(predictors[COUNT] + positive.value - past_zero.value)
        slopes = positive.gradient - past_zero.gradient
        slopes[COUNT] += 1
        return mean, mean * slopes

    def moments(self, predictors: Array) -> "Moments":
        """Take the score of a positive count as linear in it, as it is unless the power is 1."""
        positive, past_zero = self.chances(predictors)
        index = predictors[COUNT].clip(-_LARGEST_LOG, _LARGEST_LOG)
        mean = np.exp(index)
        log_size = self.counts.log_size(index, predictors[min(COUNT_THETA, len(predictors) - 1)])
        excess = np.exp(index - log_size)
        # The first three moments of a positive count, from the factorial moments of any count.
        first = np.exp(index - past_zero.value)
        pairs = first * (mean + excess)
        second, third = first + pairs, first + pairs * (3 + mean + 2 * excess)
        variance = (first * (1 + mean + excess - first)).clip(0)
        skew = third - 3 * first * second + 2 * first**3
        chance, rest = np.exp(positive.value), -np.expm1(positive.value).clip(None, -1e-100)
        slopes, factor = positive.gradient[:2], 1 / (1 + excess)
        information = slopes[:, None] * slopes * (chance / rest)
        information[COUNT, COUNT] += chance * factor**2 * variance
        cubes = chance * (slopes**3 - (slopes / rest) ** 2 * slopes * chance**2)
        cubes[COUNT] += chance * factor**2 * (3 * slopes[COUNT] * variance + factor * skew)
        return Moments(information, cubes, chance * (variance + rest * first**2))


class Moments(NamedTuple):
    """The expected products of the two parts' scores, of shape (2, 2, n); their expected cubes, of
    shape (2, n); and the variance of the response."""

    information: Array
    cubes: Array
    variance: Array
