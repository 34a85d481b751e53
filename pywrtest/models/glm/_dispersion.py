"""The variance of a generalized linear model, as the default test sees it."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models.families._family import Family
from pywrtest.models.glm._draws import family_errors
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import Refit, ScoreBatch, ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._null import fit_null

_ROBUST = "robust standard errors"
# The families whose variance grows more slowly with the mean, and those in which it grows faster.
_NEIGHBOURS = {
    "binomial": ("", ""),
    "poisson": ("the Gaussian family", "the negative binomial or gamma family"),
    "negative_binomial": ("a quasi-Poisson fit", ""),
    "gamma": ("the quasi-Poisson family", "the inverse Gaussian family"),
    "inverse_gaussian": ("the gamma family", ""),
}


class ExcessVariance(ScoreModel):
    """The scores are how far each squared Pearson residual exceeds the family's variance.

    The family's skewness times the residual is subtracted, as in Dean and Lawless's test of
    overdispersion. The estimate of the mean then does not move the scores.
    """

    target = "variance"
    bootstrap_name = "draws from the fitted family"
    prior_name = "variance"

    def __init__(self, fit: Fit, outcome: Outcome) -> None:
        family, mean = outcome.family, outcome.mean
        self.outcome = outcome
        self.null = null = fit_null(fit, None, None if family.free else 1.0)
        self.pearson = pearson = FittedScores(null)
        dispersion = float(np.exp(null.theta[0]))
        direction = np.sign(family.link.slope(null.fitted))
        self._sampler = family_errors(outcome, dispersion, direction)
        sd = np.sqrt(dispersion * family.variance(mean) / outcome.weights)
        self._skewness = sd * family.log_variance_slope(mean) * direction
        # The standard deviation of the excess, up to a constant. A single trial has no excess.
        self._scale = np.ones(null.n)
        if family.name == "binomial":
            self._scale = np.where(outcome.weights > 1, 1 - 1 / outcome.weights, np.inf) ** 0.5

        # What the estimates of the dispersion and of alpha take from the excess.
        estimated = []
        if family.free:
            estimated.append(np.ones(null.n))
        if family.estimates_alpha:
            estimated.append(mean / (1 + family.alpha * mean))
        self.basis = factorize((np.reshape(estimated, (-1, null.n)) / self._scale).T, 1e-8).q
        scores = self._excess(pearson.scores, pearson.scores)
        super().__init__(scores, pearson.index, pearson.sd, self.basis, np.zeros(self.basis.shape))
        self.response = outcome.response
        self.tie_tolerance = pearson.tie_tolerance

    def _excess(self, errors: Array, residuals: Array) -> Array:
        excess = residuals**2 + self.pearson.leverage - 1 - self._skewness * errors
        return project_out(excess / self._scale, self.basis)

    @cached_property
    def sensitivity(self) -> Array:
        return 1 / np.maximum(self._scale, 0.5)

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        return self._sampler(generator, size)

    def refit(self, errors: Array) -> Refit:
        pearson = self.pearson.refit(errors)
        return Refit(errors, self._excess(errors, pearson.scores), pearson.index)

    def as_batch(self, refit: Refit) -> ScoreBatch:
        """Scale the mean of the scores, so that it is compared with the family's own variance.

        Overdispersion inflates the variance of the scores too, which would hide it
        ("known variance of the excess" in validation/corrections.py). The other test functions keep
        the estimated variance, or overdispersion would make them all significant.
        """
        scores, spread = refit.scores, self.pooled_spread(refit.scores)
        if self.constant is not None:
            known = np.sqrt(2 * (1 + max(self.outcome.family.alpha, 0)))
            shift = (scores @ self.constant)[:, None] * (spread / known - 1)
            scores = scores + shift * self.constant
        return ScoreBatch(scores, spread, refit.index)

    def suggest(self, clues: Clues) -> Change | None:
        return None  # A formula has no place for a term of the variance.

    def describe_constant(self, score: float) -> tuple[str, Change | None]:
        return "overdispersion" if score > 0 else "underdispersion", None

    def advise(self, kinds: list[str], change: Change | None) -> str:
        family = self.outcome.family
        if "constant" in kinds:
            ratio = float(squared_norms(self.pearson.scores)) / (self.n - self.null.fit.rank)
            remedy = _remedy_for_dispersion(family, ratio)
            return f"the variance is {ratio:.3g} times the family's: use {remedy} or {_ROBUST}"
        if kinds[:1] != ["fit"]:
            return f"the dispersion is not the same in all rows: model it, or use {_ROBUST}"
        slower, faster = _NEIGHBOURS[family.name]
        if self.scores @ standardise(np.log(self.outcome.mean)) > 0:
            pace, other = "faster", faster
        else:
            pace, other = "more slowly", slower
        remedy = f"try {other}, or use {_ROBUST}" if other else f"use {_ROBUST}"
        return f"the variance grows {pace} with the mean than the family's: {remedy}"

    def hypotheses(self) -> tuple[str, str]:
        if self.outcome.family.free:
            variance = "proportional to that of the family"
            alternative = "the variance depends on the covariates in some other way"
        else:
            variance = "that of the family"
            alternative = "it is larger or smaller, in all the rows or in some"
        return f"the variance is {variance} (supposing that the mean is right)", alternative

    def plotted_residuals(self) -> PlottedResiduals:
        """Return the squared Pearson residuals, whose mean is the variance over the family's.

        Their bands come from the family's own kurtosis. Overdispersion widens the spread of the
        squares as much as it raises their mean, so bands from that spread would hide it.
        """
        family, mean, pearson = self.outcome.family, self.outcome.mean, self.pearson
        squares = (pearson.scores * pearson.leverage_correction) ** 2
        # The excess kurtosis of an exponential family is (V'' + V'^2 / V) times the dispersion.
        alpha, slope = family.alpha, family.log_variance_slope(mean)
        bend = 2 * slope**2 - family.power / mean**2 - (alpha / (1 + alpha * mean)) ** 2
        dispersion = float(np.exp(self.null.theta[0]))
        kurtosis = dispersion / self.outcome.weights * family.variance(mean) * bend
        # A single trial, or a row that is fitted exactly, says nothing about the variance.
        is_informative = np.isfinite(self._scale) & (pearson.leverage_correction > 0)
        precision = np.where(is_informative, 1 / np.maximum(2 + kurtosis, 0.5), 1e-12)
        return PlottedResiduals(
            squares,
            "variance over the family's, in bins",
            self.index,
            "linear index",
            precision,
            reference=float(np.average(squares, weights=precision)) if family.free else 1.0,
            basis=factorize(self.basis * np.sqrt(precision)[:, None], 1e-8).q,
            has_known_variance=not family.free,
            are_squares=True,
            hypothesis="if the variance is right",
        )

    def plotted_term(self, columns: Array) -> Array | None:
        return None


def _remedy_for_dispersion(family: Family, ratio: float) -> str:
    """Name a model whose variance can be `ratio` times that of `family`."""
    if family.name == "poisson":
        wider, quasi = "the negative binomial family", "a quasi-Poisson fit"
    elif family.name == "binomial":
        wider, quasi = "a beta-binomial model", "a quasi-binomial fit"
    else:
        return "a larger alpha" if ratio > 1 else "a smaller alpha"
    return f"{wider}, {quasi}" if ratio > 1 else quasi
