"""What a model gives to the pictures of its diagnosis: residuals, or curves of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns

_MAX_CURVES = 6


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
    ticks
        If x is 0, 1, 2 and so on, the names of those places.
    """

    curves: Mapping[str, Estimate]
    x_label: str
    y_label: str
    reference: float = 0.0
    reference_label: str = ""
    by: str = ""
    ticks: tuple[str, ...] = ()


class PlottedEffects(NamedTuple):
    """The effects of one variable, for a picture of how they change.

    Attributes
    ----------
    own, shown
        Its columns, without that of a reference level, and the positions of those to draw.
    slopes
        The fitted effect of each. If the model has curves or interactions, these are the slopes
        that come nearest to it.
    against
        The words that name the reference level, or "".
    columns
        The centred values of `own`, and then those of the other covariates.
    """

    own: Columns
    shown: Indices
    slopes: Array
    against: str
    columns: Array

    @classmethod
    def of(cls, index: Array, covariates: Columns, name: str) -> "PlottedEffects":
        own, against = covariates.of_variable(name), ""
        is_own = np.isin(covariates.names, own.names)
        if len(own.names) > 1 and np.all(own.values.sum(axis=1) == 1):
            against, own = f" against {own.names[0]}", own.select(np.arange(1, len(own.names)))
        columns = np.hstack([own.values, covariates.values[:, ~is_own]])
        columns -= columns.mean(axis=0)
        scales = np.sqrt(np.einsum("ij,ij->j", columns, columns))
        gram = columns.T @ columns / np.outer(scales, scales)
        slopes = np.linalg.lstsq(gram, index @ columns / scales, rcond=1e-10)[0] / scales
        shown = np.sort(np.argsort(-own.values.mean(axis=0), kind="stable")[:_MAX_CURVES])
        return cls(own, shown, slopes[: len(own.names)], against, columns)
