"""A fitted mean, whatever its kind: what a test needs in order to score it and to refit it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pywrtest._parallel import Threading
from pywrtest._types import Array, Mask
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models.families._family import Family


class MeanFits(NamedTuple):
    """Least-squares fits to a batch of responses, one in each row."""

    params: Array
    fitted: Array
    converged: Mask


class MeanFunction(Protocol):
    """What the tests need from a class of models."""

    @property
    def linear(self) -> bool:
        """Whether a refit is a projection on the Jacobian."""

    @property
    def threading(self) -> Threading:
        """Where `refit` may run."""

    def jacobian(self, params: Array) -> Array:
        """Derivatives of the mean with respect to the identified parameters, (n, rank)."""

    def refit(self, responses: Array, weights: Array, start: Array, tolerance: float) -> MeanFits:
        """Fit each row of `responses`, to `tolerance` standard errors."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A generalized linear model on the scale of its response."""

    family: Family
    response: Array
    mean: Array
    weights: Array  # they divide the variance

    @cached_property
    def is_binary(self) -> bool:
        """Whether each row is a single trial, whose mean settles its whole law."""
        ends = self.family.name == "binomial" and self.family.at_an_end(self.response).all()
        return bool(ends and np.all(self.weights == 1))


@dataclass(frozen=True, eq=False)
class Fit:
    """The fit to the observed response, in the rows of positive weight."""

    mean: MeanFunction
    params: Array
    fitted: Array
    residuals: Array
    names: tuple[str, ...]
    aliased: tuple[str, ...]
    basis: Array  # orthonormal, spans sqrt(weights) * Jacobian
    weights: Array
    response: Array
    covariates: Columns  # the model's own non-constant columns
    offset: Array | float = 0.0
    effects: Effects | None = None  # absorbed; `basis` is orthogonal to them
    outcome: Outcome | None = None  # of a generalized linear model, whose working fit this is

    @property
    def nobs(self) -> int:
        return len(self.fitted)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def n_parameters(self) -> int:
        """Those identified, with the levels of the effects."""
        return self.rank + (self.effects.rank if self.effects else 0)

    @property
    def log_variance(self) -> float:
        """Of a row of weight one, if the variance is constant."""
        return float(np.log(np.mean(self.weights * self.residuals**2)))
