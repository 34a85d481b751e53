"""What a model gives to the pictures of its diagnosis: residuals, or curves of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from pywrtest._types import Array


@dataclass(frozen=True, eq=False)
class PlottedResiduals:
    """The residuals that a picture shows, and what it shows them against.

    Attributes
    ----------
    values, label
        The residuals, and their name on the vertical axis.
    index, index_label
        The fitted values or the linear predictor, and their name.
    precision
        One over the variance of each residual, up to a factor. Residuals that have it are always
        shown as weighted means in bins. Others are shown singly, unless they are many.
    reference
        Their mean if the model is right.
    basis
        Orthonormal columns that the fit has taken out of the residuals times the root of their
        precision. The mean of a bin varies less by the part of the bin that these span.
    has_known_variance
        Whether the model fixes that factor at one. Otherwise the data estimate each bin's variance.
    are_squares
        Whether they are squares, whose means are skewed as a gamma distribution is.
    hypothesis
        What the bands suppose, in words that can follow "95% range".
    variances
        Their variances up to a factor, if `precision` only weights them.
    """

    values: Array
    label: str
    index: Array
    index_label: str
    precision: Array | None = None
    reference: float = 0.0
    basis: Array | None = None
    has_known_variance: bool = False
    are_squares: bool = False
    hypothesis: str = "if the mean is right"
    variances: Array | None = None


class Estimate(NamedTuple):
    """A curve at increasing values of `x`, with its pointwise 95% confidence limits."""

    x: Array
    y: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class PlottedEstimates:
    """A picture that a model draws for itself, such as a log hazard ratio against time.

    Attributes
    ----------
    curves
        Up to six curves, of a few hundred points at most. If there are several, the legend gives
        their keys under the title `by`.
    reference, reference_label
        The height of a horizontal line, such as the model's constant coefficient, and its name.
    """

    curves: Mapping[str, Estimate]
    x_label: str
    y_label: str
    reference: float = 0.0
    reference_label: str = ""
    by: str = ""
