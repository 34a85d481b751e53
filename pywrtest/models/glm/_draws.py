"""Responses drawn from a family, for null hypotheses that determine their law or their variance.

A test of the mean of counts must never draw like this, because real counts are overdispersed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pywrtest._random import Sampler, random_words
from pywrtest._types import Array
from pywrtest.models._fit import Outcome
from pywrtest.models.families._family import Family


def binary_errors(mean: Array, scale: Array) -> Sampler:
    """Draw zeros and ones with the probabilities `mean`, and return their errors times `scale`."""
    thresholds = (mean * (2**32 - 1)).astype(np.uint32)
    failure = -mean * scale

    def draw(generator: np.random.Generator, size: int) -> Array:
        words = random_words(generator, size * len(mean), "<u4").reshape(size, -1)
        return (words < thresholds) * scale + failure

    return draw


def has_law(family: Family) -> bool:
    """Say whether `family_errors` can draw from this family."""
    return family.name in _LAWS or (family.name == "tweedie" and 1 < family.power < 2)


def family_errors(outcome: Outcome, dispersion: float, direction: Array) -> Sampler:
    """Draw responses around the fitted means, and return their Pearson residuals.

    The variance is `dispersion` times the family's. `direction` is the sign of the link's slope,
    which gives a residual the sign that it has on the scale of the linear predictor.
    """

    def draw(generator: np.random.Generator, size: int) -> Array:
        responses, achieved = draw_responses(outcome, dispersion, generator, size)
        return (responses - outcome.mean) * (direction / np.sqrt(achieved))

    return draw


def draw_responses(
    outcome: Outcome, dispersion: float, generator: np.random.Generator, size: int
) -> "Drawn":
    """Return the responses themselves, and the variance that they have."""
    family, mean = outcome.family, outcome.mean
    variance = dispersion * family.variance(mean) / outcome.weights
    law = partial(_tweedie, family.power) if family.name == "tweedie" else _LAWS[family.name]
    return law(generator, (size, len(mean)), mean, variance, outcome.weights)


# Each law returns responses with the given mean, and their variance. That is the given variance, or
# the nearest to it that the law can have.
Drawn = tuple[Array, Array]


def _proportions(
    generator: np.random.Generator,
    shape: tuple[int, int],
    mean: Array,
    variance: Array,
    weights: Array,
) -> Drawn:
    """Draw binomial proportions, or beta-binomial ones if the variance is larger."""
    trials = np.maximum(weights.round(), 1)
    single = mean * (1 - mean)  # the variance of one trial
    correlation = ((variance * trials / single - 1) / np.maximum(trials - 1, 1)).clip(1e-9, 0.9)
    chances = generator.beta(
        mean * (1 / correlation - 1), (1 - mean) * (1 / correlation - 1), shape
    )
    drawn = generator.binomial(trials.astype(np.int64), chances) / trials
    return drawn, single * (1 + (trials - 1) * correlation) / trials


def _counts(
    generator: np.random.Generator,
    shape: tuple[int, int],
    mean: Array,
    variance: Array,
    weights: Array,
) -> Drawn:
    """Draw Poisson rates, or negative binomial ones if the variance is larger.

    The weights are exposures.
    """
    extra = np.maximum(variance - mean / weights, 1e-12 * variance)
    rates = _gamma(generator, shape, mean, extra, weights)[0]
    return generator.poisson(np.minimum(rates * weights, 1e18)) / weights, mean / weights + extra


def _gamma(
    generator: np.random.Generator,
    shape: tuple[int, int],
    mean: Array,
    variance: Array,
    weights: Array,
) -> Drawn:
    return generator.gamma(mean**2 / variance, variance / mean, shape), variance


def _inverse_gaussian(
    generator: np.random.Generator,
    shape: tuple[int, int],
    mean: Array,
    variance: Array,
    weights: Array,
) -> Drawn:
    return generator.wald(mean, mean**3 / variance, shape), variance


def _tweedie(
    power: float,
    generator: np.random.Generator,
    shape: tuple[int, int],
    mean: Array,
    variance: Array,
    weights: Array,
) -> Drawn:
    """Draw the sum of a Poisson number of gamma amounts, for a power between 1 and 2."""
    counts = generator.poisson(np.minimum(mean**2 / variance / (2 - power), 1e18), shape)
    scale = (power - 1) * variance / mean
    return generator.gamma(counts * (2 - power) / (power - 1), scale), variance


_LAWS: dict[str, Callable[..., Drawn]] = {
    "binomial": _proportions,
    "poisson": _counts,
    "negative_binomial": _counts,
    "gamma": _gamma,
    "inverse_gaussian": _inverse_gaussian,
}
