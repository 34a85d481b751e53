"""Which rows go into which block, and which serve as the sample that the weights are learnt on.

It all follows from the values in the rows, so the order in which they were given does not matter.
"""

from functools import cached_property

import numpy as np

from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive._pilot import has_steady_ranks
from pywrtest.adaptive._search import Search
from pywrtest.adaptive._standing import Standing
from pywrtest.adaptive._variables import Factor, Variable, variables_of
from pywrtest.models._groups import Groups
from pywrtest.models._problem import Problem

MAX_ROWS_DRAWN_SINGLY = 10_000
# From this many rows blocks are used too, if they lose nothing; see `Layout.suits_blocks`.
MIN_ROWS_IN_BLOCKS = 3001
N_BLOCKS = 1000

SMALL_SAMPLE, _SAMPLE_ROWS_PER_PARAMETER = 2000, 40
_RARE = 0.1  # a share of the rows
_ROWS_PER_PARAMETER = 100
_MAX_SKEWNESS, _MAX_KURTOSIS = 0.01, 0.01  # of a sum of the residuals, beyond a normal's


def shuffle(n: int) -> Indices:
    """The same permutation on every call."""
    return np.random.default_rng(0).permutation(n)


def _has_mild_tails(residuals: Array) -> bool:
    scaled, n = standardise(residuals), len(residuals)
    squares = scaled * scaled
    skewness, kurtosis = scaled @ squares / n**1.5, (squares @ squares / n - 3) / n
    return bool(abs(skewness) <= _MAX_SKEWNESS and kurtosis <= _MAX_KURTOSIS)


class Layout:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.null, self.standing = problem, problem.null, Standing(problem)

    @cached_property
    def shuffled(self) -> Indices:
        """The rows sorted by their values, and then shuffled, which parts those that are alike."""
        return self.standing.rows()[shuffle(self.null.n)]

    def plan(self, reweight: bool) -> Search:
        """A small sample will do for most of it, unless that could miss a rare value."""
        fewer = self._small_sample if self._is_plain and self._is_common else None
        return Search.plan(self.problem, self._sample, reweight, self._variables, fewer)

    @cached_property
    def in_halves(self) -> bool:
        """Whether each half of the rows may be the other's pilot."""
        return self._is_plain and has_steady_ranks(self.null, self._small_sample)

    @property
    def needs_blocks(self) -> bool:
        return self.null.n > MAX_ROWS_DRAWN_SINGLY

    @property
    def suits_blocks(self) -> bool:
        """Whether rows that could be drawn singly would gain nothing by it.

        Such draws copy the skewness, refit the model and rank it again, and allow for scores that
        rest on a few rows.
        """
        null = self.null
        return (
            null.n >= max(MIN_ROWS_IN_BLOCKS, _ROWS_PER_PARAMETER * null.fit.rank)
            and null.fit.mean.linear
            and null.variance is None
            and _has_mild_tails(null.residuals)
            and self.in_halves
            and self._is_common
        )

    def runs(self) -> Groups:
        """Blocks of independent rows, or stretches of a series."""
        n, order = self.null.n, self.problem.structure.order
        codes, sizes = np.empty(n, np.intp), np.diff(np.arange(N_BLOCKS + 1) * n // N_BLOCKS)
        numbers = np.arange(N_BLOCKS) if order is None else shuffle(N_BLOCKS)
        codes[self.shuffled if order is None else order] = numbers.repeat(sizes)
        return Groups("rows", codes)

    def merged(self, groups: Groups, most: int) -> Groups:
        """At most `most` blocks of whole groups, in shuffled order."""
        ranked = self.standing.groups(groups)
        return Groups(groups.name, (shuffle(groups.count) % most)[ranked.codes])

    def by_block(self, blocks_of_rows: Groups) -> Indices:
        """The rows, one block after another."""
        codes = blocks_of_rows.codes[self.shuffled].astype(np.uint16)  # which sort by counting
        return self.shuffled[codes.argsort(kind="stable")]

    @property
    def independent(self) -> bool:
        """Whether the units are the rows as they were given."""
        return not (self.problem.structure.clusters or self.null.effects or self.null.whitening)

    @property
    def _is_plain(self) -> bool:
        """Whether it is the mean of a least-squares fit to such rows that is tested."""
        return self.independent and self.problem.target.name == "mean" and not self.null.is_skewed

    @property
    def _sample(self) -> Indices:
        return self.shuffled[:MAX_ROWS_DRAWN_SINGLY]

    @property
    def _small_sample(self) -> Indices:
        size = max(SMALL_SAMPLE, _SAMPLE_ROWS_PER_PARAMETER * self.null.fit.rank)
        return self._sample[:size]

    @cached_property
    def _variables(self) -> list[Variable]:
        return variables_of(self.problem.covariates, self.null.observed.index[0], self._sample)

    @property
    def _is_common(self) -> bool:
        """Whether no level is rare, and no number is all but constant."""
        return all(
            (v.shares[-1] if isinstance(v, Factor) else 1 - v.commonest) >= _RARE
            for v in self._variables
        )
