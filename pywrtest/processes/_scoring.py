"""The scores of `spec_test`'s weights, in the data and in bootstrap draws of every row."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import blocks, extend, project_out, squared_norms
from pywrtest._ordering import sort_rows, standardise
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._null import Fits, NullModel
from pywrtest.processes._evidence import Evidence
from pywrtest.weights._along_fit import SQUARE, WIDTH, ranked
from pywrtest.weights._dictionary import Dictionary
from pywrtest.weights._target import Target

# Between |eta|, which resists heavy tails, and eta^2, which is best for normal errors.
SIZE_POWER = 1.5


class Scores(NamedTuple):
    """One column for each draw."""

    weights: Array  # the score of each weight; those along the fit are standardised
    variances: Array  # for each group, the sum of its scores' variances
    constant: Array | None  # the standardised score of the constant, if it is tested
    tails: Array | None = None  # for each group, how much lighter its tail is than chi-squared


@dataclass(frozen=True, eq=False)
class Search:
    """What is searched for, and in which marks. `target.nuisance` spans the constant."""

    null: NullModel
    target: Target
    constant: Array | None  # its part outside the model, as a unit vector
    dictionary: Dictionary
    evidence: Evidence

    @classmethod
    def plan(
        cls, null: NullModel, target: Target, covariates: Columns, sample: Indices | slice
    ) -> "Search":
        nuisance = extend(target.nuisance, target.multiplier)
        constant = None if nuisance is target.nuisance else nuisance[:, -1].copy()
        target = Target(target.name, nuisance, target.multiplier)
        dictionary = Dictionary.build(
            covariates, target, null.observed.index[0], sample, constant is None
        )
        if not dictionary.groups:
            raise ValueError(
                "There is nothing to test: the model already holds every departure that "
                "`spec_test` looks for. Name other variables in `covariates`."
            )
        evidence = Evidence.of(dictionary.groups, WIDTH + len(dictionary.weights))
        return cls(null, target, constant, dictionary, evidence)

    def sizes(self, residuals: Array) -> Array:
        """|eta|^1.5, with the shrinkage of high-leverage residuals undone."""
        sizes = np.abs(residuals * self.null.leverage_correction)
        return sizes * np.sqrt(sizes)

    def marks(self, residuals: Array) -> Array:
        """Residuals, or their sizes, with nothing left along the nuisance directions."""
        if self.target.name == "variance":
            return project_out(self.sizes(residuals), self.target.nuisance)
        return (
            residuals if self.constant is None else project_out(residuals, self.constant[:, None])
        )

    def summarise(self, scores: Scores) -> Array:
        groups = self.evidence.of_groups(scores.weights, scores.variances, scores.tails)
        return self.evidence.summarise(groups, scores.constant, scores.weights[SQUARE])


@dataclass(frozen=True, eq=False)
class RowScoring:
    """Scores of refitted samples. With `robust`, each row's variance is its own squared mark."""

    search: Search
    robust: bool

    @cached_property
    def _loadings(self) -> Array:
        """What each row's squared mark adds to the variance of each group of fixed weights."""
        return self.search.evidence.membership[:, WIDTH:] @ self.search.dictionary.weights**2

    @cached_property
    def _tails(self) -> Array | None:
        """A score studentised by its own rows has a light tail, the more so the fewer they are.

        Uncorrected, products and powers would lose to the flatter weights along the fit. To
        first order, a mean square R is as rare as R (1 + c (R - 1)) would be under the chi-squared
        law; for one weight, c is half the sum of its fourth powers.
        """
        if not self.robust:
            return None
        named = np.array([bool(group.component.variables) for group in self.search.evidence.groups])
        return (0.5 * named * squared_norms(self._loadings))[:, None] / self._group_sizes

    @cached_property
    def _along_fit(self) -> Indices:
        """The groups whose weights move with the fit."""
        return np.flatnonzero(
            [group.component.kind == "fit" for group in self.search.evidence.groups]
        )

    @cached_property
    def _used_along_fit(self) -> Indices:
        """The weights in those groups."""
        return np.flatnonzero(self.search.evidence.membership[:, :WIDTH].sum(axis=0))

    @cached_property
    def _inflation(self) -> Array:
        """1 / (1 - h)^2, as in HC3, scaled to suit a row of average leverage.

        With 1 / (1 - h), one large error at high leverage would inflate every score at once.
        """
        null = self.search.null
        return null.leverage_correction**4 * (1 - null.basis.shape[1] / null.n)

    @cached_property
    def _own_pull(self) -> Array:
        """sd h / (1 - h): times a residual, how far that row pulled its own fitted value.

        The fit without it is ranked instead. Otherwise rows of large variance drift to the ends
        of the ranking in the direction of their errors, which looks like curvature. Tied rows
        are left alone: this would rank them by their residuals, and that swamps all else.
        """
        null = self.search.null
        ordering = sort_rows(standardise(null.observed.index))
        untied = ordering.scatter(np.equal(*ordering.ties_of_first_row()))[0]
        return untied * null.sd * null.leverage * null.leverage_correction**2

    @cached_property
    def _group_sizes(self) -> Array:
        return np.diff(self.search.evidence.membership.indptr)[:, None]

    def _score_fit(self, fits: Fits, marks: Array, spreads: Array) -> Array:
        """The standardised scores of the weights along each fit."""
        target, indices = self.search.target, fits.index - self._own_pull * fits.residuals
        (table, places), used = ranked(indices), self._used_along_fit
        table, uneven = table[used], np.ptp(target.multiplier) > 0
        sums, variances = np.empty((2, len(marks), len(used), 1))
        for rows in blocks(len(marks), len(used) * marks.shape[1], 2**16) if len(used) else []:
            weights = table.take(places[rows], axis=1, mode="clip")
            if uneven:
                weights *= target.multiplier
            weights = project_out(weights, target.nuisance)
            np.matmul(weights.swapaxes(0, 1), marks[rows, :, None], out=sums[rows])
            weights *= weights
            np.matmul(weights.swapaxes(0, 1), spreads[rows, :, None], out=variances[rows])
        # A weight that the model holds leaves rounding error, which must not be scaled up.
        variances += 1e-10 * spreads.sum(axis=1)[:, None, None]
        scores = np.zeros((WIDTH, len(marks)))
        scores[used] = (sums / np.sqrt(variances))[..., 0].T
        return scores

    def __call__(self, fits: Fits) -> Scores:
        search, marks = self.search, self.search.marks(fits.residuals)
        if self.robust:
            spreads = marks * marks * self._inflation
            variances = self._loadings @ spreads.T
        else:
            level = squared_norms(marks) / (search.null.n - search.target.nuisance.shape[1])
            spreads, variances = np.tile(level[:, None], search.null.n), self._group_sizes * level
        scores = np.vstack(
            [self._score_fit(fits, marks, spreads), search.dictionary.weights @ marks.T]
        )
        variances[self._along_fit] = self._group_sizes[self._along_fit]
        if search.constant is None:
            return Scores(scores, variances, None, self._tails)
        spread = spreads @ search.constant**2 + 1e-300
        return Scores(
            scores, variances, fits.residuals @ search.constant / np.sqrt(spread), self._tails
        )
