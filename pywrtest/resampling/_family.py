"""Draws from a family, for the hypotheses that settle the response's law, or its variance.

A test of the mean of counts must never draw like this: real counts are overdispersed.
"""

import numpy as np

from pywrtest._types import Array
from pywrtest.models._fit import Outcome
from pywrtest.models.glm._pearson import dispersion
from pywrtest.models.least_squares._null import NullModel
from pywrtest.resampling._rows import Sampler, random_words


def family_errors(null: NullModel, outcome: Outcome) -> Sampler:
    """Pearson residuals of responses drawn around the fitted means."""
    family, mean, factor = outcome.family, outcome.mean, dispersion(null)
    slope = np.sign(family.link.slope(null.fitted))  # the residuals are those of the index
    variance = factor * family.variance(mean) / outcome.weights
    if outcome.is_binary:
        # The fit is more extreme than the truth, so its variances are a little too small.
        return _binary(mean, slope / np.sqrt(variance * (1 - null.leverage.mean())))
    law = {"binomial": _proportions, "inverse_gaussian": _inverse_gaussian}.get(family.name)
    law = law or (_counts if family.power == 1 else _gamma)

    def draw(generator: np.random.Generator, size: int) -> Array:
        responses, achieved = law(generator, (size, null.n), mean, variance, outcome.weights)
        return (responses - mean) * (slope / np.sqrt(achieved))

    return draw


def _binary(mean: Array, scale: Array) -> Sampler:
    thresholds, failure = (mean * (2**32 - 1)).astype(np.uint32), -mean * scale

    def draw(generator: np.random.Generator, size: int) -> Array:
        words = random_words(generator, size * len(mean), "<u4").reshape(size, -1)
        return (words < thresholds) * scale + failure

    return draw


# Each law gives responses with the mean, and their variance: the one wanted, or the nearest it has.
Drawn = tuple[Array, Array]


def _proportions(
    generator: np.random.Generator,
    shape: tuple[int, int],
    mean: Array,
    variance: Array,
    weights: Array,
) -> Drawn:
    """Beta-binomial where there is more variance than the binomial's."""
    trials, single = np.maximum(weights.round(), 1), mean * (1 - mean)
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
    """Negative binomial where there is more variance than Poisson's; a weight is an exposure."""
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
