"""The likelihood of a cumulative link model, and its equations.

The probability that a row lies at or below threshold t is F(z[t]), where

    z[t] = (threshold[t] + the row's nominal effects at t - its index) / its scale.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pywrtest._linalg import factorize
from pywrtest._types import Array, Indices
from pywrtest.models._newton import descending_step
from pywrtest.models.categories._equations import CategoryEquations
from pywrtest.models.families._laws import Law
from pywrtest.models.interface._equations import Modifier
from pywrtest.models.interface._likelihood import IndexObjective, Monotone

_PRIOR = 0.7  # of effects that differ between thresholds
_MAX_PATTERNS = 3  # a line, a square and a cube in the place of the threshold
# The sum of an effect that differs is not tested if the estimates take all but this share of its
# variance, as they do if the variable has nominal effects already.
_MIN_SHARE = 0.01
_FAR = 1e30  # It stands for the end of a category that has no threshold on that side.


class Design(NamedTuple):
    """The columns of each kind of parameter. A point holds their coefficients in this order.

    Attributes
    ----------
    columns
        Those of the index.
    spacing
        A row for each threshold, which is a combination of these columns. It may be sparse.
    contrasts, nominal
        The effect of each column of `nominal` follows each column of `contrasts`. Those have a row
        for each threshold and sum to zero, since the index holds the mean effect.
    scale
        Those of the log scale.
    """

    columns: Array
    spacing: Any
    contrasts: Array
    nominal: Array
    scale: Array
    offset: Array
    scale_offset: Array

    def split(self, point: Array) -> list[Array]:
        widths = (self.columns.shape[1], self.spacing.shape[1], self.n_nominal)
        return np.split(point, np.cumsum(widths))

    @property
    def n_nominal(self) -> int:
        return self.nominal.shape[1] * self.contrasts.shape[1]

    def of_nominal(self, by_contrast: Array) -> Array:
        """Return the product of each nominal column with each column of `by_contrast`."""
        products = self.nominal[:, :, None] * by_contrast[:, None, :]
        return products.reshape(len(products), self.n_nominal)

    def nominal_effects(self, point: Array) -> Array:
        """Return a row for each threshold, and a column for each of `nominal`."""
        shape = self.nominal.shape[1], self.contrasts.shape[1]
        return self.contrasts @ self.split(point)[2].reshape(shape).T

    def inverse_scales(self, point: Array) -> Array:
        return np.exp(-(self.scale @ self.split(point)[3] + self.scale_offset))


class _End(NamedTuple):
    """The lower or the upper end of each row's category: `matrix` times the linear parameters."""

    matrix: Any
    shift: Array
    sign: int


class CumulativeLikelihood(IndexObjective):
    """Minus its logarithm, for `weights` that average one."""

    max_iterations = 200

    def __init__(self, design: Design, codes: Indices, law: Law, weights: Array) -> None:
        self.design, self.law, self.weights = design, law, weights
        self.columns = design.columns
        self.ends = [self._end(codes - 1, -1), self._end(codes, 1)]
        self._last: tuple[Array, tuple[list[Array], Array]] | None = None

    def _end(self, thresholds: Indices, sign: int) -> _End:
        design = self.design
        known = thresholds.clip(0, design.spacing.shape[0] - 1)
        blocks = [
            -design.columns,
            design.spacing[known],
            design.of_nominal(design.contrasts[known]),
        ]
        shift = np.where(known == thresholds, -design.offset, sign * _FAR)
        if sparse.issparse(design.spacing):
            return _End(sparse.csr_array(sparse.hstack(blocks)), shift, sign)
        return _End(np.hstack(blocks), shift, sign)

    def _at(self, point: Array) -> tuple[list[Array], Array]:
        """Return z at both ends of each row's category, and the log probability between them."""
        if self._last is None or not np.array_equal(point, self._last[0]):
            linear, inverse = (
                point[: self.ends[0].matrix.shape[1]],
                self.design.inverse_scales(point),
            )
            low, high = ((end.matrix @ linear + end.shift) * inverse for end in self.ends)
            self._last = point, ([low, high], self.law.log_between(low, high))
        return self._last[1]

    def loss(self, point: Array) -> Array:
        return -self.weights * self._at(point)[1]

    def densities(self, point: Array) -> list[Array]:
        """Return the derivative of each row's log probability in z, at both ends."""
        bounds, logs = self._at(point)
        return [
            end.sign * np.exp(self.law.log_density(z) - logs) * (np.abs(end.shift) < _FAR)
            for end, z in zip(self.ends, bounds, strict=True)
        ]

    def derivatives(self, point: Array) -> tuple[Array, Any]:
        scale, inverse = self.design.scale, self.design.inverse_scales(point)
        gradients: Any = 0
        hessian: Any = 0
        for end, z, ratio in zip(self.ends, self._at(point)[0], self.densities(point), strict=True):
            z = np.where(ratio == 0, 0, z)
            slopes = _times(end.matrix, inverse)
            if scale.shape[1]:
                slopes = np.hstack([slopes, scale * -z[:, None]])
            gradients = gradients + _times(slopes, ratio)
            hessian = hessian - slopes.T @ _times(slopes, self.weights * ratio * self.law.slope(z))
        weighted = _times(gradients, self.weights)
        hessian = hessian + gradients.T @ weighted
        if width := scale.shape[1]:  # The slopes of z themselves fall as the scale rises.
            crossed = weighted.T @ scale
            hessian[:, -width:] += crossed
            hessian[-width:, :-width] += crossed[:-width].T
        return -(self.weights @ gradients), hessian

    def newton_step(self, point: Array, gradient: Array, hessian: Any) -> Array:
        if sparse.issparse(hessian):
            return -np.asarray(spsolve(sparse.csc_matrix(hessian), gradient))
        return descending_step(gradient, hessian)

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        """A nominal effect is infinite if a level of its variable lacks a category."""
        has_converged = super().has_converged(point, step, gradient, hessian, iteration)
        if self.design.n_nominal and abs(gradient @ step) < 1e-7:
            for effects in self.design.nominal_effects(step):
                Monotone.check(self.design.nominal @ effects)
        return has_converged


