"""A mixed model, as the default test sees it: whitened by its random effects.

The index leaves out the random effects. They are estimated from the very responses that a function
of the index would be tested against.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.models._groups import Blockwise, GroupedColumns
from pywrtest.models.dependence._whitening import Whitened
from pywrtest.models.glm._effects import GlmEffects
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._estimates import Estimates
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.mixed._laplace import (
    corrected_residuals,
    fit_laplace,
    mixed_likelihood,
    with_overdispersion,
)
from pywrtest.models.penalised._columns import PenalisedColumns, Whitening
from pywrtest.models.penalised._scores import PenalisedScores


def mixed_scores(
    model: ScoreModel, terms: Sequence[GroupedColumns], are_clustered: bool
) -> ScoreModel:
    """Add the random effects `terms` to a model that was fitted without them.

    If they `are_clustered`, one way of clusters holds them all, and is whitened cluster by cluster.
    """
    if isinstance(model, GlmEffects):
        return GeneralizedMixed(model, terms)
    if are_clustered and len(terms) == 1:
        return Whitened(model, Blockwise.of(*terms[0], lambda v: (1 + v) ** -0.5))
    mixed = Whitened(model, Whitening(PenalisedColumns.of_groups(terms)))
    mixed.shrinkage = model.shrinkage
    return mixed


class GeneralizedMixed(PenalisedScores):
    """A generalized linear model `plain`, with random effects in its linear predictor."""

    def __init__(self, plain: GlmEffects, terms: Sequence[GroupedColumns]) -> None:
        likelihood = mixed_likelihood(plain.null.fit, terms)
        at_modes = likelihood.fit(plain.index @ likelihood.design)
        self.fit = fit = fit_laplace(with_overdispersion(at_modes))
        residuals = corrected_residuals(fit)
        super().__init__(residuals, fit.information, fit.index, likelihood.design, fit.whitening)
        self._scale = plain.scale
        self.response = plain.response
        self.prior_name = plain.prior_name
        self.pools_leverage = plain.pools_leverage
        self.effect_scale = plain.effect_scale
        self.ranks_without_own_row = plain.ranks_without_own_row

    @property
    def scale(self) -> Any:
        return self._scale

    @property
    def linear_predictor(self) -> Array:
        return self.fit.linear_predictor + (self.index - self.fit.index)

    def mended(self, columns: Array, change: Change, shares: Array) -> Estimates:
        """Refit in full, with the same variance parameters."""
        own = self.fit
        start = np.concatenate([own.params, np.zeros(len(columns)), own.shrunk])
        refitted = fit_laplace(own.likelihood.beside(columns).fit(start))
        params, added = np.split(refitted.params, [len(own.params)])
        return Estimates(
            own.likelihood.design @ params, added, refitted.linear_predictor, self.scale
        )

    def advise(self, kinds: list[str], change: Change | None) -> str:
        if kinds[:1] == ["fit"]:
            return f"the {self.fit.likelihood.family.link.name} link itself is the suspect"
        return ""

    def plotted_residuals(self) -> PlottedResiduals:
        """Return the working residuals, less the random effects."""
        return PlottedResiduals(
            self._conditional(self.scores),
            "residual in bins (link scale)",
            self.index,
            "linear index, less the random effects",
            self.fit.information,
            hypothesis="if the mean is right, at any dispersion",
        )

    def _conditional(self, whitened: Array) -> Array:
        """Turn values on the scale of the scores into what the random effects leave of them."""
        return self.sd * self.fit.whitening.transposed(whitened) * self.unit

    def plotted_term(self, columns: Array) -> Array | None:
        new = self.residualize(columns) / self.sd.mean() / self.unit
        coefficients = np.linalg.lstsq(new @ new.T, new @ self.scores, rcond=1e-12)[0]
        term = coefficients @ columns
        term -= term.mean()
        return np.array([term, self._conditional(coefficients @ new) - term])
