"""The quasi-likelihood of a family, as a function of the linear predictor.

Its Hessian is diagonal, so each Newton step is a weighted regression. This is Fisher scoring, also
known as iteratively reweighted least squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import chunk_slices, diagonal, factorize, project_out, solve_each
from pywrtest._types import Array, Mask
from pywrtest.models._effects import Effects
from pywrtest.models._groups import Groups
from pywrtest.models._linear import weighted_factors
from pywrtest.models._newton import NotConverged, Objective
from pywrtest.models.families._family import Family

# Fisher scoring converges slowly for some links. After this many iterations, less is asked of it.
_SLOW_ITERATIONS, _SLOW_TOLERANCE = 100, 1e-6

# It takes a response and its weights, and returns the fitted values of weighted least squares.
Regression = Callable[[Array, Array], Array]


class Separated(NotConverged):
    """The likelihood has no maximum, because the means of `rows` tend to an end of their range."""

    def __init__(self, rows: Mask, direction: Array) -> None:
        super().__init__("Some rows are predicted without error.")
        self.rows = rows
        self.direction = direction


def regression_on(design: Array, absorbed: Sequence[Groups] = ()) -> Regression:
    """Return the regression on the columns of `design` and the fixed effects `absorbed`."""

    def with_effects(response: Array, weights: Array) -> Array:
        root = np.sqrt(weights)
        effects = Effects(absorbed, diagonal(root))
        basis = weighted_factors(design, root, effects).q
        return response - project_out(effects.remove(root * response), basis) / root

    def without_effects(response: Array, weights: Array) -> Array:
        gram = np.zeros((basis.shape[1],) * 2)
        for rows in chunk_slices(len(basis), basis.shape[1], 2**16):
            gram += (basis[rows].T * weights[rows]) @ basis[rows]
        return basis @ solve_each(gram[None], ((weights * response) @ basis)[None])[0]

    if absorbed:
        return with_effects
    basis = factorize(design).q
    return without_effects


def working_residuals(
    family: Family, response: Array, weights: Array | float, index: Array
) -> tuple[Array, Array]:
    """Return the residuals on the scale of the linear predictor, and their inverse variances."""
    mean = family.mean(index)
    slope = family.link.slope(index)
    slope = np.copysign(np.maximum(np.abs(slope), 1e-15 * np.abs(slope).max()), slope)
    return (response - mean) / slope, weights * slope**2 / family.variance(mean)


@dataclass(frozen=True, eq=False)
class QuasiLikelihood(Objective):
    """The negative quasi-likelihood. Its points are linear predictors that `regress` can fit.

    Attributes
    ----------
    weights
        They divide the variance. For the binomial family they are the numbers of trials.
    tolerance
        The largest change in the linear predictor at convergence, relative to the typical working
        residual.
    """

    family: Family
    response: Array
    regress: Regression
    weights: Array | float = 1.0
    tolerance: float = 1e-9
    max_iterations: int = 500

    def loss(self, point: Array) -> Array:
        return self.weights * self.family.loss(self.response, self.family.mean(point))

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        residuals, information = working_residuals(self.family, self.response, self.weights, point)
        return -information * residuals, information

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        return self.regress(-gradient / hessian, hessian)

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        if self.family.is_least_squares:
            return True
        is_slow = iteration >= _SLOW_ITERATIONS
        tolerance = max(self.tolerance, _SLOW_TOLERANCE) if is_slow else self.tolerance
        noise = np.sqrt(gradient @ (gradient / hessian) / hessian.sum())
        size = np.abs(point).max()
        if np.abs(step).max() <= tolerance * min(noise, size) + 1e-13 * max(noise, size):
            return True
        self._check_separation(point, step, is_slow)
        return False

    def _check_separation(self, index: Array, step: Array, is_slow: bool) -> None:
        """Raise `Separated` if some rows keep moving outwards while all the others have settled.

        In a slow fit it is enough that their mean already equals their response.
        """
        family, response = self.family, self.response
        on_boundary = family.is_on_boundary(response)
        if not on_boundary.any() or np.isfinite(family.link.index(np.zeros(1))).all():
            return
        gaps = np.abs(response - family.mean(index))
        largest = np.abs(step).max()
        moving = np.abs(step) > 1e-6 * largest + 1e-9
        outwards = on_boundary & ((step > 0) == (response > 0))
        if largest > 1e-2 and outwards[moving].all() and gaps[moving].min() < 1e-4:
            # A row that barely moves may only be the last to settle. If it is separated too, the
            # fit of the remaining rows will show that.
            raise Separated(np.abs(step) > 1e-3 * largest, step)
        reached = on_boundary & (gaps < 1e-12)
        if is_slow and reached.any():
            raise Separated(reached, step)
