"""The scores of a Cox model, their information, and draws of who fails at each event.

The sum of w times the martingale residuals is also a sum over the events: w of the row that failed,
less its mean over the rows at risk. To weight the events by a function of their time tests whether
the effect of w changes with time.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, stats

from pywrtest._linalg import chunk_slices, diagonal, gram_schmidt
from pywrtest._random import random_words
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Groups
from pywrtest.models.interface._equations import Equations, Modifier
from pywrtest.models.survival._risk_sets import RiskSets

_TIME_PRIOR = 0.7
# Multipliers allow for the estimated baseline hazard as if it had a level in each of this many
# periods. That overstates the variance of a sum by what its function drifts within a period.
_PERIODS = 8
# Draws choose from about this many rows for each event, which stand for its whole risk set.
_CANDIDATES = 128


class Hazards:
    """The relative hazards at some coefficients, and the baseline hazard that goes with them.

    Attributes
    ----------
    risks
        Each row's weight times its relative hazard.
    totals, steps
        At each event, the sum of the `risks` at risk, and the rise in the cumulative hazard.
    """

    def __init__(self, risk_sets: RiskSets, columns: Array, weights: Array, index: Array) -> None:
        self.risk_sets = risk_sets
        self.columns = columns
        self.weights = weights
        self.index = index
        self.risks = weights * np.exp(index)
        self.event_weights = risk_sets.tie_means(weights[risk_sets.events])
        self.totals = risk_sets.over_rows(np.ones(len(index)), self.risks)
        self.steps = self.event_weights / self.totals

    def expected(self, pattern: Array | float = 1.0) -> Array:
        """Return each row's expected number of events, with each event counted `pattern` times."""
        return self.risks * self.risk_sets.over_events(self.steps * pattern)

    def scores(self, pattern: Array | float = 1.0) -> Array:
        """Return the same for the observed number less the expected one."""
        scores, events = -self.expected(pattern), self.risk_sets.events
        scores[events] += self.weights[events] * pattern
        return scores

    def means(self, values: Array) -> Array:
        """Return the mean of each column over each risk set, weighted by the risks."""
        sums = self.risk_sets.over_rows(values, self.risks)
        sums /= self.totals[:, None]
        return sums

    @cached_property
    def information(self) -> Array:
        """That of the coefficients: the sum of the covariances of the columns in the risk sets."""
        information = np.zeros((self.columns.shape[1],) * 2)
        parts = (self.columns, self.expected()), (self.means(self.columns), -self.event_weights)
        for values, weights in parts:
            for rows in chunk_slices(len(values), values.shape[1], 2**16):
                information += (values[rows].T * weights[rows]) @ values[rows]
        return information


