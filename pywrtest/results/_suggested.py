"""The result of `suggest_model`."""

from dataclasses import dataclass

import pandas as pd

from pywrtest.results._text import as_html, as_text

CAUTION = (
    "The terms were chosen by looking at these data, so p-values after the search, here and in "
    "the final fit, are optimistic."
)


@dataclass(frozen=True, eq=False, repr=False)
class SuggestedModel:
    """Where a search ended, and how it got there. Print it.

    Attributes
    ----------
    formula : str
        The last model, with the offsets and fixed effects of the first.
    link : str or None
        Its link, if it is a generalized linear model.
    passes : bool
        Whether `spec_test` finds no departure from it.
    initial_pvalue : float
        That of the model as it was given.
    steps : DataFrame
        A row for each `change`, with the `formula` and the `pvalue` after it.
    """

    formula: str
    link: str | None
    passes: bool
    initial_pvalue: float
    _steps: list[tuple[str, str, float]]
    _verdict: str

    @property
    def steps(self) -> pd.DataFrame:
        return pd.DataFrame(self._steps, columns=["change", "formula", "pvalue"]).astype(
            {"pvalue": float}
        )

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("Start", f"p = {self.initial_pvalue:.3g}")]
        rows += [
            (f"Step {k + 1}", f"{change}: p = {p:.3g}")
            for k, (change, _, p) in enumerate(self._steps)
        ]
        rows += [("Formula", self.formula), *[("Link", str(self.link))] * bool(self.link)]
        return [
            *rows,
            ("Outcome", f"the model {self._verdict}"),
            *[("Caution", CAUTION)] * bool(self._steps),
        ]

    def __repr__(self) -> str:
        return as_text("Suggested model", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Suggested model", self._rows())
