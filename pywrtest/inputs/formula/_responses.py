"""The left side of a formula for a model with a `Likelihood` of its own."""

from collections.abc import Callable
from typing import NamedTuple

from pywrtest._types import Indices
from pywrtest.inputs.formula._variables import EvaluatedVariable
from pywrtest.models._groups import Groups
from pywrtest.models.interface._likelihood import Likelihood


class Response(NamedTuple):
    """A left side, evaluated in every row of the data.

    Attributes
    ----------
    names
        The variables that it uses, which a dot does not stand for.
    required
        A row is left out if any of these is missing in it.
    likelihood
        It takes the rows that are used and their strata, and returns the likelihood.
    """

    names: set[str]
    required: list[EvaluatedVariable]
    likelihood: Callable[[Indices, tuple[Groups, ...]], Likelihood]
