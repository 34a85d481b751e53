"""The data behind each plot. The plots in Python and in R are both drawn from these classes."""

from dataclasses import dataclass

from pywrtest._types import Array

SIGNIFICANT = 0.05  # the level at which printed results and plots report a departure
NULL_PATHS = 50  # the number of paths from the null distribution in the plot of a process
PLOTTED_COMPONENTS = 8  # the number of components whose p-values are plotted
PLOTTED_COVARIATES = 35  # the most covariates along which a result keeps its residuals


@dataclass(frozen=True, eq=False)
class Process:
    """An observed residual process, and paths from its null distribution.

    Attributes
    ----------
    levels : ndarray
        The points on the horizontal axis.
    observed : ndarray
        The observed process at those points.
    null_paths : ndarray
        Processes under the null hypothesis, one in each row.
    label, axis : str
        The labels of the vertical and of the horizontal axis.
    """

    levels: Array
    observed: Array
    null_paths: Array
    label: str
    axis: str = "quantile of the residuals"


@dataclass(frozen=True, eq=False)
class Series:
    """Residuals plotted against one variable, with a smooth through them.

    Attributes
    ----------
    name : str
        The entry in the legend, if the plot has several series.
    x, y : ndarray
        The plotted points, a thousand at most. There may be none.
    smooth_x, smooth_y : ndarray
        The line: a smooth of the residuals, the means of the levels, or a model's own estimate.
    band : ndarray or None
        In the results of earlier versions, the distance of `lower` and `upper` from zero.
    curve_x, curve_y : ndarray or None
        The curve of the suggested term, if there is one.
    lower, upper : ndarray or None
        If the points are means in bins, the range in which 95% of them lie when the model is right.
    smooth_lower, smooth_upper : ndarray or None
        Confidence limits of the line.
    """

    name: str
    x: Array
    y: Array
    smooth_x: Array
    smooth_y: Array
    band: Array | None = None
    curve_x: Array | None = None
    curve_y: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    smooth_lower: Array | None = None
    smooth_upper: Array | None = None


@dataclass(frozen=True, eq=False)
class Departure:
    """One panel of a diagnosis, such as the residuals along a finding or a covariate.

    Attributes
    ----------
    series : list of Series
        A single series, or one for each level of the variable `by`.
    x_label, y_label : str
        The labels of the axes.
    reference : float
        The height at which the smooth lies if the model is right.
    ticks : tuple of str
        If x is a factor, the names of its levels at 0, 1, and so on; otherwise empty.
    by : str
        The title of the legend that names the series, if there are several.
    log_x : bool
        Whether the horizontal axis is logarithmic.
    line_label, band_label, reference_label : str
        What the legend calls the lines, the bands and the reference. An empty one is left out.
    variable : str
        The covariate on the horizontal axis, if it is the only one in the panel.
    reference_slope : float
        The slope of the reference line, which is one in a calibration curve.
    """

    series: list[Series]
    x_label: str
    y_label: str
    reference: float
    ticks: tuple[str, ...]
    by: str
    log_x: bool = False
    line_label: str = "smooth"
    band_label: str = ""
    reference_label: str = ""
    variable: str = ""
    reference_slope: float = 0.0
