"""An order of the rows, and of groups of them, that follows from their values alone."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, islice

import numpy as np

from pywrtest._ordering import TIED, order_by, ranks_by, standardise
from pywrtest._types import Indices
from pywrtest.models._groups import Groups
from pywrtest.models._problem import Problem

_ROUNDS = 4  # of telling groups apart by the groups that they cross


class Standing:
    """Whatever is left tied is the same to the test, so its order does not matter."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.null = problem, problem.null

    def rows(self) -> Indices:
        clusters, order = self.problem.structure.clusters, self.problem.structure.order
        labels = (self.groups(way).codes for way in clusters)
        return order_by(chain(self._keys(), labels, [] if order is None else [order.argsort()]))

    def groups(self, groups: Groups) -> Groups:
        """Renumbered by their means, and where those tie by all that is in them."""

        def keys() -> Iterator[np.ndarray]:
            yield from islice(self._keys(), 1 if self._is_blurred else 3)
            totals = _totals(groups, self._marks)
            yield from (totals >> np.uint64(40), totals % np.uint64(2**24))  # exact as floats

        return groups.ranked_by(keys())

    @cached_property
    def _marks(self) -> np.ndarray:
        """A whole number for each row, from its values and those of the rows that it is with."""
        effects, structure = self.null.effects, self.problem.structure
        ways = [*structure.clusters, *(effects.groups if effects else ())]
        marks = _scrambled(ranks_by(self._keys()).astype(np.uint64))
        if structure.order is not None:  # and from those of the row before it in its series
            ordered, codes = marks[structure.order], ways[0].codes[structure.order]
            follows = np.diff(codes, prepend=-1) == 0
            marks[structure.order] = _scrambled(_scrambled(ordered) + np.roll(ordered, 1) * follows)
        for way in ways * _ROUNDS if len(ways) > 1 else ():
            marks = _scrambled(marks + _totals(way, marks))
        return marks

    @property
    def _is_blurred(self) -> bool:
        """Whether the fit's rounding error could reorder it, as when the response is far from 0."""
        return self.null.tie_tolerance > 1.1 * TIED

    def _keys(self) -> Iterator[np.ndarray]:
        """The response is free of rounding. The fit comes before the covariates if it can, since
        it does not depend on their order or their units."""
        null, values = self.null, self.problem.covariates.values
        yield standardise((null.fit.outcome or null.fit).response)
        unit = null.tie_tolerance / TIED
        of_fit = [null.observed.index[0] / null.sd.mean() / unit, null.residuals / unit]
        yield from of_fit * (not self._is_blurred)
        yield values @ (np.sqrt(np.pi + np.arange(values.shape[1])) / np.ptp(values, axis=0))
        yield from of_fit * self._is_blurred


def _totals(groups: Groups, marks: np.ndarray) -> np.ndarray:
    """In each row, its group's sum. It wraps around, and so is exact in any order."""
    totals = np.zeros(groups.count, np.uint64)
    np.add.at(totals, groups.codes, marks)
    return totals[groups.codes]


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """So that different sets of them all but never have the same sum."""
    for _ in range(2):
        numbers = numbers * np.uint64(0x9E3779B97F4A7C15)
        numbers ^= numbers >> np.uint64(31)
    return numbers
