"""The numbers behind each plot. Python and R both draw from these."""

from dataclasses import dataclass

from pywrtest._types import Array

SIGNIFICANT = 0.05  # the level at which text and plots call a departure found
NULL_PATHS = 50
PLOTTED_COMPONENTS = 8


@dataclass(frozen=True, eq=False)
class Process:
    """A process at the `levels` of its `axis`, and paths from its null law."""

    levels: Array
    observed: Array
    null_paths: Array  # one in each row
    label: str
    axis: str = "quantile of the residuals"


@dataclass(frozen=True, eq=False)
class Series:
    """Residuals `y` along `x` (a few thousand at most), and a smooth of all of them."""

    name: str
    x: Array
    y: Array
    smooth_x: Array
    smooth_y: Array
    band: Array | None = None  # for means in bins: 95% lie this near zero if the model is right
    curve_x: Array | None = None  # of the suggested term
    curve_y: Array | None = None


@dataclass(frozen=True, eq=False)
class Departure:
    """One series of residuals, or one for each level of the variable `by`."""

    series: list[Series]
    x_label: str
    y_label: str
    reference: float  # where the smooth lies if the model is right
    ticks: tuple[str, ...]  # if x is a factor, the names of its levels at 0, 1, ...
    by: str
