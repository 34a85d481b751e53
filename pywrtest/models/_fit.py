"""A fitted mean of any kind, with what a test needs to compute its scores and to refit it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pywrtest._parallel import Threading
from pywrtest._types import Array, Mask
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models._first_stage import FirstStage
from pywrtest.models.families._family import Family
from pywrtest.models.interface._likelihood import Maximum, MaximumOfParts


class MeanFits(NamedTuple):
    """Least-squares fits to a batch of responses, one in each row."""

    params: Array
    fitted: Array
    converged: Mask


class MeanFunction(Protocol):
    """The interface through which the tests use a linear or nonlinear mean."""

    @property
    def linear(self) -> bool:
        """Whether a refit is a projection on the Jacobian."""

    @property
    def threading(self) -> Threading:
        """Where `refit` may run."""

    def jacobian(self, params: Array) -> Array:
        """Return the derivatives of the mean in the identified parameters, of shape (n, rank)."""

    def refit(self, responses: Array, weights: Array, start: Array, tolerance: float) -> MeanFits:
        """Fit each row of `responses` from `start`, to within `tolerance` standard errors."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A generalized linear model on the scale of its response.

    Attributes
    ----------
    family : Family
        The family and the link.
    response, mean : ndarray
        The observed response and its fitted mean.
    weights : ndarray
        The case weights, which divide the variance.
    anchor : ndarray or None
        The means of the user's penalised fit, if this is the same model without the penalty.
    """

    family: Family
    response: Array
    mean: Array
    weights: Array
    anchor: Array | None = None

    @cached_property
    def is_binary(self) -> bool:
        """Whether each row is a single trial, so that its mean determines its distribution."""
        zero_or_one = (
            self.family.name == "binomial" and self.family.is_on_boundary(self.response).all()
        )
        return bool(zero_or_one and np.all(self.weights == 1))


@dataclass(frozen=True, eq=False)
class Fit:
    """The least-squares fit to the observed response, in the rows of positive weight.

    For a generalized linear model this is the working fit at convergence, so its response and
    weights are the working ones.

    Attributes
    ----------
    mean : MeanFunction
        The mean function, which can be refitted to other responses.
    params, fitted, residuals : ndarray
        The estimates, the fitted values, and the response minus the fitted values.
    names, aliased : tuple of str
        The names of all the parameters, and of those that the data do not identify.
    basis : ndarray of shape (n, rank)
        Orthonormal columns that span sqrt(weights) * Jacobian.
    weights, response : ndarray
        The case weights and the response.
    covariates : Columns
        The model's own columns that are not constant.
    offset : ndarray or float
        The part of the mean that has no parameter.
    effects : Effects or None
        The absorbed fixed effects, to which `basis` is orthogonal.
    outcome : Outcome or None
        The generalized linear model whose working fit this is.
    maximum : Maximum or None
        The fit of a model that no least-squares fit can stand for, such as a Cox model. Then
        `fitted` is the linear predictor, `mean` holds only the design, and `basis` is empty.
    has_smooths : bool
        Whether some columns are the bases of smooths, which the user's own fit penalises.
    is_given : bool
        Whether the means are predictions, which were not fitted to these rows. Then too `basis`
        is empty.
    first_stage : FirstStage or None
        That of a model with instruments. Then `basis` spans the first-stage fits of the design,
        and `covariates` include the excluded instruments.
    """

    mean: MeanFunction
    params: Array
    fitted: Array
    residuals: Array
    names: tuple[str, ...]
    aliased: tuple[str, ...]
    basis: Array
    weights: Array
    response: Array
    covariates: Columns
    offset: Array | float = 0.0
    effects: Effects | None = None
    outcome: Outcome | None = None
    maximum: Maximum | None = None
    is_given: bool = False
    first_stage: FirstStage | None = None
    has_smooths: bool = False

    @property
    def nobs(self) -> int:
        return len(self.fitted)

    @property
    def rank(self) -> int:
        if isinstance(self.maximum, MaximumOfParts):
            return len(self.names) - len(self.aliased)
        return len(self.maximum.kept) if self.maximum else self.basis.shape[1]

    @property
    def n_parameters(self) -> int:
        """The number of identified parameters, including the levels of the fixed effects."""
        return self.rank + (self.effects.rank if self.effects else 0)

    @property
    def log_variance(self) -> float:
        """The log variance of a row of weight one, estimated as if the variance were constant."""
        return float(np.log(np.mean(self.weights * self.residuals**2)))
