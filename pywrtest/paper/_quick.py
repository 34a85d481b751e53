"""Bootstrap draws of CvM in single precision, for a linear mean and a fixed basis.

Each statistic has a relative error of about a thousandth. The few that fall near the observed
statistic are computed again in double precision, so that the p-value is not affected.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import project_out
from pywrtest._ordering import coarse_order
from pywrtest._types import Array, precision_for
from pywrtest.models.least_squares._null import NullModel
from pywrtest.paper._process import cramer_von_mises, residual_process
from pywrtest.paper._weight import BasisWeightFunction

# With fewer rows than this, exact sorting is fast anyway, and two rows out of order matter more.
MIN_ROWS = 256
# A draw within this relative distance of the observed statistic is computed again exactly.
NEAR = 0.01

# Takes a batch of errors and a count. Returns each draw's statistic, and that many processes.
Evaluate = Callable[[Array, int], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class QuickDraws:
    """A fast replacement for the function `exact`, which is called in the same way.

    Attributes
    ----------
    basis : ndarray
        The orthonormal basis of the model, in single precision.
    weight_function : BasisWeightFunction
        The weight function of every draw, in single precision.
    observed : float
        The observed statistic.
    exact : callable
        Computes the statistics and processes in double precision.
    """

    basis: Array
    weight_function: BasisWeightFunction
    observed: float
    exact: Evaluate

    @classmethod
    def of(
        cls,
        null: NullModel,
        weight_function: BasisWeightFunction | None,
        observed: float,
        exact: Evaluate,
    ) -> "QuickDraws | None":
        """Return the replacement for `exact`, or None if it does not suit the model.

        The fast sort ignores ties, so the caller must smooth the bootstrap errors.
        """
        if weight_function is None or null.n < MIN_ROWS:
            return None
        if null.variance or not null.fit.mean.linear:
            return None
        if not null.leverage_correction.all():  # rows fitted exactly are tied despite smoothing
            return None
        dtype = precision_for()
        rounded = BasisWeightFunction(
            weight_function.basis.astype(dtype), weight_function.centred.astype(dtype)
        )
        return cls(null.basis[:].astype(dtype), rounded, observed, exact)

    def __call__(self, errors: Array, n_paths: int) -> tuple[Array, Array]:
        residuals = project_out(errors, self.basis)
        g = (residuals @ self.weight_function.basis.T) @ self.weight_function.centred
        sums, scale = residual_process(coarse_order(residuals), g)
        statistics = cramer_von_mises(sums, scale).astype(float)
        near = np.abs(statistics - self.observed) < NEAR * self.observed
        if near.any():
            statistics[near] = self.exact(errors[near].astype(float), 0)[0]
        return statistics, sums[:n_paths] * scale[:n_paths, None].astype(float)
