"""Test functions for an effect that changes with a model's `Modifier`, such as time.

Each is a *base*, which is a covariate or the fitted index, times one of the model's patterns of
change. They are numbered after the dictionary's: all the bases with pattern 1, then with pattern 2.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import NORMAL_SCORE, table_columns, table_for
from pywrtest.adaptive.basis._joint_tests import Component, JointTest
from pywrtest.adaptive.basis._shapes import MAX_INTERACTING_LEVELS
from pywrtest.adaptive.basis._variables import Number, Variable
from pywrtest.models.interface._equations import Modifier

_FIRST_PATTERN_ALONE = 0.85  # of the prior. The rest goes to all the patterns together.
_ALL_EFFECTS = 0.15  # of the prior, for effects that all change alike


@dataclass(frozen=True, eq=False)
class Modified:
    """The functions of some `variables`, and of the `index` unless it is None.

    `first` is the number of the first of them.
    """

    modifier: Modifier
    variables: list[Variable]
    index: Array | None
    first: int

    @cached_property
    def _starts(self) -> Indices:
        """The number of the first base of each variable, and then that of the index."""
        return np.cumsum([0, *(min(v.width, MAX_INTERACTING_LEVELS) for v in self.variables)])

    @property
    def n_bases(self) -> int:
        return int(self._starts[-1]) + (self.index is not None)

    @property
    def count(self) -> int:
        return self.n_bases * self.modifier.patterns

    def base(self, number: int) -> Array:
        """Return a bounded number, the centred dummy of a level, or the index's normal score."""
        k = int(np.searchsorted(self._starts, number, "right")) - 1
        if k == len(self.variables):
            return self._normal_score
        v, level = self.variables[k], number - self._starts[k]
        return (
            v.bounded(v.column) if isinstance(v, Number) else (v.column == level) - v.shares[level]
        )

    @cached_property
    def _normal_score(self) -> Array:
        assert self.index is not None
        return table_for(len(self.index))[NORMAL_SCORE, table_columns(self.index[None])[0]]

    def split(self, number: int) -> tuple[Array, int]:
        """Return the base and the pattern of a test function."""
        pattern, base = divmod(number - self.first, self.n_bases)
        return self.base(base), pattern + 1

    def joint_tests(self) -> Iterator[JointTest]:
        kind, phrase, _, prior, verb = self.modifier
        for k, v in enumerate(self.variables):
            component = Component(f"the effect of {v.name} {verb}s {phrase}", kind, (v,))
            bases = np.arange(self._starts[k], self._starts[k + 1])
            yield from self._tests(
                component, bases, prior * (1 - _ALL_EFFECTS) / len(self.variables)
            )
        if self.index is not None:
            component = Component(f"the effects of all the covariates {verb} {phrase}", kind)
            yield from self._tests(component, self._starts[-1:], prior * _ALL_EFFECTS)

    def _tests(self, component: Component, bases: Indices, prior: float) -> Iterator[JointTest]:
        component = component._replace(is_modified=True)
        df, patterns = max(len(bases) - 1, 1), self.modifier.patterns
        yield JointTest(component, self.first + bases, df, prior * _FIRST_PATTERN_ALONE)
        every = (self.first + bases + self.n_bases * np.arange(patterns)[:, None]).ravel()
        yield JointTest(component, every, df * patterns, prior * (1 - _FIRST_PATTERN_ALONE))
