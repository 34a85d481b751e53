"""The distribution of the integral of squared Brownian motion, which is the null limit of TCvM.

Each tail has its own formula, so that small p-values keep their relative accuracy.
"""

from functools import cache

import numpy as np
from scipy.special import gammaln, ndtr

from pywrtest._types import Array


def brownian_square_sf(x: float) -> float:
    """Return P(integral of B^2 over [0, 1] > x), with full relative accuracy far into the tail."""
    if x <= 0:
        return 1.0
    return 1 - _lower_tail(x) if x < 0.5 else _upper_tail(x)


def _lower_tail(x: float) -> float:
    """Return P(integral of B^2 <= x), by a series that converges quickly for small x."""
    # Expand the Laplace transform cosh(sqrt(2s))^(-1/2) in powers of exp(-2 sqrt(2s)), and
    # invert it term by term.
    j = np.arange(12)
    binomials = (-1.0) ** j * np.exp(gammaln(j + 0.5) - gammaln(0.5) - gammaln(j + 1))
    return float(2 * np.sqrt(2) * binomials @ ndtr(-(4 * j + 1) / (2 * np.sqrt(x))))


@cache
def _quadrature() -> tuple[Array, Array]:
    """Return rates and coefficients such that the upper tail is ``coefficients @ exp(-x rates)``.

    By Smirnov's formula, the tail is (2 / pi) times the alternating sum of the integrals of
    exp(-x u^2 / 2) / (u sqrt(-cos u)) over the intervals where cos u < 0. Substituting
    u = centre - (pi / 2) cos(angle) removes the poles at both ends of each interval.
    """
    n_nodes = 256
    interval = np.arange(4)[:, None]
    angle = (np.arange(n_nodes) + 0.5) * np.pi / n_nodes
    u = (2 * interval + 1) * np.pi - np.pi / 2 * np.cos(angle)
    root = np.sqrt(np.sin(np.pi * np.sin(np.minimum(angle, np.pi - angle) / 2) ** 2))
    coefficients = (-1.0) ** interval * np.pi / n_nodes * np.sin(angle) / (u * root)
    return (u**2 / 2).ravel(), coefficients.ravel()


def _upper_tail(x: float) -> float:
    """Return P(integral of B^2 > x), or the smallest normal float if that underflows."""
    rates, coefficients = _quadrature()
    return max(float(coefficients @ np.exp(-x * rates)), float(np.finfo(float).tiny))


def brownian_paths(times: Array, count: int) -> Array:
    """Return `count` Brownian paths at `times`, for plots. Every call gives the same paths."""
    steps = np.random.default_rng(0).standard_normal((count, len(times)))
    return np.cumsum(steps * np.sqrt(np.diff(times, prepend=0)), axis=1)
