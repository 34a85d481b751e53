"""Rows as the units. Each draw refits the model, and ranks its fitted values again.

The ranking follows the errors that it is tested against. Held fixed, it would make a true model
with unequal variances look curved.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import blocks, project_out, squared_norms
from pywrtest._ordering import Ordering, coarse_order
from pywrtest._types import Array, precision_for
from pywrtest.adaptive._along_fit import WIDTH, exact_order, places_of, table_for
from pywrtest.adaptive._scores import Batch, moderated
from pywrtest.adaptive._search import SIZE_POWER, Search
from pywrtest.models._problem import Problem, Sparse
from pywrtest.models.least_squares._null import Fits, NullModel
from pywrtest.resampling._clusters import Clusters
from pywrtest.resampling._rows import (
    Sampler,
    shuffled_errors,
    skewed_errors,
    wild_errors,
    with_omitted,
)

# With this many rows a score's variance is half its own and half the pooled one. At this mean
# leverage it is all its own: the residuals then blur each other's sizes, and so would the draws.
ROWS_FOR_HALF_TRUST, LEVERAGE_FOR_FULL_TRUST = 2000, 0.4
MIN_ROWS_IN_SINGLE = 256  # fewer are drawn in double precision, which costs them little
_CACHE_BYTES = 2**19

Order = Callable[[Array], Ordering]


class RowUnits:
    """With `robust`, each row's variance is its own squared mark; otherwise all share one."""

    clusters: Clusters | None = None

    def __init__(self, problem: Problem, robust: bool) -> None:
        self.search = Search.plan(problem, slice(None), reweight=robust)
        self.null = null = self.search.null
        # Only for least squares on independent rows do the draws vouch for a pooled variance.
        plain = robust and not (self.clusters or null.whitening or null.effects or null.is_skewed)
        self.plain, self.trust = plain, _trust(null) if plain else 1.0
        self.weights, self.constant = self.search.dictionary.weights, self.search.constant
        self.light_tails = self.robust = robust
        self.variant = "wild bootstrap" if robust else "residual bootstrap"
        self.used = np.flatnonzero(self.search.evidence.membership[:, :WIDTH].sum(axis=0))
        # 1 / (1 - h), as in HC3, scaled to suit a row of average leverage. With its root, as in
        # HC2, one large error at high leverage would inflate every score at once.
        self.inflation = null.leverage_correction**2 * np.sqrt(1 - null.leverage.mean())
        self.own_pull = _own_pull(null)
        exact = self.clusters or null.whitening or null.effects or null.n < MIN_ROWS_IN_SINGLE
        self.dtype = np.float64 if exact else precision_for(self.search.target.multiplier)
        self.order = exact_order if self.dtype is np.float64 else self._quickest_order()
        self.errors = self._sampler(problem)
        if problem.sparse and problem.sparse.omitted:
            self.errors = with_omitted(
                self.errors, _omitted(problem.sparse, self.search), problem.sparse.omitted
            )

    def observed(self) -> Batch:
        return self._batch(self.null.observed, np.float64, exact_order)

    def draw(self, generator: np.random.Generator, size: int) -> Batch:
        return self._batch(self.null.refit(self.errors(generator, size)), self.dtype, self.order)

    def _sampler(self, problem: Problem) -> Sampler:
        if not self.robust:
            return shuffled_errors(self.null.residuals)
        return (
            skewed_errors(self.null)
            if self.plain
            else wild_errors(self.null, problem.structure.order)
        )

    def _quickest_order(self) -> Order:
        """The coarse sort, if it ranks the data's own fit all but rightly."""
        fit = self.null.observed
        low, centre, high = np.quantile(fit.index[0], [0.25, 0.5, 0.75])
        if high <= low or (exact := exact_order(fit.index)).tied_rows.size:
            return exact_order

        # It swaps the same neighbours whichever way up the response is measured.
        way = 1 if fit.index[0, 0] > centre else -1

        def coarse(indices: Array) -> Ordering:
            ordering = coarse_order(((indices - centre) / (way * (high - low))).astype(self.dtype))
            return replace(ordering, order=ordering.order[:, ::way])

        moved = np.abs(places_of(coarse(fit.index)) - places_of(exact)).max() / 2
        return coarse if moved <= 2 + self.null.n / 1000 else exact_order

    def _batch(self, fits: Fits, dtype: Any, order: Order) -> Batch:
        marks = self.search.marks(fits.residuals)
        spreads, marks = (a.astype(dtype, copy=False) for a in (self._spreads(marks, fits), marks))
        ordering = order(fits.index - self.own_pull * fits.residuals)
        along = self._score_along(ordering, marks, spreads)
        if self.constant is not None:  # only its weight sees the part that the marks lack
            marks = fits.residuals.astype(dtype, copy=False)
        return Batch(marks, spreads, along)

    def _spreads(self, marks: Array, fits: Fits) -> Array:
        if self.robust:
            return (marks * self.inflation) ** 2
        if self.search.target.of_sizes:
            # An error in the fitted mean moves the sizes of skewed residuals, and so adds to the
            # variance of a trend in them: by their mean slope, times the residual.
            slopes = np.copysign(np.abs(fits.residuals) ** (SIZE_POWER - 1), fits.residuals)
            marks = marks - SIZE_POWER * slopes.mean(axis=1, keepdims=True) * fits.residuals
        return squared_norms(marks)[:, None] / self.search.residual_df

    def _score_along(self, ordering: Ordering, marks: Array, spreads: Array) -> Array:
        """The standardised scores of the weights along each fit."""
        target, used, places = self.search.target, self.used, places_of(ordering)
        table, multiplier, nuisance = (
            np.asarray(part, marks.dtype)
            for part in (table_for(self.null.n)[used], target.multiplier, target.nuisance)
        )
        uneven = np.ptp(multiplier) > 0
        sums, variances = np.empty((2, len(used), len(marks)))
        spreads = np.broadcast_to(spreads, marks.shape).copy() if spreads.shape[1] == 1 else spreads
        parts = blocks(len(marks), len(used) * marks[0].nbytes, _CACHE_BYTES)
        for rows in parts if len(used) else []:
            weights = table.take(places[rows], axis=1, mode="wrap")
            if uneven:
                weights *= multiplier
            weights = project_out(self.null.transform(weights), nuisance)
            sums[:, rows] = _products(weights, marks[rows])
            variances[:, rows] = self._variances(weights, spreads[rows])
        # A weight that the model holds leaves rounding error, which must not be scaled up.
        scores = np.zeros((WIDTH, len(marks)))
        scores[used] = sums / np.sqrt(variances + 1e-10 * np.abs(spreads).sum(axis=1))
        return scores

    def _variances(self, weights: Array, spreads: Array) -> Array:
        weights *= weights
        own = _products(weights, spreads)
        if self.trust == 1:
            return own
        sizes = weights @ np.ones(self.null.n, weights.dtype)
        return moderated(own, sizes * spreads.mean(axis=1), self.trust)


