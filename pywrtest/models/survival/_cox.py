"""The fit of Cox's proportional hazards model, by its partial likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array, Indices, Mask
from pywrtest.models._anchor import minimise_near
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.interface._likelihood import IndexObjective, Likelihood, Maximum
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.survival._cox_equations import CoxEquations, Hazards
from pywrtest.models.survival._cox_scores import CoxScores
from pywrtest.models.survival._events import check_events, few_events_notes
from pywrtest.models.survival._risk_sets import RiskSets


@dataclass(frozen=True, eq=False)
class Cox(Likelihood):
    """Rows that are at risk from just after `start` up to `stop`, when they may have `failed`.

    `has_time_terms` says whether the user's library can let a coefficient change with time.
    `anchor` is the index of a penalised fit, without its offset; see `models/_anchor.py`.
    """

    start: Array | None
    stop: Array
    failed: Mask
    strata: tuple[Groups, ...] = ()
    efron: bool = True
    has_time_terms: bool = False
    description: str = "Cox model"
    anchor: Array | None = None

    absorbs_intercept = True
    effect_scale = "the log hazard"

    @property
    def response(self) -> Array:  # type: ignore[override]
        return self.stop

    def take(self, rows: Indices) -> "Cox":
        return replace(
            self,
            start=None if self.start is None else self.start[rows],
            stop=self.stop[rows],
            failed=self.failed[rows],
            strata=tuple(groups.take(rows) for groups in self.strata),
            anchor=None if self.anchor is None else self.anchor[rows],
        )

    def with_strata(self, groups: Groups) -> "Cox":
        return replace(self, strata=(*self.strata, groups))

    @cached_property
    def groups(self) -> Groups:
        """The strata, of which there may be only one."""
        return self.combined_strata or Groups("", np.zeros(len(self.stop), np.intp))

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.start, self.stop, self.failed, self.groups.codes, self.efron)

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "CoxMaximum":
        check_events(int(self.failed.sum()))
        # The fit is in orthonormal columns, so that neither units nor collinearity can harm it.
        factors = factorize(self.centred(design.values), 1e-9, overwrite=True)
        columns, offset_in_strata = factors.q, self.centred(offset[:, None])[:, 0]
        objective = _PartialLikelihood(self.risk_sets, columns, weights, offset_in_strata)
        identified = objective.identified()
        if len(identified) < columns.shape[1]:
            ignored = np.delete(factors.kept, identified)
            values = design.values * ~np.isin(np.arange(len(design.names)), ignored)
            return replace(
                self.maximise(replace(design, values=values), weights, offset), design=design
            )
        point = minimise_near(objective, np.zeros(columns.shape[1]), self.anchor)
        params = np.zeros(len(design.names))
        params[factors.kept] = np.linalg.solve(factors.r, point)
        hazards = objective.at(point)
        log_likelihoods = np.zeros(len(weights))
        log_likelihoods[self.risk_sets.events] = -objective.loss(point)
        return CoxMaximum(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=params,
            kept=factors.kept,
            log_likelihoods=log_likelihoods,
            residuals=self.failed - hazards.expected() / weights,
            hazards=hazards,
        )

    def centred(self, values: Array) -> Array:
        """Subtract the means of the strata. A column that is constant in each becomes exactly 0."""
        groups = self.groups
        one_row = np.empty(groups.count, np.intp)
        one_row[groups.codes] = np.arange(len(values))
        codes = groups.codes if groups.count > 1 else np.zeros(1, np.intp)
        centred = values - values[one_row][codes]
        centred -= (groups.indicators.T @ centred / groups.sizes[:, None])[codes]
        return centred


class _PartialLikelihood(IndexObjective):
    """Minus its logarithm. Its derivatives are those for weights that average one."""

    def __init__(self, risk_sets: RiskSets, columns: Array, weights: Array, offset: Array) -> None:
        self.risk_sets = risk_sets
        self.columns = columns
        self.weights = weights
        self.offset = offset
        self._last: tuple[Array, Hazards] | None = None

    def at(self, point: Array) -> Hazards:
        if self._last is None or not np.array_equal(point, self._last[0]):
            index = self.columns @ point + self.offset
            self._last = point, Hazards(self.risk_sets, self.columns, self.weights, index)
        return self._last[1]

    def loss(self, point: Array) -> Array:
        hazards, events = self.at(point), self.risk_sets.events
        own = self.weights[events] * hazards.index[events]
        return hazards.event_weights * self.risk_sets.tie_means(np.log(hazards.totals)) - own

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        hazards, scale = self.at(point), self.weights.mean()
        return -(hazards.scores() @ self.columns) / scale, hazards.information / scale

    def identified(self) -> Indices:
        """Return the columns that differ within some risk set, beyond what earlier ones do."""
        hazards = self.at(np.zeros(self.columns.shape[1]))
        rest, floor = hazards.information.copy(), 1e-10 * hazards.expected().mean()
        kept = []
        for j in range(len(rest)):
            if rest[j, j] > floor:
                kept.append(j)
                rest -= np.outer(rest[j], rest[j]) / rest[j, j]
        return np.array(kept, dtype=np.intp)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxMaximum(Maximum):
    """The `residuals` are the martingale residuals."""

    likelihood: Cox
    hazards: Hazards

    @property
    def notes(self) -> tuple[str, ...]:
        return few_events_notes(int(self.likelihood.failed.sum()), len(self.kept))

    def distance(self, index: Array) -> float:
        hazards, gap = self.hazards, index - self.offset - self.index
        gap = self.likelihood.centred(gap[:, None])
        known = Hazards(hazards.risk_sets, gap, self.weights, hazards.index).information
        return float(np.sqrt(abs(known.item()) / self.weights.mean()))

    def score_model(self, covariates: Columns) -> ScoreModel:
        """Test Efron's fit, whatever the user's own is.

        Both approximate the same model. Breslow's is so biased by many ties that it would be
        rejected when that model is true. A tie in which every row at risk fails says nothing about
        the covariates, but it biases either approximation, so its rows count as censored.
        """
        cox, risk_sets = self.likelihood, self.likelihood.risk_sets
        is_biased = (risk_sets.tie_sizes[risk_sets.ties] > 1) & ~risk_sets.leaves_survivors
        tested = self
        if is_biased.any() or (risk_sets.has_ties and not cox.efron):
            failed = cox.failed.copy()
            failed[risk_sets.events[is_biased]] = False
            cox = replace(cox, failed=failed, efron=True)
            tested = cox.maximise(self.design, self.weights, self.offset)
        equations = CoxEquations(tested.hazards, cox.stop, cox.groups, cox.anchor is not None)
        return CoxScores(tested, equations, covariates, cox.has_time_terms)
