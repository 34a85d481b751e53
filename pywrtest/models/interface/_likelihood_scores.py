"""What the `ScoreModel`s of all likelihoods share: changes that are judged by a full refit."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._equations import Equations
from pywrtest.models.interface._estimates import Estimates
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._score_model import ScoreModel

_GAIN_BY_CHANCE = 2  # of a column, in twice the log likelihood out of sample, as in the AIC
# In a model of more rows times columns, terms are compared by one Newton step, and not by a refit.
_MAX_SIZE_FOR_REFITS = 200_000


class RefittedScores(ScoreModel):
    """The model at a `maximum`. The other arguments are those of a `ScoreModel`."""

    def __init__(
        self, maximum: Maximum, sd: Array, scores: Array, basis: Array, slopes: Array | None = None
    ) -> None:
        self._curve = maximum.offset if maximum.is_tangent else 0.0  # It is a part of the index.
        super().__init__(scores, maximum.index + self._curve, sd, basis, slopes)
        self.maximum = maximum
        self.response = maximum.likelihood.response
        self.effect_scale = maximum.likelihood.effect_scale
        self._known_gains: dict[Hashable, Array] = {}

    @property
    def is_small(self) -> bool:
        return self.maximum.design.values.size <= _MAX_SIZE_FOR_REFITS

    def gain(self, change: Change) -> float:
        if not self.is_small:
            return super().gain(change)
        return float(self.gain_by_row(change).sum()) - _GAIN_BY_CHANCE * change.complexity

    def gain_by_row(self, change: Change) -> Array:
        if not self.is_small:
            return super().gain_by_row(change)
        if change.terms not in self._known_gains:
            try:
                gains = self.maximum.gains(self._refit_with(change.stacked_columns))
            except ValueError:  # Its likelihood is monotone.
                gains = np.full(self.n, -np.inf)
            self._known_gains[change.terms] = gains
        return self._known_gains[change.terms]

    def _refit_with(self, columns: Array) -> Maximum:
        own, labels = self.maximum, ("",) * len(columns)
        design = own.design.beside(Columns(columns.T, labels, labels))
        return own.likelihood.maximise(design, own.weights, own.offset)

    @property
    def linear_predictor(self) -> Array:
        return self.maximum.index + self.maximum.offset

    def mended(self, columns: Array, change: Change, shares: Array) -> Estimates:
        refitted, design = self._refit_with(columns), self.maximum.design
        own, added = np.split(refitted.params, [len(design.names)])
        return Estimates(design.values @ own + self._curve, added, refitted.index + refitted.offset)


class LikelihoodScores(RefittedScores):
    """One that states its own `equations`, whose first parameters multiply `columns`."""

    equations: Equations

    def __init__(
        self,
        maximum: Maximum,
        equations: Equations,
        columns: Array,
        sd: Array,
        scores: Array,
        basis: Array,
        slopes: Array | None = None,
    ) -> None:
        super().__init__(maximum, sd, scores, basis, slopes)
        self.equations = equations
        self.columns = columns

    def error_terms(self, influence: Array) -> Array:
        """Find the combination of the coefficients that is meant, and take its true influence."""
        return ((influence / self.sd) @ self.columns) @ self._influence.T

    @cached_property
    def _influence(self) -> Array:
        return self.equations.influence()[:, : self.columns.shape[1]]
