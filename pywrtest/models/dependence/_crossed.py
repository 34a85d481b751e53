"""Draws for crossed random effects, which keep a random slope that the model omits.

Two-way draws give each row the sum of a sign for each way, and so keep half of each way's
covariance. A slope that varies between subjects then varies less in the draws than in the data, and
true models are rejected too often ("crossed slopes" in validation/corrections.py).
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from pywrtest._random import Sampler, signs
from pywrtest._types import Array
from pywrtest.models._groups import Blockwise, Groups
from pywrtest.models.dependence._clusters import Clustered


class Crossed(Clustered):
    """Each way's sign multiplies scores in which that way's excess of variance is doubled."""

    @cached_property
    def _sampler(self) -> Sampler:
        ways, scores = self.clusters.ways, self.clusters.restored(self.scores, self.basis)
        first, second = (self._stretched(scores, way) / np.sqrt(2) for way in ways)

        def draw(generator: np.random.Generator, size: int) -> Array:
            drawn = [signs(generator, size, way.count)[:, way.codes] for way in ways]
            return drawn[0] * first + drawn[1] * second

        return draw

    def _stretched(self, scores: Array, way: Groups) -> Array:
        """Find the combinations of the model's columns whose slopes vary between these clusters.

        If one varies m times as much as its cells explain, its variance is raised to 2m - 1.
        """
        if not self.basis.shape[1]:
            return scores
        one, other = self.clusters.ways
        terms = self.basis.T * scores
        totals, cells = way.sums(terms), one.crossed(other).sums(terms)
        ratios, vectors = linalg.eigh(
            totals @ totals.T, cells @ cells.T + 1e-9 * np.eye(len(cells))
        )
        columns = self.basis @ vectors
        columns /= np.sqrt(way.sums(columns.T**2).T + 1e-20)[way.codes]
        columns *= np.sqrt(np.sqrt(2 - 1 / np.maximum(ratios, 1)) - 1)
        # Within a cluster several combinations may coincide, and none is stretched twice.
        stretch = Blockwise.of(columns, way, lambda v: np.minimum(1 + v, np.sqrt(2)))
        return np.asarray(stretch @ scores)
