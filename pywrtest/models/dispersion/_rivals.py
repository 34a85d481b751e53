"""Overdispersion against extra zeros, by their likelihoods.

Each makes the other's score test significant, and far from the null hypothesis the larger statistic
is often the wrong one. So Poisson or binomial counts are fitted with either, and with both.
"""

from functools import cached_property

import numpy as np
from scipy import optimize, special

from pywrtest._types import Array, Indices
from pywrtest.models._fit import Outcome
from pywrtest.models._groups import Groups
from pywrtest.models.interface._extra import Gains

_NODES = np.linspace(-4, 4, 21)  # of the integral over a group's intercept
_PRECISION = 2.0  # about that of a group's intercept, before its rows are seen
_ROUNDS, _SOME_ZEROS = 5, 0.2  # of the refit without extra zeros, and their odds in it
# The parameters are the intercept and the slope of the linear predictor, the log of the groups'
# standard deviation, the overdispersion and the share of extra zeros.
_BOUNDS = ((-5, 5), (0, 5), (-4, 2), (1e-3, 7), (0, 0.95))
_DISPERSION, _SHARE = 3, 4


def compare_rivals(outcome: Outcome, design: Array, groups: Groups | None) -> Gains:
    """Fit the rivals. `design` spans the fixed part of the linear predictor."""
    mean, is_binomial = outcome.mean.clip(1e-9), outcome.family.name == "binomial"
    index = special.logit(mean.clip(max=1 - 1e-9)) if is_binomial else np.log(mean)
    plain = _Likelihood(outcome, index, np.ones(len(index)), groups)
    inflated = _Likelihood(outcome, *_without_extra_zeros(outcome, index, design, groups), groups)
    null, point = plain.maximise(np.array([0, 1, np.log(0.5), 1e-3, 0]), [])
    dispersed, _ = plain.maximise(point + [0, 0, 0, 0.5, 0], [_DISPERSION])
    zeros, point = inflated.maximise(np.array([0, 1, point[2], 1e-3, 0.1]), [_SHARE])
    both, _ = inflated.maximise(point + [0, 0, 0, 0.3, 0], [_DISPERSION, _SHARE])
    return Gains(*(2 * max(one - null, 0) for one in (dispersed, zeros, both)))


def _mean(outcome: Outcome, index: Array) -> Array:
    is_binomial = outcome.family.name == "binomial"
    return np.asarray(special.expit(index.clip(-25, 25)) if is_binomial else np.exp(index))


def _without_extra_zeros(
    outcome: Outcome, index: Array, design: Array, groups: Groups | None
) -> tuple[Array, Array]:
    """Fit again with little weight on the unlikely zeros. Return the index, and those weights.

    Among large counts, the error that zeros cause in the coefficients would look like
    overdispersion.
    """
    family, weights = outcome.family, outcome.weights
    for _ in range(_ROUNDS):
        mean = _mean(outcome, index)
        chances = (1 - mean) ** weights if family.name == "binomial" else np.exp(-mean * weights)
        kept = np.where(outcome.response > 0, 1, chances / (chances + _SOME_ZEROS))
        variance = family.variance(mean)
        information = kept * weights * variance + 1e-9
        both = np.vstack([design.T, ((outcome.response - mean) / variance).clip(max=10)])
        rest = both
        if groups:  # Each intercept takes a damped step.
            levels = groups.sums(both * information) / (groups.sums(information) + _PRECISION)
            rest = both - levels[:, groups.codes]
        products = (rest[:-1] * information) @ both.T
        step = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-12)[0]
        index = index + (both[-1] - rest[-1] + step @ rest[:-1]).clip(-1, 1)
    return index, kept


class _Likelihood:
    """That of the counts around a multiple of `index`, which was fitted with the weights `kept`.

    With `groups`, each has a normal intercept, which is integrated out. The modes would not do,
    since they have taken up a part of whichever departure there is.
    """

    def __init__(self, outcome: Outcome, index: Array, kept: Array, groups: Groups | None) -> None:
        self.is_binomial = outcome.family.name == "binomial"
        self.groups, self.weights = groups, outcome.weights
        self.counts = (outcome.response * outcome.weights).round()
        self.centre = float(index.mean())
        self.index = index - self.centre
        if groups:
            mean = _mean(outcome, index)
            variance = outcome.family.variance(mean) / outcome.weights
            squares = kept @ ((outcome.response - mean) ** 2 / variance)
            ratio = max(float(squares / max(kept.sum() - groups.count / 2, 1)), 1)
            information = groups.sums(kept * outcome.weights**2 * variance)
            levels = groups.sums(self.index) / groups.sizes
            self.index = self.index - levels[groups.codes]
            self.steps = np.sqrt(2 / (information / ratio + _PRECISION))
            self.nodes = levels + self.steps * _NODES[:, None]

    def maximise(self, start: Array, freed: list[int]) -> tuple[float, Array]:
        free = [0, 1, *([2] if self.groups else []), *freed]
        point = start.copy()

        def loss(values: Array) -> float:
            point[free] = values
            return -self._log_likelihood(point, _DISPERSION in freed) / len(self.counts)

        bounds = [_BOUNDS[k] for k in free]
        best = optimize.minimize(loss, start[free], method="SLSQP", bounds=bounds, tol=1e-6)
        point[free] = best.x
        return -best.fun * len(self.counts), point

    def _log_likelihood(self, point: Array, is_dispersed: bool) -> float:
        intercept, slope, log_sd, dispersion, share = point
        index = self.centre + intercept + slope * self.index
        if self.groups:
            index = index + self.nodes[:, self.groups.codes]
        logs = self._log_chances(index, dispersion**-2 if is_dispersed else None)
        logs += np.log1p(-share)
        logs[..., self._zeros] = np.log(share + np.exp(logs[..., self._zeros]) + 1e-300)
        if not self.groups:
            return float(logs.sum())
        # The intercept moves the nodes with it, so the groups' own mean stays at zero.
        sd = np.hypot(np.exp(log_sd), self.steps * (_NODES[1] - _NODES[0]) / 2)
        logs = self.groups.sums(logs) - (self.nodes / sd) ** 2 / 2 + np.log(self.steps / sd)
        peak = logs.max(axis=0)
        return float(np.sum(peak + np.log(np.exp(logs - peak).sum(axis=0))))

    @cached_property
    def _zeros(self) -> Indices:
        return np.flatnonzero(self.counts == 0)

    def _log_chances(self, index: Array, theta: float | None) -> Array:
        """Return each count's log probability, up to a constant that is zero for a count of zero.

        With `theta`, the family is the negative binomial or the beta-binomial.
        """
        counts, weights, log_gamma = self.counts, self.weights, special.gammaln
        if self.is_binomial:
            if theta is None:
                return counts * index - weights * np.logaddexp(0, index)
            a = theta * special.expit(index.clip(-25, 25))
            successes = log_gamma(a + counts) - log_gamma(a)
            failures = log_gamma(theta - a + weights - counts) - log_gamma(theta - a)
            return successes + failures + (log_gamma(theta) - log_gamma(theta + weights))
        index = (index + np.log(weights)).clip(max=50)
        if theta is None:
            return counts * index - np.exp(index)
        gammas = log_gamma(counts + theta) - log_gamma(theta) - counts * np.log(theta)
        return gammas + counts * index - (counts + theta) * np.log1p(np.exp(index) / theta)
