"""A float64 matrix with labels: all that the fits and the tests know of a table."""

from dataclasses import dataclass, replace

import numpy as np

from pywrtest._types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Columns:
    """A named matrix. `factors[j]` names the factor that column j helps to code, or is ""."""

    values: Array
    names: tuple[str, ...]
    factors: tuple[str, ...]
    terms: tuple[str, ...] = ()  # the term behind each column, where its name does not show it

    def select(self, columns: Indices) -> "Columns":
        """Some of the columns, in increasing order; a run of them is a view."""
        run = len(columns) and columns[-1] - columns[0] + 1 == len(columns)
        values = self.values[:, columns[0] : columns[-1] + 1] if run else self.values[:, columns]
        labels = (self.names, self.factors, self.terms)
        return Columns(values, *(part and tuple(part[j] for j in columns) for part in labels))

    def take(self, rows: Indices) -> "Columns":
        """Some of the rows."""
        return replace(self, values=self.values[rows])

    def joined(self, other: "Columns") -> "Columns":
        """These, and those of `other` that they lack."""
        known = {*self.names, *self.factors} - {""}
        pairs = zip(other.names, other.factors, strict=True)
        new = other.select(
            np.flatnonzero([(factor or name) not in known for name, factor in pairs])
        )
        return self.beside(new)

    def beside(self, other: "Columns") -> "Columns":
        values, terms = (
            np.hstack([self.values, other.values]),
            (self.terms or self.names) + (other.terms or other.names),
        )
        return Columns(values, self.names + other.names, self.factors + other.factors, terms)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names, with one for all the columns of a factor."""
        return tuple(dict.fromkeys(f or n for n, f in zip(self.names, self.factors, strict=True)))

    def is_varying(self) -> Mask:
        """Which columns differ between rows by more than rounding error."""
        varying = _spread_out(self.values[:64])
        for j in np.flatnonzero(~varying):
            varying[j] = _spread_out(self.values[:, j])
        return varying

    def varying(self) -> "Columns":
        """The non-constant columns."""
        return self.select(np.flatnonzero(self.is_varying()))

    def with_intercept(self) -> "Columns":
        """A copy with a column of ones in front."""
        values = np.empty((len(self.values), len(self.names) + 1))
        values[:, 0], values[:, 1:] = 1, self.values
        return Columns(
            values,
            ("Intercept", *self.names),
            ("", *self.factors),
            self.terms and ("1", *self.terms),
        )


def _spread_out(values: Array) -> Mask:
    return np.ptp(values, axis=0) > 1e-14 * np.abs(values[0])
