"""Draws for crossed random effects, which keep a random slope that the model omits.

Two-way draws give each row the sum of a sign for each way, and so keep half of each way's
covariance. A slope that varies between subjects then varies less in the draws than in the data, and
true models are rejected too often ("crossed slopes" in validation/corrections.py).
"""

from functools import cached_property

import numpy as np

from pywrtest._random import Sampler, signs
from pywrtest._types import Array
from pywrtest.models._groups import Blockwise
from pywrtest.models.dependence._clusters import Clustered


class Crossed(Clustered):
    """What the model's columns fit within the clusters of only one way gets that way's sign."""

    @cached_property
    def _sampler(self) -> Sampler:
        ways, scores = self.clusters.ways, self.clusters.restored(self.scores, self.basis)
        first, second = (Blockwise.of(self.basis, way, _is_outside) for way in ways)
        beyond = second @ scores, first @ scores
        own = beyond[0] - first @ beyond[0], beyond[1] - second @ beyond[1]
        shared = (scores - own[0] - own[1]) / np.sqrt(2)

        def draw(generator: np.random.Generator, size: int) -> Array:
            drawn = [signs(generator, size, way.count)[:, way.codes] for way in ways]
            return drawn[0] * (shared + own[0]) + drawn[1] * (shared + own[1])

        return draw


def _is_outside(squares: Array) -> Array:
    """Keep a direction that the columns barely reach. It is then the residual of a ridge."""
    return 1 / (1 + squares / (1e-3 * squares.max(initial=1e-9)))
