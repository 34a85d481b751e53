"""Changes that could correct a model, before they are written in the language of a formula."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.models.interface._remainder import Remainder

# What each column of a suggested term must gain; see `ScoreModel.gain`.
SUGGESTION_COST = 2.5
# A change was chosen for its gain, so that gain is overstated. Unless its merit is this many
# standard errors, it may as well harm the prediction of new rows as help it.
CLEAR_GAIN = 1.25

TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "log": np.log,
    "sqrt": np.sqrt,
    "inverse": np.reciprocal,
}


# The shapes of `Piece` whose first column is the straight line.
HOLD_THE_LINE = ("spline", "polynomial", "bent line")


def _always(_: Array) -> bool:
    return True


class Place(NamedTuple):
    """How a variable stands in the model's formula. The defaults are for a model without one.

    Attributes
    ----------
    barred
        The shapes of `Piece` that cannot be written.
    is_coded
        Whether a formula makes dummies of it.
    is_term, has_square
        Whether it is a term on its own, and whether its square is, as that would be written.
    needs_intercept
        Whether a factor or a spline must bring an intercept with it.
    has_one_term
        Whether the library allows it only one term, as R's rms does. Each curve is then of the
        shape "polynomial", "bent line", "spline" or "factor", and replaces the term that it has.
    origin, unit
        Its powers are those of (x - origin) / unit.
    nested
        Its code within another function, if that is not its usual code.
    templates
        Pairs of a shape and its code, where the library needs other code than its language does.
    knots_among
        Its values, if a spline must be written with its knots; otherwise the library places them.
    line
        The term that holds its straight line, and that a spline replaces; "" if none does.
    basis
        The columns of that term as rows, if the term is not the variable itself, as poly(x, 2) is.
    can_replace
        Whether a spline, given as rows, would do nearly as well without that term as with it.
    curves, curves_width
        The terms that a factor replaces, and the rank of their columns.
    """

    barred: frozenset[str] = frozenset()
    is_coded: bool = False
    is_term: bool = True
    has_square: bool = False
    needs_intercept: bool = False
    has_one_term: bool = False
    origin: float = 0.0
    unit: float = 1.0
    nested: str = ""
    templates: tuple[tuple[str, str], ...] = ()
    knots_among: Array | None = None
    line: str | None = None
    basis: Array | None = None
    can_replace: Callable[[Array], bool] = _always
    curves: tuple[str, ...] = ()
    curves_width: int | None = None


class SmoothInfo(NamedTuple):
    """A smooth term of the model, in the names of the searched variables."""

    variables: tuple[str, ...]
    by: str  # the variable that multiplies it, or whose levels each have a curve; or ""
    size: int  # the number of its columns, for one level of `by`
    holds_margins: bool = True  # whether it holds a curve in each of its variables alone


class Role(NamedTuple):
    """The part of a searched variable that is an excluded instrument, or is endogenous.

    Attributes
    ----------
    shapes
        The only shapes of `Piece` that may be added to the model.
    remark
        A sentence to print: for an instrument beside a finding in it, and for an endogenous
        variable beside a suggestion.
    doubt
        How likely a departure in it is to be the echo of one in other variables. At 1 it must beat
        those as a bend along the fit must, and at 0 it need not.
    observed
        The values of an endogenous variable. What is searched is its first-stage fit.
    name_of_fit, label_of_fit
        What that fit is called in a formula, and on the axis of a picture.
    """

    shapes: frozenset[str]
    remark: str
    doubt: float = 1.0
    observed: Array | None = None
    name_of_fit: str = ""
    label_of_fit: str = ""


class VariableInfo(NamedTuple):
    """How a searched variable is written. It may be searched on the scale that the model uses."""

    code: str  # for the column that is searched, such as log(x)
    raw_code: str  # for the variable itself, such as x
    raw: Array | None = None  # its values in the user's own units, if those differ
    has_curve: bool = False  # whether the model already has a curve in it
    place: Callable[[], Place] = Place  # how it stands in the formula
    # If it counts the periods of a treatment, what a departure in it is called, and the two
    # variables whose interaction it stands in for.
    finding: str = ""
    replaces: frozenset[str] = frozenset()
    narrow: bool = False  # whether it is stored in integers whose arithmetic could overflow
    made_from: str = ""  # if it is a term such as log(x) that is searched beside x, the name of x
    smooths: tuple[SmoothInfo, ...] = ()  # those that are functions of it
    role: Role | None = None  # in a model with instruments, unless it is an exogenous covariate

    @property
    def is_instrument(self) -> bool:
        """Whether it is an instrument that the model excludes."""
        return self.role is not None and self.role.observed is None


class Piece(NamedTuple):
    """A function of one variable. A term of a formula is a product of pieces.

    `shape` is "plain" for the column that was searched, such as log(x), and "raw" for x itself; or
    it is "power", "log", "hinge", "step", "spline" or "factor". `numbers` holds the power, what is
    added before the logarithm is taken, a knot, or a spline's degrees of freedom. The shapes
    "polynomial" and "bent line" are powers or a hinge together with the straight line. A
    "basis" is that many B-splines, which stand for a smooth term.
    """

    shape: str
    variable: str
    numbers: tuple[float, ...] = ()


def multiplies_basis(pieces: tuple[Piece, ...], places: list[Place]) -> list[bool]:
    """Say which pieces of a product stand for their `Place.basis`, as in poly(x, 2):g."""
    has_factor = any(place.is_coded for place in places)
    return [
        len(pieces) > 1
        and piece.shape == "plain"
        and place.basis is not None
        and (has_factor or place.has_one_term or len(place.basis) == 1)
        for piece, place in zip(pieces, places, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Change:
    """Terms to add to a model, or one change of another kind.

    Attributes
    ----------
    terms, columns
        The terms, and for each of them its columns as rows.
    complexity
        The number of those columns. It is raised for a knot that was chosen by looking at the data,
        and lowered for a spline or a factor. A change of another kind counts as one column.
    intercept
        Whether to add an intercept.
    response
        The key in `TRANSFORMS` of another scale for the response.
    link
        The name of another link.
    power_variance
        Whether to make the variance a power of the mean.
    strata, time_term
        The name of a variable to stratify by, or of one whose coefficient is to change with time.
    nominal
        The name of a variable whose effect is to differ between the thresholds of an ordinal model.
    allowance
        By how many standard errors it may fall short of the best change, and still be preferred.
    gain
        What it would bring, once that has been measured; see `ScoreModel.gain`.
    is_clear
        Whether its merit is at least `CLEAR_GAIN` times the standard error of that gain.
    alternatives
        Other changes that the data cannot tell from this one.
    regressors
        In a model with instruments, the columns of each endogenous term, and None for each other.
        `columns` then holds the instruments of those terms.
    part
        The `Problem.part` whose formula it changes.
    """

    terms: tuple[tuple[Piece, ...], ...] = ()
    columns: tuple[Array, ...] = ()
    complexity: float = 1.0
    intercept: bool = False
    response: str = ""
    link: str = ""
    power_variance: bool = False
    strata: str = ""
    time_term: str = ""
    allowance: float = 1.0
    gain: float = 0.0
    is_clear: bool = True
    alternatives: tuple["Change", ...] = ()
    part: str = ""
    regressors: tuple[Array | None, ...] = ()
    nominal: str = ""

    @property
    def merit(self) -> float:
        """Its gain, less the cost of its complexity."""
        return self.gain - SUGGESTION_COST * self.complexity

    @property
    def width(self) -> int:
        """The number of columns that it adds."""
        return sum(map(len, self.columns))

    @property
    def stacked_columns(self) -> Array:
        """The columns of all the terms, as the rows of one matrix."""
        return np.vstack(self.columns)


@dataclass(frozen=True, eq=False)
class Clues:
    """What the diagnosis tells a model, so that it can suggest a change.

    Attributes
    ----------
    terms
        The best terms to add, if any help.
    leading_kind
        The kind of the first finding, such as "curvature", "fit" or "diffuse"; "" if there is none.
    unnamed_trend
        Whether the first finding is a trend that no single term describes.
    curves_along_fit
        Whether the departure along the fit is significant.
    remainder, index
        The scores and the linear predictor of the user's model, after any whitening but without
        any estimated weights.
    covariates
        The names of the variables that were searched.
    leading_variables
        The names of those in the first finding.
    """

    terms: Change | None
    leading_kind: str
    unnamed_trend: bool
    curves_along_fit: bool
    remainder: Remainder
    index: Array
    covariates: tuple[str, ...]
    leading_variables: tuple[str, ...] = ()

    @property
    def scale_is_suspect(self) -> bool:
        """Whether the departure is of the kind that a wrong scale or link makes."""
        return self.curves_along_fit or self.leading_kind == "diffuse"
