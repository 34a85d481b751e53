"""A sparse model, as the default test sees it: an unpenalised fit of the selected columns."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._random import signs
from pywrtest._types import Array
from pywrtest.models._wide import Wide
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._score_model import Refit, ScoreModel
from pywrtest.models.interface._wrapper import Wrapper
from pywrtest.models.lasso._selection import Selection

_OMITTED_COLUMNS = 6  # in each draw


class SelectedColumns(Wrapper):
    """It wraps the fit of the selected columns, and allows for effects that were not selected.

    The fit `is_complete` if those columns and the controls span all the columns.
    """

    def __init__(
        self, inner: ScoreModel, wide: Wide, selection: Selection, is_complete: bool
    ) -> None:
        super().__init__(inner)
        self.wide = wide
        self.selection = selection
        self.is_complete = is_complete
        self.prior_name = "plain"  # Omitted effects blur any departure of the link.
        self.bootstrap_name = inner.bootstrap_name
        self.shrinkage = inner.shrinkage
        self.accepts_weights = inner.accepts_weights
        count = len(selection.columns)
        columns = "1 column" if count == 1 else f"{count} columns"
        self.adjustments = ()
        if count < np.isfinite(wide.scales).sum():
            self.adjustments = (f"{columns} selected afresh, the others searched for curvature",)
        if is_complete:
            self.adjustments += ("every column fitted without a penalty",)
        elif len(selection.controls):
            self.adjustments += (f"controls against omitted effects: {len(selection.controls)}",)

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        """Give a share of each draw's variance to a few random columns that the model lacks.

        Omitted effects would otherwise pass for curvature in real wide data
        ("omitted effects" in validation/corrections.py).
        """
        share, directions = self.selection.omitted, self._omitted_directions
        if not share or not len(directions):
            return self.inner.draw_errors(generator, size)
        picks = directions[generator.integers(len(directions), size=(size, _OMITTED_COLUMNS))]
        omitted = (signs(generator, size, _OMITTED_COLUMNS)[:, None] @ picks)[:, 0]
        omitted *= np.sqrt(share * self.n / _OMITTED_COLUMNS)
        return self.inner.draw_errors(generator, size) * np.sqrt(1 - share) + omitted

    @cached_property
    def _omitted_directions(self) -> Array:
        """What the model leaves of a sample of the columns, as rows of length one."""
        columns = self.wide.standardised(self.wide.sample()).T
        rest = self.residualize(columns)
        rest = rest[squared_norms(rest) > 1e-6 * squared_norms(columns * self.sensitivity)]
        return rest / np.sqrt(squared_norms(rest))[:, None]

    def refit(self, errors: Array) -> Refit:
        return self.inner.refit(errors)

    def spreads(self, refit: Refit) -> Array:
        return self.inner.spreads(refit)

    def reweighted(self, relative_sd: Array) -> ScoreModel | None:
        inner = self.inner.reweighted(relative_sd)
        return inner and SelectedColumns(inner, self.wide, self.selection, self.is_complete)

    def with_unequal_variances(self) -> ScoreModel:
        inner = self.inner.with_unequal_variances()
        return SelectedColumns(inner, self.wide, self.selection, self.is_complete)

    def gain(self, change: Change) -> float:
        return self.inner.gain(change)

    def suggest(self, clues: Clues) -> Change | None:
        change = self.inner.suggest(clues)
        # A sparse model can be fitted only with its canonical link.
        return clues.terms if change and change.link else change

    def advise(self, kinds: list[str], change: Change | None) -> str:
        return ""

    def hypotheses(self) -> tuple[str, str]:
        null = (
            f"some sparse linear model in these columns is right ({self.assumption}); the fit's "
            "own penalty and choice of columns are not on trial"
        )
        return null, self.inner.hypotheses()[1]
