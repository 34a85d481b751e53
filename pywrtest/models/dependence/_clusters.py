"""Clustered errors, which may depend on each other in any way within a cluster."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pywrtest._random import Sampler
from pywrtest._types import Array
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._score_model import Refit, ScoreBatch, ScoreModel
from pywrtest.models.interface._units import Clusters
from pywrtest.models.interface._wrapper import Wrapper


class Clustered(Wrapper):
    """Any model, with a wild bootstrap that keeps the errors of each cluster together."""

    def __init__(self, inner: ScoreModel, clusters: Clusters) -> None:
        super().__init__(inner)
        self.clusters = clusters
        self.units = replace(inner.units, clusters=clusters)
        self.bootstrap_name = f"wild bootstrap of {clusters.description}"
        self.assumption = "whatever the variance and the dependence within clusters"
        self.accepts_weights = inner.accepts_weights

    @cached_property
    def shrinkage(self) -> float:
        """A departure that rests on G clusters inflates their sums, so that its t statistic cannot
        exceed the root of G. Pooling half of the variance lifts that limit ("shrinkage in clusters"
        in validation/corrections.py).
        """
        return 0.5

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        return self._sampler(generator, size)

    @cached_property
    def _sampler(self) -> Sampler:
        return self.clusters.wild_errors(self.scores, self.basis)

    def refit(self, errors: Array) -> Refit:
        return self.inner.refit(errors)

    def resample(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        batch = super().resample(generator, size)
        return replace(batch, scores=batch.scores * self.clusters.small_sample_factor)

    def reweighted(self, relative_sd: Array) -> ScoreModel | None:
        inner = self.inner.reweighted(relative_sd)
        return None if inner is None else Clustered(inner, self.clusters)

    def gain(self, change: Change) -> float:
        return self.inner.gain(change)

    def gain_by_row(self, change: Change) -> Array:
        return self.inner.gain_by_row(change)
