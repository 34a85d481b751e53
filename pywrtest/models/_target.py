"""What differs between a test of the mean and a test of the variance."""

from dataclasses import dataclass

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.models._null import NullModel


@dataclass(frozen=True, eq=False)
class Target:
    """The function under test.

    Attributes
    ----------
    nuisance
        Orthonormal columns for the departures that the fit has already absorbed.
    multiplier
        Turns a departure into its effect on the marks: 1 / sd for the mean, 1 for the variance.
    """

    name: str
    nuisance: Array
    multiplier: Array

    @classmethod
    def of(cls, name: str, null: NullModel) -> "Target":
        if name == "mean":
            return cls(name, null.basis, null.sd.mean() / null.sd)
        return cls(name, null.variance_basis, null.sd**0)

    def marks(self, residuals: Array) -> Array:
        """What has mean zero in every row under the null: eta, or eta^2 - 1."""
        if self.name == "mean":
            return residuals
        return residuals**2 * (residuals.shape[-1] / squared_norms(residuals))[..., None] - 1