def _omitted(model: Sparse, search: Search) -> Array:
    """What the model leaves of some of the columns, with length one."""
    lines = model.wide.standardised(model.wide.sample()).T * search.target.multiplier
    rest = project_out(lines, search.target.nuisance)
    kept = squared_norms(rest) > 1e-6 * squared_norms(lines)
    return rest[kept] / np.sqrt(squared_norms(rest[kept]))[:, None]


def _trust(null: NullModel) -> float:
    crowding = float(null.leverage.mean()) / LEVERAGE_FOR_FULL_TRUST
    return min(null.n / (null.n + ROWS_FOR_HALF_TRUST) + crowding**2, 1.0)


def _own_pull(null: NullModel) -> Array:
    """Times a residual, how far that row pulled its own index; the fit without it is ranked.

    Otherwise rows of large variance drift to the ends of the ranking in the direction of their
    errors, which looks like curvature. Tied rows are left alone: this would rank them by their
    residuals, and that swamps all else. So are a family's rows, whose variances the weights
    follow, and whose skewness this would turn into a bend.
    """
    if null.is_skewed:
        return np.zeros(null.n)
    ordering = exact_order(null.observed.index)
    untied = ordering.scatter(np.equal(*ordering.ties_of_first_row()))[0]
    return untied * np.einsum("ik,ik->i", null.slopes, null.basis) * null.leverage_correction**2


def _products(weights: Array, marks: Array) -> Array:
    """Of each draw's weights, shape (k, draws, n), with its own marks."""
    return (weights.swapaxes(0, 1) @ marks[:, :, None])[..., 0].T
