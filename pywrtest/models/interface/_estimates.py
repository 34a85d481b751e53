"""A model's fit with or without some changes, in the form from which average effects are read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array


class Scale(NamedTuple):
    """The mean of the response as a function of the linear predictor, and its derivative.

    `mean` is NaN where the model gives none.
    """

    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fit, split into the part of the model's own terms and that of any added columns.

    Attributes
    ----------
    index
        The part of the model's own terms, without any offset or fixed effects.
    added
        The coefficients of the added columns.
    linear_predictor
        The sum of all the parts, with the offset and the fixed effects.
    scale
        What turns the linear predictor into the mean. If it is None, effects are differences in
        the linear predictor itself.
    """

    index: Array
    added: Array
    linear_predictor: Array
    scale: Scale | None = None


def back_transformation(name: str, fitted: Array, response: Array, shares: Array) -> Scale:
    """Return the mean of a response whose transformation `name` has the mean `fitted`.

    Undoing a transformation gives too low a mean. A constant makes up for that, so that the means
    average to the response: it is added to a square, and multiplies the others. `shares` are the
    weights of that average.
    """
    average = shares @ response
    if name == "sqrt":
        constant = average - shares @ fitted**2
        return Scale(lambda t: t**2 + constant, lambda t: 2 * t)
    if name == "log":
        constant = average / (shares @ np.exp(fitted))
        return Scale(lambda t: constant * np.exp(t), lambda t: constant * np.exp(t))

    def inverse(t: Array) -> Array:
        return 1 / np.where(t > 0, t, np.nan)

    constant = average / (shares @ inverse(fitted))
    return Scale(lambda t: constant * inverse(t), lambda t: -constant * inverse(t) ** 2)
