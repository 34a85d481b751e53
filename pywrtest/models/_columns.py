"""A float64 matrix with labelled columns, which is the form in which fits and tests see data."""

from dataclasses import dataclass, replace

import numpy as np

from pywrtest._types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix with named columns.

    Attributes
    ----------
    values : ndarray of shape (n, p)
        The matrix.
    names : tuple of str
        The name of each column.
    factors : tuple of str
        For each column, the name of the factor that it helps to code, or "" for a numeric column.
    terms : tuple of str
        The term of the formula behind each column. It is empty if the names already show the terms.
    """

    values: Array
    names: tuple[str, ...]
    factors: tuple[str, ...]
    terms: tuple[str, ...] = ()

    def select(self, columns: Indices) -> "Columns":
        """Return the columns at these increasing positions, as a view if they are consecutive."""
        if len(columns) and columns[-1] - columns[0] + 1 == len(columns):
            values = self.values[:, columns[0] : columns[-1] + 1]
        else:
            values = self.values[:, columns]

        def subset(labels: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(labels[j] for j in columns) if labels else ()

        return Columns(values, subset(self.names), subset(self.factors), subset(self.terms))

    def take(self, rows: Indices) -> "Columns":
        """Return some of the rows."""
        return replace(self, values=self.values[rows])

    def joined(self, other: "Columns") -> "Columns":
        """Return these columns, followed by those of `other` whose variables are not among them."""
        known = {*self.names, *self.factors} - {""}
        pairs = zip(other.names, other.factors, strict=True)
        new = other.select(
            np.flatnonzero([(factor or name) not in known for name, factor in pairs])
        )
        return self.beside(new)

    def beside(self, other: "Columns") -> "Columns":
        """Return these columns, followed by all those of `other`."""
        return Columns(
            values=np.hstack([self.values, other.values]),
            names=self.names + other.names,
            factors=self.factors + other.factors,
            terms=(self.terms or self.names) + (other.terms or other.names),
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, in which all the columns of a factor count as one."""
        return tuple(dict.fromkeys(f or n for n, f in zip(self.names, self.factors, strict=True)))

    def of_variable(self, name: str) -> "Columns":
        """Return the column of a number, or all those of a factor."""
        labels = [factor or own for own, factor in zip(self.names, self.factors, strict=True)]
        return self.select(np.flatnonzero([label == name for label in labels]))

    def is_varying(self) -> Mask:
        """Return which columns differ between rows by more than rounding error."""
        varying = _varies(self.values[:64])  # the first few rows settle most columns
        for j in np.flatnonzero(~varying):
            varying[j] = _varies(self.values[:, j])
        return varying

    def varying(self) -> "Columns":
        """Return the columns that are not constant."""
        return self.select(np.flatnonzero(self.is_varying()))

    def with_intercept(self) -> "Columns":
        """Return a copy with a column of ones in front."""
        values = np.empty((len(self.values), len(self.names) + 1))
        values[:, 0] = 1
        values[:, 1:] = self.values
        terms = ("1", *self.terms) if self.terms else ()
        return Columns(values, ("Intercept", *self.names), ("", *self.factors), terms)


def _varies(values: Array) -> Mask:
    return np.ptp(values, axis=0) > 1e-14 * np.abs(values[0])
