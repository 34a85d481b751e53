"""Draws for independent rows: resampled residuals, or signs where variances may differ."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri

from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.models.least_squares._null import NullModel

SMOOTHING = 0.2  # the paper's v_n, for errors of unit variance
_CROWDED = 0.15  # a mean leverage up to this leaves the skewness all but whole
_SYMMETRIC = 0.4  # a skewness up to this does no harm

Sampler = Callable[[np.random.Generator, int], Array]


@cache
def _smoothing_noise() -> Array:
    # Looking up one of 4,096 normal quantiles is five times as fast as drawing a normal.
    quantiles = ndtri((np.arange(4096) + 0.5) / 4096)
    return quantiles * (SMOOTHING / quantiles.std() / np.hypot(1, SMOOTHING))


def random_words(generator: np.random.Generator, count: int, dtype: str) -> np.ndarray:
    """Raw random bits, from a generator that makes 64 at a time."""
    raw = generator.bit_generator.random_raw(count * np.dtype(dtype).itemsize // 8 + 1)
    return np.asarray(raw).view(dtype)[:count]


def resampled_errors(residuals: Array, smooth: bool, dtype: Any = np.float64) -> Sampler:
    """Draw from the centred residuals, plus a little normal noise if `smooth`; variance one."""
    n, centred = len(residuals), residuals - residuals.mean()
    pool = centred / (centred.std() * (np.hypot(1, SMOOTHING) if smooth else 1))
    pool, quantiles = pool.astype(dtype), _smoothing_noise().astype(dtype)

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
    """The residuals, bent back to the errors' skewness where many parameters have blurred it."""
    leverage, pool = min(float(null.leverage.mean()), 0.5), standardise(null.residuals)
    if leverage <= _CROWDED:
        return null.residuals
    skewness = np.mean(pool**3)
    bend = pool**2 - 1 - skewness * pool  # which leaves the mean and the variance alone
    lost = skewness * ((1 - leverage) ** -1.5 - 1)
    return pool + bend * lost / max(3 * np.mean(bend**2), 1)


def shuffled_errors(residuals: Array) -> Sampler:
    """The residuals in random order, with the random shift that centring took from them.

    Drawn with replacement, a lone outlier would be missing from a third of the draws.
    """
    pool, n = standardise(residuals), len(residuals)

    def draw(generator: np.random.Generator, size: int) -> Array:
        errors = generator.permuted(np.broadcast_to(pool, (size, n)), axis=1)
        return errors + generator.standard_normal((size, 1)) / np.sqrt(n)

    return draw


def signs(generator: np.random.Generator, size: int, n: int) -> np.ndarray:
    """Rademacher signs, shape (size, n)."""
    octets = random_words(generator, -(-size * n // 8), "u1")
    return (np.unpackbits(octets, count=size * n).view(np.int8) * 2 - 1).reshape(size, n)


def wild_errors(null: NullModel, order: Indices | None = None) -> Sampler:
    """Random signs on e / sqrt(1 - h), which keep each row's own variance.

    They are dealt out in `order`, so that a series gives one result however its rows are sorted.
    """
    magnitudes = null.residuals * null.leverage_correction
    places = slice(None) if order is None else order.argsort()
    return lambda generator, size: signs(generator, size, null.n)[:, places] * magnitudes


def skewed_errors(null: NullModel) -> Sampler:
    """Random signs; but where the residuals are skewed, up to half the rows take another's instead.

    Signs alone cannot copy a third moment.
    """
    wild, pool = wild_errors(null), null.residuals * null.leverage_correction
    share = 0.5 * min(abs(float(np.mean(standardise(pool) ** 3))) - _SYMMETRIC, 1)
    if share < 1e-3:
        return wild
    pool -= pool.mean()

    def draw(generator: np.random.Generator, size: int) -> Array:
        picks = (generator.random((size, null.n)) * (null.n / share)).astype(np.intp)
        return np.where(picks < null.n, pool.take(picks, mode="clip"), wild(generator, size))

    return draw


def with_omitted(errors: Sampler, directions: Array, share: float) -> Sampler:
    """Add to each draw a few of the `directions`, of length one, as effects that were not selected.

    Together they have this `share` of the variance, which the errors give up.
    """
    count, n = 6, directions.shape[1]

    def draw(generator: np.random.Generator, size: int) -> Array:
        picks = directions[generator.integers(len(directions), size=(size, count))]
        effects = (signs(generator, size, count)[:, None] @ picks)[:, 0] * np.sqrt(
            share * n / count
        )
        return errors(generator, size) * np.sqrt(1 - share) + effects

    return draw
