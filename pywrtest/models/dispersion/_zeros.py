"""The score test of excess zeros, in Poisson, negative binomial and binomial counts.

A fitted mean leans towards its own row's count, so the chance of a zero at that mean is too high.
A row of leverage h is therefore taken as the share h of a total that the fit has matched, and its
count is given its distribution within that total: binomial, beta-binomial or hypergeometric. That
is exact for a group of equal means with an intercept of its own, even in a group of two rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pywrtest._types import Array
from pywrtest.models._fit import Outcome
from pywrtest.models._groups import Groups
from pywrtest.models.dispersion._rivals import compare_rivals
from pywrtest.models.interface._extra import ExtraParameter, Gains
from pywrtest.models.interface._plotted import Estimate, PlottedEstimates
from pywrtest.models.interface._units import Clusters

# The best weight of a zero is one over its chance, if the extra zeros are very few. This share of
# them bounds the weights, which would otherwise rest on the row with the largest mean.
_SHARE = 0.05
_TINY = 1e-4  # A smaller leverage or alpha would be lost in the rounding of the gamma functions.
_MAX_BINS = 12


def has_zeros_to_test(outcome: Outcome) -> bool:
    """Say whether the response is a count, and its family fixes the chance of a zero."""
    family, counts = outcome.family, outcome.response * outcome.weights
    is_whole = np.allclose(counts, counts.round(), rtol=0, atol=1e-6)
    is_discrete = family.name in ("poisson", "negative_binomial", "binomial")
    return is_whole and is_discrete and not family.free


class _Scores(NamedTuple):
    terms: Array  # each row's part in the t statistic
    chances: Array  # of a zero


@dataclass(frozen=True, eq=False)
class Zeros(ExtraParameter):
    """How far the zeros exceed those that the family expects.

    Attributes
    ----------
    outcome
        The fit, whose weights are numbers of trials or exposures.
    refitted, leverage
        The means that the counts are compared with, and each row's leverage on its own.
    design
        It returns columns that span the fixed part of the linear predictor.
    groups
        Groups that have intercepts of their own, if there are any.
    clusters
        Clusters within which the rows may depend on each other.
    """

    outcome: Outcome
    refitted: Array
    leverage: Array
    design: Callable[[], Array]
    groups: Groups | None = None
    clusters: Clusters | None = None
    kind = "zeros"

    def terms_of(self, responses: Array, means: Array) -> Array:
        """Return the `terms` for each row of `responses`, whose fitted values are `means`."""
        return self._scores(responses, means).terms

    @cached_property
    def terms(self) -> Array:  # type: ignore[override]
        return self._observed.terms

    @cached_property
    def _observed(self) -> _Scores:
        return self._scores(self.outcome.response, self.refitted)

    def _scores(self, responses: Array, means: Array) -> _Scores:
        family, weights = self.outcome.family, self.outcome.weights
        h = self.leverage.clip(_TINY, 1 - 1e-9)
        counts, means = (responses * weights).round(), np.maximum(means * weights, 1e-12)
        alpha = (family.alpha if family.alpha <= 0 else max(family.alpha, _TINY)) / weights
        if family.name == "binomial":
            means = np.minimum(means, weights - 1e-12)
        chances = _chance_of_zero(means, h, alpha)
        variances = means * (1 + alpha * means) * (1 - h) / np.maximum(1 + alpha * h, 1e-9)

        # What the residual explains is subtracted, so that an error in the mean has no effect.
        slopes = chances * means / np.maximum(variances, 1e-12)
        row_weights = (h < 1 - 1e-6) / (chances + _SHARE)
        terms = row_weights * ((counts == 0) - chances + slopes * (counts - means))
        variance = _total(row_weights**2 * chances * np.maximum(1 - chances - slopes * means, 0))
        if family.estimates_alpha:  # The same is done for an error in alpha.
            scores, at_zero = _scores_of_alpha(counts, means, h, alpha)
            covariance = _total(row_weights * chances * at_zero)
            slope = covariance / (_total(scores**2) + 1e-300)
            terms = terms - slope * scores
            variance = np.maximum(variance - slope * covariance, 0.02 * variance)
        # Where zeros are rare, a single one would make a huge statistic. With a third of the
        # variance from the terms themselves, it is near the signed root of the likelihood ratio.
        variance = (2 * variance + _total(terms**2)) / 3
        return _Scores(terms / np.sqrt(variance + 1e-6), chances)

    def describe(self) -> str:
        return "excess zeros" if self.terms.sum() > 0 else "too few zeros"

    def advise(self, is_dispersed: bool) -> str:
        """Compare the number of zeros with the family's, and name a model that allows for it."""
        count, expected = np.sum(self.outcome.response == 0), self._observed.chances.sum()
        zeros = "is 1 zero" if count == 1 else f"are {count:,} zeros"
        found = f"there {zeros} where the fit expects {expected:,.{0 if expected >= 10 else 1}f}"
        if self.terms.sum() <= 0:
            # Skewed counts inflate the estimate of alpha, which then predicts too many zeros.
            other = ", or a family with a longer tail" * bool(
                count and self.outcome.family.alpha > 0
            )
            return f"{found}: use a {'hurdle' if count else 'zero-truncated'} model{other}"
        if not is_dispersed:
            return f"{found}: use a zero-inflated or a hurdle model"
        wider = "beta-binomial" if self.outcome.family.name == "binomial" else "negative binomial"
        return f"{found}, and the other counts are overdispersed: use a zero-inflated {wider} model"

    def gains(self) -> Gains | None:
        """Extra zeros and overdispersion both raise the variance and the number of zeros."""
        if self.terms.sum() <= 0 or self.outcome.family.alpha > 0:
            return None
        gains = compare_rivals(self.outcome, self.design(), self.groups)
        if self.clusters is None:
            return gains
        rest = self.terms - self.terms.mean()
        design_effect = max(self.clusters.variances(rest).item() / float(rest @ rest + 1e-300), 1)
        return Gains(*(gain / design_effect for gain in gains))

    def picture(self) -> PlottedEstimates:
        """Return the surplus of zeros, in bins of the fitted count."""
        means, chances = self.outcome.mean * self.outcome.weights, self._observed.chances
        count = int(np.clip(np.sqrt(len(means)) / 2, 2, _MAX_BINS))
        edges = np.quantile(means, np.arange(1, count) / count) * (1 + 1e-9)
        bins = Groups.of("bins", np.searchsorted(edges, means))
        surplus = (self.outcome.response == 0) - chances
        x, y = bins.sums(np.array([means, surplus])) / bins.sizes
        deviations = bins.split_columns((surplus - y[bins.codes])[:, None]).T
        own = bins.sums((surplus - y[bins.codes]) ** 2)
        if self.clusters:
            own = self.clusters.variances(deviations.toarray())
        margin = 1.96 * np.sqrt(np.maximum(own, bins.sums(chances * (1 - chances)))) / bins.sizes
        return PlottedEstimates(
            {"": Estimate(x, y, y - margin, y + margin)},
            "fitted count",
            "share of zeros, less the family's",
            reference_label="the family",
        )


