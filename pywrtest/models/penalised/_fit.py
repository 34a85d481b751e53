"""Fit a family with penalised columns beside its design. The penalty is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pywrtest._types import Array
from pywrtest.models._likelihood import working_residuals
from pywrtest.models._newton import Objective, minimise
from pywrtest.models.families._family import Family
from pywrtest.models.penalised._columns import PenalisedColumns, Whitening


@dataclass(frozen=True, eq=False)
class PenalisedLikelihood(Objective):
    """The negative quasi-likelihood, plus half the sum of the squared penalised coefficients.

    A point lists the coefficients of `design`, which has full rank, and then those of `penalised`.

    Attributes
    ----------
    weights
        They divide the variance. For the binomial family they are the numbers of trials.
    tilt
        The loss also gains this times each coefficient of `design`.
    tolerance
        The squared length of the last step, in standard errors.
    """

    family: Family
    response: Array
    weights: Array
    offset: Array | float
    design: Array
    penalised: PenalisedColumns
    tilt: Array | float = 0.0
    tolerance: float = 1e-7
    max_iterations: int = 200
    _latest: list["PenalisedFit"] = field(default_factory=list, init=False)

    def fit(self, start: Array) -> "PenalisedFit":
        """Fit from the point `start`. If that is too short, its other coefficients are zero."""
        width = self.design.shape[1] + self.penalised.matrix.shape[1]
        return PenalisedFit(self, minimise(self, np.pad(start, (0, width - len(start)))))

    def beside(self, columns: Array) -> "PenalisedLikelihood":
        """Return the likelihood with further unpenalised `columns`, which are given as rows."""
        return replace(self, design=np.hstack([self.design, columns.T]), tilt=0.0)

    def _at(self, point: Array) -> "PenalisedFit":
        """The solver asks several things of each point, which share their work."""
        if not (self._latest and np.array_equal(self._latest[0].point, point)):
            self._latest[:] = [PenalisedFit(self, point)]
        return self._latest[0]

    def loss(self, point: Array) -> Array:
        at = self._at(point)
        losses = self.weights * self.family.loss(self.response, at.mean)
        return np.append(losses, [at.shrunk @ at.shrunk / 2, np.sum(self.tilt * at.params)])

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """The Hessian is given by each row's information."""
        at = self._at(point)
        of_design = self.tilt - at.scores @ self.design
        return np.append(
            of_design, at.shrunk - self.penalised.transposed @ at.scores
        ), at.information

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        """Fit the working response by generalised least squares, and shrink what that leaves."""
        at = self._at(point)
        root, whitening = np.sqrt(hessian), at.whitening
        both = whitening @ (np.column_stack([self.design, at.marginal_residuals]) * root[:, None])
        design, residuals = both[:, :-1], both[:, -1]
        step = np.linalg.solve(design.T @ design, residuals @ design - self.tilt)
        scores = root * whitening.transposed(residuals - design @ step)
        return np.append(step, self.penalised.transposed @ scores - at.shrunk)

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        scale = np.mean(hessian * self._at(point).working[0] ** 2)  # of the loss
        return self.family.is_least_squares or bool(abs(gradient @ step) <= self.tolerance * scale)


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """A `likelihood` at one of its points."""

    likelihood: PenalisedLikelihood
    point: Array

    @property
    def params(self) -> Array:
        """The coefficients of the design."""
        return self.point[: self.likelihood.design.shape[1]]

    @property
    def shrunk(self) -> Array:
        """The coefficients of the penalised columns."""
        return self.point[self.likelihood.design.shape[1] :]

    @cached_property
    def index(self) -> Array:
        """The design's part of the linear predictor."""
        return self.likelihood.design @ self.params

    @cached_property
    def penalised_part(self) -> Array:
        return np.asarray(self.likelihood.penalised.matrix @ self.shrunk)

    @cached_property
    def linear_predictor(self) -> Array:
        return self.index + self.penalised_part + self.likelihood.offset

    @cached_property
    def mean(self) -> Array:
        return self.likelihood.family.mean(self.linear_predictor)

    @cached_property
    def working(self) -> tuple[Array, Array]:
        """The residuals on the scale of the linear predictor, and their inverse variances."""
        own = self.likelihood
        return working_residuals(own.family, own.response, own.weights, self.linear_predictor)

    @property
    def information(self) -> Array:
        return self.working[1]

    @property
    def scores(self) -> Array:
        """The derivative of each row's quasi-likelihood in its linear predictor."""
        return self.working[0] * self.information

    @property
    def marginal_residuals(self) -> Array:
        """The working response, less the design's part alone."""
        return self.working[0] + self.penalised_part

    @cached_property
    def whitening(self) -> Whitening:
        """It whitens `marginal_residuals` times the root of the `information`."""
        return Whitening(self.likelihood.penalised.scaled(np.sqrt(self.information)))
