"""How the scores of one part move with the parameters of both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._types import Array, Mask
from pywrtest.models.interface._equations import Equations
from pywrtest.models.zeros._jets import Jet
from pywrtest.models.zeros._laws import COUNT, ZERO, Law, Moments

# The likelihood is flat along a direction with less information than this, for a change of one in a
# predictor. The estimates have then gone to a boundary, where they count as known.
FLAT = 1e-6
_FLOOR = 0.1  # like a chance of inflation that every row has; see `InflationEquations`


def flat_inverse(information: Array) -> Array:
    """Return the inverse within the directions that are not flat."""
    sizes, vectors = np.linalg.eigh(information)
    return vectors / np.where(sizes > FLAT, sizes, np.inf) @ vectors.T


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Those of the log likelihood at some `predictors`, which have a row for each predictor.

    Without any random effects, those are the same as the `fixed` predictors.

    The parameters multiply each predictor's `columns`, which are orthogonal with mean square one.
    `rows` holds the log likelihoods before their `weights`.
    """

    law: Law
    columns: list[Array]
    weights: Array
    fixed: Array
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

    def falls(self, information: Array) -> list[Array]:
        """Return how fast each predictor's scores fall with the parameters, in every row."""
        return [self.by_parameter(row) for row in information]

    def _summed(self, falls: list[Array]) -> Array:
        return np.vstack([x.T @ own for x, own in zip(self.columns, falls, strict=False)])

    @cached_property
    def observed(self) -> list[Array]:
        return self.falls(-self.rows.hessian)

    @cached_property
    def contributions(self) -> Array:
        return self.by_parameter(self.rows.gradient)

    @cached_property
    def hessian(self) -> Array:
        return self._summed(self.observed)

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
    def expected_inverse(self) -> Array:
        """The inverse of the expected information on the coefficients of the two parts."""
        return flat_inverse(self._summed(self.falls(self.moments.information)))

    def variances(self, functions: Array, own: Array, covariances: Array) -> tuple[Array, Array]:
        """Do what `Equations.information` does, for scores whose variances are `own`.

        `covariances` holds those with both parts' scores. Nothing is taken off for theta, whose
        expected information has no closed form.
        """
        inverse, weights = self.expected_inverse, self.weights
        sandwich = inverse @ self._summed(self.falls(self.moments.information * weights)) @ inverse
        slopes, products = (functions @ self.by_parameter(covariances * w) for w in (1, weights))
        known = functions**2 @ (weights**2 * own)
        return known, known + np.sum(slopes * (slopes @ sandwich - 2 * products @ inverse), axis=1)

    def cubes(self, k: int) -> Array:
        """Return the third moment of each row's score in one part."""
        return self.weights**3 * self.moments.cubes[k]

    def n_flat(self, k: int) -> int:
        """Count the directions in which one predictor's estimates are at a boundary."""
        own = self.hessian[self.block(k), self.block(k)]
        return int(np.sum(np.linalg.eigvalsh(own) <= FLAT))

    def is_flat(self, k: int) -> bool:
        """Say whether all of them are, as in a zero part whose inflation has gone to zero."""
        return self.n_flat(k) == self.columns[k].shape[1]


class PartEquations(Equations):
    """The equations of the predictor number `part`.

    `sum_scores` are what a test function multiplies, and `row_variances` their variances.
    """

    def __init__(self, derivatives: Derivatives, part: int) -> None:
        self.derivatives, self.part = derivatives, part
        # In 150 rows, a true hurdle model is rejected too often without the full factor, and a true
        # zero-inflated one too seldom with it.
        self.restoring_power = 1.0 if derivatives.law.is_hurdle else 0.5
        information = derivatives.moments.information
        self.sum_scores = derivatives.weights * derivatives.rows.gradient[part]
        self.row_variances = information[part, part]
        self._covariances = information[part, 1 - part]

    @property
    def correlation(self) -> Array:  # type: ignore[override]
        other = self.derivatives.moments.information[1 - self.part, 1 - self.part]
        return self._covariances / np.sqrt(self.row_variances * other + 1e-300)

    def scores(self, pattern: int) -> Array:
        return self.sum_scores

    def slopes(self, pattern: int) -> Array:
        return self.derivatives.observed[self.part]

    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        information = self.derivatives.moments.information[self.part]
        return self.derivatives.variances(functions, self.row_variances, information)

    def information_slopes(self) -> Array:
        """Return the third moments, which only a canonical link makes equal to those slopes."""
        return self.derivatives.cubes(self.part)

    def leverage(self) -> Array:
        d = self.derivatives
        moves = d.observed[self.part] @ d.covariance[:, d.block(self.part)]
        return np.einsum("ip,ip->i", moves, d.columns[self.part])

    def influence(self) -> Array:
        return self.derivatives.influence


class InflationEquations(PartEquations):
    """Those of the zero part of a zero-inflated model, with a floor under each row's weight.

    The score is a weight times the residual of being zero. That weight vanishes with the fitted
    inflation, so the score is blind to zeros where the model expects none, and altogether if the
    inflation is estimated as zero. Any other weight is as valid. The fit then no longer makes the
    sums of the part's own columns zero, so those columns are taken out of the test functions.
    """

    def __init__(self, derivatives: Derivatives, is_zero: Mask) -> None:
        super().__init__(derivatives, ZERO)
        with np.errstate(all="ignore"):
            positive = derivatives.law.chances(derivatives.predictors).positive
        chance, zero = np.exp(positive.value), -np.expm1(positive.value)
        weight = (_FLOOR - positive.gradient[ZERO]) / (_FLOOR + zero)
        self.sum_scores = derivatives.weights * weight * (is_zero - zero)
        self._falls = -weight * chance * positive.gradient
        self.row_variances, self._covariances = weight**2 * chance * zero, self._falls[COUNT]
        self._cubes = derivatives.weights**3 * self.row_variances * weight * (1 - 2 * zero)
        columns = derivatives.columns[ZERO]
        weighted = columns * (derivatives.weights * self.row_variances)[:, None]
        self._projection = weighted @ flat_inverse(columns.T @ weighted)

    def slopes(self, pattern: int) -> Array:
        return np.hstack([self.derivatives.by_parameter(self._falls), self._projection])

    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        d = self.derivatives
        rest = functions - (functions @ self._projection) @ d.columns[ZERO].T
        left = d.variances(rest, self.row_variances, self._falls[:2])[1]
        return functions**2 @ (d.weights**2 * self.row_variances), left

    def information_slopes(self) -> Array:
        return self._cubes

    def influence(self) -> Array:
        d, columns = self.derivatives, self.derivatives.columns[ZERO]
        taken = d.influence @ (d.by_parameter(self._falls).T @ columns)
        return np.hstack([d.influence, columns * self.sum_scores[:, None] - taken])
