"""Which rows go into which block, and which rows the test functions are learnt on."""

from functools import cached_property

import numpy as np

from pywrtest._types import Indices
from pywrtest.models._groups import Groups
from pywrtest.models.interface._order import CanonicalOrder
from pywrtest.models.interface._problem import Problem

# From here on, blocks have the size and the power of single rows, and are several times as fast.
MAX_ROWS_DRAWN_SINGLY = 3000
# The test functions are held in these rows only. In a million rows they could take over 10 GB.
MAX_TRAINING_ROWS = 10_000
N_BLOCKS = 1000


def needs_blocks(problem: Problem) -> bool:
    """Say whether the rows are too many to draw one by one. Screened columns need them singly."""
    is_large = problem.model.n > MAX_ROWS_DRAWN_SINGLY and not problem.needs_single_rows
    return is_large and problem.screened is None


def fixed_permutation(n: int) -> Indices:
    """Return a random permutation, which is the same on every call."""
    return np.random.default_rng(0).permutation(n)


class Layout:
    """The rows of a problem in a shuffled order, whatever the order that they came in."""

    def __init__(self, problem: Problem) -> None:
        self.model = problem.model
        self._order = CanonicalOrder(problem.model, problem.covariates.values)

    @cached_property
    def shuffled(self) -> Indices:
        """The rows sorted by their values, and then shuffled to separate those that are alike."""
        return self._order.rows()[fixed_permutation(self.model.n)]

    @property
    def training_rows(self) -> Indices | slice:
        """The rows that the test functions are learnt on. A slice stands for all of them."""
        if self.model.n <= MAX_TRAINING_ROWS:
            return slice(None)
        return self.shuffled[:MAX_TRAINING_ROWS]

    def blocks_of_rows(self) -> Groups:
        """Cut the shuffled rows into equal blocks, or a series into equal stretches."""
        n, time_order = self.model.n, self.model.units.time_order
        sizes = np.diff(np.arange(N_BLOCKS + 1) * n // N_BLOCKS)
        codes = np.empty(n, np.intp)
        if time_order is None:
            codes[self.shuffled] = np.arange(N_BLOCKS).repeat(sizes)
        else:
            codes[time_order] = fixed_permutation(N_BLOCKS).repeat(sizes)
        return Groups("rows", codes)

    def blocks_of_groups(self, groups: Groups, limit: int) -> Groups:
        """Deal whole groups out at random to at most `limit` blocks."""
        codes = self._order.renumber(groups).codes
        return Groups(groups.name, (fixed_permutation(groups.count) % limit)[codes])

    def rows_by_block(self, blocks: Groups) -> Indices:
        """List the rows of one block after another."""
        codes = blocks.codes[self.shuffled].astype(np.uint16)  # NumPy sorts these by counting.
        return self.shuffled[codes.argsort(kind="stable")]
