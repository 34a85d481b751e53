"""The variance and the zeros of a generalized mixed model, given its random effects."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import project_out, squared_norms
from pywrtest._types import Array, Indices, Mask
from pywrtest.models._fit import Outcome
from pywrtest.models.dispersion._excess import FamilyExcess
from pywrtest.models.dispersion._mixed_sizes import SUPPOSING, WITHIN
from pywrtest.models.dispersion._within import WithinFit
from pywrtest.models.dispersion._zeros import Zeros, has_zeros_to_test
from pywrtest.models.glm._draws import draw_responses
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import ScoreBatch

_MAX_ROUNDS, _TOLERANCE = 30, 1e-3  # of the groups' intercepts
_MAX_STEP = 2.0  # of the other coefficients, in any row's linear predictor


class _Refitted(NamedTuple):
    """Fits to some responses. A group is not `live` if all its responses are at one end."""

    responses: Array
    means: Array
    live: Mask


class MixedExcess(FamilyExcess):
    """The excess of the squared Pearson residuals, after each group's intercept is fitted freely.

    Given its group's total, a Poisson count then has an excess of mean zero exactly, and the other
    families nearly so. The draws come from the family at the fit's means, and are refitted alike.

    Parameters
    ----------
    outcome : Outcome
        The response, and its means at the conditional modes.
    effects : ndarray
        The random part of the linear predictor, times the root of the information.
    order : ndarray of int
        The order in which the rows get their draws.
    """

    is_mixed = True
    supposing = SUPPOSING

    def __init__(self, outcome: Outcome, effects: Array, within: WithinFit, order: Indices) -> None:
        self.outcome, self._within = outcome, within
        self._in_order = Outcome(
            outcome.family, outcome.response[order], outcome.mean[order], outcome.weights[order]
        )
        self._places = order.argsort()
        family, mean, h = outcome.family, outcome.mean, within.leverage
        self._is_binomial = family.name == "binomial"
        self._direction = np.sign(family.link.slope(family.link.index(mean)))
        self.leverage = h
        self.dispersion = 1.0
        self._data = data = self._refit(outcome.response[None], effects[None])
        within.check_enough_is_left(float(data.live[0] @ (1 - h)))
        if family.free:
            self.dispersion = float(
                squared_norms(self._pearson(data)[0]) / (data.live[0] @ (1 - h))
            )

        # In a group, the square of a residual has this mean. For Poisson counts it is 1 - h.
        bend = family.alpha + (self.dispersion if family.power == 2 else 0)
        self._expected = (1 - h) / np.maximum(1 + bend / outcome.weights * h, 1e-9)
        squares = self._pearson(data)[0] ** 2 / self.dispersion
        self.is_informative = data.live[0] & (h < 1) & np.isfinite(self.scale_of_excess)
        self.squares = np.divide(squares, self._expected, np.zeros(len(h)), where=h < 1)
        self.ratio = float(squares @ self.is_informative / (self._expected @ self.is_informative))
        self.basis = self.estimated_directions(np.sqrt(1 - h))
        batch = self._scores(data)
        sd = np.ones(len(h))
        super().__init__(batch[0], self._index(data)[0], sd, self.basis, np.zeros(self.basis.shape))
        self.response = outcome.response
        self.adjustments = (WITHIN.format(within.groups.name),)
        if has_zeros_to_test(outcome):
            self.extra = Zeros(outcome, data.means[0], h, lambda: within.design, within.groups)

    @cached_property
    def sensitivity(self) -> Array:
        return np.sqrt(1 - self.leverage) / np.maximum(self.scale_of_excess, 0.5)

    # ---- The refit, on the scale of the logarithm or the logit whatever the link ----

    def _refit(self, responses: Array, effects: Array | float) -> _Refitted:
        """Fit the intercepts, take one Newton step in everything, and fit the intercepts again."""
        groups, family, start = self._within.groups, self.outcome.family, self.outcome.mean
        live = groups.sums(responses) > 0
        if self._is_binomial:
            live &= groups.sums(1 - responses) > 1e-9
        live = live[:, groups.codes]
        stand_ins = np.where(live, responses, start)
        means = self._with_intercepts(stand_ins, np.broadcast_to(start, responses.shape))
        root = np.sqrt(
            self._score_weights(start) ** 2 * family.variance(start) / self.outcome.weights
        )
        errors = self._score_weights(means) * (stand_ins - means) / root
        residuals = self._within.residuals(errors + effects * self._direction)
        steps = ((errors - residuals) / root).clip(-_MAX_STEP, _MAX_STEP)
        means = self._with_intercepts(stand_ins, self._moved(means, np.exp(steps)))
        return _Refitted(responses, np.where(live, means, responses), live)

    def _score_weights(self, means: Array) -> Array:
        """Return what turns a raw residual into its score."""
        weights = self.outcome.weights
        return (
            weights if self._is_binomial else weights * means / self.outcome.family.variance(means)
        )

    def _moved(self, means: Array, factors: Array) -> Array:
        """Multiply the means, or their odds."""
        moved = means * factors
        return moved / (1 - means + moved) if self._is_binomial else moved

    def _with_intercepts(self, responses: Array, means: Array) -> Array:
        """Fit by iterative scaling. One round is enough for Poisson counts, or for equal means."""
        groups = self._within.groups
        for _ in range(_MAX_ROUNDS):
            weights = self._score_weights(means)
            seen, fitted = groups.sums(weights * responses), groups.sums(weights * means)
            factors = seen / fitted
            if self._is_binomial:
                trials = groups.sums(weights)
                factors *= (trials - fitted + 1e-12) / (trials - seen + 1e-12)
            means = self._moved(means, factors[:, groups.codes])
            if np.abs(factors - 1).max() < _TOLERANCE:
                break
        return means

    # ---- The scores ----

    def _pearson(self, fits: _Refitted) -> Array:
        variances = self.outcome.family.variance(fits.means) / self.outcome.weights
        return (fits.responses - fits.means) / np.sqrt(variances + 1e-100)

    def _scores(self, fits: _Refitted) -> Array:
        family, h = self.outcome.family, self.leverage
        squares, expected = self._pearson(fits) ** 2, self._expected * fits.live
        if family.free:
            squares /= (squares.sum(axis=1) / expected.sum(axis=1))[:, None]
        slopes = family.log_variance_slope(np.where(fits.live, fits.means, 0.5))
        excess = squares - expected - (1 - 2 * h) * slopes * (fits.responses - fits.means)
        return project_out(excess * self.leverage_correction / self.scale_of_excess, self.basis)

    def _index(self, fits: _Refitted) -> Array:
        """Return the logarithm or the logit of the means. Half a count in each group bounds it."""
        half = (self.leverage / self.outcome.weights + 1e-12) / 2
        if self._is_binomial:
            return np.log((fits.means + half) / (1 - fits.means + half))
        return np.log(fits.means + half * (self.outcome.family.power < 2))

    def _batch(self, fits: _Refitted) -> ScoreBatch:
        scores = self._scores(fits)
        spread = np.sqrt(squared_norms(self.without_constant(scores)) / np.sum(1 - self.leverage))
        known = self.known_spread
        if self.constant is not None and not self.outcome.family.free:
            # A group says nothing of the variance unless its total is at least two.
            counts, h = fits.means * self.outcome.weights, self.leverage
            shares = 1 - h / np.maximum(counts, h + 1e-12)
            if self._is_binomial:
                shares *= 1 - h / np.maximum(self.outcome.weights - counts, h + 1e-12)
            known = known * np.sqrt(shares @ self.constant**2 + 1e-6)[:, None]
        scores = self.against_known_spread(scores, spread[:, None], known)
        zeros = self.extra.terms_of(fits.responses, fits.means).sum(axis=1) if self.extra else None
        return ScoreBatch(scores, spread[:, None], self._index(fits), zeros)

    def observed(self) -> ScoreBatch:
        return self._batch(self._data)

    def resample(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        drawn = draw_responses(self._in_order, self.dispersion, generator, size)[0]
        responses = drawn.take(self._places, axis=1)
        effects = self._within.draw_effects(generator, size) * np.sqrt(self.dispersion)
        return self._batch(self._refit(responses, effects))

    def plotted_residuals(self) -> PlottedResiduals:
        residuals = super().plotted_residuals()
        assert residuals.precision is not None
        scale = "logit" if self._is_binomial else "logarithm"
        precision = residuals.precision * (1 - self.leverage) + 1e-12
        return replace(residuals, index_label=f"{scale} of the fitted mean", precision=precision)
