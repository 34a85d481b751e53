"""Standard laws of the error of a response that is seen only as an interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pywrtest._types import Array

Function = Callable[[Array], Array]


class Law(NamedTuple):
    """The logarithm of the density, its first two derivatives, and those of the two tails."""

    log_density: Function
    slope: Function
    curvature: Function
    log_below: Function
    log_above: Function

    def log_between(self, low: Array, high: Array) -> Array:
        """Return the log probability of an interval, from whichever tail is the more accurate."""
        is_upper = low > 0
        larger = np.where(is_upper, self.log_above(low), self.log_below(high))
        smaller = np.where(is_upper, self.log_above(high), self.log_below(low))
        return larger + np.log(-np.expm1(smaller - larger))

    def mirrored(self) -> "Law":
        """Return the law of minus the error."""
        return Law(
            lambda z: self.log_density(-z),
            lambda z: -self.slope(-z),
            lambda z: self.curvature(-z),
            lambda z: self.log_above(-z),
            lambda z: self.log_below(-z),
        )


EXTREME_VALUE = Law(
    lambda z: z - np.exp(z),
    lambda z: 1 - np.exp(z),
    lambda z: -np.exp(z),
    lambda z: np.log(-np.expm1(-np.exp(z))),
    lambda z: -np.exp(z),
)
NORMAL = Law(
    lambda z: -0.5 * (z**2 + np.log(2 * np.pi)),
    lambda z: -z,
    lambda z: -np.ones(len(z)),
    special.log_ndtr,
    lambda z: special.log_ndtr(-z),
)
LOGISTIC = Law(
    lambda z: special.log_expit(z) + special.log_expit(-z),
    lambda z: -np.tanh(z / 2),
    lambda z: -2 * special.expit(z) * special.expit(-z),
    special.log_expit,
    lambda z: special.log_expit(-z),
)
CAUCHY = Law(
    lambda z: -np.log(np.pi * (1 + z**2)),
    lambda z: -2 * z / (1 + z**2),
    lambda z: 2 * (z**2 - 1) / (1 + z**2) ** 2,
    lambda z: np.log(np.arctan2(1, -z) / np.pi),
    lambda z: np.log(np.arctan2(1, z) / np.pi),
)
