"""Clusters as the units: a draw keeps each cluster's errors together, and so does each variance.

All else is as for rows. To studentise by the clusters' jackknife costs power and holds the size no
better, because every draw is refitted and studentised just as the data are.
"""

import numpy as np

from pywrtest._linalg import project_out
from pywrtest._types import Array
from pywrtest.adaptive._along_fit import along_fit
from pywrtest.adaptive._rows import RowUnits
from pywrtest.adaptive._scores import Batch
from pywrtest.models._groups import Groups
from pywrtest.models._problem import Problem
from pywrtest.models.least_squares._null import Fits
from pywrtest.resampling._clusters import Clusters
from pywrtest.resampling._rows import Sampler


class ClusterUnits(RowUnits):
    """With a cluster for each row, the statistic is that of `RowUnits`."""

    clusters: Clusters

    def __init__(self, problem: Problem) -> None:
        self.clusters = Clusters(problem.structure.clusters)
        super().__init__(problem, robust=True)
        target, marks = self.search.target, self.search.marks(self.null.residuals)
        along = project_out(
            target.effect(along_fit(self.null.observed.index)[:, 0]),
            target.nuisance,
        )
        self.search = self.search.among(self.clusters.ways[0], along * marks, self.weights * marks)
        self.variant = f"wild bootstrap of {describe_clusters(self.clusters.ways)}"

    def draw(self, generator: np.random.Generator, size: int) -> Batch:
        (marks, spreads, along), allowance = super().draw(generator, size), self.clusters.allowance
        return Batch(marks * allowance, spreads, along * allowance)

    def _sampler(self, problem: Problem) -> Sampler:
        return self.clusters.errors(self.null.residuals, self.null.basis)

    def _spreads(self, marks: Array, fits: Fits) -> Array:
        return marks * self.inflation

    def _variances(self, weights: Array, spreads: Array) -> Array:
        return self.clusters.variances(weights * spreads)


def describe_clusters(ways: tuple[Groups, ...]) -> str:
    counted = " and ".join(f"{way.count:,} clusters of {way.name}" for way in ways)
    return counted + ", two-way" * (len(ways) == 2)
