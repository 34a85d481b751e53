"""From the scores of the weights to one statistic: a weighted mean of Bayes factors.

A group of d standardised scores has a chi-squared sum of squares T under the null. If a
departure multiplies their variance by 1 + g, the likelihood ratio is
(1 + g)^(-d/2) exp(T g / (2 + 2g)). The prior-weighted mean of these ratios has the most power
on average over those departures. The bootstrap calibrates it, so the chi-squared law only
balances the groups and has no bearing on the size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pywrtest._types import Array, Indices
from pywrtest.adaptive._along_fit import SQUARE
from pywrtest.adaptive._dictionary import Component, Group, effective_df

CONSTANT = Component("a missing intercept", "constant")
# The prior of a model that lacks the constant: it alone is wrong, something else is, or both are.
_CONSTANT_ONLY, _OTHER_ONLY, _BOTH = 0.055, 0.02, 0.925
_CONSTANT_G = 3.0
# A departure that vanishes at the origin, where such a model is presumably right, shifts the mean
# the way that it bends. So the prior favours like signs by (1 + this) to (1 - this).
_LIKE_SIGNS = 0.67


def _signal(df: Array) -> Array:
    """g, such that a test on `df` degrees of freedom would have moderate power."""
    return (6 + 3 * np.sqrt(df)) / df


def single_evidence(prior: float) -> tuple[float, float]:
    """The slope and intercept of one weight's log evidence in its squared score."""
    g = _signal(np.ones(1))[0]
    return float(g / (2 + 2 * g)), float(np.log(prior) - np.log1p(g) / 2)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The groups, sorted by component, as arrays."""

    components: list[Component]
    groups: list[Group]
    membership: sparse.csr_array  # (groups, weights)
    owners: Indices  # the component of each group
    summing: sparse.csr_array  # (components, groups)
    slopes: Array
    intercepts: Array

    @classmethod
    def of(cls, groups: list[Group], n_weights: int) -> "Evidence":
        numbers: dict[Component, int] = {}
        owners = np.array([numbers.setdefault(group.component, len(numbers)) for group in groups])
        order = owners.argsort(kind="stable")
        groups, owners = [groups[k] for k in order.tolist()], owners[order]
        df, prior = np.array([(group.df, group.prior) for group in groups]).T
        g = _signal(df)
        columns = np.concatenate([group.weights for group in groups])
        pointers = np.cumsum([0, *(len(group.weights) for group in groups)])
        membership = sparse.csr_array(
            (np.ones(len(columns)), columns, pointers), (len(groups), n_weights)
        )
        bounds = np.searchsorted(owners, np.arange(len(numbers) + 1))
        summing = sparse.csr_array((np.ones(len(groups)), np.arange(len(groups)), bounds))
        intercepts = np.log(prior / prior.sum()) - df / 2 * np.log1p(g)
        slopes = df * g / (2 + 2 * g)
        return cls(
            list(numbers), groups, membership, owners, summing, slopes[:, None], intercepts[:, None]
        )

    def among_few(self, sums: Array) -> "Evidence":
        """With the degrees of freedom that each weight's `sums` within a few clusters show.

        Weights that are orthogonal over the rows may move together from cluster to cluster, and
        their group would then outweigh all others. Signs on the clusters leave this count as it is.
        """
        groups = [
            g._replace(df=min(g.df, effective_df(sums[g.weights]))) if g.df > 1 else g
            for g in self.groups
        ]
        return Evidence.of(groups, len(sums))

    def of_groups(self, ratios: Array) -> Array:
        """Log prior times Bayes factor, from each group's T / d in each draw."""
        return ratios * self.slopes + self.intercepts

    def of_components(self, groups: Array, constant: Array | None) -> tuple[list[Component], Array]:
        """The log evidence for each component in one sample."""
        logs = np.logaddexp.reduceat(groups[:, 0], self.summing.indptr[:-1])
        if constant is None:
            return self.components, logs
        return [*self.components, CONSTANT], np.append(logs, _constant_evidence(constant))

    def summarise(self, scores: Array, ratios: Array, constant: Array | None) -> Array:
        """For each draw, the statistic and the largest log evidence of a component.

        `constant` is the standardised score of the constant, if the model lacks it. Most departures
        shift the mean too, so the evidence for the constant also multiplies that for the others.
        """
        groups, bend = self.of_groups(ratios), scores[SQUARE]
        peak = groups.max(axis=0)
        groups -= peak
        shares = self.summing @ np.exp(groups.clip(-700, None, out=groups), out=groups)
        total, largest = peak + np.log(shares.sum(axis=0)), peak + np.log(shares.max(axis=0))
        if constant is not None:
            shift = _constant_evidence(constant)
            both = _BOTH * (1 + _LIKE_SIGNS * np.tanh(1.5 * constant) * np.tanh(1.2 * bend))
            others = total + np.logaddexp(np.log(_OTHER_ONLY), np.log(both) + shift)
            total, largest = (
                np.logaddexp(np.log(_CONSTANT_ONLY) + shift, others),
                np.maximum(largest, shift),
            )
        return np.column_stack([total, largest])


def _constant_evidence(score: Array) -> Array:
    return (score**2 * _CONSTANT_G / (1 + _CONSTANT_G) - np.log1p(_CONSTANT_G)) / 2
