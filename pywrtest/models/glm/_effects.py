"""The effects of a generalized linear model's variables, on the scale of its response."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit
from pywrtest.models.families._family import Family
from pywrtest.models.glm._fit import fit_generalized
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._estimates import Estimates, Scale
from pywrtest.models.least_squares._fitted import FittedScores


class GlmEffects(FittedScores):
    """The mended model is refitted in full, since one Newton step misjudges a large change."""

    @property
    def scale(self) -> Scale:
        outcome: Any = self.null.fit.outcome
        return _scale_of(outcome.family)

    def mended(self, columns: Array, change: Change, shares: Array) -> Estimates:
        fit = self.null.fit
        mean: Any = fit.mean
        outcome: Any = fit.outcome
        family = replace(outcome.family, link_name=change.link or outcome.family.link_name)
        refitted = self.fit_with(columns, family)
        own, added = np.split(refitted.params, [len(fit.params)])
        return Estimates(mean.design.values @ own, added, refitted.fitted, _scale_of(family))

    def fit_with(self, columns: Array, family: Family) -> Fit:
        """Fit the same rows again in `family`, with further `columns`, which are given as rows."""
        fit = self.null.fit
        mean: Any = fit.mean
        outcome: Any = fit.outcome
        labels = ("",) * len(columns)
        return fit_generalized(
            mean.design.beside(Columns(columns.T, labels, labels)),
            outcome.response,
            outcome.weights,
            fit.offset,
            fit.effects.groups if fit.effects else (),
            family,
            outcome.anchor,
        )


def _scale_of(family: Family) -> Scale:
    """An inverse link has a pole, beyond which the family's own `mean` gives none."""
    link = family.link
    return Scale(family.mean if link.name.startswith("inverse") else link.mean, link.slope)
