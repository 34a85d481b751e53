"""The instruments of a linear model, and the regression of its columns on them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pywrtest._linalg import COLLAPSED, Factors, project_out, squared_norms
from pywrtest._types import Array, Indices, Mask
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects


@dataclass(frozen=True, eq=False)
class Instruments:
    """The names of a design's `endogenous` columns, and the instruments that it has `excluded`.

    The other columns of the design are exogenous, and are their own instruments.
    """

    endogenous: frozenset[str]
    excluded: Columns

    @classmethod
    def of(cls, design: Columns, instruments: Columns) -> "Instruments | None":
        """Compare a design with all its instruments. Return None if it is among them."""
        endogenous = frozenset(design.names) - frozenset(instruments.names)
        excluded = np.flatnonzero([name not in design.names for name in instruments.names])
        return cls(endogenous, instruments.select(excluded)) if endogenous else None

    def take(self, rows: Indices) -> "Instruments":
        return Instruments(self.endogenous, self.excluded.take(rows))

    def with_more(self, names: tuple[str, ...], excluded: Columns) -> "Instruments":
        """Return them for a design with further endogenous columns, which have these `names`."""
        return Instruments(self.endogenous | set(names), self.excluded.beside(excluded))

    def is_endogenous(self, design: Columns) -> Mask:
        return np.array([name in self.endogenous for name in design.names], dtype=bool)


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The weighted least-squares regression on all the instruments.

    Attributes
    ----------
    columns
        The exogenous columns of the design, and then the excluded instruments.
    factors
        The QR factors of those, times the `root` of the weights and without the fixed `effects`.
    """

    instruments: Instruments
    columns: Columns
    factors: Factors
    root: Array
    effects: Effects | None

    @property
    def is_excluded(self) -> Mask:
        """Which columns of `factors.q` come from the excluded instruments."""
        return self.factors.kept >= len(self.columns.names) - len(self.instruments.excluded.names)

    def predict(self, values: Array) -> Array:
        """Return the fit to each row of `values`, with the average in place of any fixed effects.

        In a short panel the fixed effects would hold much of each row's own error.
        """
        factors = self.factors
        coefficients = np.zeros((len(values), len(self.columns.names)))
        if len(factors.kept):
            coordinates = self.within(values) @ factors.q
            coefficients[:, factors.kept] = solve_triangular(factors.r, coordinates.T).T
        fitted = coefficients @ self.columns.values.T
        return fitted + (values - fitted).mean(axis=1, keepdims=True) if self.effects else fitted

    def errors(self, values: Array) -> Array:
        """Return the residuals of each row of `values`, times the root of the weights."""
        return project_out(self.within(values), self.factors.q)

    def share_of_excluded(self, values: Array) -> float:
        """Return the share of the variance of a variable's fit that only the excluded instruments
        explain."""
        centred = values - np.average(values, weights=self.root**2)
        squares = (self.within(centred) @ self.factors.q) ** 2
        return float(squares[self.is_excluded].sum() / (squares.sum() + 1e-300))

    def spans(self, values: Array) -> bool:
        """Say whether every row of `values` is a combination of the instruments."""
        centred = values - values.mean(axis=1, keepdims=True)
        sizes = squared_norms(centred * self.root)
        return bool(np.all(squared_norms(self.errors(centred)) <= COLLAPSED**2 * sizes))

    def within(self, values: Array) -> Array:
        """Weight vectors along the last axis, and remove the fixed effects from them."""
        return self.effects.remove(values * self.root) if self.effects else values * self.root
