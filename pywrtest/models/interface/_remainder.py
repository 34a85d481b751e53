"""What is left of a model's scores after some columns are added, and what others would explain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pywrtest._linalg import principal_rows, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array

MAX_LEVERAGE = 0.98  # A row that is fitted exactly would otherwise have an infinite error.


@dataclass(frozen=True, eq=False)
class Remainder:
    """The scores, after a least-squares regression on the columns that have been `added`.

    Gains are measured in leave-one-out error, so a column that only follows a few outlying rows
    gains nothing.

    Attributes
    ----------
    added
        Orthonormal rows, which are orthogonal to the model.
    leverage
        That of each row, in the model with those columns.
    residualize
        The model's own `ScoreModel.residualize`.
    count
        The number of scores, if some rows have none and hold a zero in its place.
    pools_leverage
        See `leverage_left_out`.
    """

    scores: Array
    added: Array
    leverage: Array
    residualize: Callable[[Array], Array]
    count: int | None = None
    pools_leverage: bool = False

    def orthogonalise(self, residualized: Array) -> Array:
        """Remove the added columns from functions that are orthogonal to the model already."""
        return project_out(residualized, self.added.T) if len(self.added) else residualized

    def new_part(self, columns: Array) -> Array:
        """Return what neither the model nor the added columns span of `columns`, given as rows."""
        return self.orthogonalise(self.residualize(standardise(columns)))

    def directions_of(self, columns: Array) -> Array:
        """Return orthonormal rows that span the new part of `columns`."""
        return principal_rows(self.new_part(columns), 1e-9 * len(self.scores))

    def after(self, directions: Array) -> "Remainder":
        """Return what is left once the orthonormal rows `directions` are added too."""
        return replace(
            self,
            scores=project_out(self.scores, directions.T),
            added=np.vstack([self.added, directions]),
            leverage=self.leverage + squared_norms(directions.T),
        )

    def without(self, part: Array | None) -> "Remainder":
        """Return what is left once a known `part` of the scores, if any, is subtracted."""
        return self if part is None else replace(self, scores=self.scores - part)

    @cached_property
    def error(self) -> float:
        """The sum of the squared leave-one-out residuals."""
        return float(squared_norms(self.left_out_scores))

    @property
    def left_out_scores(self) -> Array:
        """The score of each row in a fit without that row."""
        return self.scores / (1 - leverage_left_out(self.leverage, self.pools_leverage))

    @property
    def unbiased_scores(self) -> Array:
        """The scores over sqrt(1 - h), whose squares estimate the variances of the rows."""
        return self.scores / np.sqrt(1 - np.minimum(self.leverage, MAX_LEVERAGE))

    def gain(self, directions: Array) -> float:
        """Return n times the fall in the log of `error` that orthonormal rows would bring."""
        scores = self.scores - (directions @ self.scores) @ directions
        leverage = self.leverage + squared_norms(directions.T)
        error = squared_norms(scores / (1 - leverage_left_out(leverage, self.pools_leverage)))
        return (self.count or len(scores)) * float(np.log(self.error / (error + 1e-300) + 1e-300))


def leverage_left_out(leverage: Array, is_pooled: bool) -> Array:
    """Return the leverage by which each row is left out of a fit.

    A smooth without its penalty nearly passes through its farthest rows, whose errors would then
    decide every comparison. Generalised cross-validation gives each row the mean leverage instead.
    """
    return np.minimum(
        np.full_like(leverage, leverage.mean()) if is_pooled else leverage, MAX_LEVERAGE
    )


def orthonormal(vectors: Array, tolerance: float = 1e-5) -> Array:
    """Return orthonormal rows that span `vectors`, which have lengths of one or less.

    A direction is left out if their sum of squares along it is below `tolerance`.
    """
    return principal_rows(vectors, tolerance)
