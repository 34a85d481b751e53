"""An ordinal regression, as the default test sees it.

Its `scores` are those of the index, which moves all the thresholds alike. They serve to choose the
test functions and to draw pictures. The sums come from its `equations`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models.categories._equations import root_information
from pywrtest.models.categories._thresholds import OrdinalEquations
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._joint_scores import JointScores
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._plotted import (
    Estimate,
    PlottedEffects,
    PlottedEstimates,
    PlottedResiduals,
)


class OrdinalScores(JointScores):
    """`better_link` names one that fits clearly better than the model's, or returns ""."""

    subject = "ordered categories"
    bootstrap_name = "draws from the fitted probabilities"
    whole = "the unexplained variation in the categories"
    equations: OrdinalEquations

    def __init__(
        self,
        maximum: Maximum,
        equations: OrdinalEquations,
        covariates: Columns,
        better_link: Callable[[], str],
    ) -> None:
        columns = equations.design.columns
        root = root_information(equations.moment(0, 2), equations.weights)
        basis = factorize(np.column_stack([root, columns * root[:, None]]), overwrite=True).q
        super().__init__(maximum, equations, columns, 1 / root, equations.scores(0) / root, basis)
        self.ordinal: Any = maximum.likelihood
        self.covariates = covariates
        self._better_link = better_link

    def hypotheses(self) -> tuple[str, str]:
        form = "the linear predictor has the form of the model"
        if self.equations.modifier is None:
            return form, "the categories depend on the covariates in some other way"
        if self.ordinal.nominal or self.ordinal.scale:
            same = "effects differ between thresholds only as the model says"
        elif self.ordinal.link == "logit":
            same = "the odds are proportional"
        else:
            same = "each effect is the same at every threshold"
        return (
            f"{form}, and {same}",
            "the categories depend on the covariates otherwise, or an effect differs between "
            "thresholds",
        )

    # ---- The suggestion ----

    def _is_nominal(self, name: str) -> bool:
        """Say whether the effect of a variable may already differ between the thresholds."""
        nominal, values = self.equations.design.nominal, self.covariates.of_variable(name).values
        centred = values - values.mean(axis=0)
        return bool(np.sum((nominal.T @ centred) ** 2) > (1 - 1e-9) * np.sum(centred**2))

    def suggest(self, clues: Clues) -> Change | None:
        if clues.leading_kind != "thresholds":
            return clues.terms
        for name in clues.leading_variables:
            is_allowed = self.ordinal.has_nominal_terms and not self.ordinal.is_pooled
            if is_allowed and not self._is_nominal(name):
                return Change(nominal=name) if self._can_be_nominal(name) else None
        return None

    def _can_be_nominal(self, name: str) -> bool:
        """Its estimates are infinite if one of its levels lacks a category."""
        if not self.is_small:
            return True
        own, columns = self.maximum, self.covariates.of_variable(name)
        try:
            likelihood = own.likelihood.with_nominal(columns, ())
            likelihood.maximise(own.design.beside(columns), own.weights, own.offset)
        except ValueError:
            return False
        return True

    def advise(self, kinds: list[str], change: Change | None) -> str:
        advice = []
        if change and change.nominal:
            advice.append(
                f"a nominal effect gives {change.nominal} its own coefficient at each threshold"
            )
        elif "thresholds" in kinds:
            advice.append(
                "an effect that differs between thresholds is estimated as an average; "
                + self._remedy
            )
        suspects_link = self.is_small and {"thresholds", "fit", "diffuse"} & set(kinds)
        if better := suspects_link and self._better_link():
            advice.append(f"the {better} link fits clearly better, so try it too")
        return "; ".join(advice)

    @property
    def _remedy(self) -> str:
        if self.ordinal.is_pooled:
            return (
                "to let it differ, pool the response into a few categories, and use nominal effects"
            )
        if self.ordinal.has_nominal_terms:
            return (
                "a nominal effect lets it differ, if each level of its variable has rows in every "
                "category, and a multinomial model lets all the effects differ"
            )
        return (
            "to let it differ, use the argument nominal = ~x of clm() in R, or test a formula with "
            'the term nominal(x) and family="ordinal"'
        )

    # ---- The pictures ----

    def plotted_residuals(self) -> PlottedResiduals:
        return replace(
            super().plotted_residuals(),
            label="residual in bins (scale of the linear predictor)",
            index_label="linear predictor",
            has_known_variance=self.equations.can_draw,
            hypothesis="if the model is right",
        )

    def plotted_estimates(self, kind: str, variables: tuple[str, ...]) -> PlottedEstimates | None:
        """Draw a variable's effect at each threshold, or that of the whole linear predictor."""
        if kind != "thresholds":
            return None
        ticks, x_label = self.ordinal.levels[:-1], "threshold above this category"
        if not variables:
            (curve,) = self._by_threshold(self.index[:, None], np.ones(1))
            label = "multiple of the fitted effects"
            return PlottedEstimates({"": curve}, x_label, label, 1.0, "fitted", ticks=ticks)
        name = variables[0]
        own, shown, slopes, against, columns = PlottedEffects.of(self.index, self.covariates, name)
        effect = "log odds ratio" if self.ordinal.link == "logit" else "coefficient"
        if self.ordinal.scale or self._is_nominal(name):  # The fitted effect is no single number.
            effect, slopes = f"change in the {effect}", 0 * slopes
        estimates = self._by_threshold(columns, slopes)
        curves = {own.names[j]: estimates[j] for j in shown}
        if len(curves) > 1:
            return PlottedEstimates(curves, x_label, effect + against, by=name, ticks=ticks)
        label = f"{effect} of {own.names[0]}{against}"
        return PlottedEstimates(curves, x_label, label, float(slopes[0]), "fitted", ticks=ticks)

    def _by_threshold(self, columns: Array, slopes: Array) -> list[Estimate]:
        """Regress on `columns` whether each row lies above a threshold, as Brant's test does.

        That takes one Newton step from the fit, in which the first columns have the `slopes`. The
        limits take the rows as independent.
        """
        equations, heights, margins = self.equations, [], []
        centred = columns - columns.mean(axis=0)
        units = np.sqrt(np.mean(centred**2, axis=0)) + 1e-300
        design = np.column_stack([centred / units, np.ones(self.n)])
        for t, below in enumerate(equations.chances.cumsum(axis=0)[:-1]):
            density, variance = equations.densities[t], (below * (1 - below)).clip(1e-12)
            factors = equations.weights * density / variance
            inverse = np.linalg.pinv((design.T * (factors * density)) @ design, 1e-10, True)
            moves = (inverse @ design.T)[: len(slopes)] * factors / units[: len(slopes), None]
            heights.append(slopes + moves @ (below - (equations.codes <= t)))
            margins.append(1.96 * np.sqrt(moves**2 @ variance))
        x = np.arange(len(heights), dtype=float)
        pairs = zip(np.transpose(heights), np.transpose(margins), strict=True)
        return [Estimate(x, y, y - margin, y + margin) for y, margin in pairs]
