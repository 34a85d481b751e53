"""A sample with unequal weights whose rows were selected in clusters."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.models._groups import Blockwise
from pywrtest.models.dependence._clusters import Clustered
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.interface._units import _inverse_root
from pywrtest.models.sampling._scores import Sampled, skewed_multipliers


def with_sampled_clusters(model: ScoreModel) -> ScoreModel:
    """Let one-way clusters of a weighted sample keep the corrections that its weights need."""
    is_one_way = len(model.units.ways) == 1
    if is_one_way and isinstance(model, Clustered) and isinstance(model.inner, Sampled):
        return ClusterSample(model.inner, model)
    return model


class ClusterSample(Sampled):
    """The rows of `sample`, in the clusters of `clustered`, with one multiplier for each."""

    def __init__(self, sample: Sampled, clustered: ScoreModel) -> None:
        super().__init__(sample.inner, sample.weights)
        self.units = clustered.units
        self.bootstrap_name = clustered.bootstrap_name
        self.assumption = clustered.assumption

    @cached_property
    def _restored_scores(self) -> Array:
        """Undo the pull of each cluster as in the CR2 variance, and that of its heavy rows."""
        # The CR2 step restores 1 / sqrt(1 - h) of each row's factor by itself.
        rest = np.maximum(1 - squared_norms(self.basis), 0)
        scores = self.scores * self._restoring_factors * np.sqrt(rest)
        return Blockwise.of(self.basis, self.units.ways[0], _inverse_root) @ scores

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        groups = self.units.ways[0]
        multipliers = skewed_multipliers(generator, size, groups.count)
        return multipliers[:, groups.codes] * self._restored_scores

    def reweighted(self, relative_sd: Array) -> ScoreModel | None:
        inner = self.inner.reweighted(relative_sd)
        return None if inner is None else ClusterSample(Sampled(inner, self.weights), self)