def _total(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)


def _chance_of_zero(means: Array, h: Array, alpha: Array) -> Array:
    """Return the chance that none of a total of means / h falls in a row whose share is h.

    Without that condition the variance of a count would be mean * (1 + alpha * mean).
    """
    totals, log_gamma = means / h, special.gammaln
    if not alpha.any():
        return np.exp(totals * np.log1p(-h))
    whole, rest = 1 / np.abs(alpha * h), (1 - h) / np.abs(alpha * h)
    if alpha[0] > 0:
        logs = log_gamma(rest + totals) - log_gamma(whole + totals)
        return np.exp(logs + (log_gamma(whole) - log_gamma(rest)))
    logs = log_gamma(whole - totals + 1) - log_gamma(np.maximum(rest - totals + 1, 1e-300))
    return np.exp(np.minimum(logs + (log_gamma(rest + 1) - log_gamma(whole + 1)), 0))


def _scores_of_alpha(counts: Array, means: Array, h: Array, alpha: Array) -> tuple[Array, Array]:
    """Return the beta-binomial's derivative in log(1 / alpha), at the counts and at zero."""
    own, totals, digamma = 1 / alpha, means / h, special.digamma
    whole, rest = own / h, own * (1 - h) / h
    shared = whole * (digamma(whole) - digamma(whole + totals)) - rest * digamma(rest)
    others = rest * digamma(rest + np.maximum(totals - counts, 0))
    scores = shared + others + own * (digamma(own + counts) - digamma(own))
    return scores, shared + rest * digamma(rest + totals)
