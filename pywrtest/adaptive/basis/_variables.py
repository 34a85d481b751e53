"""Covariates as bounded numbers, ranks and levels, so that no test function rests on a few rows."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pywrtest._linalg import chunk_slices
from pywrtest._ordering import TIED, standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._rank_table import RankTable
from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import SmoothInfo

# Products and powers of a skewed covariate would rest on a few rows, which costs power
# ("clipping" in validation/corrections.py). So each covariate is clipped at this many standard
# deviations, and then once more.
CLIP = 2.25
# In fewer rows, ranks are found exactly. Doing so in a million rows adds half to a test's time.
MIN_ROWS_FOR_TABLE = 10_001
# A number is skewed if one of its limits lies this many times as far from the mean as the other.
_SKEWED = 2**0.5


@dataclass(frozen=True, eq=False)
class Number:
    """A numeric or binary covariate. Its scale and its ranks may be learnt on some of the rows.

    Attributes
    ----------
    distinct, ranks
        Its distinct values in increasing order, and their ranks between 0 and 1.
    limits
        The values at which it is clipped.
    centre, sd
        Its mean and its standard deviation after clipping.
    levels
        The names of its two values, if it codes a factor.
    position
        The number of its column among the covariates.
    finding, replaces
        Those of its `VariableInfo`. With a `finding` it is a clock, which has only one shape.
    smooths
        The model's smooth terms that are functions of it.
    """

    name: str
    column: Array
    distinct: Array
    ranks: Array
    limits: tuple[float, float]
    centre: float
    sd: float
    levels: tuple[str, ...] = ()
    position: int | None = None
    finding: str = ""
    replaces: frozenset[str] = frozenset()
    smooths: tuple[SmoothInfo, ...] = ()
    width = 1

    @classmethod
    def learn(
        cls, name: str, column: Array, rows: Indices | slice, position: int | None = None
    ) -> "Number":
        """Describe `column` by its values in `rows`."""
        ordered = np.sort(column[rows])
        if ordered[0] == ordered[-1]:  # These rows missed a rare value.
            ordered = np.sort(column)
        n = len(ordered)
        centre, sd = _mean_and_sd(ordered)
        ends = np.append(np.flatnonzero(np.diff(ordered) > TIED * sd) + 1, n)
        starts = np.append(0, ends[:-1])
        clipped = ordered
        for _ in range(2):
            clipped = clipped.clip(centre - CLIP * sd, centre + CLIP * sd)
            centre, sd = _mean_and_sd(clipped)
        ranks = (starts + ends) / (2 * n)
        limits = (clipped[0], clipped[-1])
        return cls(name, column, ordered[starts], ranks, limits, centre, sd, (), position)

    @property
    def is_binary(self) -> bool:
        return len(self.distinct) <= 2

    def bounded(self, values: Array) -> Array:
        """Clip and standardise values of this covariate."""
        bounded = values.clip(*self.limits)
        bounded -= self.centre
        bounded /= self.sd
        return bounded

    def unbounded(self, rows: Indices | slice) -> Array:
        """Return some rows on the same scale, but not clipped."""
        return (self.column[rows] - self.centre) / self.sd

    def cosine_of_rank(self, values: Array) -> Array:
        """Return cos(pi r), where r is the rank of each value between 0 and 1."""
        if len(self.column) >= MIN_ROWS_FOR_TABLE:
            return self._table.cosine_of_rank(values)
        return np.cos(np.pi * np.interp(values, self.distinct, self.ranks))

    @cached_property
    def knots(self) -> tuple[float, ...]:
        """The three quartiles on the scale of `bounded`, without any that lies at a limit."""
        low, high = self._bounded_limits
        return tuple(k for k in self._quartiles.tolist() if low + 1e-6 < k < high - 1e-6)

    @cached_property
    def log_origin(self) -> float | None:
        """A point just beyond the dense end of a skewed number, on the scale of `bounded`.

        The logarithm of the distance from it evens the number out. It is None if there is no skew.
        """
        low, high = self._bounded_limits
        if max(high, -low) < _SKEWED * min(high, -low):
            return None
        end = low if high > -low else high
        return float(end + 0.1 * (end - self._quartiles[1]) + 0.01 * end)

    @cached_property
    def _quartiles(self) -> Array:
        return self.bounded(np.interp([0.25, 0.5, 0.75], self.ranks, self.distinct))

    @property
    def _bounded_limits(self) -> Array:
        return (np.array(self.limits) - self.centre) / self.sd

    @cached_property
    def _table(self) -> RankTable:
        return RankTable(self.distinct, self.ranks)


def _mean_and_sd(ordered: Array) -> tuple[float, float]:
    """Return both for sorted values, even in units whose squares would overflow or underflow."""
    mean = ordered.sum() / len(ordered)
    extent = ordered[-1] - ordered[0]
    centred = (ordered - mean) / extent
    return float(mean), float(extent * np.sqrt(centred @ centred / len(ordered)))


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor of three or more levels, which are numbered from the most frequent."""

    name: str
    column: Indices
    shares: Array  # of the rows, in each level
    levels: tuple[str, ...]

    @classmethod
    def learn(cls, name: str, columns: Columns, index: Array) -> "Factor":
        """Find the levels behind any coding of a factor. `index` breaks ties in frequency."""
        coding = columns.values
        # A sum with irrational coefficients tells the distinct rows of the coding apart.
        keys = standardise(coding @ np.sqrt(np.arange(coding.shape[1]) + np.pi))
        ordered = np.sort(keys)
        codes = np.searchsorted(ordered[1:][np.diff(ordered) > 1e-12], keys, side="right")
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        # Only the first levels interact, so the order of the rows must not decide between them.
        influence = np.abs(np.bincount(codes, standardise(index)) / counts).round(8)
        order = np.lexsort((-influence, -counts))
        levels = _level_names(name, columns.names, coding[first[order]])
        return cls(name, order.argsort()[codes], counts[order] / len(codes), levels)

    @property
    def width(self) -> int:
        """The number of levels."""
        return len(self.shares)

    def dummies(self, rows: Indices | slice = slice(None), count: int | None = None) -> Array:
        """Return, as rows, the dummies of all the levels after the first, or of `count` of them."""
        levels = np.arange(1, self.width)[:count]
        return (self.column[rows] == levels[:, None]).astype(float)


