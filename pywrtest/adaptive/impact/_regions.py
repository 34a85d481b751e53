"""Parts of the rows that can be named in words, such as "age is 62 or more and sex is male"."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array, Indices, Mask
from pywrtest.adaptive.basis._variables import Variable
from pywrtest.adaptive.diagnosis._axes import (
    has_levels,
    levels_of,
    raw_values,
    write_number,
)
from pywrtest.adaptive.diagnosis._bins import bin_numbers
from pywrtest.models.interface._problem import Problem

_BINS = {1: 10, 2: 5, 3: 3}  # of each number, in a finding of so many variables
_MAX_LEVELS = 24  # of each factor in an interaction


class Region(NamedTuple):
    """Some `rows`, their `label` in a table, and their `name` in a sentence if that differs."""

    label: str
    rows: Mask
    name: str = ""

    @property
    def phrase(self) -> str:
        return self.name or f"in the {self.rows.sum():,} rows where {self.label}"


class _Cuts:
    """A variable in bins, and the `ranges` of neighbouring bins that a region may take."""

    def __init__(self, v: Variable, problem: Problem, n_variables: int) -> None:
        self.name = v.name
        self.is_date = problem.predictions is not None and v.name in problem.predictions.dates
        self.levels: tuple[str, ...] = ()
        self.codes: Indices
        if has_levels(v):
            self.codes, self.levels = levels_of(v, problem)
            frequent = np.argsort(-np.bincount(self.codes), kind="stable").tolist()
            self.ranges = [(k, k + 1) for k in frequent[: _MAX_LEVELS if n_variables > 1 else None]]
        else:
            self.values = raw_values(v, problem)
            self.codes = bin_numbers(self.values, _BINS[n_variables])
            if not self.codes.any():  # One value fills nearly all the rows.
                sides = np.sign(self.values - np.median(self.values))
                self.codes = np.unique(sides, return_inverse=True)[1]
            ranges = combinations(range(self.count + 1), 2)
            self.ranges = [(low, high) for low, high in ranges if high - low < self.count]

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def sums(self, of_bins: Array) -> Array:
        """Add up the bins on the first axis in each range, and put the ranges on the last axis."""
        totals = np.concatenate([np.zeros_like(of_bins[:1]), of_bins.cumsum(axis=0)])
        low, high = np.array(self.ranges).T
        return np.moveaxis(totals[high] - totals[low], 0, -1)

    def region(self, low: int, high: int) -> Region:
        rows = (low <= self.codes) & (self.codes < high)
        if self.levels:
            return Region(f"{self.name} is {self.levels[low]}", rows)
        inside = self.values[rows]
        distinct = [float(end) for x in (inside, self.values) for end in (x.min(), x.max())]
        digits = next(
            (d for d in range(3, 17) if _count_written(distinct, d) == len(set(distinct))), 17
        )
        first, last = (write_number(end + 0.0, digits) for end in distinct[:2])
        above, below = "or more", "or less"
        if self.is_date:
            first, last = map(_write_date, distinct[:2])
            above, below = "or later", "or earlier"
        if first == last:
            return Region(f"{self.name} is {first}", rows)
        if low == 0 or high == self.count:
            return Region(
                f"{self.name} is {f'{first} {above}' if low else f'{last} {below}'}", rows
            )
        return Region(f"{self.name} is {first} to {last}", rows)


def _write_date(days: float) -> str:
    moment = str(np.datetime64(round(days * 86400), "s"))
    return moment.removesuffix("T00:00:00") if days % 1 == 0 else f"{moment.replace('T', ' ')} UTC"


def _count_written(values: list[float], digits: int) -> int:
    return len({write_number(value + 0.0, digits) for value in values})


def ends_of(v: Variable, problem: Problem) -> list[Region]:
    """Return about the lowest and the highest fifth of a number."""
    cuts = _Cuts(v, problem, 2)
    return [cuts.region(0, 1), cuts.region(cuts.count - 1, cuts.count)]


def worst_region(variables: Sequence[Variable], problem: Problem, scores: Array) -> Region:
    """Return a range or a level of each variable, where the `scores` differ most from the rest.

    That is judged by the score test of a shift in those rows. The scores are centred.
    """
    cuts = [_Cuts(v, problem, len(variables)) for v in variables]
    shape = tuple(one.count for one in cuts)
    cells = np.ravel_multi_index([one.codes for one in cuts], shape)
    sensitivity = problem.model.sensitivity
    sums, shares = (
        np.bincount(cells, values, int(np.prod(shape))).reshape(shape)
        for values in (scores * sensitivity, sensitivity**2 / (sensitivity @ sensitivity))
    )
    for one in cuts:
        sums, shares = one.sums(sums), one.sums(shares)
    # A region and the rest have the same statistic, so the smaller of the two is named.
    strengths = sums**2 / (shares * (1 - shares) + 1e-9) * (1 - 1e-6 * shares)
    best = np.unravel_index(strengths.argmax(), strengths.shape)
    parts = [one.region(*one.ranges[k]) for one, k in zip(cuts, best, strict=True)]
    rows = np.logical_and.reduce([part.rows for part in parts])
    return Region(" and ".join(part.label for part in parts), rows)
