"""The fit of a censored regression: the response, or its logarithm, is an index plus an error."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array, Indices
from pywrtest.models._anchor import minimise_near
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models._newton import descending_step
from pywrtest.models.families._laws import Law
from pywrtest.models.interface._likelihood import IndexObjective, Likelihood, Maximum
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.survival._events import check_events, few_events_notes
from pywrtest.models.survival._laws import DISTRIBUTIONS, Distribution
from pywrtest.models.survival._parametric_scores import (
    Derivatives,
    ParametricEquations,
    ParametricScores,
)

_CLEARLY_BETTER = 6  # in twice the log likelihood, for advice to use another distribution


@dataclass(frozen=True, eq=False)
class Censored(Likelihood):
    """Responses that lie between `low` and `high`, which are equal unless the row is censored.

    Either may be infinite. A row with an `entry` was seen only because its response exceeded that.
    `family` is a key of `DISTRIBUTIONS`. Each stratum has its own scale, unless `scale` fixes it.
    `anchor` is the index of a penalised fit, without its offset; see `models/_anchor.py`.
    """

    low: Array
    high: Array
    family: str
    entry: Array | None = None
    strata: tuple[Groups, ...] = ()
    scale: float | None = None
    anchor: Array | None = None

    @property
    def distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.family]

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"{self.distribution.title} model"

    @property
    def effect_scale(self) -> str:  # type: ignore[override]
        return "the log time" if self.distribution.is_logged else "the uncensored response"

    @cached_property
    def response(self) -> Array:  # type: ignore[override]
        return np.where(np.isfinite(self.high), self.high, self.low)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """`low` and `high` on the scale of the index."""
        return self.transformed(self.low), self.transformed(self.high)

    def transformed(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(values.clip(0)) if self.distribution.is_logged else values

    @property
    def events(self) -> int:
        """The rows that are not censored in the direction in which most are."""
        return len(self.low) - max(int(np.isinf(end).sum()) for end in self.bounds)

    def take(self, rows: Indices) -> "Censored":
        return replace(
            self,
            low=self.low[rows],
            high=self.high[rows],
            entry=None if self.entry is None else self.entry[rows],
            strata=tuple(groups.take(rows) for groups in self.strata),
            anchor=None if self.anchor is None else self.anchor[rows],
        )

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "CensoredMaximum":
        check_events(self.events)
        factors = factorize(design.values)
        objective = _CensoredLikelihood(self, factors.q, weights / weights.mean(), offset)
        anchor = None if self.anchor is None else self.anchor / objective.unit
        point = minimise_near(objective, objective.start(), anchor)
        coefficients, log_scales = np.split(point, [len(factors.kept)])
        params = np.zeros(len(design.names))
        params[factors.kept] = np.linalg.solve(factors.r, coefficients) * objective.unit
        names = [f"log scale {k + 1}" for k in range(len(log_scales))]
        with np.errstate(all="ignore"):
            equations = objective.equations(point)
            # The density of a response depends on its unit, as that of its logarithm does not.
            exact = weights * (self.low == self.high) * np.log(objective.unit)
            log_likelihoods = -objective.loss(point) * weights.mean() - exact
        return CensoredMaximum(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=params,
            kept=factors.kept,
            log_likelihoods=log_likelihoods,
            residuals=equations.derivatives.location / objective.unit,
            theta=log_scales + np.log(objective.unit),
            theta_names=("log scale",) if len(names) == 1 else tuple(names),
            equations=equations,
            unit=objective.unit,
        )


class _CensoredLikelihood(IndexObjective):
    """A point holds the coefficients of orthonormal `columns`, and then the logs of the scales.

    Both are in the `unit` of a rough fit's residuals.
    """

    max_iterations = 200

    def __init__(self, model: Censored, columns: Array, weights: Array, offset: Array) -> None:
        low, high = (end - offset for end in model.bounds)
        rough = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        self._coefficients = rough @ columns
        self.unit = float(np.std(rough - columns @ self._coefficients))
        if not self.unit > 1e-12 * np.abs(rough).max():
            raise ValueError(
                "The model is a perfect fit, so there is nothing to test. Check that the response "
                "is not constant or computed from the covariates."
            )
        self.family, self.columns, self.weights = model.family, columns, weights
        self.low, self.high = low / self.unit, high / self.unit
        self.entry = None
        if model.entry is not None:
            self.entry = (model.transformed(model.entry) - offset) / self.unit
        self.fixed_scale = model.scale or model.distribution.scale
        self.strata = None
        if not self.fixed_scale:
            self.strata = model.combined_strata or Groups("", np.zeros(len(low), np.intp))

    @property
    def law(self) -> Law:
        return DISTRIBUTIONS[self.family].law

    def start(self) -> Array:
        count = self.strata.count if self.strata else 0
        return np.append(self._coefficients / self.unit, np.full(count, 0.5))

    def _located(self, point: Array) -> tuple[Array, Array]:
        """Return the index and the scale of each row."""
        width = self.columns.shape[1]
        index = self.columns @ point[:width]
        if self.strata is None:
            return index, np.full(len(index), (self.fixed_scale or 1) / self.unit)
        return index, np.exp(point[width:])[self.strata.codes]

    def loss(self, point: Array) -> Array:
        index, scale = self._located(point)
        low, high = (self.low - index) / scale, (self.high - index) / scale
        logs = self.law.log_density(low) - np.log(scale)
        censored = self.low < self.high
        logs[censored] = self.law.log_between(low[censored], high[censored])
        if self.entry is not None:
            logs -= self.law.log_above((self.entry - index) / scale)
        return -self.weights * logs

    def equations(self, point: Array) -> ParametricEquations:
        index, scale = self._located(point)
        slopes = partial(self._information_slopes, index, scale)
        derivatives = self._derivatives(index, scale)
        return ParametricEquations(derivatives, self.columns, self.strata, self.weights, slopes)

    def _information_slopes(self, index: Array, scale: Array) -> Array:
        step = 1e-4 * scale
        with np.errstate(all="ignore"):
            low, high = (
                self._derivatives(x, scale).location_location for x in (index, index + step)
            )
        return self.weights * (high - low) / step

    def _derivatives(self, index: Array, scale: Array) -> Derivatives:
        low, high = (self.low - index) / scale, (self.high - index) / scale
        terms = _of_density(self.law, low)
        censored = self.low < self.high
        terms[:, censored] = _of_interval(self.law, low[censored], high[censored])
        if self.entry is not None:
            terms -= _of_interval(self.law, (self.entry - index) / scale, np.full(len(low), np.inf))
        terms /= scale ** np.array([[1], [0], [2], [1], [0]])
        return Derivatives(*terms)

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        equations = self.equations(point)
        return -equations.contributions().sum(axis=0), equations.hessian

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        step = descending_step(gradient, hessian)
        return step / max(np.abs(step[self.columns.shape[1] :]).max(initial=0), 1)


def _of_density(law: Law, z: Array) -> Array:
    """Return the `Derivatives` of exact responses, whose standardised errors are z, at scale 1."""
    slope, curvature = law.slope(z), law.curvature(z)
    mixed = slope + z * curvature
    return np.array([-slope, -1 - z * slope, -curvature, -mixed, -z * mixed])


def _of_interval(law: Law, low: Array, high: Array) -> Array:
    """Return the same for responses that are only known to lie in an interval."""
    log_chance = law.log_between(low, high)
    sums = np.zeros((5, len(low)))
    for end, sign in ((high, 1), (low, -1)):
        ratio = np.exp(law.log_density(end) - log_chance)
        rows = np.flatnonzero(ratio > 0)  # An infinite end has no density.
        z, ratio = end[rows], sign * ratio[rows]
        bend = ratio * law.slope(z)
        sums[:, rows] -= ratio, z * ratio, bend, z * bend, z * z * bend
    index, scale = sums[:2]
    sums[2:] += index**2, index * (1 + scale), scale * (1 + scale)
    return sums


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredMaximum(Maximum):
    """The `equations` take the index in multiples of `unit`."""

    likelihood: Censored
    equations: ParametricEquations
    unit: float

    @property
    def notes(self) -> tuple[str, ...]:
        return few_events_notes(self.likelihood.events, len(self.kept) + len(self.theta))

    def distance(self, index: Array) -> float:
        gap = (index - self.offset - self.index) / self.unit
        return float(np.sqrt(self.equations.information(gap[None], 0)[0].clip(0)[0]))

    def score_model(self, covariates: Columns) -> ScoreModel:
        return ParametricScores(self, self.equations, self.unit, self._better_distribution)

    def _better_distribution(self) -> str:
        """Name a distribution that fits clearly better on the same scale, if there is one."""
        own, best, most = self.likelihood, "", float(_CLEARLY_BETTER)
        for family in ("weibull", "lognormal", "loglogistic"):
            if family == own.family or not own.distribution.is_logged:
                continue
            try:
                other = replace(own, family=family, scale=None)
                gain = self.gains(other.maximise(self.design, self.weights, self.offset)).sum()
            except ValueError:
                continue
            if gain > most:
                best, most = other.distribution.title, gain
        return best
