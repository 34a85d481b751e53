"""Suggestions for the mean of a generalized linear model: a term, or another link."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest.models._columns import Columns
from pywrtest.models._fit import Outcome
from pywrtest.models.glm._effects import GlmEffects
from pywrtest.models.glm._fit import fit_generalized
from pywrtest.models.interface._changes import SUGGESTION_COST, Change, Clues
from pywrtest.models.least_squares._null import NullModel

_BINOMIAL_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
_POSITIVE_LINKS = ("log", "sqrt", "identity", "inverse")
_GAIN_BY_CHANCE = 2  # of a column, in twice the log likelihood out of sample, as in the AIC
# In a model of more rows times columns, only the likeliest term is refitted.
_MAX_SIZE_FOR_REFITS = 200_000
_COST_OF_EFFECTS = 40  # Fixed effects make a refit about as slow as this many columns do.


class GlmSuggestions(GlmEffects):
    """Changes are judged by refitting the model, since one Newton step misjudges a large one."""

    def __init__(self, null: NullModel) -> None:
        super().__init__(null)
        assert null.fit.outcome is not None
        self.outcome: Outcome = null.fit.outcome
        self.prior_name = "binomial link" if self.outcome.family.name == "binomial" else "link"

    @property
    def _is_small(self) -> bool:
        width = len(self.null.fit.names) + (_COST_OF_EFFECTS if self.effects else 0)
        return self.n * width <= _MAX_SIZE_FOR_REFITS

    def gain(self, change: Change) -> float:
        return self._gain_by_refit(change) if self._is_small else super().gain(change)

    def suggest(self, clues: Clues) -> Change | None:
        has_offset = np.any(self.null.fit.offset)  # An offset belongs to its link.
        if has_offset or not (self._is_small or clues.scale_is_suspect):
            return clues.terms

        def merit(change: Change) -> float:
            return self._gain_by_refit(change) - SUGGESTION_COST * change.complexity

        family = self.outcome.family
        links = _BINOMIAL_LINKS if family.name == "binomial" else _POSITIVE_LINKS
        merits = {link: merit(Change(link=link)) for link in links if link != family.link.name}
        best_link = max(merits, key=merits.__getitem__)
        if merits[best_link] > 0 and (
            clues.terms is None or merits[best_link] > merit(clues.terms)
        ):
            return Change(link=best_link)
        return clues.terms

    def _gain_by_refit(self, change: Change) -> float:
        """Return the rise in twice the quasi-likelihood, less what the change gains by chance."""
        columns = change.stacked_columns if change.terms else np.empty((0, self.n))
        fit, outcome = self.null.fit, self.outcome
        family = outcome.family
        mean: Any = fit.mean
        labels = ("",) * len(columns)
        try:
            refitted: Any = fit_generalized(
                mean.design.beside(Columns(columns.T, labels, labels)),
                outcome.response,
                outcome.weights,
                fit.offset,
                fit.effects.groups if fit.effects else (),
                replace(family, link_name=change.link or family.link_name, estimates_alpha=False),
            )
        except ValueError:  # It did not converge, or some rows were separated.
            return -np.inf
        before = outcome.weights @ family.loss(outcome.response, outcome.mean)
        after = outcome.weights @ family.loss(outcome.response, refitted.outcome.mean)
        dispersion = 1 if outcome.is_binary else np.mean(fit.weights * fit.residuals**2)
        return float(2 * (before - after) / dispersion - _GAIN_BY_CHANCE * change.complexity)

    def advise(self, kinds: list[str], change: Change | None) -> str:
        suspect = f"the {self.outcome.family.link.name} link itself is the suspect"
        if change and change.link:
            return f"{suspect}: the {change.link} link fits better"
        if kinds[:1] == ["fit"] and change:
            return f"{suspect}, but the suggested term helps more than any other link"
        if kinds[:1] == ["fit"]:
            return f"{suspect}, though no other link fits much better"
        return ""
