"""A quantile or a robust regression, as the default test sees it.

With the score u and its expected slope d, a row acts as one of a weighted least-squares fit with
the residual u / d and the weight d. The variance of u is not d, and the draws allow for that.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pywrtest._linalg import chunk_slices, factorize_scaled
from pywrtest._types import Array
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._likelihood_scores import RefittedScores
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import Refit
from pywrtest.models.least_squares._scores import pooled_share
from pywrtest.models.robust._solution import Solution


class BoundedScores(RefittedScores):
    """The scores of a `solution` with these expected `slopes`. Draws give them random signs."""

    whole = "the variance of the bounded residuals"
    ranks_without_own_row = True
    residual_label = "bounded residual in bins"
    caution = ""  # advice that follows any rejection

    def __init__(self, solution: Solution, slopes: Array) -> None:
        root = np.sqrt(solution.case_weights * slopes)
        scores = solution.case_weights * solution.scores / root
        unit = np.sqrt(np.mean(scores**2))
        columns = solution.design.values
        if len(solution.kept) < columns.shape[1]:
            columns = columns[:, solution.kept]
        basis = factorize_scaled(columns, root / root.mean()).q
        super().__init__(solution, unit / root, scores / unit, basis)

    @cached_property
    def shrinkage(self) -> float:
        return pooled_share(self.n)

    def advise(self, kinds: list[str], change: Change | None) -> str:
        parts = [self.caution] if self.caution else []
        if "fit" in kinds and not self.effect_scale and self.response.min() > 0:
            parts.append("a curve along the fit may call for the logarithm of the response")
        return "; ".join(parts)

    def plotted_residuals(self) -> PlottedResiduals:
        residuals = super().plotted_residuals()
        return replace(
            residuals,
            label=self.residual_label,
            index_label=residuals.index_label if self.effect_scale else f"fitted {self.subject}",
            hypothesis=f"if the {self.subject} is right",
        )


class RankScores(BoundedScores):
    """Those of a quantile, which say on which side of the fit each row lies.

    They have the same distribution in every row, whatever that of the response, so a draw shuffles
    them. Signs could not copy their skewness.
    """

    bootstrap_name = "permutations of the rank scores"
    assumption = "whatever the distribution of the errors"
    whole = "the variation in which rows lie above the fit"
    residual_label = "shift of the quantile in bins"

    def __init__(self, solution: Solution, slopes: Array, quantile: float) -> None:
        super().__init__(solution, slopes)
        self.quantile = quantile
        self._rank_sd = solution.scores.std()

    @property
    def effective_rows(self) -> float:
        return 4 * self.quantile * (1 - self.quantile) * self.n

    @cached_property
    def shrinkage(self) -> float:
        return 0.0

    @cached_property
    def _pool(self) -> Array:
        """The scores without their rows' factors, and with the variance that the fit took."""
        pool = self.scores * self.sensitivity
        return pool * np.sqrt(self.n / (self.n - self.basis.shape[1]))

    @cached_property
    def _limits(self) -> Array:
        """The largest score that each row can keep, in the units of `_pool`.

        The rows on the crowded side of the fit must balance it, and each has a small score. So a
        row of high leverage cannot lie beyond an extreme quantile: the fit moves to it. Without
        the limit, a true model of the 0.95 quantile of 150 rows is rejected too seldom.
        """
        share, basis = min(self.quantile, 1 - self.quantile), self.basis
        rows = np.flatnonzero(self.leverage > share / 2)  # No other row could reach its limit.
        limits = np.full(self.n, np.inf)
        for part in chunk_slices(len(rows), self.n):
            support = np.maximum(basis[rows[part]] @ basis.T, 0).sum(axis=1)
            limits[rows[part]] = share * support / self.leverage[rows[part]]
        return limits * (self._pool.std() / self._rank_sd)

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        """A shuffle keeps the number of rows above the fit, so a random shift stands for that."""
        pool = self._pool - self._pool.mean()
        errors = generator.permuted(np.broadcast_to(pool, (size, self.n)), axis=1)
        errors += generator.standard_normal((size, 1)) * (pool.std() / np.sqrt(self.n))
        errors.clip(-self._limits, self._limits, out=errors)
        errors /= self.sensitivity
        return errors

    def spreads(self, refit: Refit) -> Array:
        return np.broadcast_to(self._pool.std() / self.sensitivity, refit.scores.shape)
