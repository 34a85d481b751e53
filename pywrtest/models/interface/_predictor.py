"""A model's index as a function of the user's variables, and the comparisons that define effects.

`pywrtest/inputs/predictor/` works these out from the model's columns.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from pywrtest._types import Array
from pywrtest.models.interface._score_model import ScoreModel

# An effect is determined if the choice between redundant columns changes its gradient by less than
# this share. It leaves room for the error of interpolating a spline.
TOLERANCE = 1e-2


class NoEffect(Exception):
    """The effect of a variable cannot be had. The message says why."""


class Setting(Protocol):
    """The data with one variable changed in every row, and all the others as they are."""

    def index_change(self, coefficients: Array) -> Array:
        """Return how far each row's index is from what it is in the data."""

    def gradient(self, weights: Array) -> Array:
        """Return the derivatives of ``weights @ index_change(coefficients)``."""

    def covariate(self, code: str, values: Array) -> Array | None:
        """Return what becomes of a searched variable, or None if it stays at its `values`."""


class Comparison(NamedTuple):
    """Two settings of a variable. Its effect is the average difference between their means.

    Attributes
    ----------
    label
        The name of the effect, which for a factor also names the two levels.
    width
        For a number, the tiny distance between the settings in each row. The effect is then a
        derivative. It is None for two levels.
    """

    variable: str
    label: str
    low: Setting
    high: Setting
    width: Array | None = None


class Predictor(Protocol):
    """The user's own fit, which need not be the one that was tested.

    Attributes
    ----------
    model
        The fit. It has the user's own weights, and is whitened only if the user's fit was.
    shares
        The weight of each row in an average. They add up to one.
    reported
        The coefficients that the user's library gave, if they are not those of `model`.
    left_out
        The variables that have no comparison, with the reason for each.
    caveat
        A sentence to print, if the effects are not those of the user's own estimates.
    """

    caveat: str
    model: ScoreModel
    shares: Array
    reported: Array | None
    left_out: dict[str, str]

    def comparisons(self, added: set[str]) -> Iterator[Comparison]:
        """Yield them, for a model to which terms in the searched variables `added` are added."""

    def coefficients(self, index: Array) -> Array:
        """Return the coefficients that give this index."""

    def index(self, coefficients: Array) -> Array:
        """Return the index that these coefficients give."""

    def responses_to(self, changes: Array) -> Array:
        """Return the changes of the coefficients that make small `changes` of the index.

        Both have a column for each change.
        """

    def is_identified(self, gradient: Array) -> bool:
        """Say whether the data determine the combination of the coefficients in `gradient`."""

    def size(self, gradient: Array) -> float:
        """Return the length of a gradient, as if each column had a range of one."""
