"""An order of the rows, and of groups of rows, that depends only on their values.

Blocks are cut from this order, and the test of a mixed model's variance draws in it, so sorting the
data cannot change their results.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice

import numpy as np

from pywrtest._ordering import TIED, order_by, ranks_by, standardise
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Groups
from pywrtest.models.interface._score_model import ScoreModel

_ROUNDS = 4  # of telling groups apart by the other groups that they cross


class CanonicalOrder:
    """Rows or groups that are still tied at the end look the same to the test, in any order.

    `random` has the groupings of any random effects that are not the clusters of the `model`.
    """

    def __init__(self, model: ScoreModel, covariates: Array, random: Sequence[Groups] = ()) -> None:
        self._ways = (*model.units.ways, *random)
        self.model = model
        self.covariates = covariates

    def rows(self) -> Indices:
        """Return the rows in order of their values, then of their clusters, then of their time."""
        units = self.model.units
        clusters = (self.renumber(way).codes for way in self._ways)
        times = [] if units.time_order is None else [units.time_order.argsort()]
        return order_by(chain(self._keys(), clusters, times))

    def renumber(self, groups: Groups) -> Groups:
        """Number the groups in order of their means, and break ties by a hash of their rows."""

        def keys() -> Iterator[np.ndarray]:
            yield from islice(self._keys(), 1 if self.model.is_imprecise else 3)
            totals = _group_totals(groups, self._hashes)
            yield totals >> np.uint64(40)  # Each part is small enough to be exact as a float.
            yield totals % np.uint64(2**24)

        return groups.ranked_by(keys())

    def _keys(self) -> Iterator[np.ndarray]:
        """Yield the values to sort by, each to break the ties of those before it.

        The response comes first, as it has no rounding error. The fit comes before the covariates
        if it is precise enough, since it does not depend on their order or their units.
        """
        model = self.model
        yield standardise(model.response)
        unit = model.tie_tolerance / TIED
        of_fit = [model.index / model.sd.mean() / unit, model.scores / unit]
        if not self.model.is_imprecise:
            yield from of_fit
        irrational = np.sqrt(np.pi + np.arange(self.covariates.shape[1]))
        yield self.covariates @ (irrational / np.ptp(self.covariates, axis=0))
        if self.model.is_imprecise:
            yield from of_fit

    @cached_property
    def _hashes(self) -> np.ndarray:
        """A hash for each row, of its own values and those of the rows that it is grouped with."""
        effects, units = self.model.effects, self.model.units
        groupings = [*self._ways, *(effects.groups if effects else ())]
        hashes = _mixed(ranks_by(self._keys()).astype(np.uint64))
        if units.time_order is not None:  # It takes in the row before it in its series.
            ordered = hashes[units.time_order]
            follows = np.diff(groupings[0].codes[units.time_order], prepend=-1) == 0
            hashes[units.time_order] = _mixed(_mixed(ordered) + np.roll(ordered, 1) * follows)
        if len(groupings) > 1:
            for groups in groupings * _ROUNDS:
                hashes = _mixed(hashes + _group_totals(groups, hashes))
        return hashes


def _group_totals(groups: Groups, hashes: np.ndarray) -> np.ndarray:
    """Return the sum of each row's group. Integers wrap around, so it is exact in any order."""
    totals = np.zeros(groups.count, np.uint64)
    np.add.at(totals, groups.codes, hashes)
    return totals[groups.codes]


def _mixed(numbers: np.ndarray) -> np.ndarray:
    """Mix the bits, so that different sets of numbers almost never have the same sum."""
    for _ in range(2):
        numbers = numbers * np.uint64(0x9E3779B97F4A7C15)
        numbers ^= numbers >> np.uint64(31)
    return numbers
