"""The variance of each row, when the rows of a cluster may depend on each other.

The sums are studentised by the clusters' own totals, which allows for any dependence. But scores of
a variance are very skewed, and random signs on 12 to 40 clusters rejected about a tenth of true
models. So the draws have the rows' own distribution, and are joined by a normal copula that has one
correlation within the clusters.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from pywrtest._linalg import project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.models.dependence._clusters import Clustered
from pywrtest.models.dispersion._excess import ExcessVariance
from pywrtest.models.interface._score_model import ScoreBatch, ScoreModel
from pywrtest.models.interface._units import Clusters
from pywrtest.models.least_squares._variance import ResidualSizes, mean_slope, residual_sizes

_MIN_POOL = 50  # of the draws from which each row of a generalized model picks by its rank
# The fit, ties among counts and a correlation that decays all make squares more dependent than the
# residuals' mean correlation implies. Without this power, 12 clusters had a size of 0.08.
_POWER_OF_CORRELATION = 0.7


class _ClusteredVariance(Clustered):
    def __init__(self, inner: ScoreModel, clusters: Clusters, residuals: Array) -> None:
        super().__init__(inner, clusters)
        self.residuals = residuals
        self.bootstrap_name = f"{inner.bootstrap_name}, correlated within {clusters.description}"

    @cached_property
    def _correlations(self) -> Array:
        """That of the residuals' normal scores within the clusters of each way, somewhat raised."""
        ranks = stats.rankdata(self.residuals.round(8))
        normal = standardise(special.ndtri(ranks / (self.n + 1)))
        raised = self.clusters.covariances(normal[None])[:, 0] ** _POWER_OF_CORRELATION
        return raised / max(raised.sum() / 0.98, 1)

    def draw_ranks(self, generator: np.random.Generator, size: int, axis: int) -> Indices:
        """Draw correlated normal rows, and return their ranks along an axis."""
        normal = np.sqrt(1 - self._correlations.sum()) * generator.standard_normal((size, self.n))
        for way, correlation in zip(self.units.ways, self._correlations, strict=True):
            shared = np.sqrt(correlation) * generator.standard_normal((size, way.count))
            normal += shared[:, way.codes]
        return normal.argsort(axis).argsort(axis)

    def hypotheses(self) -> tuple[str, str]:
        null, alternative = self.inner.hypotheses()
        return f"{null}, whatever the dependence within clusters", alternative


class ClusteredSizes(_ClusteredVariance):
    """Least squares. The standardised errors are supposed to have one marginal distribution."""

    def __init__(self, inner: ResidualSizes, clusters: Clusters) -> None:
        super().__init__(inner, clusters, inner.null.residuals)
        self.scores = self._sizes(self.residuals)

    def _sizes(self, residuals: Array) -> Array:
        """Subtract what an error in the fitted mean would do to the sizes of skewed residuals."""
        sizes = residual_sizes(residuals) - mean_slope(residuals) * residuals
        return project_out(sizes, self.basis)

    @property
    def mean_model(self) -> ScoreModel:
        return self.inner.mean_model

    def observed(self) -> ScoreBatch:
        return ScoreBatch(self.scores[None], self.scores[None], self.index[None])

    def resample(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        pool = np.sort(standardise(self.residuals))
        refit = self.mean_model.refit(pool[self.draw_ranks(generator, size, axis=1)])
        scores = self._sizes(refit.scores)
        return ScoreBatch(scores, scores, refit.index)


class ClusteredExcess(_ClusteredVariance):
    """A generalized linear model, whose family describes each row on its own."""

    inner: ExcessVariance

    def __init__(self, inner: ExcessVariance, clusters: Clusters) -> None:
        super().__init__(inner, clusters, inner.pearson.scores)
        self.extra = inner.extra and replace(inner.extra, clusters=clusters)

    def observed(self) -> ScoreBatch:
        return self._batch(self.residuals[None])

    def resample(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        """Put each row's independent draws in the order of its normal ones."""
        count = max(size, _MIN_POOL)
        pool = np.sort(self.inner.draw_errors(generator, count), axis=0)
        ranks = self.draw_ranks(generator, count, axis=0)[:size]
        return self._batch(np.take_along_axis(pool, ranks, axis=0))

    def _batch(self, errors: Array) -> ScoreBatch:
        """Compare the mean of the scores with the family's variance times the design effect.

        The clusters' own variance would grow with the overdispersion, and hide it.
        """
        refit = self.inner.refit(errors)
        scores, spreads, extra = refit.scores, self.without_constant(refit.scores), None
        if self.constant is not None:
            terms = spreads * self.constant
            own = self.clusters.variances(terms)[:, None]
            design_effect = np.maximum(own / (squared_norms(terms)[:, None] + 1e-300), 1)
            known = self.inner.known_spread * np.sqrt(design_effect)
            scores = self.inner.against_known_spread(scores, np.sqrt(own), known)
        if self.extra:
            terms = self.inner.zero_terms(errors)
            own = self.clusters.variances(terms - terms.mean(axis=1, keepdims=True))
            extra = terms.sum(axis=1) / np.sqrt(np.maximum(own, 1))
        return ScoreBatch(scores, spreads, refit.index, extra)
