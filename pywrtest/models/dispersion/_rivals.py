"""Overdispersion against extra zeros, by their likelihoods.

Each makes the other's score test significant, and far from the null hypothesis the larger statistic
is often the wrong one. So Poisson or binomial counts are fitted with either, and with both.
"""

from functools import cached_property

import numpy as np
from scipy import optimize, special

from pywrtest._types import Array
from pywrtest.models._fit import Outcome
from pywrtest.models._groups import Groups
from pywrtest.models.interface._extra import Gains

_NODES = np.linspace(-4, 4, 21)  # of the integral over a group's intercept
# The parameters are the intercept and the slope of the linear predictor, the log of the groups'
# standard deviation, the overdispersion and the share of extra zeros.
_BOUNDS = ((-5, 5), (0, 5), (-4, 2), (1e-3, 7), (0, 0.95))
_DISPERSION, _SHARE = 3, 4


class Rivals:
    """The likelihood of counts around a multiple of the fit's linear predictor.

    With `groups`, each has a normal intercept, which is integrated out. The modes would not do,
    since they have taken up a part of whichever departure there is.
    """

    def __init__(self, outcome: Outcome, leverage: Array, groups: Groups | None) -> None:
        self.is_binomial = outcome.family.name == "binomial"
        mean, weights = outcome.mean.clip(1e-9), outcome.weights
        index = special.logit(mean.clip(max=1 - 1e-9)) if self.is_binomial else np.log(mean)
        self.groups = groups
        self.counts, self.weights = (outcome.response * weights).round(), weights
        self.centre = float(index.mean())
        self.index = index - self.centre
        self.nodes = np.zeros((1, 1))
        if groups:
            information = weights * outcome.family.variance(mean)
            squares = (weights * (outcome.response - mean)) ** 2 / information
            ratio = max(squares.sum() / np.sum(1 - leverage), 1)
            self.levels = groups.sums(self.index) / groups.sizes
            self.index = self.index - self.levels[groups.codes]
            self.steps = np.sqrt(2 / (groups.sums(information) / ratio + 2))
            self.nodes = self.levels + self.steps * _NODES[:, None]

    def gains(self) -> Gains:
        spread = np.log(self.nodes[len(self.nodes) // 2].std() + 0.1)
        null, point = self._maximise(np.array([0, 1, spread, 1e-3, 0]), [])
        dispersed, _ = self._maximise(point + [0, 0, 0, 0.5, 0], [_DISPERSION])
        inflated, point = self._maximise(point + [0.1, 0, 0, 0, 0.1], [_SHARE])
        both, _ = self._maximise(point + [0, 0, 0, 0.3, 0], [_DISPERSION, _SHARE])
        return Gains(*(2 * max(one - null, 0) for one in (dispersed, inflated, both)))

    def _maximise(self, start: Array, freed: list[int]) -> tuple[float, Array]:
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
        logs = self.groups.sums(logs) - (self.nodes / sd) ** 2 / 2 - np.log(sd)
        peak = logs.max(axis=0)
        return float(np.sum(peak + np.log(np.exp(logs - peak).sum(axis=0))))

    @cached_property
    def _zeros(self) -> Array:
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
