"""The engine: each weight's score, summed over independent units, and its variance.

A unit is a row, or a block of rows. It adds its weight times its mark to a score, and as units are
independent, the variance of the score is a sum over them too. The data and every draw pass through
here alike, which is what lets the bootstrap calibrate the statistic.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.spec._along_fit import WIDTH
from pywrtest.spec._search import Search


class Batch(NamedTuple):
    """The data, or some draws, one in each row."""

    marks: Array  # of each unit
    spreads: Array  # the variance of each mark, or in one column that of all
    along: Array  # the standardised scores of the weights along the fit, (WIDTH, draws)


class Units(Protocol):
    """The independent pieces of a sample, and how they are drawn again."""

    search: Search
    variant: str  # how the draws are made, in words
    weights: Array  # of the covariates, (weights, units)
    constant: Array | None  # the weight of the constant, if the model lacks it
    light_tails: bool  # whether each draw is studentised by its own marks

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
        evidence = units.search.evidence
        self.units, self.membership = units, evidence.membership
        # What the variance of each unit's mark adds to that of each group of weights.
        self.loadings = self.membership[:, WIDTH:] @ units.weights**2
        self.along = self.membership[:, :WIDTH].sum(axis=1)[:, None]
        # A score studentised by its own marks has a light tail, the more so the fewer they are.
        # Uncorrected, products and powers would lose to the flatter weights along the fit. To
        # first order, a ratio R is as rare as R (1 + c (R - 1)) would be under the chi-squared
        # law; for one weight, c is half the sum of its fourth powers.
        named = np.array([bool(group.component.variables) for group in evidence.groups])
        sizes = np.diff(self.membership.indptr)
        self.tails = (0.5 * named * squared_norms(self.loadings) / sizes)[:, None]

    def __call__(self, batch: Batch) -> Scores:
        units = self.units
        scores = np.vstack([batch.along, units.weights @ batch.marks.T])
        ratios = self.membership @ (scores * scores)
        ratios /= _variances(self.loadings, batch.spreads) + (self.along + 1e-300)
        if units.light_tails:
            ratios *= 1 + self.tails * np.maximum(ratios - 1, 0)
        if units.constant is None:
            return Scores(scores, ratios, None)
        variance = _variances(units.constant[None] ** 2, batch.spreads)[0] + 1e-300
        return Scores(scores, ratios, batch.marks @ units.constant / np.sqrt(variance))


def _variances(loadings: Array, spreads: Array) -> Array:
    shared = spreads.shape[1] == 1
    return loadings.sum(axis=1)[:, None] * spreads.T if shared else loadings @ spreads.T
