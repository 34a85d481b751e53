"""Rows as the units. Each draw refits the model, and ranks its fitted values again.

The ranking follows the errors that it is tested against. Held fixed, it would make a true model
with unequal variances look curved.
"""

import numpy as np

from pywrtest._linalg import blocks, project_out, squared_norms
from pywrtest._ordering import sort_rows, standardise
from pywrtest._types import Array
from pywrtest.models._null import Fits, NullModel
from pywrtest.models._problem import Problem
from pywrtest.resampling._rows import resampled_errors, wild_errors
from pywrtest.spec._along_fit import WIDTH, ranked
from pywrtest.spec._scores import Batch
from pywrtest.spec._search import Search


class RowUnits:
    """With `robust`, each row's variance is its own squared mark; otherwise all share one."""

    def __init__(self, problem: Problem, robust: bool) -> None:
        self.search, null = Search.plan(problem, slice(None)), problem.null
        self.weights, self.constant = self.search.dictionary.weights, self.search.constant
        self.light_tails = self.robust = robust
        self.variant = "wild bootstrap" if robust else "residual bootstrap"
        self.errors = wild_errors(null) if robust else resampled_errors(null.residuals, False)
        # 1 / (1 - h)^2, as in HC3, scaled to suit a row of average leverage. With 1 / (1 - h),
        # one large error at high leverage would inflate every score at once.
        self.inflation = null.leverage_correction**4 * (1 - null.basis.shape[1] / null.n)
        self.own_pull = _own_pull(null)
        self.used = np.flatnonzero(self.search.evidence.membership[:, :WIDTH].sum(axis=0))

    def observed(self) -> Batch:
        return self._batch(self.search.null.observed)

    def draw(self, generator: np.random.Generator, size: int) -> Batch:
        return self._batch(self.search.null.refit(self.errors(generator, size)))

    def _batch(self, fits: Fits) -> Batch:
        marks = self.search.marks(fits.residuals)
        if self.robust:
            spreads = marks * marks * self.inflation
        else:
            df = marks.shape[1] - self.search.target.nuisance.shape[1]
            spreads = squared_norms(marks)[:, None] / df
        indices = fits.index - self.own_pull * fits.residuals
        along = self._score_along(indices, marks, spreads * np.ones(marks.shape[1]))
        # Only the constant's own weight sees the part of the residuals that the marks lack.
        return Batch(marks if self.constant is None else fits.residuals, spreads, along)

    def _score_along(self, indices: Array, marks: Array, spreads: Array) -> Array:
        """The standardised scores of the weights along each fit."""
        target = self.search.target
        (table, places), used = ranked(indices), self.used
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


def _own_pull(null: NullModel) -> Array:
    """sd h / (1 - h): times a residual, how far that row pulled its own fitted value.

    The fit without it is ranked instead. Otherwise rows of large variance drift to the ends of
    the ranking in the direction of their errors, which looks like curvature. Tied rows are left
    alone: this would rank them by their residuals, and that swamps all else.
    """
    ordering = sort_rows(standardise(null.observed.index))
    untied = ordering.scatter(np.equal(*ordering.ties_of_first_row()))[0]
    return untied * null.sd * null.leverage * null.leverage_correction**2
