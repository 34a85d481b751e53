"""Means of residuals in bins, with the range in which 95% of them lie if the model is right."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pywrtest._linalg import chunk_slices, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import ScoreModel

GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # Its multiples spread points evenly, with no random numbers.

_TAIL = 0.025
_NORMAL_QUANTILE = 1.96
_POOLED_DF = 10  # The pooled variance counts as much as a bin's own with these degrees of freedom.
# Among more rows, a sample tells where to cut the bins, and what the fit takes from each.
_SAMPLED_ROWS = 4000


def bin_numbers(x: Array, count: int) -> Indices:
    """Put the rows into at most `count` bins of about equal size, numbered from 0 along `x`.

    Tied values share a bin, so each cut moves to the nearest place at which x changes.
    """
    n = len(x)
    ordered, starts = _runs(x[_spread_rows(n, _SAMPLED_ROWS)] if n > 2 * _SAMPLED_ROWS else x)
    size = len(ordered) / count
    # A bin of a few rows would have so wide a band that it flattened the rest of the picture.
    starts = starts[(starts >= size / 4) & (starts <= len(ordered) - size / 4)]
    if len(starts):
        midpoints = (starts[1:] + starts[:-1]) / 2
        starts = np.unique(starts[midpoints.searchsorted(np.arange(1, count) * size)])
        starts = starts[starts - np.append(0, starts[:-1]) >= size / 4]
    return _cut(x, ordered, starts)


def value_numbers(x: Array) -> Indices:
    """Number the few distinct values of `x` from 0, in increasing order."""
    return _cut(x, *_runs(x))


def count_runs(x: Array) -> int:
    """Count the distinct values of `x`. Those that differ by rounding error alone are one."""
    return len(_runs(x)[1]) + 1


def _cut(x: Array, ordered: Array, starts: Indices) -> Indices:
    """Number the bins that begin at these places among the sorted values; 255 at most."""
    # An edge lies a little below its value, which other rows may miss by rounding error.
    edges = (ordered[starts] - 0.25 * (ordered[starts] - ordered[starts - 1]))[:, None]
    # For so few edges, comparing with each is several times as fast as a binary search.
    parts = [
        (x[part] >= edges).view(np.uint8).sum(axis=0, dtype=np.uint8)
        for part in chunk_slices(len(x), len(edges) + 1, 2**18)
    ]
    return np.concatenate(parts).astype(np.intp)


def _runs(x: Array) -> tuple[Array, Indices]:
    """Sort x, and find the places at which it changes by more than rounding error."""
    ordered = np.sort(x)
    tolerance = 1e-9 * (ordered[-1] - ordered[0])
    return ordered, np.flatnonzero(ordered[1:] - ordered[:-1] > tolerance) + 1


def _spread_rows(n: int, count: int) -> Indices:
    """Pick rows evenly, but not at a fixed step, which could keep time with a cycle in the data."""
    steps = np.arange(count)
    return ((steps + steps * GOLDEN_RATIO % 1) * (n / count)).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Bins:
    """The bin of each row, the rows' weights if they differ, and each bin's total weight."""

    numbers: Indices
    weights: Array | None
    totals: Array

    @classmethod
    def of(cls, numbers: Indices, weights: Array | None) -> "Bins":
        return cls(numbers, weights, np.bincount(numbers, weights).astype(float))

    def sums(self, values: Array) -> Array:
        return np.bincount(self.numbers, values)

    def means(self, values: Array) -> Array:
        return self.sums(values if self.weights is None else values * self.weights) / self.totals


class Limits(NamedTuple):
    lower: Array
    upper: Array


class Bands:
    """It finds the range of the mean of `residuals` in any bins, if the `model` is right.

    Unless the model fixes it, the variance of a bin's total is estimated from the bin's own rows
    or clusters, and moved towards a pooled estimate if they are few. So the bands allow for what
    the test allows for: overdispersion, unequal variances and dependence.
    """

    def __init__(self, model: ScoreModel, residuals: PlottedResiduals) -> None:
        self.model = model
        self.residuals = residuals
        self._weights = np.ones(model.n) if residuals.precision is None else residuals.precision
        deviations = residuals.values - residuals.reference
        # In this unit their squares cannot overflow.
        self._unit = float(np.abs(deviations).max()) or 1.0
        self._terms = self._weights * (deviations / self._unit)
        self._squares = self._terms**2

    def limits(self, bins: Bins) -> Limits:
        """Return the 2.5% and 97.5% points of each bin's mean."""
        reference, sd = self.residuals.reference, self.standard_errors(bins)
        if not self.residuals.are_squares:
            return Limits(reference - _NORMAL_QUANTILE * sd, reference + _NORMAL_QUANTILE * sd)
        shape = (reference / np.maximum(sd, 1e-6)) ** 2
        quantiles = special.gammaincinv(shape, np.array([[_TAIL], [1 - _TAIL]]))
        return Limits(*(quantiles * reference / shape))

    def standard_errors(self, bins: Bins) -> Array:
        """Return the standard deviation of each bin's mean."""
        shares = self._unfitted_shares(bins)
        if self.residuals.has_known_variance and not self._groupings:
            return np.sqrt(shares * self._working_variances(bins)) / bins.totals
        return self._unit * np.sqrt(self._variances(bins) * shares) / bins.totals

    def _working_variances(self, bins: Bins) -> Array:
        """Return the variance that the model gives to each bin's total, up to a factor."""
        variances = self.residuals.variances
        return bins.totals if variances is None else bins.sums(self._weights**2 * variances)

    def _variances(self, bins: Bins) -> Array:
        """Estimate the variance that each bin's total would have if nothing had been fitted."""
        if self._groupings:
            own, df = max((self._clustered(bins, codes) for codes in self._groupings), key=_total)
        else:
            own, df = bins.sums(self._squares), bins.totals * self._df_per_weight
        working = self._working_variances(bins)
        pooled = working * (own.sum() / working.sum())
        # The size of a square gives its deviation away, so a bin of them must not judge itself.
        share = 0 if self.residuals.are_squares else df / (df + _POOLED_DF)
        return (share * own + (1 - share) * pooled) / self._unfitted_share_of_a_row

    def _clustered(self, bins: Bins, codes: Indices) -> tuple[Array, Array]:
        """Return the cluster-robust variance of each bin's total, and its number of clusters."""
        totals = sparse.csr_array((self._terms, (codes, bins.numbers)))
        return np.bincount(totals.indices, totals.data**2), np.bincount(totals.indices).astype(
            float
        )

    @cached_property
    def _groupings(self) -> list[Indices]:
        """The clusters of each way. A single series is cut into stretches that stand for them."""
        units, n = self.model.units, self.model.n
        if units.ways or units.time_order is None:
            return [way.codes for way in units.ways]
        return [units.time_order.argsort() // int(np.sqrt(n))]

    @cached_property
    def _df_per_weight(self) -> float:
        """Heavy tails leave fewer degrees of freedom than rows: rare counts, two for each event."""
        standardised = self._squares / self._weights
        kurtosis = np.mean((standardised / standardised.mean()) ** 2)
        return float(2 / max(kurtosis - 1, 2) / self._weights.mean())

    @cached_property
    def _absorbed(self) -> Indices | None:
        """The levels of the largest fixed effect. Totals of clusters already allow for it."""
        if self.model.effects is None or self._groupings:
            return None
        return max(self.model.effects.groups, key=lambda groups: groups.count).codes

    @cached_property
    def _unfitted_share_of_a_row(self) -> float:
        fitted = 0 if self.residuals.basis is None else self.residuals.basis.shape[1]
        if self._absorbed is not None:
            fitted += int(self._absorbed.max()) + 1
        return max(1 - fitted / self.model.n, 0.02)

    def _unfitted_shares(self, bins: Bins) -> Array:
        """Return the share of each bin's indicator that the model does not span.

        It is zero for a level of a factor in the model, whose residuals must average zero.
        """
        shares = np.ones(len(bins.totals))
        if self.residuals.basis is not None:
            rows, weighted_basis = self._sampled_basis
            numbers = bins.numbers[rows]
            totals = np.bincount(numbers, self._weights[rows], len(shares))
            sums = _sums_of_rows(weighted_basis, numbers, len(shares))
            shares -= squared_norms(sums) / np.maximum(totals, 1e-300)
        if self._absorbed is not None:
            cells = sparse.csr_array((self._weights, (self._absorbed, bins.numbers)))
            of_levels = np.repeat(np.bincount(self._absorbed, self._weights), np.diff(cells.indptr))
            shares -= np.bincount(cells.indices, cells.data**2 / of_levels) / bins.totals
        return shares.clip(0, 1)

    @cached_property
    def _sampled_basis(self) -> tuple[Indices | slice, Array]:
        """Some rows, and the basis in them, orthonormal again and times the root of the weights."""
        basis, n = self.residuals.basis, self.model.n
        assert basis is not None
        count = max(_SAMPLED_ROWS, 20 * basis.shape[1])
        if n <= 2 * count:
            return slice(None), basis[:] * np.sqrt(self._weights)[:, None]
        rows = _spread_rows(n, count)
        part = basis[rows]
        sizes, vectors = np.linalg.eigh(part.T @ part)
        kept = sizes > 1e-10
        part = part @ (vectors[:, kept] / np.sqrt(sizes[kept]))
        return rows, part * np.sqrt(self._weights[rows])[:, None]


def _total(estimate: tuple[Array, Array]) -> float:
    return float(estimate[0].sum())


def _sums_of_rows(matrix: Array, numbers: Indices, count: int) -> Array:
    """Add up the rows of `matrix` that have each of `count` numbers."""
    n = len(numbers)
    return sparse.csc_array((np.ones(n), numbers, np.arange(n + 1)), (count, n)) @ matrix
