"""The law of the integral of squared Brownian motion, computed so that small p-values are exact."""

from functools import cache

import numpy as np
from scipy.special import gammaln, ndtr

from pywrtest._types import Array


def brownian_square_sf(x: float) -> float:
    """P(integral of B^2 > x), with full relative accuracy far into the tail."""
    if x <= 0:
        return 1.0
    return 1 - _lower_tail(x) if x < 0.5 else _upper_tail(x)


def _lower_tail(x: float) -> float:
    # Expand the Laplace transform cosh(sqrt(2s))^(-1/2) in powers of exp(-2 sqrt(2s)), and
    # invert it term by term.
    j = np.arange(12)
    binomials = (-1.0) ** j * np.exp(gammaln(j + 0.5) - gammaln(0.5) - gammaln(j + 1))
    return float(2 * np.sqrt(2) * binomials @ ndtr(-(4 * j + 1) / (2 * np.sqrt(x))))


@cache
def _quadrature() -> tuple[Array, Array]:
    # Smirnov's formula: the tail is (2 / pi) times the alternating sum of the integrals of
    # exp(-x u^2 / 2) / (u sqrt(-cos u)) over the intervals where cos u < 0. Substituting
    # u = centre - (pi / 2) cos(angle) removes the poles at both ends of each.
    count, k = 256, np.arange(4)[:, None]
    angle = (np.arange(count) + 0.5) * np.pi / count
    u = (2 * k + 1) * np.pi - np.pi / 2 * np.cos(angle)
    root = np.sqrt(np.sin(np.pi * np.sin(np.minimum(angle, np.pi - angle) / 2) ** 2))
    return (u**2 / 2).ravel(), ((-1.0) ** k * np.pi / count * np.sin(angle) / (u * root)).ravel()


def _upper_tail(x: float) -> float:
    rates, weights = _quadrature()
    return max(float(weights @ np.exp(-x * rates)), float(np.finfo(float).tiny))


def brownian_paths(times: Array, count: int) -> Array:
    """Sample paths at `times`, for plots: the same ones on every call."""
    steps = np.random.default_rng(0).standard_normal((count, len(times)))
    return np.cumsum(steps * np.sqrt(np.diff(times, prepend=0)), axis=1)
