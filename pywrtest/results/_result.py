"""The result of a test."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.results import _text
from pywrtest.results._pictures import Departure, Process

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What a test found. It is immutable; print it, or call `plot`.

    Attributes
    ----------
    statistic, pvalue : float
        A large statistic, and a small p-value, are evidence against the model.
    method, statistic_name, variant : str
        The test, its statistic, and how it was calibrated.
    target : {"mean", "variance"}
        The function that was tested.
    model, null_hypothesis, alternative : str
        The model and the two hypotheses, in words.
    nobs, n_dropped : int
        Rows used, and rows dropped: for a missing value, a zero weight, or being alone in a level
        of a fixed effect.
    null_distribution : ndarray or None
        The bootstrap statistics; None when the law is analytic.
    n_boot, n_failed : int
        Draws made, and those left out because their refit failed.
    params : ndarray
        The parameters of the mean, fitted jointly with the variance function if there is one.
    theta : ndarray
        The parameters of the variance function; for a constant variance, its logarithm.
    param_names, theta_names, aliased : tuple of str
        The names of both, and of the parameters that the data do not identify.
    dimension : int or None
        The number of indices in the weight, for the tests that estimate them.
    bandwidth : float or None
        The kernel bandwidth in standard deviations, for the tests that have one.
    searched : tuple of str
        The covariates in which a departure was looked for.
    notes : tuple of str
        Reasons to doubt the p-value, which were also given as warnings.
    """

    statistic: float
    pvalue: float
    method: str
    statistic_name: str
    variant: str
    target: str
    model: str
    null_hypothesis: str
    alternative: str
    nobs: int
    n_dropped: int
    params: Array
    param_names: tuple[str, ...]
    theta: Array
    theta_names: tuple[str, ...]
    aliased: tuple[str, ...]
    null_distribution: Array | None = None
    n_boot: int = 0
    n_failed: int = 0
    dimension: int | None = None
    bandwidth: float | None = None
    notes: tuple[str, ...] = ()
    searched: tuple[str, ...] = ()
    _chosen: bool = False  # whether `covariates` chose them
    _process: Process | None = field(default=None)
    _dropped_for: str = "a missing value or a zero weight"

    def __post_init__(self) -> None:
        self.__setstate__({item.name: getattr(self, item.name) for item in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value = value.copy()
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    @property
    def monte_carlo_error(self) -> float | None:
        """The standard error of the p-value that is due to the number of draws."""
        if self.null_distribution is None:
            return None
        return float(np.sqrt(self.pvalue * (1 - self.pvalue) / len(self.null_distribution)))

    def _rows(self) -> list[tuple[str, str]]:
        return _text.summary_rows(self)

    def __repr__(self) -> str:
        return _text.as_text(self.method, self._rows())

    def _repr_html_(self) -> str:
        return _text.as_html(self.method, self._rows())

    def plot(self, ax: "Axes | None" = None) -> Any:
        """Draw the observed process among null paths, or the statistic among its draws.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from pywrtest.results import _plots

        return _plots.plot_test(self, ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpecResult(Result):
    """The result of `spec_test`: a `Result` with a diagnosis.

    Attributes
    ----------
    components : DataFrame
        One row for each departure that was looked for, strongest first. `component` is its
        description, `kind` its family and `variables` the covariates in it; `statistic` is its
        log evidence, and `pvalue` is adjusted for looking at all of them. They overlap, so
        `finding` numbers those that are distinct, and is 0 for the rest; `share` is the part of
        `effect_size` that each of those adds.
    effect_size : float
        The share of the residual variance that the findings explain out of sample; 0 if the model
        passes. For the variance target, the share of the variance of |residual|^1.5.
    effect_interval : tuple of float
        A 95% interval for it. If the model passes, how much the strongest departure could explain.
    suggestion : str or None
        The formula with the strongest departure mended. Without a formula, the columns to add; for
        the variance target, a value for `variance`.
    suggested_link : str or None
        In its place, where another link does better than any term.
    advice : str
        For a generalized linear model, what to fit instead if its link or its family's variance
        is the suspect; otherwise empty.
    """

    effect_size: float
    _components: Any  # the table, or its columns: most results are never looked at
    _departure: Departure
    advice: str = ""
    effect_interval: tuple[float, float] | None = None
    suggestion: str | None = None
    suggested_link: str | None = None
    _bent: tuple[str, ...] = ()  # the variables in which the model already has a curve

    @property
    def components(self) -> pd.DataFrame:
        return pd.DataFrame(self._components, copy=True)

    def _rows(self) -> list[tuple[str, str]]:
        return _text.summary_rows(self, _text.diagnosis_rows(self))

    def plot(self, ax: Any = None) -> Any:
        """Draw the residuals along the strongest departure, beside the evidence for each.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        ndarray of two matplotlib.axes.Axes
        """
        from pywrtest.results import _plots

        return _plots.plot_diagnosis(self, ax)
