"""A number in each row, together with its first and second derivatives in the row's predictors."""

from dataclasses import dataclass

import numpy as np

from pywrtest._types import Array, Mask

_NEAREST_TO_ZERO = -1e-150  # of a log probability, so that its complement has a logarithm


@dataclass(frozen=True, eq=False)
class Jet:
    """For k predictors, the arrays have the shapes (n,), (k, n) and (k, k, n)."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, value: Array, gradient: list[Array], hessian: list[Array], mixing: Array) -> "Jet":
        """Take derivatives in some combinations of the predictors, which are the rows of `mixing`.

        `hessian` lists the second derivatives row by row.
        """
        k = mixing.shape[1]
        pairs = (mixing[:, None, :, None] * mixing[:, None]).reshape(-1, k * k)
        return cls(value, mixing.T @ gradient, (pairs.T @ hessian).reshape(k, k, -1))

    def __add__(self, other: "Jet") -> "Jet":
        gradient, hessian = self.gradient + other.gradient, self.hessian + other.hessian
        return Jet(self.value + other.value, gradient, hessian)

    def __sub__(self, other: "Jet") -> "Jet":
        gradient, hessian = self.gradient - other.gradient, self.hessian - other.hessian
        return Jet(self.value - other.value, gradient, hessian)

    def where(self, condition: Mask, other: "Jet") -> "Jet":
        """Return this in the rows of the `condition`, and `other` in the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Jet(*(np.where(condition, own, theirs) for own, theirs in pairs))

    def complement(self) -> "Jet":
        """Given the logarithm of a probability p, return that of 1 - p."""
        log_p = np.minimum(self.value, _NEAREST_TO_ZERO)
        p, rest = np.exp(log_p), -np.expm1(log_p)
        value = np.where(p < 0.5, np.log1p(-np.minimum(p, 0.5)), np.log(rest))
        gradient = self.gradient * (-p / rest)
        hessian = self.hessian * (-p / rest) + gradient[:, None] * (self.gradient / rest)
        return Jet(np.where(self.value > 0, np.nan, value), gradient, hessian)
