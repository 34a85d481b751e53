"""The one Newton solver, which fits every likelihood from its loss, gradient and Hessian."""

from abc import ABC, abstractmethod

import numpy as np

from pywrtest._types import Array

_MAX_HALVINGS = 30


class NotConverged(ValueError):
    """Newton's method found no minimum."""


class Objective(ABC):
    """A function to minimise, such as a negative log likelihood.

    A subclass needs only `loss` and `derivatives`. It overrides `newton_step` if its Hessian has a
    structure that a dense solver would waste, or if it has a penalty with no derivative.
    """

    max_iterations = 100

    @abstractmethod
    def loss(self, point: Array) -> Array:
        """Return the terms whose sum is the loss. Any is NaN if `point` is not allowed."""

    @abstractmethod
    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """Return the gradient of the loss, and its Hessian or the expected value of that."""

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        """Return the step to the minimum of the quadratic approximation."""
        return -np.asarray(np.linalg.solve(hessian, gradient), dtype=float)

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        """Say whether `step` can be the last. By default it is then a millionth of a standard
        error."""
        return bool(abs(gradient @ step) < 1e-12)


def descending_step(gradient: Array, hessian: Array) -> Array:
    """Return Newton's step, changed so that it still goes down where the loss is not convex."""
    sizes, vectors = np.linalg.eigh(hessian)
    return -vectors @ (gradient @ vectors / np.abs(sizes).clip(1e-14 * sizes.max()))


def minimise(objective: Objective, start: Array) -> Array:
    """Take Newton steps from `start`, halving each until it does not raise the loss."""
    point = start
    with np.errstate(all="ignore"):
        terms = objective.loss(point)
        for iteration in range(objective.max_iterations):
            gradient, hessian = objective.derivatives(point)
            step = objective.newton_step(point, gradient, hessian)
            if objective.has_converged(point, step, gradient, hessian, iteration):
                return point + step
            ceiling = terms.sum() + 1e-13 * np.abs(terms).sum()  # It allows for rounding error.
            for _ in range(_MAX_HALVINGS):
                terms = objective.loss(point + step)
                if terms.sum() <= ceiling:
                    break
                step = step / 2
            else:
                break
            point = point + step
    raise NotConverged("The fit did not converge. Try a model with fewer terms.")
