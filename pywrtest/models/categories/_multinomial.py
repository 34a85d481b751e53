"""The fit of a multinomial logistic regression, and its equations."""

from dataclasses import dataclass, replace

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._newton import NotConverged, Objective, descending_step, minimise
from pywrtest.models.categories._categories import Categories, CategoriesMaximum
from pywrtest.models.categories._logits import MultinomialEquations, log_chances
from pywrtest.models.categories._multinomial_scores import MultinomialScores
from pywrtest.models.interface._likelihood import Monotone
from pywrtest.models.interface._score_model import ScoreModel

MAX_CATEGORIES = 30
_MIN_UNCERTAIN = 20  # rows, in a fit with infinite estimates


@dataclass(frozen=True, eq=False)
class Multinomial(Categories):
    """The first of the `levels` is the reference. Any `offsets` have a column for each level.

    `infinite` names the variables whose estimates may be infinite, as they are if a level lacks a
    category. The fit is then the limit, in which that category is impossible at that level.
    """

    offsets: Array | None = None
    infinite: str = ""

    description = "multinomial model"
    effect_scale = "the probability of each category"

    def take(self, rows: Indices) -> "Multinomial":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        offsets = None if self.offsets is None else self.offsets[rows][:, used]
        return replace(
            self, codes=codes, levels=tuple(self.levels[k] for k in used), offsets=offsets
        )

    def at_limit(self, variables: str) -> "Multinomial":
        return replace(self, infinite=variables)

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "MultinomialMaximum":
        self.check_rows()
        if len(self.levels) > MAX_CATEGORIES:
            raise ValueError(
                f"The response has {len(self.levels):,} categories, and a multinomial model may "
                f"have {MAX_CATEGORIES}. Pool the rare ones or, if they have an order, use an "
                "ordinal model."
            )
        if offset.any():
            raise ValueError(
                "A multinomial model has a linear predictor for each category, so one offset has "
                "no meaning in it. Leave it out, or make it a covariate."
            )
        factors = factorize(design.values)
        objective = _Loss(self, factors.q, weights / weights.mean())
        point = minimise(objective, objective.start())
        coefficients = np.zeros((len(self.levels), len(design.names)))
        if len(factors.kept):
            by_category = point.reshape(-1, len(factors.kept))
            coefficients[1:, factors.kept] = np.linalg.solve(factors.r, by_category.T).T
        equations = objective.at(point)
        if self.infinite and np.sum(equations.chances.max(axis=0) < 1 - 1e-6) < _MIN_UNCERTAIN:
            raise NotConverged("The covariates predict nearly every category exactly.")
        return MultinomialMaximum(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=coefficients[1],
            kept=factors.kept,
            log_likelihoods=-objective.loss(point) * weights.mean(),
            residuals=1 - equations.chances[self.codes, np.arange(len(weights))],
            coefficients=coefficients,
            equations=equations,
        )


class _Loss(Objective):
    """A point holds the coefficients of orthonormal `columns` in each category but the first."""

    def __init__(self, model: Multinomial, columns: Array, weights: Array) -> None:
        self.codes, self.columns, self.weights = model.codes, columns, weights
        self.count = len(model.levels)
        self.must_be_finite = not model.infinite
        self.offsets = 0.0 if model.offsets is None else model.offsets.T
        self._last: tuple[Array, MultinomialEquations] | None = None

    def start(self) -> Array:
        totals = np.bincount(self.codes, self.weights)
        return np.outer(np.log(totals[1:] / totals[0]), self.columns.sum(axis=0)).ravel()

    def _logits(self, point: Array) -> Array:
        by_category = point.reshape(self.count - 1, self.columns.shape[1])
        return np.vstack([np.zeros(len(self.codes)), by_category @ self.columns.T])

    def at(self, point: Array) -> MultinomialEquations:
        if self._last is None or not np.array_equal(point, self._last[0]):
            logs = log_chances(self._logits(point) + self.offsets)
            self._last = point, MultinomialEquations(logs, self.columns, self.codes, self.weights)
        return self._last[1]

    def loss(self, point: Array) -> Array:
        return -self.weights * self.at(point).logs[self.codes, np.arange(len(self.codes))]

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        equations = self.at(point)
        scores = np.array([equations.scores(k) for k in range(1, self.count)])
        return -(scores @ self.columns).ravel(), equations.hessian

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        """Towards an infinite estimate, rounding error can make the Hessian singular."""
        if self.must_be_finite:
            return super().newton_step(point, gradient, hessian)
        return descending_step(gradient, hessian)

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        gain = abs(gradient @ step)
        if gain < 1e-7 and self.must_be_finite:
            moves = self._logits(step)
            moves -= np.median(moves, axis=0)
            Monotone.check(moves[np.ptp(moves, axis=1).argmax()])
        return bool(gain < 1e-10)


@dataclass(frozen=True, eq=False, kw_only=True)
class MultinomialMaximum(CategoriesMaximum):
    """`coefficients` has a row for each category, and `params` is that of the second.

    The `residuals` are one less the probability of each row's own category.
    """

    likelihood: Multinomial
    coefficients: Array
    equations: MultinomialEquations

    @property
    def estimates(self) -> tuple[Array, tuple[str, ...]]:
        levels, names = self.likelihood.levels[1:], self.design.names
        labels = tuple(f"{name} for {level}" for level in levels for name in names)
        return self.coefficients[1:].ravel(), labels

    @property
    def notes(self) -> tuple[str, ...]:
        own = self.likelihood
        notes = own.check_rows(len(self.kept) * (len(own.levels) - 1))
        if own.infinite and (ruled_out := self.equations.chances.min(axis=1) < 1e-9).any():
            names = ", ".join(np.array(own.levels)[ruled_out])
            notes += (
                f"Some estimates for {own.infinite} are infinite, as they are if a level lacks a "
                f"category. In some rows the fit rules out {names}. The test is of that fit, and "
                "those coefficients mean nothing; consider pooling rare levels or categories.",
            )
        return notes

    def score_model(self, covariates: Columns) -> ScoreModel:
        scores = MultinomialScores(self, self.equations)
        own = self.likelihood
        scores.adjustments = (f"{len(own.levels)} categories: {own.listed(', ')}",)
        return scores
