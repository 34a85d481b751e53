"""From the sums of the test functions to Bayes factors, and their totals in each kind.

Under the null hypothesis, d standardised sums have a sum of squares T that is about chi-squared. If
a departure multiplies their variance by 1 + g, the likelihood ratio is

    (1 + g)^(-d / 2) exp(T g / (2 + 2 g)).

The prior mean of these ratios has the most power on average over such departures. The statistic S
is its logarithm. The bootstrap calibrates S, so the chi-squared law only balances the joint tests
against each other, and has no bearing on the size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import RANK_SQUARED
from pywrtest.adaptive.basis._joint_tests import Component, JointTest

# The evidence of each of these kinds of component is calibrated on its own draws. Any other kind
# is counted with the last.
KINDS = ("fit", "trend", "curvature", "interaction", "diffuse")
_CONSTANT_G = 3.0
_TINY = 1e-300  # the prior and the evidence of a kind that is empty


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
    extra
        That of the model's extra parameter, if it has one.
    """

    sums: Array
    mean_squares: Array
    constant: Array | None
    extra: Array | None = None


class Summary(NamedTuple):
    """All that is kept of a batch. The last axis of each array runs over the draws.

    Attributes
    ----------
    totals, largest
        A row for each kind, with its log evidence and the largest of any of its components.
    constant, curvature, extra
        The t statistics of a missing intercept, of a square along the fit, and of the model's extra
        parameter. Each is zero if it is not tested.
    """

    totals: Array
    largest: Array
    constant: Array
    curvature: Array
    extra: Array

    def as_rows(self) -> Array:
        """Return a matrix with a row for each draw."""
        return np.vstack(self).T

    @classmethod
    def from_rows(cls, rows: Array) -> "Summary":
        totals, largest = np.split(rows.T[:-3], 2)
        return cls(totals, largest, *rows.T[-3:])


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
    slopes, intercepts
        The result of `log_evidence_line` for each test, as columns.
    """

    components: list[Component]
    tests: list[JointTest]
    membership: sparse.csr_array
    owners: Indices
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
        df, prior = np.array([(test.df, test.prior) for test in tests]).T[..., None]
        slopes, intercepts = log_evidence_line(df, prior / prior.sum())
        return cls(list(numbers), tests, membership, owners, slopes, intercepts)

    def mean_squares(self, sums: Array, variances: Array) -> Array:
        """Return T / d for each joint test, from the sums of the functions and their variances."""
        expected = (self.membership @ variances).astype(float, copy=False)
        return (self.membership @ (sums * sums)) / (expected + 1e-300)

    def of_tests(self, mean_squares: Array) -> Array:
        """Return the log evidence of each joint test: the log of its prior times Bayes factor."""
        return mean_squares * self.slopes + self.intercepts

    def of_components(self, of_tests: Array) -> Array:
        """Add up the log evidence of each component's tests, for one sample."""
        return np.logaddexp.reduceat(of_tests, np.flatnonzero(np.diff(self.owners, prepend=-1)))

    @cached_property
    def kind_numbers(self) -> Indices:
        """The number of each component's kind."""
        numbers = {kind: k for k, kind in enumerate(KINDS)}
        return np.array([numbers.get(one.kind, len(KINDS) - 1) for one in self.components])

    @property
    def kind_priors(self) -> Array:
        priors = np.array([test.prior for test in self.tests])
        totals = np.bincount(self.kind_numbers[self.owners], priors, len(KINDS))
        return np.maximum(totals / priors.sum(), _TINY)

    def summarise(self, statistics: Statistics) -> Summary:
        """Reduce the statistics of a batch to the evidence of each kind."""
        logs = self.of_tests(statistics.mean_squares)
        totals, largest = np.full((2, len(KINDS), logs.shape[1]), np.log(_TINY))
        for k, (tests, ownership) in self._by_kind.items():
            own = logs[tests]
            peak = own.max(axis=0)
            own -= peak
            relative = ownership @ np.exp(own.clip(-700, None, out=own), out=own)
            totals[k] = peak + np.log(relative.sum(axis=0))
            largest[k] = peak + np.log(relative.max(axis=0))
        constant = np.zeros(logs.shape[1]) if statistics.constant is None else statistics.constant
        extra = np.zeros(logs.shape[1]) if statistics.extra is None else statistics.extra
        return Summary(totals, largest, constant, statistics.sums[RANK_SQUARED], extra)

    @cached_property
    def _by_kind(self) -> dict[int, tuple[Indices, sparse.csr_array]]:
        """The tests of each kind, and a matrix that adds them up for each of its components."""
        found = {}
        for k in np.unique(self.kind_numbers).tolist():
            tests = np.flatnonzero(self.kind_numbers[self.owners] == k)
            starts = np.flatnonzero(np.diff(self.owners[tests], prepend=-1, append=-1))
            found[k] = tests, sparse.csr_array((np.ones(len(tests)), np.arange(len(tests)), starts))
        return found


def constant_evidence(t: Array) -> Array:
    """Return the log Bayes factor for a missing intercept, from its t statistic."""
    return (t**2 * _CONSTANT_G / (1 + _CONSTANT_G) - np.log1p(_CONSTANT_G)) / 2
