"""A Cox model, as the default test sees it.

Its `scores` are the martingale residuals, as in a Poisson model with the baseline hazard as an
offset. That view serves to choose the test functions and to draw pictures. The sums come from its
`equations`. The findings are compared in their Schoenfeld residuals, which can express an effect
that changes with time as well as a wrong form.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pywrtest._linalg import diagonal, factorize, project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._likelihood_scores import LikelihoodScores
from pywrtest.models.interface._plotted import PlottedEstimates, PlottedResiduals
from pywrtest.models.interface._remainder import Remainder
from pywrtest.models.survival._cox_equations import CoxEquations
from pywrtest.models.survival._hazard_ratios import hazard_ratio_picture

# A row that leaves at once expects no event. This share of the mean keeps its score finite.
_ADDED_INFORMATION = 0.05


class CoxScores(LikelihoodScores):
    """`has_time_terms` says whether the user's library can let a coefficient change with time."""

    subject = "hazard"
    bootstrap_name = "draws of who fails in each risk set"
    whole = "the unexplained variation in who fails"
    equations: CoxEquations

    def __init__(
        self, maximum: Maximum, equations: CoxEquations, covariates: Columns, has_time_terms: bool
    ) -> None:
        hazards, strata = equations.hazards, maximum.likelihood.combined_strata
        unit = hazards.weights.mean()
        expected = hazards.expected() / unit
        root = np.sqrt(expected + _ADDED_INFORMATION * expected.mean() * hazards.weights / unit)
        effects, slopes = None, None
        if strata is None:
            design = np.column_stack([np.ones(len(root)), hazards.columns])
            basis = factorize(design * root[:, None], overwrite=True).q
        else:
            effects, design = (
                Effects([strata], diagonal(root)),
                maximum.design.values[:, maximum.kept],
            )
            design -= design[0]
            factors = factorize(effects.remove(design.T * root).T)
            basis, slopes = factors.q, design[:, factors.kept] @ np.linalg.inv(factors.r)
        scores = hazards.scores() / (unit * root)
        super().__init__(maximum, equations, hazards.columns, 1 / root, scores, basis, slopes)
        self.gain_scale = len(equations.times) / self.n
        self.covariates = covariates
        self.has_time_terms = has_time_terms
        self.effects = effects
        risk_sets = equations.risk_sets
        ties = ", with Efron's method for ties" if risk_sets.has_ties else ""
        in_strata = f" in {strata.count:,} strata of {strata.name}" if strata else ""
        self.adjustments = (f"{len(risk_sets.events):,} events{in_strata}{ties}",)

    def hypotheses(self) -> tuple[str, str]:
        if self.equations.modifier is None:
            return (
                "the log hazard has the form of the model",
                "the hazard depends on the covariates in some other way",
            )
        return (
            "the log hazard has the form of the model, and the hazards are proportional",
            "the hazard depends on the covariates otherwise, or an effect changes with time",
        )

    # ---- The findings ----

    @property
    def residual_df(self) -> int:
        return len(self.equations.times) - self._event_basis.shape[1]

    @cached_property
    def remainder(self) -> Remainder:
        """Each event has the score one, and a function is replaced by its Schoenfeld residuals.

        Their product is then the function's sum, and their squares estimate its variance.
        """
        leverage = self._in_rows(squared_norms(self._event_basis))
        scores, count = self._in_rows(self._root_weights), len(self._root_weights)
        return Remainder(scores, np.empty((0, self.n)), leverage, self._residualize, count)

    def modified(self, functions: Array, pattern: int) -> Array:
        return self._residualize(functions, pattern)

    def _residualize(self, functions: Array, pattern: int = 0) -> Array:
        residuals = self._schoenfeld(functions) * self.equations.patterns[pattern]
        return self._in_rows(project_out(residuals * self._root_weights, self._event_basis))

    def _schoenfeld(self, functions: Array) -> Array:
        """Return each function of the row that failed, less its mean over the risk set."""
        risk_sets = self.equations.risk_sets
        means = risk_sets.tie_means(self.equations.hazards.means(functions.T))
        return functions[:, risk_sets.events] - means.T

    @cached_property
    def _root_weights(self) -> Array:
        weights = self.maximum.weights[self.equations.risk_sets.events]
        return np.sqrt(weights / weights.mean())

    @cached_property
    def _event_basis(self) -> Array:
        residuals = self._schoenfeld(self.equations.hazards.columns.T) * self._root_weights
        return factorize(residuals.T).q

    def _in_rows(self, of_events: Array) -> Array:
        values = np.zeros((*of_events.shape[:-1], self.n))
        values[..., self.equations.risk_sets.events] = of_events
        return values

    # ---- The suggestion ----

    def suggest(self, clues: Clues) -> Change | None:
        if clues.leading_kind != "time":
            return clues.terms
        for name in clues.leading_variables:
            columns = self.covariates.of_variable(name)
            if columns.factors[0] or len(np.unique(columns.values)) == 2:
                return Change(strata=name)
            if self.has_time_terms:
                return Change(time_term=name)
        return None

    def advise(self, kinds: list[str], change: Change | None) -> str:
        if change and change.strata:
            return (
                f"strata give each level of {change.strata} its own baseline hazard, and so no "
                "hazard ratio; to keep one, estimate it in separate periods of follow-up"
            )
        if change and change.time_term:
            time = "t" if self.equations.times.min() > 0 else "t + 1"
            return f"fit the suggestion with the argument tt = function(x, t, ...) x * log({time})"
        if "time" not in kinds:
            return ""
        return (
            "a hazard ratio that changes with time is estimated as an average: split the "
            f"follow-up, say at the median event time of {np.median(self.equations.times):.4g}, "
            "into start-stop rows, and give each period its own coefficient"
        )

    # ---- The pictures ----

    def plotted_residuals(self) -> PlottedResiduals:
        label = "martingale residual per expected event"
        return replace(
            super().plotted_residuals(),
            label=label,
            index_label="log relative hazard",
            has_known_variance=self.equations.can_draw,
            hypothesis="if the model is right",
        )

    def plotted_estimates(self, kind: str, variables: tuple[str, ...]) -> PlottedEstimates | None:
        if kind != "time":
            return None
        name = variables[0] if variables else None
        return hazard_ratio_picture(self.equations, self.index, self.covariates, name)
