"""The independent units of a sample, which are its rows or its clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._linalg import chunk_slices, squared_norms
from pywrtest._random import Sampler, signs
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Blockwise, Groups


@dataclass(frozen=True, eq=False)
class Clusters:
    """One-way or two-way clusters. Of two `ways`, the one with fewer clusters comes first."""

    ways: tuple[Groups, ...]

    @property
    def description(self) -> str:
        counts = " and ".join(f"{way.count:,} clusters of {way.name}" for way in self.ways)
        return f"{counts}, two-way" if len(self.ways) == 2 else counts

    def wild_errors(self, scores: Array, basis: Array) -> Sampler:
        """Draw one multiplier for all the rows of a cluster, which keeps their dependence.

        It multiplies (I - H)^(-1/2) times the cluster's scores, where H is the cluster's block of
        the hat matrix of `basis`. As in the CR2 variance, that undoes the pull of the fit,
        without which few clusters are rejected too often ("CR2" in validation/corrections.py).
        With two ways, a row's multiplier is the sum of one for each way.
        """
        restored = self.restored(scores, basis)

        def draw(generator: np.random.Generator, size: int) -> Array:
            drawn = [signs(generator, size, way.count)[:, way.codes] for way in self.ways]
            return np.sum(drawn, axis=0) * (restored / np.sqrt(len(drawn)))

        return draw

    def restored(self, scores: Array, basis: Array) -> Array:
        """Return (I - H)^(-1/2) times the scores of each cluster of the first way."""
        return np.asarray(Blockwise.of(basis, self.ways[0], _inverse_root) @ scores)

    @property
    def small_sample_factor(self) -> float:
        """The factor for the scores of a draw.

        Two-way draws vary less than the data do, so without it the size is too high
        ("two-way factor" in validation/corrections.py).
        """
        if len(self.ways) == 1:
            return 1.0
        count = self.ways[0].count
        return float((count / (count - 1)) ** 0.25)

    def variances(self, terms: Array) -> Array:
        """Return the cluster-robust variance of the sum of `terms` along the last axis."""
        return _combine([squared_norms(groups.sums(terms)) for groups in self._groupings])

    def variances_of_products(self, functions: Array, scores: Array) -> Array:
        """Return the same for each row of `functions` times each row of `scores`, as a matrix."""
        return _combine([_squared_sums(groups, functions, scores) for groups in self._groupings])

    def covariances(self, scores: Array) -> Array:
        """Return the covariance within the clusters of each way, for each row of `scores`.

        The result has a row for each way. Together they leave some of the variance to the rows.
        """
        squares = squared_norms(scores)
        found = []
        for way in self.ways:
            pairs = max(int(way.sizes @ (way.sizes - 1)), 1)
            found.append((squared_norms(way.sums(scores)) - squares) / pairs)
        return np.clip(found, 0, squares / scores.shape[-1] / len(self.ways))

    @cached_property
    def _groupings(self) -> tuple[Groups, ...]:
        if len(self.ways) == 1:
            return self.ways
        return (*self.ways, self.ways[0].crossed(self.ways[1]))


@dataclass(frozen=True, eq=False)
class Units:
    """What is independent in a model's scores: its `clusters`, or without them its rows.

    `time_order` lists the rows from first to last, if they were a series before it was filtered.
    """

    clusters: Clusters | None = None
    time_order: Indices | None = None

    @property
    def ways(self) -> tuple[Groups, ...]:
        """The groupings into clusters, of which there may be none, one or two."""
        return self.clusters.ways if self.clusters else ()


def _combine(variances: list[Array]) -> Array:
    """The two-way variance can be negative, so it is kept above half of each one-way variance."""
    if len(variances) == 1:
        return variances[0]
    first, second, both = variances
    return np.maximum(first + second - both, 0.5 * np.maximum(first, second))


def _inverse_root(leverage: Array) -> Array:
    """Return (1 - h)^(-1/2), or zero in a direction that the cluster's own parameters fit."""
    return np.where(leverage < 1 - 1e-9, 1 - leverage, np.inf) ** -0.5


def _squared_sums(groups: Groups, functions: Array, scores: Array) -> Array:
    """Sum the products within each group, and add up the squares, one group size at a time."""
    total = np.zeros((len(functions), len(scores)))
    for same_size in groups.by_size:
        if same_size.shape[1] == 1:
            total += functions[:, same_size[:, 0]] ** 2 @ scores.T[same_size[:, 0]] ** 2
            continue
        for part in chunk_slices(len(same_size), total.size, 2**16):
            rows = same_size[part]
            sums = functions.T[rows].swapaxes(1, 2) @ scores.T[rows]
            total += np.einsum("gkb,gkb->kb", sums, sums)
    return total
