"""Ways to draw the standardised errors of bootstrap samples."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri

from pywrtest._types import Array
from pywrtest.models._null import NullModel

SMOOTHING = 0.2  # the paper's v_n, for errors of unit variance

Sampler = Callable[[np.random.Generator, int], Array]


@cache
def _smoothing_noise() -> Array:
    # Looking up one of 4,096 normal quantiles is five times as fast as drawing a normal.
    quantiles = ndtri((np.arange(4096) + 0.5) / 4096)
    return quantiles * (SMOOTHING / quantiles.std() / np.hypot(1, SMOOTHING))


def resampled_errors(residuals: Array, smooth: bool) -> Sampler:
    """Draw from the centred residuals, plus a little normal noise if `smooth`; variance one."""
    n, centred = len(residuals), residuals - residuals.mean()
    pool = centred / (centred.std() * (np.hypot(1, SMOOTHING) if smooth else 1))

    def draw(generator: np.random.Generator, size: int) -> Array:
        errors = pool.take(generator.integers(n, size=(size, n)), mode="clip")
        if smooth:
            bits = generator.bit_generator.random_raw(-(-size * n // 4)).view("<u2") >> 4
            errors += _smoothing_noise().take(bits[: size * n], mode="clip").reshape(size, n)
        return errors

    return draw


def signs(generator: np.random.Generator, size: int, n: int) -> Array:
    """Rademacher signs, shape (size, n)."""
    octets = generator.bit_generator.random_raw(-(-size * n // 64)).view(np.uint8)
    return (np.unpackbits(octets, count=size * n).view(np.int8) * 2 - 1).reshape(size, n)


def wild_errors(null: NullModel) -> Sampler:
    """Random signs on e / sqrt(1 - h), which keep each row's own variance."""
    magnitudes = null.residuals * null.leverage_correction
    return lambda generator, size: signs(generator, size, null.n) * magnitudes
