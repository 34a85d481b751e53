"""A change that would mend a model, in no language yet, and the names that it is written with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array


class VariableInfo(NamedTuple):
    """A variable that is searched. Its column may be on the scale that the model gives it."""

    code: str  # of that column, as a formula would write it
    raw_code: str
    raw: Array | None = None  # in the user's own units, if they differ
    bent: bool = False  # whether the model already has a curve in it
    narrow: bool = False  # whether it is held in integers whose arithmetic could overflow


class Piece(NamedTuple):
    """A function of one variable: "plain", "raw", "power", "log", "hinge", "step", "spline" or
    "factor". `numbers` are its power, what is added before the logarithm, or its knots."""

    shape: str
    variable: str
    numbers: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Change:
    """Terms to add, each a product of pieces, with their columns in rows; or one other change."""

    terms: tuple[tuple[Piece, ...], ...] = ()
    columns: tuple[Array, ...] = ()
    intercept: bool = False
    response: str = ""  # a key of TRANSFORMS
    link: str = ""
    power_variance: bool = False


TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "log": np.log,
    "sqrt": np.sqrt,
    "inverse": np.reciprocal,
}