def _times(matrix: Any, factors: Array) -> Any:
    """Multiply each row of a matrix that may be sparse."""
    product = matrix * factors[:, None]
    return sparse.csr_array(product) if sparse.issparse(product) else product


class OrdinalEquations(CategoryEquations):
    """The equations at a `point`. Pattern 0 moves all the thresholds alike, and the others do not.

    Attributes
    ----------
    crossings : int
        The number of rows in which nominal effects put the thresholds out of order. The categories
        between those are taken to be impossible.
    """

    def __init__(
        self, design: Design, point: Array, codes: Indices, law: Law, weights: Array
    ) -> None:
        self.design = design
        coefficients, thresholds, *_ = design.split(point)
        inverse = design.inverse_scales(point)
        z = (
            design.nominal_effects(point) @ design.nominal.T
            + (design.spacing @ thresholds)[:, None]
        )
        self.z = z = (z - design.columns @ coefficients - design.offset) * inverse
        self.crossings = int(np.any(np.diff(z, axis=0) < 0, axis=0).sum())
        with np.errstate(all="ignore"):
            below, above = np.exp(law.log_below(z)), np.exp(law.log_above(z))
            self.densities = np.exp(law.log_density(z)) * inverse
        self._scales = 1 / inverse
        between = np.where(z[:-1] > 0, above[:-1] - above[1:], below[1:] - below[:-1])
        chances = np.vstack([below[:1], between.clip(0), above[-1:]])
        super().__init__(chances / chances.sum(axis=0), codes, weights)
        self.patterns = self._patterns()
        if (count := len(self.patterns) - 1) > 0:
            self.modifier = Modifier("thresholds", "between thresholds", count, _PRIOR, "differ")
        self._tables: dict[int, Array] = {}

    def _patterns(self) -> Array:
        """Return polynomials in the share of the rows that lie below each threshold.

        Thresholds with few rows between them then move almost together. The scores of the
        polynomials are made uncorrelated, on average over the rows.
        """
        shares = (self.chances @ self.weights).cumsum()[:-1] / len(self.weights)
        powers = (shares - 0.5) ** np.arange(min(len(shares), _MAX_PATTERNS + 1))[:, None]
        root = np.sqrt(self.chances * self.weights)
        vectors = np.array([(self.table_of(power) * root).ravel() for power in powers])
        factors = factorize(vectors.T, 1e-7, overwrite=True)
        return np.linalg.solve(factors.r.T, powers[factors.kept]) * factors.r[0, 0]

    def table_of(self, pattern: Array) -> Array:
        """Return the `table` of an effect that lowers each threshold by an entry of `pattern`."""
        falls = np.diff(self.densities * pattern[:, None], axis=0, prepend=0, append=0)
        return self._centred(-falls * self.inverse_chances)

    def _centred(self, table: Array) -> Array:
        """A score has mean zero as it stands, unless thresholds cross."""
        return table - np.sum(table * self.chances, axis=0) if self.crossings else table

    def table(self, pattern: int) -> Array:
        if pattern not in self._tables:
            self._tables[pattern] = self.table_of(self.patterns[pattern])
        return self._tables[pattern]

    def derivatives_of_mean(self, values: Array) -> Array:
        design = self.design
        values = self._centred(values) * (self.chances > 0) if self.crossings else values
        by_threshold = (self.densities * (values[:-1] - values[1:])).T
        of_scale = -np.einsum("nt,tn->n", by_threshold, self.z) * self._scales
        return np.hstack(
            [
                design.columns * -by_threshold.sum(axis=1, keepdims=True),
                by_threshold @ design.spacing,
                design.of_nominal(by_threshold @ design.contrasts),
                design.scale * of_scale[:, None],
            ]
        )

    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        known, left = super().information(functions, pattern)
        return known, left * (left > _MIN_SHARE * known) if pattern else left