class CoxEquations(Equations):
    """The equations at the fitted `hazards`. `stop` is the time at which each row leaves.

    `was_penalised` says whether the user's own fit has a penalty that this one lacks.
    """

    def __init__(
        self, hazards: Hazards, stop: Array, strata: Groups, was_penalised: bool = False
    ) -> None:
        self.was_penalised = was_penalised
        self.hazards = hazards
        self.risk_sets = risk_sets = hazards.risk_sets
        self.strata: Groups = strata
        self.times = stop[risk_sets.events]
        self.covariance = np.linalg.inv(hazards.information)
        self.can_draw = bool(np.ptp(hazards.weights) == 0)
        # A line and a bend in the rank of the time, which no choice of its scale can change.
        count = len(self.times)
        ranks = stats.rankdata(self.times) / count - 0.5
        changes = gram_schmidt(ranks ** np.array([[1], [2]]), np.full((count, 1), count**-0.5))
        self.patterns = [np.ones(count), *changes[changes.any(axis=1)] * np.sqrt(count)]
        if len(self.patterns) > 1:
            self.modifier = Modifier("time", "with time", len(self.patterns) - 1, _TIME_PRIOR)

    def scores(self, pattern: int) -> Array:
        return self.hazards.scores(self.patterns[pattern])

    def slopes(self, pattern: int) -> Array:
        return self._slopes_of(pattern) if pattern else self._own_slopes

    @cached_property
    def _own_slopes(self) -> Array:
        return self._slopes_of(0)

    def _slopes_of(self, pattern: int) -> Array:
        hazards, values = self.hazards, self.patterns[pattern]
        slopes = self.risk_sets.over_events(self._column_means * (hazards.steps * values)[:, None])
        slopes *= -hazards.risks[:, None]
        slopes += hazards.columns * hazards.expected(values)[:, None]
        return slopes

    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        hazards, squares = self.hazards, self.patterns[pattern] ** 2
        between = (hazards.event_weights * squares) @ hazards.means(functions.T) ** 2
        known = functions**2 @ hazards.expected(squares) - between
        slopes = functions @ self.slopes(pattern)
        return known, known - np.einsum("kp,kp->k", slopes @ self.covariance, slopes)

    def information_slopes(self) -> Array:
        return self.hazards.expected()

    def leverage(self) -> Array:
        return np.einsum("ip,ip->i", self.slopes(0) @ self.covariance, self.hazards.columns)

    def influence(self) -> Array:
        hazards, events = self.hazards, self.risk_sets.events
        parts = -self.slopes(0)
        own = hazards.columns[events] - self.risk_sets.tie_means(self._column_means)
        parts[events] += hazards.weights[events, None] * own
        return parts @ self.covariance

    @cached_property
    def _column_means(self) -> Array:
        return self.hazards.means(self.hazards.columns)

    # ---- The baseline hazard, with a level for each period of each stratum ----

    def baseline_slopes(self, pattern: int) -> Any:
        return self._by_stratum(self._expected_in_periods(self.patterns[pattern]))

    def baseline_influence(self) -> Any:
        expected, events = self._expected_in_periods(self.patterns[0]), self.risk_sets.events
        totals = (self.strata.indicators.T @ expected).ravel()
        expected[events, self._periods] -= self.hazards.weights[events]
        is_used = totals > 1e-9 * self.hazards.weights.min()
        return self._by_stratum(-expected) @ diagonal(1 / np.where(is_used, totals, np.inf))

    @cached_property
    def _periods(self) -> Indices:
        """The period of each event. Those of a stratum have equal numbers of events."""
        risk_sets = self.risk_sets
        codes = self.strata.codes[risk_sets.events]
        counts = np.bincount(codes)
        places = risk_sets.tie_starts[risk_sets.ties] - (counts.cumsum() - counts)[codes]
        return places * np.minimum(counts, _PERIODS)[codes] // counts[codes]

    def _expected_in_periods(self, pattern: Array) -> Array:
        periods = range(self._periods.max() + 1)
        return np.column_stack(
            [self.hazards.expected(pattern * (self._periods == k)) for k in periods]
        )

    def _by_stratum(self, columns: Array) -> sparse.csr_array:
        split = self.strata.split_columns(columns)
        split.eliminate_zeros()
        return split

    # ---- Draws ----

    def draw(self, generator: np.random.Generator, size: int) -> tuple[list[Array], Array]:
        """Keep every risk set, and choose the row that fails in it by the fitted hazards."""
        candidates, starts, counts, expected = self._candidates
        n = len(self.hazards.risks)
        words = random_words(generator, size * len(counts), "<u4").reshape(size, -1)
        picks = words * counts
        picks >>= 32
        picks += starts
        places = (candidates.take(picks) + np.arange(0, size * n, n)[:, None]).ravel()
        scores = []
        for pattern, means in zip(self.patterns, expected, strict=True):
            drawn = np.bincount(places, np.tile(pattern, size), size * n).reshape(size, n)
            drawn -= means
            drawn *= self.hazards.weights[0] * self.small_sample_factor
            scores.append(drawn)
        return scores, scores[0] @ self.hazards.columns @ self.covariance

    @property
    def small_sample_factor(self) -> float:
        """The fitted hazards are more extreme than the true ones, so that draws vary too little
        ("events for each parameter" in validation/corrections.py).

        A spline without its penalty is tested in many functions at once, which needs a larger
        factor. With the usual one, the size for two psplines is 0.10 (validation/additive.py).
        """
        exponent = -0.6 if self.was_penalised else -0.25
        return float((1 - len(self.covariance) / len(self.times)) ** exponent)

    @cached_property
    def _candidates(self) -> tuple[Indices, Indices, Indices, list[Array]]:
        """List rows for each event, in proportion to their chances of being the one that fails.

        With late entry no sorting makes a risk set a run of rows. So each row is spread evenly
        along the cumulative hazard of its time at risk instead. Return the rows, where those of
        each event start, their counts, and what each row's draws average for each pattern.
        """
        risk_sets, hazards = self.risk_sets, self.hazards
        n, generator = len(hazards.risks), np.random.default_rng(0)
        cumulative = np.append(0, hazards.steps.cumsum())
        bounds = np.append(risk_sets.tie_starts, len(hazards.steps))
        first, last = bounds[risk_sets.first], bounds[risk_sets.last]
        spacing = hazards.weights / (_CANDIDATES * hazards.risks)
        shifts = generator.random(n)
        repeats = np.ceil((cumulative[last] - cumulative[first]) / spacing - shifts).astype(np.intp)
        rows = np.arange(n).repeat(repeats)
        places = np.arange(len(rows)) - (repeats.cumsum() - repeats - shifts)[rows]
        events = np.searchsorted(cumulative, cumulative[first][rows] + places * spacing[rows]) - 1
        events = events.clip(first[rows], last[rows] - 1)
        if risk_sets.fractions.any():  # A tied row may have failed before the event.
            own_tie = np.full(n, -1)
            own_tie[risk_sets.events] = risk_sets.ties
            chances = risk_sets.fractions[events] * (own_tie[rows] == risk_sets.ties[events])
            is_left = generator.random(len(rows)) >= chances
            rows, events = rows[is_left], events[is_left]
        # The row that did fail is listed too, so that no event is without a candidate.
        rows = np.append(rows, risk_sets.events)
        events = np.append(events, np.arange(len(risk_sets.events)))
        counts = np.bincount(events)
        expected = [np.bincount(rows, (pattern / counts)[events], n) for pattern in self.patterns]
        order = events.astype(np.min_scalar_type(len(counts))).argsort(kind="stable")
        return rows[order], counts.cumsum() - counts, counts, expected
