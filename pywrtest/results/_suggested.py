"""The result of `suggest_model`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pywrtest.results._influence import Influence, influence_table
from pywrtest.results._stored_fit import StoredFit
from pywrtest.results._text import as_html, as_text, percent

CAUTION = (
    "The terms were chosen by looking at these data, so p-values after the search, here and in "
    "the final fit, are optimistic."
)


@dataclass(frozen=True, eq=False, repr=False)
class SuggestedModel:
    """The model at which `suggest_model` stopped, and the steps that led to it. Print it.

    Attributes
    ----------
    formula : str
        The formula of the last model, with the offsets and fixed effects of the first. The smooths
        of a `GLMGam` are no part of it: they are printed after it, and are in `fit`.
    fit : object
        The last model, fitted by the library that made the first, with its weights, offsets,
        clusters and covariance, and with the suggested link. After a formula or a `Model` it is a
        `Model`. If the library cannot fit it, this raises a `ValueError` that says why. It is
        None in a result that version 0.3.0 or an earlier one saved.
    link : str or None
        The link of the last model, if it is a generalized linear model.
    passes : bool
        Whether `spec_test` finds no departure from the last model.
    initial_pvalue : float
        The p-value of the model as it was given.
    steps : DataFrame
        One row for each `change`, with the `formula` and the `pvalue` after it.
    influential_rows : DataFrame
        The few outlying rows without which the verdict on the last model changes, as in a
        `SpecResult`. If it is not empty, do not rely on `passes`.
    """

    formula: str
    link: str | None
    passes: bool
    initial_pvalue: float
    _steps: list[tuple[str, str, float]]
    _verdict: str  # why the search stopped, as the end of a sentence that starts "the model"
    _influence: Influence | None = None  # on the last model
    _initial_influence: Influence | None = None  # on the first, if a step was taken from it
    _shares: tuple[float, ...] = ()  # of the residual variance that each step explains
    _refit: StoredFit | None = None
    _initial_formula: str | None = None
    _smooths: tuple[str, ...] = ()  # of the last model, if they are not in its formula

    @property
    def fit(self) -> Any:
        return self._refit.get() if self._refit else None

    def tidy(self) -> pd.DataFrame:
        """Return a table with a row for each model of the search, the first included.

        Its columns are the number of the `step`, the `change` that it made, the `share` of the
        residual variance that this explains, and the `formula` and the `pvalue` after it. The
        estimates of the last model are in `fit`.
        """
        first = self._initial_formula if self._steps else self.formula
        rows = [(None, first, self.initial_pvalue), *self._steps]
        table = pd.DataFrame(rows, columns=["change", "formula", "pvalue"])
        table.insert(1, "share", pd.Series([None, *self._shares], dtype=float))
        return table.rename_axis("step").reset_index()

    @property
    def steps(self) -> pd.DataFrame:
        return pd.DataFrame(self._steps, columns=["change", "formula", "pvalue"]).astype(
            {"pvalue": float}
        )

    @property
    def influential_rows(self) -> pd.DataFrame:
        return influence_table(self._influence)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("Start", f"p = {self.initial_pvalue:.3g}")]
        if self._initial_influence:
            rows.append(("", self._initial_influence.sentence))
        for number, (change, _, pvalue) in enumerate(self._steps, start=1):
            share = f"explains {percent(self._shares[number - 1])}, then " if self._shares else ""
            rows.append((f"Step {number}", f"{change}: {share}p = {pvalue:.3g}"))
        smooths = f", with {' + '.join(self._smooths)}" if self._smooths else ""
        rows.append(("Formula", self.formula + smooths))
        if self.link:
            rows.append(("Link", str(self.link)))
        rows.append(("Outcome", f"the model {self._verdict}"))
        if self._refit and self._refit.note:
            prefix = "" if self._refit.exists else "none, because "
            rows.append(("Fit", prefix + self._refit.note))
        if self._influence:
            rows.append(("Influence", self._influence.sentence))
        if self._steps:
            rows.append(("Caution", CAUTION))
        return rows

    def __repr__(self) -> str:
        return as_text("Suggested model", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Suggested model", self._rows())
