"""The average effect of each variable in the user's model and in the mended one.

An effect is a weighted mean over the rows, of a derivative of the mean or of a difference between
two means. Its standard error is that of the delta method, with the covariates held fixed.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from pywrtest._checks import silenced, switched_off
from pywrtest._types import Array
from pywrtest.adaptive.diagnosis._candidates import Candidates
from pywrtest.adaptive.diagnosis._report import Diagnosis
from pywrtest.adaptive.impact._additions import Additions, choose_additions
from pywrtest.adaptive.impact._mended import Mended
from pywrtest.adaptive.impact._several import impact_on_means
from pywrtest.models.interface._estimates import Scale
from pywrtest.models.interface._predictor import Comparison, NoEffect, Predictor
from pywrtest.models.interface._problem import Problem
from pywrtest.results._impact import Effect, Impact

_MAX_ENTRIES = 2**20  # rows times effects whose standard errors are computed together

_measures_impact = ContextVar("measures_impact", default=True)


def impact_unmeasured() -> AbstractContextManager[None]:
    """Skip the impact within a `with` block, for a caller that does not read it."""
    return switched_off(_measures_impact)


def measure_impact(problem: Problem, diagnosis: Diagnosis) -> Impact | None:
    """Return the impact of the findings, or None if it is not wanted or there are no effects."""
    if problem.predictor is None or not _measures_impact.get():
        return None
    try:
        with np.errstate(all="ignore"), silenced():
            return _impact(problem, problem.predictor, diagnosis)
    except MemoryError:  # The test itself is done, and its result must not be lost.
        return Impact(failure="there was too little memory")


def _impact(problem: Problem, read: Callable[[], Predictor], diagnosis: Diagnosis) -> Impact:
    parts = [
        (part, choose_additions(Candidates(part), own.found, own.ranked, own.change))
        for part, own in diagnosis.parts or [(problem, diagnosis)]
    ]
    if problem.model.means and any(additions for _, additions in parts):
        return impact_on_means(problem, read(), problem.model.means, parts)
    additions = parts[0][1]
    if not additions and diagnosis.found and all(one.is_modified for one in diagnosis.found):
        return Impact(failure="an effect that changes has no single mended value; see the plot")
    if not additions:
        return Impact(failure="no term could be written for what was found")
    predictor = read()
    mended = _mend(problem, predictor, additions)
    if mended is None:
        return Impact(failure="the model could not be fitted with the findings added")
    effects = _Effects(problem, predictor, mended).measure()
    return Impact(
        effects,
        left_out=tuple(predictor.left_out.items()),
        incomplete=tuple(dict.fromkeys(mended.additions.incomplete)),
        scale=predictor.model.effect_scale,
        caveat=predictor.caveat,
        curved=mended.curved,
    )


def _mend(problem: Problem, predictor: Predictor, additions: Additions) -> Mended | None:
    """Fit as many of the additions as possible. One may separate some rows, for example."""
    while additions:
        try:
            return Mended(problem, predictor, additions)
        except ValueError:
            additions = additions.fewer()
    return None


class _Average(NamedTuple):
    """An effect, and its derivatives in each row's index at the low and the high setting.

    `overall` is its derivative when both move together, or None if that is zero.
    """

    value: float
    low: Array
    high: Array
    overall: Array | None


class _Fit:
    """A linear predictor and its scale. Effects are averaged with the weights `shares`."""

    def __init__(self, linear_predictor: Array, scale: Scale | None, shares: Array) -> None:
        self.linear_predictor, self.scale, self.shares = linear_predictor, scale, shares
        if scale:
            step = 1e-5 * np.minimum(np.abs(linear_predictor) + 1e-3 * linear_predictor.std(), 1)
            above, below = (scale.slope(linear_predictor + sign * step) for sign in (1, -1))
            self.slope = shares * scale.slope(linear_predictor)
            self.curvature = shares * (above - below) / (2 * step)

    def average(self, low: Array, high: Array, width: Array | None) -> _Average:
        """Return the effect, from the changes that the two settings make in the index."""
        if self.scale is None:
            weights = self.shares if width is None else self.shares / width
            return _Average(float(weights @ (high - low)), weights, weights, None)
        if width is not None:
            weights = self.slope / width
            overall = self.curvature * (high - low) / width
            return _Average(float(weights @ (high - low)), weights, weights, overall)
        low, high = self.linear_predictor + low, self.linear_predictor + high
        at_low, at_high = (self.shares * self.scale.slope(index) for index in (low, high))
        value = self.shares @ (self.scale.mean(high) - self.scale.mean(low))
        return _Average(float(value), at_low, at_high, at_high - at_low)


class _Measured(NamedTuple):
    """An effect without its standard error, and the derivatives from which that is found."""

    comparison: tuple[str, str]
    estimate: float
    mended: float
    gradient: Array
    overall: Array | None


class _Effects:
    """It measures every comparison in the user's fit and in the mended one."""

    def __init__(self, problem: Problem, predictor: Predictor, mended: Mended) -> None:
        self.tested, self.predictor, self.mended = problem.model, predictor, mended
        model, shares, estimates = predictor.model, predictor.shares, mended.estimates
        self.coefficients = predictor.coefficients(model.index)
        self.own = _Fit(model.linear_predictor, model.scale, shares)
        self.refitted = _Fit(estimates.linear_predictor, estimates.scale, shares)
        if predictor.reported is not None:
            gap = predictor.index(predictor.reported) - model.index
            self.reported = _Fit(model.linear_predictor + gap, model.scale, shares)
        self.responses = predictor.responses_to(model.slopes)

    def measure(self) -> tuple[Effect, ...]:
        effects: list[Effect] = []
        batch: list[_Measured] = []
        for comparison in self.predictor.comparisons(self.mended.variables):
            try:
                batch.append(self._measure(comparison))
            except NoEffect as reason:
                self.predictor.left_out[comparison.label] = str(reason)
            if len(batch) * self.tested.n >= _MAX_ENTRIES:
                effects += self._with_errors(batch)
                batch = []
        return (*effects, *self._with_errors(batch))

    def _measure(self, comparison: Comparison) -> _Measured:
        predictor, mended, coefficients = self.predictor, self.mended, self.coefficients
        low, high = settings = comparison.low, comparison.high
        width = comparison.width
        moves = [setting.index_change(coefficients) for setting in settings]
        own = self.own.average(moves[0], moves[1], width)
        changes = list(map(mended.column_changes, settings, moves))
        below, above = map(mended.index_change, settings, changes)
        estimate, refitted = own.value, self.refitted.average(below, above, width).value
        if predictor.reported is not None:  # The user's estimate is shifted as our refit of it is.
            below, above = (setting.index_change(predictor.reported) for setting in settings)
            estimate = self.reported.average(below, above, width).value
            refitted += estimate - own.value
        if not np.isfinite([estimate, refitted]).all():
            raise NoEffect("in some rows the mean has no value or no slope where it is needed")

        def gradient_of(at_low: Array, at_high: Array) -> Array:
            return high.gradient(at_high) - low.gradient(at_low)

        # The effect on the index itself shows whether the data determine the effect.
        weights = predictor.shares if width is None else predictor.shares / width
        plain = gradient_of(weights, weights)
        if not predictor.is_identified(plain):
            raise NoEffect("the data cannot tell it from the model's other terms")
        added = mended.gradient(changes[1], weights) - mended.gradient(changes[0], weights)
        if not mended.is_identified(plain, added):
            raise NoEffect("the data do not determine it once the findings are added")
        gradient = plain if own.overall is None else gradient_of(own.low, own.high)
        return _Measured(comparison[:2], estimate, refitted, gradient, own.overall)

    def _with_errors(self, batch: list[_Measured]) -> list[Effect]:
        """An estimate's error is a weighted sum of the scores, whose variance the test knows."""
        if not batch:
            return []
        model = self.predictor.model
        influence = (np.array([one.gradient for one in batch]) @ self.responses) @ model.basis.T
        if model.scale:
            influence += model.influence_of_fit(np.array([one.overall for one in batch]))
        errors = np.sqrt(self.tested.variances(influence, model)).tolist()
        effects = []
        for one, error in zip(batch, errors, strict=True):
            variable, label = one.comparison
            if 0 < error < np.inf:
                effects.append(Effect(variable, label, one.estimate, one.mended, error))
            elif one.gradient.any():
                self.predictor.left_out[label] = "its standard error cannot be estimated"
            else:
                self.predictor.left_out[label] = "the fitted mean does not depend on it"
        return effects
