"""Link functions, which map the mean of a generalized linear model to its index."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pywrtest._types import Array


@dataclass(frozen=True)
class Link:
    """A link function, with its inverse and the derivative of its inverse.

    Attributes
    ----------
    name : str
        The name that users give as `link`.
    index : callable
        The link itself, which maps the mean to the index (the linear predictor).
    mean : callable
        The inverse link, which maps the index to the mean.
    slope : callable
        The derivative of the mean with respect to the index, as a function of the index.
    """

    name: str
    index: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def power_link(power: float) -> Link:
    """Return the link index = mean^power. Only the powers 1 and -1 allow a negative index."""
    name = _POWER_NAMES.get(power, f"power {power:g}")
    inverse = 1 / power
    signed = abs(power) == 1

    def mean(index: Array) -> Array:
        return index**inverse if signed else np.where(index > 0, index, np.nan) ** inverse

    return Link(name, lambda mu: mu**power, mean, lambda index: inverse * index ** (inverse - 1))


_POWER_NAMES = {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "inverse_squared"}
_NAMED_LINKS = [
    *map(power_link, _POWER_NAMES),
    Link("log", np.log, np.exp, np.exp),
    Link("logit", special.logit, special.expit, lambda t: 0.25 / np.cosh(t / 2) ** 2),
    Link("probit", special.ndtri, special.ndtr, lambda t: np.exp(-t * t / 2) / np.sqrt(2 * np.pi)),
    Link(
        "cloglog",
        lambda mu: np.log(-np.log1p(-mu)),
        lambda t: -np.expm1(-np.exp(t)),
        lambda t: np.exp(t - np.exp(t)),
    ),
    Link(
        "loglog",
        lambda mu: -np.log(-np.log(mu)),
        lambda t: np.exp(-np.exp(-t)),
        lambda t: np.exp(-t - np.exp(-t)),
    ),
    Link(
        "cauchit",
        lambda mu: np.tan(np.pi * (mu - 0.5)),
        lambda t: np.arctan2(1, -t) / np.pi,
        lambda t: 1 / (np.pi * (1 + t * t)),
    ),
]
LINKS = {link.name: link for link in _NAMED_LINKS}
