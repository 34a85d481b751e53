"""The engine: each weight's score, summed over independent units, and its variance.

A unit is a row, a cluster or a block. It adds its weights times its marks to a score, and as units
are independent, the variance of the score is a sum over them too. The data and every draw pass
through here alike, which is what lets the bootstrap calibrate the statistic.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.resampling._clusters import Clusters
from pywrtest.spec._along_fit import WIDTH
from pywrtest.spec._search import Search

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


class Scorer:
    """Turns a batch into scores."""

    def __init__(self, units: Units) -> None:
        self.units, self.membership = units, units.search.evidence.membership
        # What the variance of each mark adds to that of each group of weights.
        self.fixed = self.membership[:, WIDTH:]
        self.loadings = self.fixed @ units.weights**2
        self.along = self.membership[:, :WIDTH].sum(axis=1)[:, None]
        self.sizes = self.loadings.sum(axis=1)[:, None]
        self.tails = self._tails()[:, None] * units.trust**2 if units.light_tails else None

    def __call__(self, batch: Batch) -> Scores:
        units, clusters = self.units, self.units.clusters
        scores = np.vstack([batch.along, units.weights @ batch.marks.T])
        if clusters is None:
            variances = _variances(self.loadings, batch.spreads)
        else:
            variances = self.fixed @ clusters.variances_of_each(units.weights, batch.spreads)
        if units.trust < 1:
            variances = moderated(variances, self.sizes * batch.spreads.mean(axis=1), units.trust)
        ratios = self.membership @ (scores * scores)
        ratios /= variances + (self.along + 1e-300)
        if self.tails is not None:
            ratios *= 1 + self.tails * np.maximum(ratios - 1, 0)
        if units.constant is None:
            return Scores(scores, ratios, None)
        if clusters is None:
            variance = _variances(units.constant[None] ** 2, batch.spreads)[0]
        else:
            variance = clusters.variances(units.constant * batch.spreads)
        return Scores(scores, ratios, batch.marks @ units.constant / np.sqrt(variance + 1e-300))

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


def _variances(loadings: Array, spreads: Array) -> Array:
    shared = spreads.shape[1] == 1
    return loadings.sum(axis=1)[:, None] * spreads.T if shared else loadings @ spreads.T
