"""The variance of a generalized linear model, as the default test sees it."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Mask
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models.dispersion._zeros import Zeros, has_zeros_to_test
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
    "tweedie": ("a smaller power", "a larger power"),
    "gamma": ("the quasi-Poisson family", "the inverse Gaussian family"),
    "inverse_gaussian": ("the gamma family", ""),
}


class FamilyExcess(ScoreModel):
    """The scores are how far each squared Pearson residual exceeds the family's variance.

    The family's skewness times the residual is subtracted, as in Dean and Lawless's test of
    overdispersion. The estimate of the mean then does not move the scores.

    Attributes
    ----------
    dispersion
        The multiple of the family's variance that the null hypothesis has.
    squares, is_informative
        Each squared residual over its mean, and whether the row says anything of the variance.
    ratio
        The variance that the residuals show, over the family's.
    """

    target = "variance"
    bootstrap_name = "draws from the fitted family"
    prior_name = "variance"
    supposing = "supposing that the mean is right"
    is_mixed = False

    extra: Zeros | None
    outcome: Outcome
    dispersion: float
    squares: Array
    is_informative: Mask
    ratio: float

    @cached_property
    def scale_of_excess(self) -> Array:
        """Its standard deviation, up to a constant. A single trial has no excess."""
        weights = self.outcome.weights
        if self.outcome.family.name != "binomial":
            return np.ones(len(weights))
        return np.where(weights > 1, 1 - 1 / weights, np.inf) ** 0.5

    @property
    def known_spread(self) -> Array:
        """About the standard deviation of a score, if the family is right."""
        return np.sqrt(2 * (1 + max(self.outcome.family.alpha, 0)))

    def estimated_directions(self, row_factors: Array) -> Array:
        """Span what the estimates of the dispersion and of alpha take from the scores."""
        family, mean = self.outcome.family, self.outcome.mean
        estimated = []
        if family.free:
            estimated.append(np.ones(len(mean)))
        if family.estimates_alpha:
            estimated.append(mean / (1 + family.alpha * mean))
        columns = np.reshape(estimated, (-1, len(mean))) * row_factors / self.scale_of_excess
        return factorize(columns.T, 1e-8).q

    def against_known_spread(self, scores: Array, spread: Array, known: Array) -> Array:
        """Scale the mean of the scores, so that it is compared with the family's own variance.

        Overdispersion inflates the variance of the scores too, which would hide it
        ("known variance of the excess" in validation/corrections.py). The other test functions keep
        the estimated variance, or overdispersion would make them all significant.
        """
        if self.constant is None:
            return scores
        return scores + (scores @ self.constant)[:, None] * (spread / known - 1) * self.constant

    def suggest(self, clues: Clues) -> Change | None:
        return None  # A formula has no place for a term of the variance.

    def describe_constant(self, score: float) -> tuple[str, Change | None]:
        return "overdispersion" if score > 0 else "underdispersion", None

    @property
    def grows_faster(self) -> bool:
        """Whether the variance grows faster with the mean than the family's does."""
        return bool(self.scores @ standardise(np.log(self.outcome.mean)) > 0)

    def advise(self, kinds: list[str], change: Change | None) -> str:
        family = self.outcome.family
        if self.extra and "zeros" in kinds:
            return self.extra.advise(is_dispersed="constant" in kinds)
        if "constant" in kinds:
            remedy = _remedy_for_dispersion(family, self.ratio, self.is_mixed)
            return f"the variance is {self.ratio:.3g} times the family's: {remedy}"
        if kinds[:1] != ["fit"]:
            other = "add a random slope that is missing" if self.is_mixed else f"use {_ROBUST}"
            return f"the dispersion is not the same in all rows: model it, or {other}"
        slower, faster = _NEIGHBOURS[family.name]
        if self.grows_faster:
            pace, other = "faster", faster
        else:
            pace, other = "more slowly", slower
        remedy = f"try {other}, or use {_ROBUST}" if other else f"use {_ROBUST}"
        if self.is_mixed:
            remedy = "try another family, or model the dispersion"
        return f"the variance grows {pace} with the mean than the family's: {remedy}"

    def hypotheses(self) -> tuple[str, str]:
        if self.outcome.family.free:
            null = "the variance is proportional to that of the family"
            alternative = "the variance depends on the covariates in some other way"
        elif self.extra:
            null = "the variance and the number of zeros are those of the family"
            alternative = "either is larger or smaller, in all the rows or in some"
        else:
            null = "the variance is that of the family"
            alternative = "it is larger or smaller, in all the rows or in some"
        return f"{null} ({self.supposing})", alternative

    def plotted_residuals(self) -> PlottedResiduals:
        """Return the squared Pearson residuals, whose mean is the variance over the family's.

        Their bands come from the family's own kurtosis. Overdispersion widens the spread of the
        squares as much as it raises their mean, so bands from that spread would hide it.
        """
        family, mean, squares = self.outcome.family, self.outcome.mean, self.squares
        # The excess kurtosis of an exponential family is (V'' + V'^2 / V) times the dispersion.
        alpha, slope = family.alpha, family.log_variance_slope(mean)
        bend = 2 * slope**2 - family.power / mean**2 - (alpha / (1 + alpha * mean)) ** 2
        kurtosis = self.dispersion / self.outcome.weights * family.variance(mean) * bend
        precision = np.where(self.is_informative, 1 / np.maximum(2 + kurtosis, 0.5), 1e-12)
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