def _level_names(factor: str, names: tuple[str, ...], coding: Array) -> tuple[str, ...]:
    """Read the levels from the names of dummies, such as "g[T.b]", "g[b]" or "gb".

    `coding` has a row for each level.
    """
    if not np.isin(coding, (0, 1)).all() or coding.sum(axis=1).max() > 1:
        return tuple(f"level {k + 1}" for k in range(len(coding)))
    short = [re.sub(r"^\[(?:T\.)?([^]]*)\]$", r"\1", name.removeprefix(factor)) for name in names]
    return tuple(short[row.argmax()] if row.any() else "(reference)" for row in coding)


Variable = Number | Factor


def learn_variables(covariates: Columns, index: Array, rows: Indices | slice) -> list[Variable]:
    """Make one variable of each numeric column, and one of all the columns of a factor."""
    variables: list[Variable] = []
    factors = np.array(covariates.factors)
    for j, (name, factor) in enumerate(zip(covariates.names, covariates.factors, strict=True)):
        if not factor:
            variables.append(Number.learn(name, covariates.values[:, j], rows, j))
            continue
        members = np.flatnonzero(factors == factor)
        if j != members[0]:
            continue
        coding = covariates.select(members)
        if len(members) > 1 and (coded := Factor.learn(factor, coding, index)).width > 2:
            variables.append(coded)
            continue
        number = Number.learn(factor, covariates.values[:, j], rows, j)
        extremes = coding.values[[number.column.argmin(), number.column.argmax()]]
        variables.append(replace(number, levels=_level_names(factor, coding.names, extremes)))
    return variables


class Rows:
    """The variables in some rows. Each method returns an array of shape (k, rows) and type `dtype`.

    If the matrix of `covariates` is given, the rows are fetched from all its columns at once, which
    is far faster for scattered rows.
    """

    def __init__(
        self, rows: Indices | slice, dtype: Any = np.float64, covariates: Array | None = None
    ) -> None:
        self._rows = rows
        self.dtype = dtype
        self._fetched = None if covariates is None else _transposed(covariates, rows)
        self._values: dict[Variable, Any] = {}
        self._linear: dict[Variable, Array] = {}

    def linear(self, variable: Variable) -> Array:
        """Return a number, bounded and standardised, or the centred dummies of a factor."""
        if variable not in self._linear:
            values = self._raw(variable)
            if isinstance(variable, Factor):
                linear = (values == np.arange(variable.width)[:, None]) - variable.shares[:, None]
            else:
                linear = variable.bounded(values)[None]
            self._linear[variable] = linear.astype(self.dtype, copy=False)
        return self._linear[variable]

    def cosines(self, variable: Number, count: int) -> Array:
        """Return cos(k pi r) for k = 1 to `count`, where r is the rank between 0 and 1."""
        first = variable.cosine_of_rank(self._raw(variable))
        return harmonics(first.astype(self.dtype, copy=False), count)

    def elapsed(self, clock: Number) -> Array:
        """Return a clock as a share of its longest time, which is zero in the untreated rows."""
        shares = np.minimum(self._raw(clock) / clock.distinct[-1], 1)
        return shares[None].astype(self.dtype, copy=False)

    def _raw(self, variable: Variable) -> Any:
        if self._fetched is not None and isinstance(variable, Number):
            return self._fetched[variable.position]
        if variable not in self._values:
            self._values[variable] = variable.column[self._rows]
        return self._values[variable]


def _transposed(values: Array, rows: Any) -> Array:
    """Return ``values[rows].T``, copied in pieces that fit in the cache."""
    columns = np.empty((values.shape[1], len(rows)))
    for part in chunk_slices(len(rows), len(columns), 2**14):
        columns[:, part] = values[rows[part]].T
    return columns


def harmonics(cosine: Array, count: int) -> Array:
    """Return cos(k t) for k = 1 to `count` from cos(t), by Chebyshev's recurrence."""
    cosines = np.empty((count + 1, len(cosine)), cosine.dtype)
    cosines[0], cosines[1] = 1, cosine
    doubled = cosine + cosine
    for k in range(2, count + 1):
        np.multiply(doubled, cosines[k - 1], out=cosines[k])
        cosines[k] -= cosines[k - 2]
    return cosines[1:]
