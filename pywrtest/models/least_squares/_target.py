"""What differs between a test of the mean and a test of the variance."""

from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import COLLAPSED, project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models.glm._pearson import ExcessNull
from pywrtest.models.least_squares._null import NullModel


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
    null: NullModel

    @classmethod
    def of(cls, name: str, null: NullModel) -> "Target":
        if name == "mean":
            return cls(name, null.basis, null.sd.mean() / null.sd, null)
        multiplier = (
            1.0 * (null.scale > 0) / np.maximum(null.scale, 0.5)
            if isinstance(null, ExcessNull)
            else null.sd**0
        )
        return cls(name, null.variance_basis, multiplier, null)

    @property
    def of_sizes(self) -> bool:
        """Whether the marks have yet to be made from the sizes of the null model's residuals."""
        return self.name == "variance" and not isinstance(self.null, ExcessNull)

    def effect(self, departures: Array) -> Array:
        """What departures, along the last axis, would add to the marks."""
        return self.null.transform(departures * self.multiplier)

    def holds(self, departures: Array) -> bool:
        """Whether the fit absorbs every one of them."""
        rest = squared_norms(project_out(self.effect(departures), self.nuisance))
        return bool(np.all(rest <= COLLAPSED**2 * squared_norms(departures * self.multiplier)))

    def marks(self, residuals: Array) -> Array:
        """What has mean zero in every row under the null: eta, or eta^2 - 1."""
        if self.name == "mean":
            return residuals
        return residuals**2 * (residuals.shape[-1] / squared_norms(residuals))[..., None] - 1
