"""A faint pull towards a penalised fit, which keeps the same model finite without its penalty.

Without a penalty, a spline can separate a few binary responses, or run to minus infinity where
there are no events. The pull stops that. It vanishes as the rows grow, and it leaves the maximum of
the likelihood where it is if the penalised fit is there already.
"""

import numpy as np

from pywrtest._types import Array
from pywrtest.models._likelihood import QuasiLikelihood
from pywrtest.models._newton import Objective, minimise
from pywrtest.models.families._family import Family
from pywrtest.models.interface._likelihood import IndexObjective

_NEGLIGIBLE_GAIN = 1e-6


def anchored_response(family: Family, response: Array, anchor: Array, width: int) -> Array:
    """Move the response towards the means `anchor`, as much as one more row for each column would.

    No row is left at an end of the family's range, even if its anchor is there.
    """
    share = width / (len(response) + width)
    moved = response + share * (anchor - response)
    is_at_end = family.is_on_boundary(response)
    least = share / len(response) * response.min(where=response > 0, initial=np.inf)
    moved = np.where(is_at_end & (response == 0), np.maximum(moved, least), moved)
    return np.where(is_at_end & (response == 1), np.minimum(moved, 1 - least), moved)


class AnchoredLikelihood(QuasiLikelihood):
    """That of an `anchored_response`, which has a maximum.

    A spline may still put a far row's mean at the end of its range to within rounding error. Its
    index then never settles, so convergence is judged by what a step gains.
    """

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        typical = np.median(gradient**2 / hessian)  # the square of a Pearson residual
        is_settled = abs(gradient @ step) <= _NEGLIGIBLE_GAIN * typical
        return bool(is_settled) or super().has_converged(point, step, gradient, hessian, iteration)


def minimise_near(objective: IndexObjective, start: Array, anchor: Array | None) -> Array:
    """Minimise an objective with orthonormal columns, pulled towards any index `anchor`."""
    if anchor is None:
        return minimise(objective, start)
    return minimise(_Anchored(objective, anchor @ objective.columns), start)


class _Anchored(Objective):
    """It adds half the mean squared distance of the index from the anchor, like one more row."""

    def __init__(self, inner: IndexObjective, coefficients: Array) -> None:
        self.inner = inner
        self.coefficients = coefficients
        self.strength = 1 / len(inner.columns)
        self.max_iterations = inner.max_iterations

    def loss(self, point: Array) -> Array:
        gaps = point[: len(self.coefficients)] - self.coefficients
        return np.append(self.inner.loss(point), self.strength * gaps**2 / 2)

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        gradient, hessian = self.inner.derivatives(point)
        others = (0, len(point) - len(self.coefficients))
        strengths = np.pad(np.full(len(self.coefficients), self.strength), others)
        gaps = point - np.pad(self.coefficients, others)
        return gradient + strengths * gaps, hessian + np.diag(strengths)

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        return self.inner.newton_step(point, gradient, hessian)
