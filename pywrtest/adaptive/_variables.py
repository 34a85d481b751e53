"""Covariates as bounded numbers, ranks and levels, so that no weight rests on a few rows."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pywrtest._linalg import blocks
from pywrtest._ordering import TIED, standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive._rank_table import RankTable
from pywrtest.models._columns import Columns

# Products and powers of a skewed covariate would rest on a few rows, which no bootstrap can
# calibrate. So each is clipped at this many standard deviations, twice over.
CLIP = 2.25
MIN_ROWS_FOR_TABLE = 10_001  # in fewer, ranks are found exactly
_SKEWED = 2**0.5  # how much further from the mean one limit must lie than the other


@dataclass(frozen=True, eq=False)
class Number:
    """A numeric or binary covariate. Its scales are learnt on a sample of the rows."""

    name: str
    column: Array
    distinct: Array
    ranks: Array  # of the distinct values, between 0 and 1
    limits: tuple[float, float]
    centre: float
    spread: float
    commonest: float  # the share of the rows that hold its most frequent value
    levels: tuple[str, ...] = ()  # the names of its two values, if it codes a factor
    place: int | None = None  # among the covariates
    width = 1

    @classmethod
    def learn(
        cls, name: str, column: Array, sample: Indices | slice, place: int | None = None
    ) -> "Number":
        ordered = np.sort(column[sample])
        if ordered[0] == ordered[-1]:  # a rare value that the sample missed
            ordered = np.sort(column)
        clipped, (centre, spread), n = ordered, _moments(ordered), len(ordered)
        ends = np.append(np.flatnonzero(ordered[1:] - ordered[:-1] > TIED * spread) + 1, n)
        first = np.append(0, ends[:-1])
        for _ in range(2):
            clipped = clipped.clip(centre - CLIP * spread, centre + CLIP * spread)
            centre, spread = _moments(clipped)
        limits = (clipped[0], clipped[-1])
        ranks, commonest = (first + ends) / (2 * n), (ends - first).max() / n
        return cls(
            name, column, ordered[first], ranks, limits, centre, spread, commonest, (), place
        )

    @property
    def binary(self) -> bool:
        return len(self.distinct) <= 2

    @cached_property
    def knots(self) -> tuple[float, ...]:
        """The quartiles and the median, on the scale of `bounded`; but for any at an end."""
        low, high = self._ends
        return tuple(k for k in self._quartiles.tolist() if low + 1e-6 < k < high - 1e-6)

    @cached_property
    def _quartiles(self) -> Array:
        return self.bounded(np.interp([0.25, 0.5, 0.75], self.ranks, self.distinct))

    @property
    def _ends(self) -> Array:
        return (np.array(self.limits) - self.centre) / self.spread

    @cached_property
    def pole(self) -> float:
        """Just beyond the dense end, on that scale; zero if the number is not skewed."""
        low, high = self._ends
        if max(high, -low) < _SKEWED * min(high, -low):
            return 0.0
        end = low if high > -low else high
        return float(end + 0.1 * (end - self._quartiles[1]) + 0.01 * end)

    def bounded(self, values: Array) -> Array:
        bounded = values.clip(*self.limits)
        bounded -= self.centre
        bounded /= self.spread
        return bounded

    def wave(self, values: Array) -> Array:
        """cos(pi rank)."""
        if len(self.column) >= MIN_ROWS_FOR_TABLE:
            return self._table.wave(values)
        return np.cos(np.pi * np.interp(values, self.distinct, self.ranks))

    @cached_property
    def _table(self) -> RankTable:
        return RankTable(self.distinct, self.ranks)

    def unbounded(self, rows: Indices | slice) -> Array:
        return (self.column[rows] - self.centre) / self.spread


def _moments(ordered: Array) -> tuple[float, float]:
    """The mean and standard deviation, in units where a square could overflow or vanish too."""
    n, reach = len(ordered), ordered[-1] - ordered[0]
    mean = ordered.sum() / n
    centred = (ordered - mean) / reach
    return float(mean), float(reach * np.sqrt(centred @ centred / n))


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor of three or more levels, numbered from the most frequent."""

    name: str
    column: Indices
    shares: Array
    levels: tuple[str, ...]

    @classmethod
    def learn(cls, name: str, columns: Columns, index: Array) -> "Factor":
        coding = columns.values
        # Any coding gives the same levels. A weighted sum tells its rows apart, up to the
        # rounding error of a matrix product.
        keys = standardise(coding @ np.sqrt(np.arange(coding.shape[1]) + np.pi))
        ordered = np.sort(keys)
        codes = np.searchsorted(ordered[1:][np.diff(ordered) > 1e-12], keys, side="right")
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        # Only the leading levels interact, so the order of the rows must not settle a tie.
        influence = np.abs(np.bincount(codes, standardise(index)) / counts).round(8)
        order = np.lexsort((-influence, -counts))
        levels = _level_names(name, columns.names, coding[first[order]])
        return cls(name, order.argsort()[codes], counts[order] / len(codes), levels)

    @property
    def width(self) -> int:
        return len(self.shares)