class ExcessVariance(FamilyExcess):
    """That of a generalized linear model with no random effects."""

    def __init__(self, fit: Fit, outcome: Outcome) -> None:
        family, mean = outcome.family, outcome.mean
        self.outcome = outcome
        self.null = null = fit_null(fit, None, None if family.free else 1.0)
        self.pearson = pearson = FittedScores(null)
        self.dispersion = float(np.exp(null.theta[0]))
        direction = np.sign(family.link.slope(null.fitted))
        self._sampler = family_errors(outcome, self.dispersion, direction)
        # This turns a Pearson residual into the units of the response.
        self._unit = np.sqrt(self.dispersion * family.variance(mean) / outcome.weights) * direction
        self._skewness = self._unit * family.log_variance_slope(mean)
        self.squares = (pearson.scores * pearson.leverage_correction) ** 2
        self.is_informative = np.isfinite(self.scale_of_excess) & (pearson.leverage_correction > 0)
        self.ratio = float(squared_norms(pearson.scores)) / (null.n - fit.rank)
        self.basis = self.estimated_directions(np.ones(null.n))
        scores = self._excess(pearson.scores, pearson.scores)
        super().__init__(scores, pearson.index, pearson.sd, self.basis, np.zeros(self.basis.shape))
        self.response = outcome.response
        self.tie_tolerance = pearson.tie_tolerance
        if has_zeros_to_test(outcome):
            self.extra = Zeros(outcome, mean, pearson.leverage, lambda: np.asarray(pearson.slopes))

    def _excess(self, errors: Array, residuals: Array) -> Array:
        excess = residuals**2 + self.pearson.leverage - 1 - self._skewness * errors
        return project_out(excess / self.scale_of_excess, self.basis)

    @cached_property
    def sensitivity(self) -> Array:
        return 1 / np.maximum(self.scale_of_excess, 0.5)

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        return self._sampler(generator, size)

    def refit(self, errors: Array) -> Refit:
        pearson = self.pearson.refit(errors)
        return Refit(errors, self._excess(errors, pearson.scores), pearson.index)

    def zero_terms(self, errors: Array) -> Array:
        """Return each row's part in the statistic of the zeros, for these Pearson errors."""
        assert self.extra is not None
        responses = self.outcome.mean + self._unit * errors
        means = responses - self._unit * project_out(errors, self.pearson.basis)
        return self.extra.terms_of(responses, means)

    def observed(self) -> ScoreBatch:
        return self.as_batch(Refit(self.pearson.scores[None], self.scores[None], self.index[None]))

    def as_batch(self, refit: Refit) -> ScoreBatch:
        spread = self.pooled_spread(refit.scores)
        scores = self.against_known_spread(refit.scores, spread, self.known_spread)
        zeros = self.zero_terms(refit.errors).sum(axis=1) if self.extra else None
        return ScoreBatch(scores, spread, refit.index, zeros)


def _remedy_for_dispersion(family: Family, ratio: float, is_mixed: bool) -> str:
    """Name a model whose variance can be `ratio` times that of `family`."""
    if family.name not in ("poisson", "binomial"):
        alpha = "a larger alpha" if ratio > 1 else "a smaller alpha"
        if family.estimates_alpha:  # Its estimate fits the variance on average.
            alpha = "a variance of another form"
        return f"use {alpha}" if is_mixed else f"use {alpha} or {_ROBUST}"
    wider, quasi = "a beta-binomial model", "a quasi-binomial fit"
    if family.name == "poisson":
        wider, quasi = "the negative binomial family", "a quasi-Poisson fit"
    if not is_mixed:
        return f"use {wider}, {quasi} or {_ROBUST}" if ratio > 1 else f"use {quasi} or {_ROBUST}"
    if ratio > 1:
        return f"add any random effect that is missing, or use {wider}"
    return "the standard errors are too large, unless the family allows for that"
