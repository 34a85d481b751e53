"""Suggestions for the mean of a generalized linear model: a term, or another link."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models.glm._effects import GlmEffects
from pywrtest.models.interface._changes import CLEAR_GAIN, SUGGESTION_COST, Change, Clues, Piece
from pywrtest.models.interface._remainder import leverage_left_out
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.least_squares._null import NullModel

_BINOMIAL_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
_POSITIVE_LINKS = ("log", "sqrt", "identity", "inverse")
# Few readers can interpret any other link, and an identity link can predict a negative count. So
# another link must lead the best terms by this many standard errors.
_USUAL_LINKS, _CLEAR_LEAD = ("logit", "probit", "cloglog", "log"), 2.0
# In a model of more rows times columns, only the likeliest term is refitted.
_MAX_SIZE_FOR_REFITS = 200_000
_COST_OF_EFFECTS = 40  # Fixed effects make a refit about as slow as this many columns do.


class GlmSuggestions(GlmEffects):
    """Changes are judged by refitting the model, since one Newton step misjudges a large one."""

    keeps_link = False  # whether only terms may be suggested

    def __init__(self, null: NullModel) -> None:
        super().__init__(null)
        assert null.fit.outcome is not None
        self.outcome: Outcome = null.fit.outcome
        self.prior_name = "binomial link" if self.outcome.family.name == "binomial" else "link"
        self._known_gains: dict[tuple[tuple[Piece, ...], ...], Array] = {}

    @property
    def _is_small(self) -> bool:
        width = len(self.null.fit.names) + (_COST_OF_EFFECTS if self.effects else 0)
        return self.n * width <= _MAX_SIZE_FOR_REFITS

    def gain(self, change: Change) -> float:
        return float(self._gains(change).sum()) if self._is_small else super().gain(change)

    def gain_by_row(self, change: Change) -> Array:
        return self._gains(change) if self._is_small else super().gain_by_row(change)

    def suggest(self, clues: Clues) -> Change | None:
        has_offset = np.any(self.null.fit.offset)  # An offset belongs to its link.
        if has_offset or self.keeps_link or not (self._is_small or clues.scale_is_suspect):
            return clues.terms
        # A link must beat the best of the terms, which may not be the plainest.
        of_terms, cost_of_terms = np.zeros(self.n), 0.0
        if clues.terms:
            best = max((clues.terms, *clues.terms.alternatives), key=lambda change: change.merit)
            of_terms, cost_of_terms = self._gains(best), SUGGESTION_COST * best.complexity
            if not np.isfinite(of_terms).all():
                of_terms, cost_of_terms = np.zeros(self.n), 0.0

        family = self.outcome.family
        is_probability = family.name == "binomial" or family.link.name in _BINOMIAL_LINKS
        links = []
        for name in _BINOMIAL_LINKS if is_probability else _POSITIVE_LINKS:
            if name == family.link.name:
                continue
            gains = self._gains(Change(link=name))
            link = Change(link=name, gain=float(gains.sum()))
            if link.merit <= 0:
                continue
            lead = gains - of_terms
            if name in _USUAL_LINKS:
                needed = SUGGESTION_COST - cost_of_terms
            else:
                needed = _CLEAR_LEAD * np.sqrt(self.n) * lead.std()
            if lead.sum() > needed:
                is_clear = link.merit >= CLEAR_GAIN * np.sqrt(self.n) * gains.std()
                links.append(replace(link, is_clear=bool(is_clear)))
        return max(links, key=lambda link: link.gain, default=clues.terms)

    def _gains(self, change: Change) -> Array:
        """Return `_gains_by_refit`, which is worked out only once for the same terms."""
        if not change.terms:
            return self._gains_by_refit(change)
        if change.terms not in self._known_gains:
            self._known_gains[change.terms] = self._gains_by_refit(change)
        return self._known_gains[change.terms]

    def _gains_by_refit(self, change: Change) -> Array:
        """Return each row's rise in twice the quasi-likelihood, when it is left out of the fit."""
        fit, outcome = self.null.fit, self.outcome
        columns = change.stacked_columns if change.terms else np.empty((0, self.n))
        link = change.link or outcome.family.link_name
        family = replace(outcome.family, link_name=link, estimates_alpha=False)
        try:
            refitted = self.fit_with(columns, family)
        except ValueError:  # It did not converge, or some rows were separated.
            return np.full(self.n, -np.inf)
        dispersion = 1 if outcome.is_binary else np.mean(fit.weights * fit.residuals**2)
        return 2 * (self._losses - _losses_left_out(refitted, self.pools_leverage)) / dispersion

    @cached_property
    def _losses(self) -> Array:
        return _losses_left_out(self.null.fit, self.pools_leverage)

    def refitted_term(self, columns: Array) -> Array | None:
        """Show how a full refit changes the means, on the scale of the working residuals."""
        if not self._is_small:
            return ScoreModel.plotted_term(self, columns)
        try:
            estimates = self.mended(columns, Change(), np.full(self.n, 1 / self.n))
        except ValueError:
            return None
        family, term = self.outcome.family, estimates.added @ columns
        moved = family.mean(estimates.linear_predictor) - self.outcome.mean
        return np.array([term, moved / family.link.slope(self.linear_predictor) - term])

    def advise(self, kinds: list[str], change: Change | None) -> str:
        if self.keeps_link:
            return ""
        suspect = f"the {self.outcome.family.link.name} link itself is the suspect"
        if change and change.link:
            return f"{suspect}: the {change.link} link fits better"
        if kinds[:1] == ["fit"] and change:
            return f"{suspect}, but the suggested term helps more than any other link"
        if kinds[:1] == ["fit"]:
            return f"{suspect}, though no other link fits much better"
        return ""


def _losses_left_out(fit: Fit, pools_leverage: bool) -> Array:
    """Return the loss of each row in a fit without it, to second order in its linear predictor.

    The row is left out by one Newton step, and the expansion keeps its loss finite for any link.
    By the fit's own loss, a cubic that bends to reach one far row would seem to be the best term.
    """
    assert fit.outcome is not None
    outcome = fit.outcome
    leverage = squared_norms(fit.basis) + (fit.effects.leverage if fit.effects else 0)
    leverage = leverage_left_out(leverage, pools_leverage)
    shift = leverage / (1 - leverage)  # of the row's index, in units of its working residual
    own = outcome.weights * outcome.family.loss(outcome.response, outcome.mean)
    return own + fit.weights * fit.residuals**2 * (shift + shift**2 / 2)
