"""Draws for clusters: one multiplier for all of a cluster's errors keeps their dependence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._linalg import blocks, squared_norms
from pywrtest._types import Array
from pywrtest.models._groups import Blockwise, Groups
from pywrtest.resampling._rows import Sampler, signs

# Below this many clusters, signs have too few patterns, and Webb's six values take their place.
_FEW_CLUSTERS = 12
_WEBB = np.sqrt([0.5, 1, 1.5] * 2) * np.repeat([-1, 1], 3)


@dataclass(frozen=True, eq=False)
class Clusters:
    """One way of clustering, or two, the one with fewer clusters first."""

    ways: tuple[Groups, ...]

    def errors(self, residuals: Array, basis: Array) -> Sampler:
        """Multipliers on (I - H)^(-1/2) e within each cluster, as in CR2, which undoes the fit's
        pull on the residuals. With two ways a multiplier is the sum of one for each."""
        restored = Blockwise.of(basis, self.ways[0], _restoring) @ residuals

        def draw(generator: np.random.Generator, size: int) -> Array:
            drawn = [_multipliers(generator, size, way.count)[:, way.codes] for way in self.ways]
            return np.sum(drawn, axis=0) * (restored / np.sqrt(len(drawn)))

        return draw

    @property
    def allowance(self) -> float:
        """What a draw's scores are multiplied by. Two-way draws vary less than the data do, by
        about half of the usual small-sample factor of the way with fewer clusters."""
        count = self.ways[0].count
        return 1.0 if len(self.ways) == 1 else float((count / (count - 1)) ** 0.25)

    def variances(self, products: Array) -> Array:
        """Of the sums of `products` along the last axis."""
        return self._combine([squared_norms(groups.sums(products)) for groups in self._groupings])

    def variances_of_each(self, weights: Array, marks: Array) -> Array:
        """The same for each weight times each row of marks, shape (weights, draws)."""
        return self._combine([_squared_sums(groups, weights, marks) for groups in self._groupings])

    @cached_property
    def _groupings(self) -> tuple[Groups, ...]:
        return (
            self.ways if len(self.ways) == 1 else (*self.ways, self.ways[0].crossed(self.ways[1]))
        )

    @staticmethod
    def _combine(parts: list[Array]) -> Array:
        """The two-way variance can be negative, so it is kept above half of each one-way one."""
        if len(parts) == 1:
            return parts[0]
        first, second, both = parts
        return np.maximum(first + second - both, 0.5 * np.maximum(first, second))


def _restoring(leverage: Array) -> Array:
    """A direction that a cluster's own parameters fit exactly stays empty."""
    return np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf) ** -0.5


def _multipliers(generator: np.random.Generator, size: int, count: int) -> Array:
    if count < _FEW_CLUSTERS:
        return _WEBB[generator.integers(6, size=(size, count))]
    return signs(generator, size, count)


def _squared_sums(groups: Groups, weights: Array, marks: Array) -> Array:
    total = np.zeros((len(weights), len(marks)))
    for alike in groups.by_size:
        if alike.shape[1] == 1:
            total += weights[:, alike[:, 0]] ** 2 @ marks.T[alike[:, 0]] ** 2
            continue
        for part in blocks(len(alike), total.size, 2**16):
            rows = alike[part]
            sums = weights.T[rows].swapaxes(1, 2) @ marks.T[rows]
            total += np.einsum("gkb,gkb->kb", sums, sums)
    return total
