"""What the paper's tests and the comparison tests are given: a least-squares fit and its target."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models.interface._problem import FitSummary
from pywrtest.models.least_squares._null import NullModel
from pywrtest.models.least_squares._scores import IdenticalErrors, LeastSquares
from pywrtest.models.least_squares._variance import ResidualSizes


@dataclass(frozen=True, eq=False)
class Target:
    """The function under test, which is the "mean" or the "variance".

    Attributes
    ----------
    nuisance
        Orthonormal columns for the departures that the fit has already absorbed.
    multiplier
        What turns a departure into its effect on the scores: 1 / sd for the mean, and 1 for the
        variance.
    """

    name: str
    nuisance: Array
    multiplier: Array

    @classmethod
    def of(cls, name: str, null: NullModel) -> "Target":
        if name == "mean":
            return cls(name, null.basis, null.sd.mean() / null.sd)
        return cls(name, null.variance_basis, np.ones(null.n))

    def scores(self, residuals: Array) -> Array:
        """Return what has mean zero in every row under the null: eta, or eta^2 - 1."""
        if self.name == "mean":
            return residuals
        return residuals**2 * (residuals.shape[-1] / squared_norms(residuals))[..., None] - 1


@dataclass(frozen=True, eq=False)
class ResidualProblem:
    """A least-squares fit to independent rows, what to test in it, and where to look.

    `own_covariates` says whether the covariates are the model's own, and not the user's choice.
    """

    null: NullModel
    target: Target
    covariates: Columns
    own_covariates: bool
    summary: FitSummary

    def describe(self, *, independent_errors: bool) -> dict[str, Any]:
        """Return the fields of a result that do not depend on the statistic.

        `independent_errors` says whether the test supposes that the standardised errors are
        independent of the covariates.
        """
        if self.target.name == "variance":
            return self.summary.result_fields(ResidualSizes(self.null))
        kind = IdenticalErrors if independent_errors else LeastSquares
        return self.summary.result_fields(kind(self.null))


class WeightChoice(NamedTuple):
    """How the user chose the paper's weight function. At most one of these is given."""

    dimension: int | None = None
    basis: Array | None = None  # functions of the covariates, as rows
    fixed: Array | None = None
