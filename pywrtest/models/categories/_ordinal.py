"""The fit of an ordinal regression, which is also called a cumulative link model."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import Factors, factorize
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._newton import minimise
from pywrtest.models.categories._categories import Categories, CategoriesMaximum
from pywrtest.models.categories._ordinal_scores import OrdinalScores
from pywrtest.models.categories._thresholds import CumulativeLikelihood, Design, OrdinalEquations
from pywrtest.models.families._laws import CAUCHY, EXTREME_VALUE, LOGISTIC, NORMAL
from pywrtest.models.families._links import LINKS
from pywrtest.models.interface._likelihood import Monotone
from pywrtest.models.interface._score_model import ScoreModel

# The law behind each link, which applies to the probability of lying at or below a threshold.
LAWS = {
    "logit": LOGISTIC,
    "probit": NORMAL,
    "cloglog": EXTREME_VALUE,
    "loglog": EXTREME_VALUE.mirrored(),
    "cauchit": CAUCHY,
}
# A response with more categories is tested in this many groups of them. For a logit that keeps all
# but 1 / 12^2 of the information.
MAX_TESTED = 12
_MAX_DENSE = 60  # With more thresholds than this, the fit uses sparse matrices.
_CLEARLY_BETTER = 6  # in twice the log likelihood, for advice to use another link


@dataclass(frozen=True, eq=False)
class Ordinal(Categories):
    """The `levels` are in order, the lowest first.

    Attributes
    ----------
    spacing
        If the thresholds are not free, they are a combination of these columns.
    nominal, nominal_terms
        Columns whose effects differ between the thresholds, and the code of their terms. The design
        must span them.
    scale, scale_offset
        The columns and the offset of the log scale.
    has_nominal_terms
        Whether the user's library can let an effect differ between the thresholds.
    is_pooled
        Whether these categories are groups of the user's own.
    doubt
        A warning, if the order of the categories may be an accident.
    """

    link: str = "logit"
    spacing: Array | None = None
    nominal: Columns | None = None
    nominal_terms: tuple[str, ...] = ()
    scale: Columns | None = None
    scale_offset: Array | None = None
    has_nominal_terms: bool = False
    is_pooled: bool = False
    doubt: str = ""

    absorbs_intercept = True

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"cumulative {self.link} model"

    @property
    def effect_scale(self) -> str:  # type: ignore[override]
        is_odds = self.link == "logit" and not self.scale
        scale = "the log odds of a higher category" if is_odds else "the latent response"
        return f"{scale} (averaged over the thresholds)" if self.nominal else scale

    @property
    def other_columns(self) -> Columns | None:
        return self.scale

    def take(self, rows: Indices) -> "Ordinal":
        taken = replace(
            self,
            codes=self.codes[rows],
            nominal=self.nominal and self.nominal.take(rows),
            scale=self.scale and self.scale.take(rows),
            scale_offset=None if self.scale_offset is None else self.scale_offset[rows],
        )
        used = np.flatnonzero(taken.counts)
        return taken if self.spacing is not None else taken.pooled(used)

    def pooled(self, tops: Indices) -> "Ordinal":
        """Keep the categories `tops`. Each takes in those below it, and the model stays true."""
        return replace(
            self,
            codes=np.searchsorted(tops, self.codes),
            levels=tuple(self.levels[k] for k in tops),
            spacing=None if self.spacing is None else self.spacing[tops[:-1]],
        )

    def with_nominal(self, columns: Columns, terms: tuple[str, ...]) -> "Ordinal":
        nominal = self.nominal.beside(columns) if self.nominal else columns
        return replace(self, nominal=nominal, nominal_terms=self.nominal_terms + terms)

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "OrdinalMaximum":
        self.check_rows()
        # The fit is in orthonormal columns, so that neither units nor collinearity can harm it.
        n, none = len(weights), np.empty((len(weights), 0))
        index = _Centred(design.values)
        nominal = _Centred(self.nominal.values if self.nominal else none)
        scale = self.scale.values if self.scale else none
        of_scale = _Centred(scale).factors.kept
        units = scale[:, of_scale].std(axis=0)
        spacing, contrasts = self._threshold_columns()
        parts = Design(
            index.factors.q,
            spacing,
            contrasts,
            nominal.factors.q,
            scale[:, of_scale] / units,
            offset - offset.mean(),
            np.zeros(n) if self.scale_offset is None else self.scale_offset,
        )
        objective = CumulativeLikelihood(
            parts, self.codes, LAWS[self.link], weights / weights.mean()
        )
        point = minimise(objective, self._start(parts, weights))

        coefficients, thresholds, _, log_scales = parts.split(point)
        params = index.in_own_units(coefficients)
        effects = nominal.in_own_units(parts.nominal_effects(point).T)
        thresholds = spacing @ thresholds + index.means @ params - nominal.means @ effects
        kept = nominal.factors.kept
        with np.errstate(all="ignore"):
            residuals = -sum(objective.densities(point)) * parts.inverse_scales(point)
            log_likelihoods = -objective.loss(point) * weights.mean()
        return OrdinalMaximum(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=params,
            kept=index.factors.kept,
            log_likelihoods=log_likelihoods,
            residuals=residuals,
            theta=np.hstack([thresholds + offset.mean(), *-effects[kept], log_scales / units]),
            theta_names=self._theta_names(kept, of_scale),
            parts=parts,
            point=point,
        )

    def _threshold_columns(self) -> tuple[Any, Array]:
        """Return the `spacing` and the `contrasts` of a `Design`."""
        count = len(self.levels) - 1
        if self.spacing is None and count > _MAX_DENSE and not (self.nominal or self.scale):
            return sparse.csr_array(sparse.identity(count)), np.empty((count, 0))
        spacing = np.eye(count) if self.spacing is None else factorize(self.spacing).q
        return spacing, _Centred(spacing).factors.q if self.nominal else np.empty((count, 0))

    def _start(self, parts: Design, weights: Array) -> Array:
        """Start from the shares of the categories. Spaced thresholds start at equal steps."""
        shares = np.bincount(self.codes, weights, len(self.levels)).cumsum()[:-1] / weights.sum()
        thresholds = LINKS[self.link].index(shares.clip(1e-12, 1 - 1e-12))
        if self.spacing is not None:
            first, last = thresholds[[0, -1]].clip(-4, 4)
            thresholds = np.linspace(first, last, len(thresholds))
        others = np.zeros(parts.n_nominal + parts.scale.shape[1])
        thresholds = (parts.spacing.T @ thresholds) * np.exp(parts.scale_offset.mean())
        return np.hstack([np.zeros(parts.columns.shape[1]), thresholds, others])

    def _theta_names(self, nominal: Indices, scale: Indices) -> tuple[str, ...]:
        thresholds = [f"{low}|{high}" for low, high in pairwise(self.levels)]
        names = list(thresholds)
        if self.nominal:
            names += [f"{self.nominal.names[j]} at {one}" for j in nominal for one in thresholds]
        if self.scale:
            names += [f"log scale: {self.scale.names[j]}" for j in scale]
        return tuple(names)


class _Centred:
    """Orthonormal columns that span what `values` add to a constant."""

    def __init__(self, values: Array) -> None:
        centred = values - values[0]  # A constant column becomes exactly zero.
        centred[:, np.ptp(values, axis=0) <= 1e-14 * np.abs(values[0])] = 0
        centred -= centred.mean(axis=0)
        self.means = values.mean(axis=0)
        self.factors: Factors = factorize(centred, 1e-9, overwrite=True)

    def in_own_units(self, coefficients: Array) -> Array:
        """Return the coefficients of the columns themselves, with zero for a redundant one."""
        params = np.zeros((len(self.means), *coefficients.shape[1:]))
        if coefficients.size:
            params[self.factors.kept] = np.linalg.solve(self.factors.r, coefficients)
        return params


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinalMaximum(CategoriesMaximum):
    """`theta` holds the thresholds, then how far each nominal effect lies above its mean at each of
    them, and then the coefficients of the log scale."""

    likelihood: Ordinal
    parts: Design
    point: Array

    @cached_property
    def tested(self) -> "OrdinalMaximum":
        """The fit to groups of neighbouring categories, if those are many."""
        own = self.likelihood
        if len(own.levels) <= MAX_TESTED:
            return self
        # A frequent category is a group of its own, and must not leave fewer groups for the rest.
        totals = np.minimum(own.counts, len(own.codes) / MAX_TESTED).cumsum()
        groups = min(MAX_TESTED, max(len(own.codes) // 5, 2))
        tops = np.searchsorted(totals, totals[-1] * np.arange(1, groups) / groups - 1e-9)
        last = len(totals) - 1
        try:
            return self._pooled([*tops, last])
        except Monotone:  # Some level lies wholly in an end group, though not in an end category.
            return self._pooled([0, *tops, last - 1, last])

    def _pooled(self, tops: list[int]) -> "OrdinalMaximum":
        pooled = replace(self.likelihood.pooled(np.unique(tops)), is_pooled=True)
        return pooled.maximise(self.design, self.weights, self.offset)

    @cached_property
    def equations(self) -> OrdinalEquations:
        own, weights = self.likelihood, self.weights / self.weights.mean()
        return OrdinalEquations(self.parts, self.point, own.codes, LAWS[own.link], weights)

    @property
    def notes(self) -> tuple[str, ...]:
        tested, doubt = self.tested, self.likelihood.doubt
        notes = tested.likelihood.check_rows(len(tested.point)) + ((doubt,) if doubt else ())
        if crossings := tested.equations.crossings:
            notes += (
                f"The nominal effects put the thresholds out of order in {crossings:,} rows, where "
                "the model gives a category a negative probability. The test takes that as zero. "
                "Consider pooling rare categories, or a multinomial model.",
            )
        return notes

    def score_model(self, covariates: Columns) -> ScoreModel:
        own, tested = self.likelihood, self.tested
        scores = OrdinalScores(tested, tested.equations, covariates, tested.better_link)
        order = f"{len(own.levels):,} categories, {own.listed(' < ')}"
        groups = len(tested.likelihood.levels)
        scores.adjustments = (order if tested is self else f"{order}, tested in {groups} groups",)
        return scores

    def better_link(self) -> str:
        """Name a link that fits clearly better, if there is one."""
        best, most = "", float(_CLEARLY_BETTER)
        for link in ("logit", "probit", "cloglog", "loglog"):
            if link == self.likelihood.link:
                continue
            try:
                other = replace(self.likelihood, link=link)
                gain = self.gains(other.maximise(self.design, self.weights, self.offset)).sum()
            except ValueError:
                continue
            if gain > most:
                best, most = link, gain
        return best