def _level_names(factor: str, names: tuple[str, ...], coding: Array) -> tuple[str, ...]:
    """Read from the names of dummies, as in "g[T.b]", "g[b]" or "gb"; a row for each level."""
    if not np.isin(coding, (0, 1)).all() or coding.sum(axis=1).max() > 1:
        return tuple(f"level {k + 1}" for k in range(len(coding)))
    short = [re.sub(r"^\[(?:T\.)?([^]]*)\]$", r"\1", name.removeprefix(factor)) for name in names]
    return tuple(short[row.argmax()] if row.any() else "(reference)" for row in coding)


Variable = Number | Factor


def variables_of(covariates: Columns, index: Array, sample: Indices | slice) -> list[Variable]:
    """One variable for each numeric column, and one for all the columns of a factor."""
    variables: list[Variable] = []
    factors = np.array(covariates.factors)
    for j, (name, factor) in enumerate(zip(covariates.names, covariates.factors, strict=True)):
        members = np.flatnonzero(factors == factor) if factor else np.array([j])
        if j != members[0]:
            continue
        coded = (
            Factor.learn(factor, covariates.select(members), index) if len(members) > 1 else None
        )
        if coded is not None and coded.width > 2:
            variables.append(coded)
            continue
        number = Number.learn(factor or name, covariates.values[:, j], sample, j)
        if factor:
            coding, ends = (
                covariates.select(members),
                [number.column.argmin(), number.column.argmax()],
            )
            number = replace(number, levels=_level_names(factor, coding.names, coding.values[ends]))
        variables.append(number)
    return variables


class Rows:
    """Some rows of the variables. Each transform is an array (k, rows) of the type `dtype`.

    Scattered rows are far quicker to fetch from all the `covariates` at once than one by one.
    """

    def __init__(
        self, rows: Indices | slice, dtype: Any = np.float64, covariates: Array | None = None
    ) -> None:
        self._rows, self.dtype = rows, dtype
        self._fetched = None if covariates is None else _transposed(covariates, rows)
        self._values: dict[Variable, Any] = {}
        self._linear: dict[Variable, Array] = {}

    def linear(self, variable: Variable) -> Array:
        """A number, bounded and standardised; or the centred dummies of a factor."""
        if variable not in self._linear:
            values = self._of(variable)
            if isinstance(variable, Factor):
                linear = (values == np.arange(variable.width)[:, None]) - variable.shares[:, None]
            else:
                linear = variable.bounded(values)[None]
            self._linear[variable] = linear.astype(self.dtype, copy=False)
        return self._linear[variable]

    def cosines(self, variable: Number, count: int) -> Array:
        """cos(k pi rank) for k = 1 to `count`."""
        return harmonics(variable.wave(self._of(variable)).astype(self.dtype, copy=False), count)

    def _of(self, variable: Variable) -> Any:
        if self._fetched is not None and isinstance(variable, Number):
            return self._fetched[variable.place]
        if variable not in self._values:
            self._values[variable] = variable.column[self._rows]
        return self._values[variable]


def _transposed(values: Array, rows: Any) -> Array:
    columns = np.empty((values.shape[1], len(rows)))
    for part in blocks(len(rows), len(columns), 2**14):
        columns[:, part] = values[rows[part]].T
    return columns


def harmonics(wave: Array, count: int) -> Array:
    """cos(k t) for k = 1 to `count`, from cos(t), by Chebyshev's recurrence."""
    waves, double = np.empty((count + 1, len(wave)), wave.dtype), wave + wave
    waves[0], waves[1] = 1, wave
    for k in range(2, count + 1):
        np.multiply(double, waves[k - 1], out=waves[k])
        waves[k] -= waves[k - 2]
    return waves[1:]
