"""What the diagnosis is told of predictions, whose faults are stated in the response's units."""

from collections.abc import Callable
from dataclasses import dataclass

from pywrtest._types import Array
from pywrtest.models.interface._changes import Change


@dataclass(frozen=True, eq=False)
class Predictions:
    """The predictions and their errors are the model's `plotted_residuals`.

    Attributes
    ----------
    slope
        The slope of the response on the predictions, on the scale of the link, with the limits of
        its 95% confidence interval. It is None if it cannot be fitted.
    recalibrated
        It returns the predictions after a change, or raises a `ValueError` if its fit fails.
    bend
        The part of the scores that is due to the curve of the link, when the level and the slope
        are wrong. No finding is credited with it.
    dates
        The names of the covariates that count the days since 1970.
    """

    slope: tuple[float, float, float] | None
    recalibrated: Callable[[Change], Array]
    bend: Array | None = None
    dates: tuple[str, ...] = ()
