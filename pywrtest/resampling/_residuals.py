"""The errors that the paper's tests and the comparison tests draw in their bootstraps."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from pywrtest._ordering import standardise
from pywrtest._random import Sampler, random_words, signs
from pywrtest._types import Array
from pywrtest.models.least_squares._null import NullModel

SMOOTHING = 0.2  # the paper's v_n, for errors of unit variance
_LOW_LEVERAGE = 0.15  # A mean leverage up to this leaves the residuals nearly all their skewness.


@cache
def _smoothing_noise() -> Array:
    # Looking up one of 4,096 normal quantiles is five times as fast as drawing a normal.
    quantiles = ndtri((np.arange(4096) + 0.5) / 4096)
    return quantiles * (SMOOTHING / quantiles.std() / np.hypot(1, SMOOTHING))


def resampled_errors(residuals: Array, smooth: bool, dtype: Any = np.float64) -> Sampler:
    """Draw from the centred residuals, with a little normal noise if `smooth`.

    The draws have variance one.
    """
    n = len(residuals)
    centred = residuals - residuals.mean()
    pool = centred / (centred.std() * (np.hypot(1, SMOOTHING) if smooth else 1))
    pool = pool.astype(dtype)
    quantiles = _smoothing_noise().astype(dtype)

    def draw(generator: np.random.Generator, size: int) -> Array:
        # One 32-bit word serves a draw: its high bits pick the residual, its low bits the noise.
        words = random_words(generator, size * n, "<u4").reshape(size, n).astype(np.int64)
        noise = quantiles.take(words & 4095, mode="wrap") if smooth else 0
        words *= n
        words >>= 32
        errors = pool.take(words, mode="wrap")
        errors += noise
        return errors

    return draw


def with_skewness_restored(null: NullModel) -> Array:
    """Return the residuals with the skewness of the errors, which many parameters reduce."""
    leverage = min(float(null.leverage.mean()), 0.5)
    if leverage <= _LOW_LEVERAGE:
        return null.residuals
    pool = standardise(null.residuals)
    skewness = np.mean(pool**3)
    quadratic = pool**2 - 1 - skewness * pool  # It is orthogonal to the constant and to `pool`.
    lost = skewness * ((1 - leverage) ** -1.5 - 1)
    return pool + quadratic * lost / max(3 * np.mean(quadratic**2), 1)


def wild_errors(null: NullModel) -> Sampler:
    """Draw random signs on e / sqrt(1 - h), which keep each row's own variance."""
    magnitudes = null.residuals * null.leverage_correction
    return lambda generator, size: signs(generator, size, null.n) * magnitudes
