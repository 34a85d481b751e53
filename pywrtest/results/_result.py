"""The result of a test."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.results import _text
from pywrtest.results._impact import Impact, impact_table, with_impact
from pywrtest.results._influence import Influence, influence_table, with_influence
from pywrtest.results._pictures import Departure, Process

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The result of a specification test. It is immutable; print it, or call `plot`.

    Attributes
    ----------
    statistic, pvalue : float
        The test statistic and its p-value. A large statistic, and so a small p-value, is evidence
        against the model.
    method, statistic_name, variant : str
        The name of the test, the name of its statistic, and how the statistic was calibrated.
    target : {"mean", "variance"}
        The function that was tested.
    model, null_hypothesis, alternative : str
        The model and the two hypotheses, in words.
    nobs, n_dropped : int
        The numbers of rows used and dropped. A row is dropped if it has a missing value or a zero
        weight, or is alone in its level of a fixed effect.
    null_distribution : ndarray or None
        The bootstrap statistics, or None if the p-value comes from a known distribution.
    n_boot, n_failed : int
        The number of bootstrap draws, and how many were left out because their refit failed.
    params : ndarray
        The parameters of the mean, fitted jointly with the variance function if there is one.
    theta : ndarray
        The parameters of the variance function. For a constant variance, this is its logarithm.
    param_names, theta_names : tuple of str
        The names of `params` and of `theta`.
    aliased : tuple of str
        The names of the parameters that the data do not identify.
    dimension : int or None
        The number of indices in the weight function, for the tests that estimate them.
    bandwidth : float or None
        The kernel bandwidth in standard deviations, for the tests that have one.
    searched : tuple of str
        The covariates in which the test looked for a departure.
    notes : tuple of str
        Reasons why the p-value may be unreliable. Each was also issued as a warning.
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
    _chosen: bool = False  # whether the option `covariates` chose the searched covariates
    _process: Process | None = field(default=None)  # for the plot of `cvm_test` and `tcvm_test`
    _dropped_for: str = "a missing value or a zero weight"  # the printed reason for dropped rows
    _whole: str = ""  # what an effect size is a share of, if the target does not say

    def __post_init__(self) -> None:
        self.__setstate__({item.name: getattr(self, item.name) for item in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays become read-only copies, both in a new result and in one that is unpickled.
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
        One row for each departure that the test looked for, strongest first. `component` describes
        the departure, `kind` classifies it, and `variables` lists the covariates in it.
        `statistic` is its log evidence, and `pvalue` is adjusted for the search over all of them.
        Components overlap, so `finding` numbers the distinct ones, and is 0 for the rest. `share`
        is the part of `effect_size` that each finding adds.
    effect_size : float
        The share of the residual variance that the findings explain out of sample, or 0 if the
        model passes. In a test of the variance, it is a share of the variance of |residual|^1.5.
        In a Cox model it is a share of the unexplained variation in who fails at each event, and in
        a parametric survival model of the variance of the score residuals.
    effect_interval : tuple of float
        A 95% confidence interval for the effect size. If the model passes, it shows how much the
        strongest of the departures that were searched could still explain.
    suggestion : str or None
        The formula, changed to correct the strongest departure. For a model without a formula, the
        columns to add. In a test of the variance, a value for `variance`.
    alternatives : DataFrame
        Up to three changes that the data cannot tell apart, the plainest first. The first is
        `suggestion`, and the table is empty without one. Each `formula` is written as that is.
        Its `gain` is the rise in twice the log likelihood that it should bring in new data.
    suggested_link : str or None
        A link to use instead of a new term, if another link does better than any term.
    suggested_part : str or None
        In a zero-inflated or hurdle model, the part that `suggestion` changes: "count" or "zero".
        `components` then has the column `part` too.
    advice : str
        For a generalized linear model, what to fit instead if its link or its family's variance
        seems to be wrong, or its number of zeros; likewise for a mixed model's variance. With
        instruments, what a rejection may mean, and what the suggested instrument is made from.
        Otherwise it is empty.
    not_searched : tuple of str
        The kinds of departure that were left out because there were too many to try. A large
        p-value says nothing about them.
    impact : DataFrame
        Whether the findings matter, with a row for each variable or contrast of the model.
        `estimate` is its average effect on the response: for a number per unit, through all its
        terms, and for a factor or a 0/1 variable against the reference level. `mended` is the same
        with the findings added. `std_error` is that of `estimate`, robust to the dependence that
        the test allowed for, and `shift` is their difference in those standard errors. It is empty
        if the model passes, and in a test of the variance. For predictions, `variable` names a part
        of the rows, `estimate` is their mean prediction and `mended` their mean response.
        `std_error` is that of the difference, if the predictions are right.
    influential_rows : DataFrame
        The few outlying rows without which the verdict at the 5% level clearly changes. It is
        usually empty. `row` is the label in the index of the data or, if they have none, the
        position. `pvalue` is that of a second test, of the model refitted without all these rows.
    """

    effect_size: float
    _components: Any  # the table, or only its columns, because most callers never read it
    _departure: Departure  # the picture of the first finding, or of the strongest departure
    _later_departures: tuple[Departure, ...] = ()  # those of the other findings
    _along: tuple[Departure, ...] = ()  # the residuals along the fit, and along each covariate
    _n_covariates: int = 0  # It counts those too that were too many to have a picture.
    advice: str = ""
    effect_interval: tuple[float, float] | None = None
    suggestion: str | None = None
    suggested_link: str | None = None
    suggested_part: str | None = None
    _argument: str = ""  # the library's argument that takes the suggestion, if not its formula
    not_searched: tuple[str, ...] = ()
    _bent: tuple[str, ...] = ()  # the variables in which the model already has curvature
    _influence: Influence | None = None
    _impact: Impact | None = None
    _alternatives: tuple[tuple[str, float, str], ...] = ()  # a formula, its gain, and it in words
    _calibration: str = ""  # of predictions: their mean and their slope, in words
    _sizes: tuple[str, ...] = ()  # each of their findings in the units of the response
    _curve: Departure | None = None  # their calibration curve

    @property
    def alternatives(self) -> pd.DataFrame:
        rows = [row[:2] for row in self._alternatives]
        return pd.DataFrame(rows, columns=["formula", "gain"]).astype(
            {"formula": str, "gain": float}
        )

    @property
    def components(self) -> pd.DataFrame:
        return pd.DataFrame(self._components, copy=True)

    @property
    def impact(self) -> pd.DataFrame:
        return impact_table(self._impact)

    @property
    def influential_rows(self) -> pd.DataFrame:
        return influence_table(self._influence)

    def _rows(self) -> list[tuple[str, str]]:
        rows = with_impact(_text.diagnosis_rows(self), self._impact)
        rows = with_influence(rows, self._influence)
        if self.not_searched:
            rows.append(("Not searched", "; ".join(self.not_searched)))
        return _text.summary_rows(self, rows)

    def plot(
        self,
        ax: Any = None,
        *,
        finding: int | None = None,
        along: str | Sequence[str] | None = None,
    ) -> Any:
        """Draw the residuals along a finding, beside each finding's share; or along the covariates.

        If nothing was found, the strongest departure is drawn, beside the smallest p-values. The
        dashed curve is how the suggested term would move the fit. Residuals that are many, or
        binary, are shown as means in bins. Each mean then has a band, within which 95% of them lie
        if the model is right.

        Parameters
        ----------
        ax : array_like of matplotlib.axes.Axes, optional
            Where to draw: a pair of axes, or with `along` one for each panel. By default a new
            figure.
        finding : int, optional
            The finding to draw, as `components` numbers it. By default the first or, for
            predictions, their calibration curve.
        along : str or list of str, optional
            Draw the residuals along these covariates instead, on one page. "all" gives the fitted
            values and every covariate, or the 35 with the most evidence against the model.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            One for each panel.
        """
        from pywrtest.results import _plots

        return _plots.plot_diagnosis(self, ax, finding, along)
