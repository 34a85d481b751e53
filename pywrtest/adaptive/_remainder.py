"""What is left of the marks once some departures are allowed for, and what another would explain.

Gains are in leave-one-out error, so a term that only chases a few outlying rows gains nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._linalg import principal_rows, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.adaptive._search import Search


@dataclass(frozen=True, eq=False)
class Remainder:
    """`marks` are orthogonal to the model and to `found`, the rows of which are orthonormal."""

    search: Search
    marks: Array
    found: Array
    leverage: Array

    @classmethod
    def of(cls, search: Search) -> "Remainder":
        null, nuisance = search.null, search.target.nuisance
        leverage = squared_norms(nuisance) + (null.effects.leverage if null.effects else 0)
        return cls(search, search.marks(null.residuals), np.empty((0, null.n)), leverage)

    def outside(self, functions: Array) -> Array:
        """What is new in the effect on the marks of some functions of the covariates, in rows."""
        target = self.search.target
        return self.beyond_found(project_out(target.effect(functions), target.nuisance))

    def beyond_found(self, weights: Array) -> Array:
        return project_out(weights, self.found.T) if len(self.found) else weights

    def basis_of(self, functions: Array) -> Array:
        """Orthonormal rows for `outside`."""
        return orthonormal(self.outside(standardise(functions)), np.sqrt(len(self.marks)))

    def after(self, basis: Array) -> "Remainder":
        marks, leverage = project_out(self.marks, basis.T), self.leverage + squared_norms(basis.T)
        return Remainder(self.search, marks, np.vstack([self.found, basis]), leverage)

    @cached_property
    def error(self) -> float:
        return self._error(self.marks, self.leverage)

    def gain(self, basis: Array) -> float:
        """How far orthonormal rows lower the error, in units of a row's error without them."""
        error = self._error(
            self.marks - (basis @ self.marks) @ basis, self.leverage + squared_norms(basis.T)
        )
        return len(self.marks) * float(np.log(self.error / (error + 1e-300) + 1e-300))

    @staticmethod
    def _error(marks: Array, leverage: Array) -> float:
        return float(squared_norms(marks / np.maximum(1 - leverage, 0.02)))


def orthonormal(vectors: Array, length: float) -> Array:
    """Rows that span `vectors`, but for directions that are nothing beside `length`."""
    return principal_rows(vectors, 1e-9 * length**2)
