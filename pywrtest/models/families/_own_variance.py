"""A quasi-likelihood whose variance is the user's own function of the mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pywrtest._types import Array, Mask
from pywrtest.models.families._family import Family

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(20)


@dataclass(frozen=True)
class OwnVariance(Family):
    """The mean may lie wherever the variance is positive.

    Attributes
    ----------
    function : callable
        It takes a vector of means of any length, and returns the variance at each.
    typical_mean : float
        Any mean at which the variance is positive. The quasi-likelihood is integrated from there.
    """

    function: Callable[[Array], Any] = np.ones_like
    typical_mean: float = 0.0

    @classmethod
    def of(
        cls, function: Callable[[Array], Any], link: str | float, typical_mean: float
    ) -> "OwnVariance":
        return cls("quasi", link, 0, 0.0, True, function=function, typical_mean=typical_mean)

    @property
    def description(self) -> str:
        return f"a variance function of its own, {self.link.name} link"

    @property
    def is_least_squares(self) -> bool:
        return False

    def mean(self, index: Array) -> Array:
        mean = self.link.mean(index)
        return np.where(self.variance(mean) > 0, mean, np.nan)

    def variance(self, mean: Array) -> Array:
        """The user's function is spared the means that are out of range already."""
        variance, known = np.full(mean.shape, np.nan), np.isfinite(mean)
        if known.any():
            variance[known] = self.function(mean[known].astype(float))
        return variance

    def loss(self, response: Array, mean: Array) -> Array:
        """Integrate (t - response) / variance(t) up to the mean, by Gauss-Legendre quadrature.

        That is done on the scale of the link, where the integrand is smooth even if the variance
        vanishes at an end of the range.
        """
        link = self.link
        start = link.index(np.full(1, self.typical_mean))
        half = (link.index(mean) - start) / 2
        # All the nodes go in one call, because each call of a function in R is slow.
        index = start + half * (1 + _NODES[:, None])
        between = link.mean(index)
        integrand = (between - response) * link.slope(index) / self.variance(between)
        return _NODE_WEIGHTS @ integrand * half

    def is_on_boundary(self, response: Array) -> Mask:
        is_end = (response == 0) | (response == 1)
        return is_end & (self.variance(np.where(is_end, response, np.nan)) == 0)
