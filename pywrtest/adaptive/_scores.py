"""The engine: each weight's score, summed over independent units, and its variance.

A unit is a row, a cluster or a block. It adds its weights times its marks to a score, and as units
are independent, the variance of the score is a sum over them too. The data and every draw pass
through here alike, which is what lets the bootstrap calibrate the statistic.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.adaptive._along_fit import WIDTH
from pywrtest.adaptive._search import Search
from pywrtest.resampling._clusters import Clusters

MAX_UNDERSTATEMENT = 3  # of a score's own variance; see `moderated`


class Batch(NamedTuple):
    """The data, or some draws, one in each row."""

    marks: Array
    # The variance of each mark, or in one column that of all. In clusters, where marks are
    # correlated, it is the signed roots of those variances.
    spreads: Array
    along: Array  # the standardised scores of the weights along the fit, (WIDTH, draws)


class Units(Protocol):
    """The independent pieces of a sample, and how they are drawn again."""

    search: Search
    variant: str  # how the draws are made, in words
    weights: Array  # of the covariates, one column for each mark
    constant: Array | None  # the weight of the constant, if the model lacks it
    light_tails: bool  # whether each draw is studentised by its own marks
    trust: float  # how far; see `moderated`

    @property
    def clusters(self) -> Clusters | None:
        """Of the marks; without them each mark is a unit."""

    def observed(self) -> Batch: ...

    def draw(self, generator: np.random.Generator, size: int) -> Batch: ...


class Scores(NamedTuple):
    """One column for each draw."""

    weights: Array  # the score of each weight; those along the fit are standardised
    ratios: Array  # each group's sum of squared scores, over what the null leads one to expect
    constant: Array | None  # the standardised score of the constant, if it is tested


class _Matrices(NamedTuple):
    """What a batch is multiplied by, in one precision."""

    weights: Array
    membership: Any  # of the weights in the groups
    loadings: Any  # what the variance of each mark adds to that of each group


class Scorer:
    """Turns a batch into scores, in the precision of its marks."""

    def __init__(self, units: Units) -> None:
        self.units, self.membership = units, units.search.evidence.membership
        self.fixed = self.membership[:, WIDTH:]
        self.along = self.membership[:, :WIDTH].sum(axis=1)[:, None] + 1e-300
        self.sizes = (self.fixed @ squared_norms(units.weights))[:, None]
        self.loadings: Any = self.fixed @ units.weights**2 if units.light_tails else None
        self.tails = self._tails()[:, None] * units.trust**2 if units.light_tails else None
        self._matrices: dict[Any, _Matrices] = {}

    def __call__(self, batch: Batch) -> Scores:
        units, matrices = self.units, self._in(batch.marks.dtype)
        scores = np.vstack([batch.along, matrices.weights @ batch.marks.T], dtype=batch.marks.dtype)
        ratios = (matrices.membership @ (scores * scores)).astype(float, copy=False)
        ratios /= self._variances(batch.spreads, matrices.loadings) + self.along
        if self.tails is not None:
            ratios *= 1 + self.tails * np.maximum(ratios - 1, 0)
        return Scores(scores, ratios, None if units.constant is None else self._constant(batch))

    def _in(self, dtype: Any) -> _Matrices:
        if dtype not in self._matrices:
            parts: Any = (self.units.weights, self.membership, self.loadings)
            parts = [part if part is None else part.astype(dtype, copy=False) for part in parts]
            self._matrices[dtype] = _Matrices(*parts)
        return self._matrices[dtype]

    def _variances(self, spreads: Array, loadings: Array) -> Array:
        """Of each group's scores, summed."""
        units = self.units
        if units.clusters:
            return self.fixed @ units.clusters.variances_of_each(units.weights, spreads)
        if spreads.shape[1] == 1:
            return self.sizes * spreads.T
        own = loadings @ spreads.T
        if units.trust == 1:
            return own
        return moderated(own, self.sizes.astype(own.dtype) * spreads.mean(axis=1), units.trust)

    def _constant(self, batch: Batch) -> Array:
        weight: Any = self.units.constant
        if clusters := self.units.clusters:
            variance = clusters.variances(weight * batch.spreads)
        elif batch.spreads.shape[1] == 1:
            variance = batch.spreads[:, 0] * squared_norms(weight)
        else:
            variance = batch.spreads @ weight**2
        return batch.marks @ weight / np.sqrt(variance + 1e-300)

    def _tails(self) -> Array:
        """A score studentised by its own marks has a light tail, the more so the fewer they are.

        Uncorrected, products and powers would lose to the flatter weights along the fit. To first
        order, a ratio R is as rare as R (1 + c (R - 1)) would be under the chi-squared law; for
        one weight, c is half the sum of its fourth powers.
        """
        groups, sizes = self.units.search.evidence.groups, np.diff(self.membership.indptr)
        named = np.array([bool(group.component.variables) for group in groups])
        return 0.5 * named * squared_norms(self.loadings) / sizes


def moderated(own: Array, pooled: Array, trust: float) -> Array:
    """A score's variance from its `own` rows, drawn towards what equal variances would give.

    A departure inflates the residuals just where its weight is large, so in few rows a score's own
    variance hides it. The draws keep each row's size, and allow for unequal variances whatever the
    scores are divided by; but they do so best if a variance far above the pooled one is believed.
    """
    return np.maximum(trust * own + (1 - trust) * pooled, own / MAX_UNDERSTATEMENT)
