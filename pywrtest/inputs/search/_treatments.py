"""Searching whether the effect of a 0/1 treatment changes with time, in a panel.

The model `y ~ treated | state + year` has a free value for each value of its one covariate, but it
still claims that the effect is the same in every period and at every time since adoption. Each
claim gets a *clock*: a variable that is zero in the untreated rows, and counts periods in the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array, Mask
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._alignment import frame_of
from pywrtest.inputs.formula._clocks import ClockWriter
from pywrtest.inputs.search._effects import SearchedEffects, unsearched_slopes
from pywrtest.inputs.search._panels import Panel, PanelFinder
from pywrtest.inputs.search._variables import VariableFinder
from pywrtest.inputs.tables._periods import Ordering, period_numbers
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.interface._changes import VariableInfo
from pywrtest.models.interface._score_model import ScoreModel

# What a result says of the treatments whose clocks are not searched.
_NOT_WANTED = (
    "changes over time in the effect of {} (to test them, keep the model's own covariates)"
)
_NO_TIME = (
    "changes over time in the effect of {} (to test them in a panel, use a formula with fixed "
    "effects for the unit and for a time named year or period)"
)
_NO_ADOPTION = (
    "changes in the effect of {} with the time since adoption (if some units give it up, put its "
    "lags in `covariates`; if none does, number the periods in the order of time)"
)


class _Clock(NamedTuple):
    name: str
    values: Array
    info: VariableInfo


class _Timing(NamedTuple):
    """A panel with its periods in some order, and the time since adoption if there is one."""

    panel: Panel
    order: tuple[Ordering, ...]
    since: Array | None


def add_clocks(
    model: Model, tested: ScoreModel, searched: SearchedEffects, is_wanted: bool
) -> SearchedEffects:
    """Add the clocks of each treatment to the variables that are `searched`, if that `is_wanted`.

    A treatment in a panel that does not get both its clocks gets a phrase in `not_searched`.
    """
    own, covariates = model._fit.covariates, searched.covariates
    treatments = list(_indicators(own)) if tested.target == "mean" else []
    if not treatments or model._fit.first_stage:  # An endogenous treatment has no valid clock.
        return searched
    finder = PanelFinder(model, tested, covariates)
    panels, is_panel = finder.likeliest() if is_wanted else [], finder.looks_like_panel()
    clocks: list[_Clock] = []
    left_out: dict[str, list[str]] = {}
    for j in treatments:
        is_on = own.values[:, j] == 1
        timing = _find_timing(is_on, panels)
        if timing:
            clocks += _clocks(model, j, timing, covariates)
        if is_panel and _lacks_a_clock(is_on, timing, model):
            phrase = _NO_ADOPTION if timing else _NO_TIME if is_wanted else _NOT_WANTED
            left_out.setdefault(phrase, []).append(":".join(_components(model, j)))
    for clock in clocks:
        # A term that the model has from an earlier suggestion is this very clock.
        is_other = [not np.array_equal(x, clock.values) for x in covariates.values.T]
        covariates = covariates.select(np.flatnonzero(is_other)).beside(
            Columns(clock.values[:, None], (clock.name,), ("",))
        )
    not_searched = searched.not_searched
    if clocks and len(own.names) == 1:  # The treatment has the only slope that could differ.
        covered = set(map(unsearched_slopes, clocks[0].info.replaces))
        not_searched = tuple(phrase for phrase in not_searched if phrase not in covered)
    variable_info = searched.variable_info | {clock.name: clock.info for clock in clocks}
    unclocked = tuple(phrase.format(", ".join(names)) for phrase, names in left_out.items())
    return SearchedEffects(covariates, variable_info, not_searched, unclocked)


def _find_timing(is_on: Mask, panels: list[Panel]) -> _Timing | None:
    """Return the first panel in which the treatment stays on, or else one that has a sure time."""
    for panel in panels:
        for order in panel.periods.orders:
            since = _time_since_adoption(is_on, panel.units.groups, period_numbers(order))
            if since is not None:
                return _Timing(panel, order, since)
    sure = (panel for panel in panels if panel.has_periods)
    return next((_Timing(panel, panel.periods.orders[0], None) for panel in sure), None)


def _lacks_a_clock(is_on: Mask, timing: _Timing | None, model: Model) -> bool:
    """Say whether a treatment switches within the units and the periods, yet has no adoption."""
    if timing and timing.since is not None:
        return False
    effects = model._fit.effects
    factors = list(effects.groups) if effects else []
    if timing:
        factors += [timing.panel.units.groups, timing.panel.periods.groups]
    return all(np.isin(groups.codes[~is_on], groups.codes[is_on]).any() for groups in factors)


def _components(model: Model, j: int) -> list[str]:
    own = model._fit.covariates
    finder = VariableFinder(*frame_of(model), forbidden=set())
    return finder.split_term((own.terms or own.names)[j])


def _indicators(own: Columns) -> Iterator[int]:
    """Yield the positions of the 0/1 columns, except the dummies of a factor of several levels."""
    terms = own.terms or own.names
    for j in np.flatnonzero(np.isin(own.values[:64], (0, 1)).all(axis=0)).tolist():
        is_alone = terms.count(terms[j]) == 1 and (
            not own.factors[j] or own.factors.count(own.factors[j]) == 1
        )
        if is_alone and np.isin(own.values[:, j], (0, 1)).all():
            yield j


def _clocks(model: Model, j: int, timing: _Timing, covariates: Columns) -> list[_Clock]:
    """Return the clocks of the model's column `j` that take several values in the treated rows.

    A treatment that stays on once it is adopted has both clocks. Any other has that of the periods,
    unless those are searched as a factor already.
    """
    is_on = model._fit.covariates.values[:, j] == 1
    panel, order, since = timing
    periods, time = period_numbers(order), ":".join(panel.periods.names)
    if since is None and time in covariates.variables:
        return []
    if not np.isin(periods[~is_on], periods[is_on]).any():
        return []  # It only marks some periods, which have effects of their own.

    finder = VariableFinder(*frame_of(model), forbidden=set())
    components = _components(model, j)
    writer = ClockWriter(model._source, panel.units.names, order)
    treatment = writer.indicator(components, is_on, finder.column, finder.positions)
    name, start = ":".join(components), periods[is_on].min() - 1
    calendar = is_on * (periods - start)
    is_simultaneous = since is not None and np.array_equal(since, calendar)

    def clock(variable: str, values: Array, code: str, how: str) -> _Clock:
        finding = f"the effect of {name} varies {how}"
        pair = frozenset((name, time))
        return _Clock(variable, values, VariableInfo(code, code, finding=finding, replaces=pair))

    how = "over the periods"
    if is_simultaneous:
        how += ", and so with the time since adoption"
    clocks = [clock(f"periods of {name}", calendar, writer.calendar(treatment, start), how)]
    if since is not None and not is_simultaneous:
        variable, code = f"time since adoption of {name}", writer.since_adoption(treatment)
        clocks.append(clock(variable, since, code, "with the time since adoption"))
    return [one for one in clocks if np.ptp(one.values[is_on])]


def _time_since_adoption(is_on: Mask, units: Groups, periods: Array) -> Array | None:
    """Count the periods from each unit's first treated one, which counts as 1.

    Return None unless some unit adopts the treatment, and none gives it up.
    """
    first = np.full(units.count, np.inf)
    np.minimum.at(first, units.codes[is_on], periods[is_on])
    since = np.maximum(periods + 1 - first[units.codes], 0)
    adopts = np.isfinite(first[units.codes[~is_on]]).any()
    return since if adopts and np.array_equal(since > 0, is_on) else None
