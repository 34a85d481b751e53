"""The equations of any model that gives each row a probability for every category.

Sums over the categories then give the information exactly, and new responses are easy to draw.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from pywrtest._random import random_words
from pywrtest._types import Array, Indices, precision_for
from pywrtest.models.interface._equations import Equations

IMPOSSIBLE = 1e-14  # A category whose probability is below this adds nothing to the information.
_NO_INFORMATION = 1e-8  # on the coefficient of a column of length one
_ADDED_INFORMATION = 0.01  # as a share of the mean


def root_information(information: Array, weights: Array) -> Array:
    """Return what standardises the rows' scores. A little is added to their `information`, since a
    row whose category is almost certain has almost none."""
    return np.sqrt(information + _ADDED_INFORMATION * information.mean() * weights)


class CategoryEquations(Equations):
    """`chances` has a row for each category, and a column for each row of the data.

    The `weights` average one.
    """

    def __init__(self, chances: Array, codes: Indices, weights: Array) -> None:
        self.chances = chances
        self.codes = codes
        self.weights = weights
        self.can_draw = bool(np.ptp(weights) == 0)
        self._rows = np.arange(len(codes))

    @abstractmethod
    def table(self, pattern: int) -> Array:
        """Return the score that each row would have in each category, in the shape of `chances`."""

    @abstractmethod
    def derivatives_of_mean(self, values: Array) -> Array:
        """Return the derivatives of ``sum(values * chances, axis=0)`` in the parameters, with the
        `values` held fixed. The result has the shape (n, p)."""

    @property
    def n_patterns(self) -> int:
        return self.n_predictors + (self.modifier.patterns if self.modifier else 0)

    @cached_property
    def inverse_chances(self) -> Array:
        return 1 / np.where(self.chances > IMPOSSIBLE, self.chances, np.inf)

    def gradients(self, codes: Indices | int, factors: Array | float = 1.0) -> Array:
        """Return `factors` times the derivatives of each row's log probability of a category."""
        values = np.zeros_like(self.chances)
        values[codes, self._rows] = factors * self.inverse_chances[codes, self._rows]
        return self.derivatives_of_mean(values)

    @cached_property
    def hessian(self) -> Array:
        """The expected information."""
        roots = (self.gradients(k, np.sqrt(self.weights * p)) for k, p in enumerate(self.chances))
        return np.asarray(sum(root.T @ root for root in roots))

    @cached_property
    def covariance(self) -> Array:
        """It leaves out the directions in which the estimates are infinite."""
        sizes, vectors = np.linalg.eigh(self.hessian)
        return (vectors / np.where(sizes > _NO_INFORMATION, sizes, np.inf)) @ vectors.T

    def scores(self, pattern: int) -> Array:
        return self.weights * self.table(pattern)[self.codes, self._rows]

    def slopes(self, pattern: int) -> Array:
        return self.derivatives_of_mean(self.table(pattern) * self.weights)

    def moment(self, pattern: int, power: int) -> Array:
        """Return the expected power of each row's score, times its weight."""
        table = self.table(pattern)
        return self.weights * np.einsum("kn,kn->n", self.chances * table, table ** (power - 1))

    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        known = functions**2 @ self.moment(pattern, 2)
        slopes = functions @ self.slopes(pattern)
        return known, known - np.einsum("kp,kp->k", slopes @ self.covariance, slopes)

    def information_slopes(self) -> Array:
        """The third moment of a score is what skews its sum. For a logit the two are the same."""
        return np.array([self.moment(k, 3) for k in range(self.n_predictors)]).squeeze()

    def leverage(self) -> Array:
        taken, whole = np.zeros((2, len(self.codes)))
        for k in range(self.n_predictors):
            slopes = self.slopes(k)
            taken += np.einsum("ip,ip->i", slopes @ self.covariance, slopes)
            whole += self.moment(k, 2)
        return taken / (whole + 1e-300)

    def influence(self) -> Array:
        return self.gradients(self.codes, self.weights) @ self.covariance

    # ---- Draws ----

    @property
    def drawing_order(self) -> Indices:
        """The order in which the categories share out the random numbers."""
        return np.arange(len(self.chances))

    @property
    def small_sample_factor(self) -> float:
        """What the scores of a draw are multiplied by."""
        return 1.0

    def draw(self, generator: np.random.Generator, size: int) -> tuple[list[Array], Array]:
        """Draw each row's category from its fitted probabilities."""
        limits, tables, first_steps, rises = self._prepared
        n = len(self.codes)
        words = random_words(generator, size * n, "<u4").reshape(size, n)
        drawn, steps = np.zeros((size, n), np.uint8), np.tile(first_steps, (size, 1))
        for limit, rise in zip(limits, rises, strict=True):
            is_beyond = words > limit
            drawn += is_beyond
            steps += is_beyond.astype(rise.dtype) @ rise
        places = drawn + self._rows * len(self.chances)
        return [table.take(places) for table in tables], steps

    @cached_property
    def _prepared(self) -> tuple[np.ndarray, list[Array], Array, list[Array]]:
        """Return the random words that separate the categories, and the scores of each pattern.

        Then return the step of a refit if every row were in the first category, and what a row adds
        to that by passing each limit.
        """
        order, dtype, factor = self.drawing_order, precision_for(), self.small_sample_factor
        below = self.chances[order].cumsum(axis=0)[:-1]
        limits = (below.clip(0, 1) * (2**32 - 1)).astype(np.uint32)
        tables = [
            np.array(self.table(k)[order].T * factor, dtype, order="C").ravel()
            for k in range(self.n_patterns)
        ]
        steps = [self.gradients(k, factor) @ self.covariance for k in order.tolist()]
        return limits, tables, steps[0].sum(axis=0), list(np.diff(steps, axis=0).astype(dtype))
