"""What a kind of model supplies, so that formulas, adapters and refits can serve it.

A `Likelihood` is a response together with its law: everything but the design, the weights and the
offset. `inputs/fitting/_likelihoods.py` makes a `Model` of any such object.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models._newton import NotConverged, Objective
from pywrtest.models.interface._score_model import ScoreModel


class Likelihood(ABC):
    """A response and its law.

    Attributes
    ----------
    description : str
        The kind of model, such as "Cox model".
    response : ndarray of shape (n,)
        A number that stands for each row's response, such as the time.
    strata : tuple of Groups
        Groupings whose combinations each have their own baseline or scale.
    absorbs_intercept : bool
        Whether the strata, or all the rows if there are none, have intercepts that cancel out.
    effect_scale : str
        What the index measures, such as "the log hazard".
    estimator : str
        What kind of fit it gets, as a word that can come before "fit".
    weight_types : tuple of str
        What its weights can mean. The first is the default.
    is_tuned : bool
        Whether it holds values that a library estimates afresh for each model, as a robust scale.
    allows_series : bool
        Whether its scores can be filtered, as the option `time` needs.
    has_categories : bool
        Whether the response is a category, so that weights may be the counts of a table.
    nominal_terms : tuple of str
        The terms whose effects differ between the thresholds of an ordinal model.
    """

    description: str
    response: Array
    strata: tuple[Groups, ...] = ()
    absorbs_intercept = False
    effect_scale: str
    estimator = "maximum-likelihood"
    weight_types: tuple[str, ...] = ("sampling", "frequency")
    is_tuned = False
    allows_series = False
    has_categories = False
    nominal_terms: tuple[str, ...] = ()

    @property
    def other_columns(self) -> Columns | None:
        """Any covariates that the model uses outside its design. They are searched too."""
        return None

    @abstractmethod
    def take(self, rows: Indices) -> "Likelihood":
        """Return the likelihood of some rows, which may be repeated."""

    @abstractmethod
    def maximise(self, design: Columns, weights: Array, offset: Array) -> "Maximum":
        """Fit the model. Raise a `ValueError` that says why, if the data do not allow that."""

    def with_strata(self, groups: Groups) -> "Likelihood":
        """Return the likelihood with one more grouping into strata."""
        raise ValueError(f"A {self.description} cannot be stratified.")

    def at_limit(self, variables: str) -> "Likelihood | None":
        """Return a likelihood that lets the effects of `variables` be infinite, if the model can
        still be tested then."""
        return None

    def with_nominal(self, columns: Columns, terms: tuple[str, ...]) -> "Likelihood":
        """Return the likelihood in which the effects of `columns` differ between the thresholds."""
        raise ValueError(
            f'A {self.description} cannot have nominal() terms. They go with `family="ordinal"`.'
        )

    @cached_property
    def combined_strata(self) -> Groups | None:
        """A group for each combination of the strata."""
        found = None
        for groups in self.strata:
            found = groups if found is None else found.crossed(groups)
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum(ABC):
    """The maximum of a `Likelihood`.

    Attributes
    ----------
    params, kept
        The coefficient of each column of `design`, and the positions of those that are identified.
        The others are zero.
    theta, theta_names
        Any other parameters.
    log_likelihoods
        Each row's term in the log likelihood, with its weight.
    residuals
        Each row's derivative of its log likelihood in its linear predictor, before its weight.
    is_tangent
        Whether `design` holds the derivatives of a nonlinear predictor, and `offset` its values.
    """

    likelihood: Likelihood
    design: Columns
    weights: Array
    offset: Array
    params: Array
    kept: Indices
    log_likelihoods: Array
    residuals: Array
    theta: Array = field(default_factory=lambda: np.empty(0))
    theta_names: tuple[str, ...] = ()
    is_tangent: bool = False

    @cached_property
    def index(self) -> Array:
        """The linear predictor, without the offset."""
        return self.design.values @ self.params

    @property
    def fitted(self) -> Array:
        """The values by which two fits are compared: the linear predictor, with the offset."""
        return self.index + self.offset

    @property
    def estimates(self) -> tuple[Array, tuple[str, ...]] | None:
        """All the coefficients and their names, if each column of the design has several."""
        return None

    @property
    def notes(self) -> tuple[str, ...]:
        """Any reasons to doubt the p-value."""
        return ()

    @abstractmethod
    def score_model(self, covariates: Columns) -> ScoreModel:
        """Return the model to test in these `covariates`. Unequal weights are sampling weights."""

    @abstractmethod
    def distance(self, index: Array) -> float:
        """Say how many standard errors away the `fitted` values of another fit lie."""

    def in_clusters(self, clusters: tuple[Groups, ...]) -> "Maximum":
        """Return the same for a test in these clusters, which may hold its random effects."""
        return self

    def gains(self, other: "Maximum") -> Array:
        """Return each row's part in the rise of twice the log likelihood, from here to `other`.

        It is scaled to Kish's effective number of rows.
        """
        scale = self.weights.sum() / (self.weights @ self.weights)
        return 2 * scale * (other.log_likelihoods - self.log_likelihoods)


@dataclass(frozen=True, eq=False, kw_only=True)
class MaximumOfParts(Maximum):
    """The maximum for several predictors with designs of their own, as one of those parts sees it.

    `distance` compares another fit's means with `mean`.
    """

    @property
    @abstractmethod
    def parts(self) -> Mapping[str, "MaximumOfParts"]:
        """The same maximum as each part sees it, whose `likelihood` keeps the other designs."""

    @property
    @abstractmethod
    def all_columns(self) -> Columns:
        """The distinct columns of all the designs."""

    @property
    @abstractmethod
    def mean(self) -> Array:
        """The fitted mean of the response, where any random effects are zero."""

    @property
    def boundary(self) -> str:
        """If this part cannot be tested at its estimates, a clause that says why."""
        return ""


class Monotone(NotConverged):
    """The likelihood keeps rising along `direction`, so that some estimates are infinite."""

    def __init__(self, direction: Array) -> None:
        super().__init__("The likelihood is monotone.")
        self.direction = direction

    @classmethod
    def check(cls, direction: Array) -> None:
        """Raise it if a step that gains nothing still moves the index this far in `direction`."""
        if np.ptp(direction) > 0.03:
            raise cls(direction)


class IndexObjective(Objective):
    """A negative log likelihood whose first parameters are the coefficients of `columns`."""

    columns: Array

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        """At a true maximum, a step that gains nothing is tiny. Towards infinity it stays long."""
        gain = abs(gradient @ step)
        if gain < 1e-7:
            Monotone.check(self.columns @ step[: self.columns.shape[1]])
        return bool(gain < 1e-10)
