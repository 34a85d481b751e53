"""The scores of a model that no weighted least-squares fit can stand for.

A Cox model compares each row with the others at risk, and a censored regression estimates a scale
that moves its scores. What a refit takes from such scores is no projection of the rows, so the
model states it. For a test function w, the part of row i in the sum of w times the scores is

    w[i] * scores[i] - (w @ slopes) @ influence[i].

A model may also have further scores, for effects that change with something other than a covariate,
or for several linear predictors that share a formula. Each set of scores is called a pattern.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.models._groups import Groups


class Modifier(NamedTuple):
    """Something that the model takes every effect to be constant in, such as time.

    Attributes
    ----------
    kind
        The `kind` of its components in the diagnosis.
    verb, phrase
        What follows "the effects of x" in their labels.
    patterns
        The number of patterns of change that are tried, such as a line and a bend in time. The
        likeliest is number 1, since number 0 stands for an effect that does not change.
    prior
        The weight of these components. The shapes of `adaptive/basis/_shapes.py` have about 2.4.
    """

    kind: str
    phrase: str
    patterns: int
    prior: float
    verb: str = "change"


class Predictors(NamedTuple):
    """Linear predictors that share a formula. Pattern k holds the scores of predictor k.

    Every test function is tried in each of them, and its sums are tested jointly.

    Attributes
    ----------
    indices
        A row for each predictor, with the values that rank the rows along its fit.
    df
        The number that are free. A multinomial model lists a predictor for each of its k
        categories, so that none is the reference, and has k - 1.
    """

    indices: Array
    df: int


class Equations(ABC):
    """The estimating equations at the fit, with the rows' weights included.

    Attributes
    ----------
    modifier : Modifier or None
        What the effects might change with.
    predictors : Predictors or None
        Several predictors to test jointly. A model cannot have both these and a modifier.
    correlation : ndarray or float
        In one part of a model of two, the correlation of each row's score with its other score.
    restoring_power : float
        Before it gets a random sign, a row's part is divided by this power of 1 - `leverage`.
    can_draw : bool
        Whether `draw` is valid for independent rows. If not, their parts get random multipliers.
    strata : Groups or None
        Groups of rows that share the parameters of a `baseline`, and no others do.
    """

    modifier: Modifier | None = None
    predictors: Predictors | None = None
    correlation: Array | float = 0.0
    restoring_power = 1.0
    can_draw = False
    strata: Groups | None = None

    @property
    def n_predictors(self) -> int:
        """The number of patterns in which every test function is tried."""
        return len(self.predictors.indices) if self.predictors else 1

    @abstractmethod
    def scores(self, pattern: int) -> Array:
        """Return the derivative of the log likelihood in each row's effect of this pattern."""

    @abstractmethod
    def slopes(self, pattern: int) -> Array:
        """Return how fast those scores fall with each parameter, as an array of shape (n, p)."""

    @abstractmethod
    def information(self, functions: Array, pattern: int) -> tuple[Array, Array]:
        """Return the variance of the sum for each row of `functions`, if the model is all true.

        The first array supposes that the coefficients are known, and the second does not.
        """

    @abstractmethod
    def information_slopes(self) -> Array:
        """Return how fast each row's information rises with its linear predictor.

        With `predictors`, the result has a row for each.
        """

    @abstractmethod
    def leverage(self) -> Array:
        """Return the share of each row's own score that the fit takes from it."""

    @abstractmethod
    def influence(self) -> Array:
        """Return each row's part in the error of the estimates, as an array of shape (n, p)."""

    def baseline_slopes(self, pattern: int) -> Any:
        """Return sparse `slopes` for any parameters that were profiled out, or None."""
        return None

    def baseline_influence(self) -> Any:
        """Return the sparse `influence` on those parameters, or None."""
        return None

    def draw(self, generator: np.random.Generator, size: int) -> tuple[list[Array], Array]:
        """Draw from the model. Return each pattern's scores, with a row for each draw, and the
        step that a refit would take in the parameters."""
        raise TypeError("This model cannot make draws of its own.")
