"""From the sums of the test functions to one statistic, which is a weighted mean of Bayes factors.

Under the null hypothesis, d standardised sums have a sum of squares T that is about chi-squared. If
a departure multiplies their variance by 1 + g, the likelihood ratio is

    (1 + g)^(-d / 2) exp(T g / (2 + 2 g)).

The prior mean of these ratios has the most power on average over such departures. The statistic S
is its logarithm. The bootstrap calibrates S, so the chi-squared law only balances the joint tests
against each other, and has no bearing on the size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import RANK_SQUARED
from pywrtest.adaptive.basis._joint_tests import Component, JointTest

# The prior of a model with no intercept: only that is wrong, only something else is, or both are.
_CONSTANT_ONLY, _OTHER_ONLY, _BOTH = 0.055, 0.02, 0.925
_CONSTANT_G = 3.0
# Such a model is presumably right at the origin. A departure that vanishes there shifts the mean in
# the direction in which it curves, so the prior favours like signs by 1 + this to 1 - this.
# Without that the power is lower ("like signs" in validation/corrections.py).
_LIKE_SIGNS = 0.67


class Statistics(NamedTuple):
    """What a batch gives. Each array has a column for each draw.

    Attributes
    ----------
    sums
        A row for each test function. Those along the fit are standardised.
    mean_squares
        A row for each joint test, which holds T / d: its squared sums over their variances.
    constant
        The t statistic of the constant function, if the model lacks an intercept.
    """

    sums: Array
    mean_squares: Array
    constant: Array | None


def log_evidence_line(df: Array, prior: Array | float) -> tuple[Array, Array]:
    """Return the slope and intercept of log(prior times Bayes factor) as a function of T / d."""
    g = (6 + 3 * np.sqrt(df)) / df  # A test on df degrees of freedom then has moderate power.
    return df * g / (2 + 2 * g), np.log(prior) - df / 2 * np.log1p(g)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The joint tests, sorted by their components, in the form of arrays.

    Attributes
    ----------
    membership
        A matrix of zeros and ones, with a row for each test and a column for each function.
    owners
        The number of each test's component.
    ownership
        The same as a matrix, with a row for each component and a column for each test.
    slopes, intercepts
        The result of `log_evidence_line` for each test, as columns.
    """

    components: list[Component]
    tests: list[JointTest]
    membership: sparse.csr_array
    owners: Indices
    ownership: sparse.csr_array
    slopes: Array
    intercepts: Array

    @classmethod
    def of(cls, tests: list[JointTest], n_functions: int) -> "Evidence":
        numbers: dict[Component, int] = {}
        owners = np.array([numbers.setdefault(test.component, len(numbers)) for test in tests])
        order = owners.argsort(kind="stable")
        tests, owners = [tests[k] for k in order.tolist()], owners[order]
        members = np.concatenate([test.functions for test in tests])
        starts = np.cumsum([0, *(len(test.functions) for test in tests)])
        membership = sparse.csr_array(
            (np.ones(len(members), np.float32), members, starts), (len(tests), n_functions)
        )
        first_tests = np.searchsorted(owners, np.arange(len(numbers) + 1))
        ownership = sparse.csr_array((np.ones(len(tests)), np.arange(len(tests)), first_tests))
        df, prior = np.array([(test.df, test.prior) for test in tests]).T[..., None]
        slopes, intercepts = log_evidence_line(df, prior / prior.sum())
        return cls(list(numbers), tests, membership, owners, ownership, slopes, intercepts)

    def mean_squares(self, sums: Array, variances: Array) -> Array:
        """Return T / d for each joint test, from the sums of the functions and their variances."""
        expected = (self.membership @ variances).astype(float, copy=False)
        return (self.membership @ (sums * sums)) / (expected + 1e-300)

    def of_tests(self, mean_squares: Array) -> Array:
        """Return the log evidence of each joint test: the log of its prior times Bayes factor."""
        return mean_squares * self.slopes + self.intercepts

    def of_components(self, of_tests: Array) -> Array:
        """Add up the log evidence of each component's tests, for one sample."""
        return np.logaddexp.reduceat(of_tests, self.ownership.indptr[:-1])

    def summarise(self, statistics: Statistics) -> Array:
        """Return a row for each draw, with S and the largest log evidence of any component.

        Most departures shift the mean too. So if the model lacks an intercept, the evidence for one
        also multiplies the evidence for all the others.
        """
        logs = self.of_tests(statistics.mean_squares)
        peak = logs.max(axis=0)
        logs -= peak
        relative = self.ownership @ np.exp(logs.clip(-700, None, out=logs), out=logs)
        total = peak + np.log(relative.sum(axis=0))
        largest = peak + np.log(relative.max(axis=0))
        if statistics.constant is not None:
            for_constant = constant_evidence(statistics.constant)
            curvature = statistics.sums[RANK_SQUARED]
            agreement = np.tanh(1.5 * statistics.constant) * np.tanh(1.2 * curvature)
            both = np.log(_BOTH * (1 + _LIKE_SIGNS * agreement)) + for_constant
            with_others = total + np.logaddexp(np.log(_OTHER_ONLY), both)
            total = np.logaddexp(np.log(_CONSTANT_ONLY) + for_constant, with_others)
            largest = np.maximum(largest, for_constant)
        return np.column_stack([total, largest])


def constant_evidence(t: Array) -> Array:
    """Return the log Bayes factor for a missing intercept, from its t statistic."""
    return (t**2 * _CONSTANT_G / (1 + _CONSTANT_G) - np.log1p(_CONSTANT_G)) / 2
