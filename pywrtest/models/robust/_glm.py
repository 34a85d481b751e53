"""The robust quasi-likelihood fit of a generalized linear model, as R's glmrob makes it.

A row's score is its Pearson residual, clipped at a limit, less what that is expected to be in the
family. So the estimates, and the test, rely on the family and not only on its mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from pywrtest._linalg import factorize
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._newton import Objective, minimise
from pywrtest.models.families._family import Family
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.robust._scores import BoundedScores
from pywrtest.models.robust._slopes import corrected_slopes
from pywrtest.models.robust._solution import Solution

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_OVERDISPERSED = 0.01  # the level at which too many clipped residuals bring a warning


@dataclass(frozen=True, eq=False)
class RobustGlm(Likelihood):
    """A response, and the library's robust fit of it.

    Attributes
    ----------
    response, trials
        For the binomial family, the proportions and their numbers of trials; otherwise those are 1.
    limit, dispersion
        Where the Pearson residuals are clipped, and the square of what first divides them.
    trust
        The library's weights against outlying covariates, which multiply the scores.
    start
        The library's linear predictor.
    """

    response: Array
    trials: Array
    family: Family
    limit: float
    dispersion: float
    trust: Array
    start: Array

    estimator = "robust"
    allows_series = True
    is_tuned = True

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"robust fit, {self.family.description}"

    @property
    def effect_scale(self) -> str:  # type: ignore[override]
        return "the linear predictor"

    def take(self, rows: Indices) -> "RobustGlm":
        by_row = ("response", "trials", "trust", "start")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def sd(self, mean: Array) -> Array:
        return np.sqrt(self.dispersion * self.family.variance(mean) / self.trials)

    def scores(self, index: Array) -> Array:
        mean = self.family.mean(index)
        sd = self.sd(mean)
        clipped = ((self.response - mean) / sd).clip(-self.limit, self.limit)
        factor = self.trust * self.family.link.slope(index) / sd
        return factor * (clipped - self._expected(mean, sd, mean))

    def slopes(self, index: Array) -> Array:
        """Return how fast the expected scores fall with the index, if the family is right."""
        mean = self.family.mean(index)
        sd = self.sd(mean)
        step = 1e-5 * np.minimum(sd, np.abs(mean) if self.family.power else np.inf)
        rise = (self._expected(mean, sd, mean) - self._expected(mean, sd, mean - step)) / step
        return self.trust * self.family.link.slope(index) ** 2 / sd * np.maximum(rise, 1e-6 / sd)

    def _expected(self, centre: Array, sd: Array, mean: Array) -> Array:
        """Return the expected clipped residual from `centre`, if the response has this `mean`."""
        (low, low_part), (high, high_part) = (
            self.tail(centre + side * self.limit * sd, mean) for side in (-1, 1)
        )
        inside = high_part - low_part + (mean - centre) * (high - low)
        return self.limit * (1 - high - low) + inside / sd

    def tail(self, bound: Array, mean: Array) -> tuple[Array, Array]:
        """Return P(y <= bound), and the expected value of y - mean times that event's indicator."""
        name, trials = self.family.name, self.trials
        if name == "gaussian":
            z = (bound - mean) / np.sqrt(self.dispersion)
            return special.ndtr(z), -np.sqrt(self.dispersion) * stats.norm.pdf(z)
        if name == "gamma":
            shape = 1 / self.dispersion
            chance, biased = (
                special.gammainc(shape + k, shape * bound.clip(0) / mean) for k in (0, 1)
            )
            return chance, mean * (biased - chance)
        # Weighting a count by its size gives one more than a count of the same kind.
        count = np.floor(bound * trials)
        if name == "poisson":
            chance, biased = (_poisson_cdf(count - k, mean) for k in (0, 1))
        else:
            chance, biased = (_binomial_cdf(count - k, trials - k, mean) for k in (0, 1))
        return chance, mean * (biased - chance)

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "RobustGlmFit":
        factors = factorize(design.values)
        objective = _Scoring(self, factors.q, offset)
        point = minimise(objective, (self.start - offset) @ factors.q)
        params = np.zeros(len(design.names))
        params[factors.kept] = np.linalg.solve(factors.r, point)
        return RobustGlmFit(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=params,
            kept=factors.kept,
            log_likelihoods=np.zeros(len(weights)),  # Only their differences are defined.
            residuals=self.response - self.family.mean(factors.q @ point + offset),
        )


def _poisson_cdf(count: Array, mean: Array) -> Array:
    return np.where(count < 0, 0, special.pdtr(count.clip(0), mean))


def _binomial_cdf(count: Array, trials: Array, mean: Array) -> Array:
    inside = special.betainc((trials - count).clip(1), count.clip(0) + 1, 1 - mean)
    return np.where(count < 0, 0, np.where(count >= trials, 1, inside))


class _Scoring(Objective):
    """Fisher's scoring. The loss is an integral with no closed form, and no step needs it."""

    max_iterations = 300

    def __init__(self, model: RobustGlm, columns: Array, offset: Array) -> None:
        self.model, self.columns, self.offset = model, columns, offset

    def loss(self, point: Array) -> Array:
        """Only say whether the means are in their range."""
        return 0 * self.model.family.mean(self.columns @ point + self.offset)

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        index = self.columns @ point + self.offset
        hessian = (self.columns.T * self.model.slopes(index)) @ self.columns
        return -self.model.scores(index) @ self.columns, hessian


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustGlmFit(Solution):
    likelihood: RobustGlm

    @cached_property
    def scores(self) -> Array:
        return self.likelihood.scores(self.fitted)

    @cached_property
    def is_overdispersed(self) -> bool:
        """Whether clearly more residuals are clipped than the family and 10% of outliers allow."""
        model = self.likelihood
        mean = model.family.mean(self.fitted)
        reach = model.limit * model.sd(mean)
        inside = model.tail(mean + reach, mean)[0] - model.tail(mean - reach, mean)[0]
        count = np.sum(np.abs(self.residuals) <= reach)
        return bool(special.bdtr(count, len(mean), 0.9 * inside.mean()) < _OVERDISPERSED)

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.is_overdispersed:
            return ()
        return (
            "The responses vary more than their family allows, and not only in a few rows. That "
            "biases a robust fit, so the test may reject although the mean has the right form. "
            "Test a quasi-likelihood or negative binomial fit too.",
        )

    def losses_saved(self, fitted: Array) -> Array:
        half = (fitted - self.fitted) / 2
        along = [self.likelihood.scores(self.fitted + half * (1 + node)) for node in _NODES]
        return half * (_NODE_WEIGHTS @ np.array(along))

    def expected_slopes(self, features: Array) -> Array:
        model = self.likelihood
        guess = model.slopes(self.fitted)
        guess = np.maximum(guess, 1e-8 * guess.mean())
        step = 1e-4 / np.sqrt(guess.max())
        observed = (self.scores - model.scores(self.fitted + step)) / step
        return corrected_slopes(guess, observed, self.case_weights, features)

    def unweighted_model(self, slopes: Array) -> ScoreModel:
        model = BoundedScores(self, slopes)
        model.subject = "robust mean"
        model.proviso = "that is the mean if the responses follow their family"
        model.prior_name = "binomial link" if self.likelihood.family.name == "binomial" else "link"
        model.residual_label = "bounded residual in bins (link scale)"
        return model
