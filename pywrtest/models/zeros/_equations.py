"""How the scores of one part move with the parameters of both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._types import Array
from pywrtest.models.interface._equations import Equations
from pywrtest.models.zeros._jets import Jet
from pywrtest.models.zeros._laws import COUNT, ZERO, Law, Moments

# The likelihood is flat along a direction with less information than this, for a change of one in a
# predictor. The estimates have then gone to a boundary, where they count as known.
FLAT = 1e-6


def flat_inverse(information: Array) -> Array:
    """Return the inverse within the directions that are not flat."""
    sizes, vectors = np.linalg.eigh(information)
    return vectors / np.where(sizes > FLAT, sizes, np.inf) @ vectors.T


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Those of the log likelihood at some `predictors`, which have a row for each predictor.

    The parameters multiply each predictor's `columns`, which are orthogonal with mean square one.
    The `weights` have mean one, and `rows` holds the log likelihoods before them.
    """

    law: Law
    columns: list[Array]
    weights: Array
    predictors: Array
    rows: Jet

    def block(self, k: int) -> slice:
        """Return the place of a predictor's parameters."""
        start = sum(columns.shape[1] for columns in self.columns[:k])
        return slice(start, start + self.columns[k].shape[1])

    def by_parameter(self, by_predictor: Array) -> Array:
        """Turn each row's derivatives in the first few predictors into those in the parameters."""
        pairs = zip(self.columns, by_predictor * self.weights, strict=False)
        return np.hstack([columns * values[:, None] for columns, values in pairs])

    def summed(self, second: Array) -> Array:
        """Do the same for second derivatives, and add up the rows."""
        pairs = zip(self.columns, second, strict=False)
        return np.vstack([columns.T @ self.by_parameter(row) for columns, row in pairs])

    @cached_property
    def contributions(self) -> Array:
        return self.by_parameter(self.rows.gradient)

    @cached_property
    def hessian(self) -> Array:
        return -self.summed(self.rows.hessian)

    @cached_property
    def covariance(self) -> Array:
        return flat_inverse(self.hessian)

    @cached_property
    def influence(self) -> Array:
        return self.contributions @ self.covariance

    @cached_property
    def moments(self) -> Moments:
        with np.errstate(all="ignore"):
            return self.law.moments(self.predictors)

    @cached_property
    def expected(self) -> tuple[Array, Array]:
        """The inverse of the coefficients' expected information, and their sandwich variance."""
        inverse = flat_inverse(self.summed(self.moments.information))
        return inverse, inverse @ self.summed(self.moments.information * self.weights) @ inverse

    def n_flat(self, k: int) -> int:
        """Count the directions in which one predictor's estimates are at a boundary."""
        own = self.hessian[self.block(k), self.block(k)]
        return int(np.sum(np.linalg.eigvalsh(own) <= FLAT))

    def is_flat(self, k: int) -> bool:
        """Say whether all of them are, as in a zero part whose inflation has gone to zero."""
        return self.n_flat(k) == self.columns[k].shape[1]


class PartEquations(Equations):
    """The equations of the predictor number `part`."""

    def __init__(self, derivatives: Derivatives, part: int) -> None:
        self.derivatives, self.part = derivatives, part
        information = derivatives.moments.information
        both = np.sqrt(information[COUNT, COUNT] * information[ZERO, ZERO])
        self.correlation = information[COUNT, ZERO] / (both + 1e-300)

    def scores(self, pattern: int) -> Array:
        return self.derivatives.weights * self.derivatives.rows.gradient[self.part]

    def slopes(self, pattern: int) -> Array:
        return self.derivatives.by_parameter(-self.derivatives.rows.hessian[self.part])

    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        """Take nothing off for theta, whose expected information has no closed form."""
        d = self.derivatives
        own, (inverse, sandwich) = d.moments.information[self.part], d.expected
        known = functions**2 @ (d.weights**2 * own[self.part])
        slopes, products = (functions @ d.by_parameter(own * w) for w in (1, d.weights))
        return known, known + np.sum(slopes * (slopes @ sandwich - 2 * products @ inverse), axis=1)

    def information_slopes(self) -> Array:
        """Return the third moments, which only a canonical link makes equal to those slopes."""
        return self.derivatives.weights**3 * self.derivatives.moments.cubes[self.part]

    def leverage(self) -> Array:
        d = self.derivatives
        moves = self.slopes(0) @ d.covariance[:, d.block(self.part)]
        return np.einsum("ip,ip->i", moves, d.columns[self.part])

    def influence(self) -> Array:
        return self.derivatives.influence
