"""Searching whether the effect of a 0/1 treatment changes with time, in a panel.

The model `y ~ treated | state + year` has a free value for each value of its one covariate, but it
still claims that the effect is the same in every period and at every time since adoption. Each
claim gets a *clock*: a variable that is zero in the untreated rows, and counts periods in the rest.
"""

import re
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pywrtest._types import Array, Mask
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._alignment import frame_of
from pywrtest.inputs.formula._clocks import ClockWriter
from pywrtest.inputs.search._effects import SearchedEffects, unsearched_slopes
from pywrtest.inputs.search._variables import VariableFinder
from pywrtest.inputs.tables._frames import decode_arrow_dictionary
from pywrtest.inputs.tables._labels import Labels
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.interface._changes import VariableInfo
from pywrtest.models.interface._score_model import ScoreModel

_NAME_OF_A_TIME = re.compile(r"(?i)year|yr|time|period|date|quarter|month|week|day|wave|^t$")


class _Panel(NamedTuple):
    """Two factors of the model, as its units and its periods."""

    units: Labels
    periods: Labels


class _Clock(NamedTuple):
    name: str
    values: Array
    info: VariableInfo


def add_clocks(model: Model, tested: ScoreModel, searched: SearchedEffects) -> SearchedEffects:
    """Add the clocks of each treatment in the model to the variables that are `searched`."""
    own, covariates = model._fit.covariates, searched.covariates
    treatments = list(_indicators(own)) if tested.target == "mean" else []
    panels = _likeliest_panels(_factors(model, covariates), model, tested) if treatments else []
    clocks = [
        clock for j in treatments if panels for clock in _clocks(model, j, panels, covariates)
    ]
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
    return SearchedEffects(covariates, variable_info, not_searched)


def _factors(model: Model, covariates: Columns) -> list[Labels]:
    """Return the labels of each factor, absorbed or not, that is a variable of the data."""
    frame, rows = frame_of(model)
    effects = model._fit.effects
    names = [groups.name.replace("`", "") for groups in effects.groups] if effects else []
    found = []
    for name in dict.fromkeys([*names, *filter(None, covariates.factors)]):
        if name in frame.index.names:
            values = pd.Series(frame.index.get_level_values(name))
        elif list(frame.columns).count(name) == 1:
            values = decode_arrow_dictionary(frame[name])
        else:
            continue
        found.append(Labels(name, values).take(rows))
    return found


def _likeliest_panels(factors: list[Labels], model: Model, tested: ScoreModel) -> list[_Panel]:
    """Say which factor may be the time, by its name and by the clusters.

    The treatment cannot always tell: if the units are numbered in their order of adoption, it also
    switches on once along the units of each period.
    """
    effects = model._fit.effects
    absorbed = {groups.name.replace("`", "") for groups in effects.groups} if effects else set()

    def is_clustered(labels: Labels) -> bool:
        return any(labels.groups().nested_in(way).all() for way in tested.units.ways)

    scored = [
        ((_is_time(periods), is_clustered(units) - is_clustered(periods)), _Panel(units, periods))
        for units, periods in permutations(factors, 2)
        if _is_time(periods) or {units.name, periods.name} <= absorbed
    ]
    best = max((score for score, _ in scored), default=None)
    return [panel for score, panel in scored if score == best]


def _is_time(labels: Labels) -> bool:
    return labels.values.dtype.kind == "M" or bool(_NAME_OF_A_TIME.search(labels.name))


def _indicators(own: Columns) -> Iterator[int]:
    """Yield the positions of the 0/1 columns, except the dummies of a factor of several levels."""
    terms = own.terms or own.names
    for j in np.flatnonzero(np.isin(own.values[:64], (0, 1)).all(axis=0)).tolist():
        is_alone = terms.count(terms[j]) == 1 and (
            not own.factors[j] or own.factors.count(own.factors[j]) == 1
        )
        if is_alone and np.isin(own.values[:, j], (0, 1)).all():
            yield j


def _clocks(model: Model, j: int, panels: list[_Panel], covariates: Columns) -> list[_Clock]:
    """Return the clocks of the model's column `j` that take several values in the treated rows.

    A treatment that stays on once it is adopted has both clocks. Any other has that of the periods,
    unless those are searched as a factor already.
    """
    own, language = model._fit.covariates, model._source.language
    is_on = own.values[:, j] == 1
    for panel in panels:
        periods = _period_numbers(panel.periods, language)
        since = _time_since_adoption(is_on, panel.units.groups(), periods)
        if since is not None:
            break
    else:
        panel = panels[0]
        if not _is_time(panel.periods) or panel.periods.name in covariates.variables:
            return []
        periods = _period_numbers(panel.periods, language)

    if not np.isin(periods[~is_on], periods[is_on]).any():
        return []  # It only marks some periods, which have effects of their own.

    finder = VariableFinder(*frame_of(model), forbidden=set())
    components = finder.split_term((own.terms or own.names)[j])
    writer = ClockWriter(model._source, panel.units, panel.periods, periods)
    treatment = writer.indicator(components, is_on, finder.column, finder.positions)
    name, start = ":".join(components), periods[is_on].min() - 1
    calendar = is_on * (periods - start)
    is_simultaneous = since is not None and np.array_equal(since, calendar)

    def clock(variable: str, values: Array, code: str, how: str) -> _Clock:
        finding = f"the effect of {name} varies {how}"
        pair = frozenset((name, panel.periods.name))
        return _Clock(variable, values, VariableInfo(code, code, finding=finding, replaces=pair))

    how = "over the periods"
    if is_simultaneous:
        how += ", and so with the time since adoption"
    clocks = [clock(f"periods of {name}", calendar, writer.calendar(treatment, start), how)]
    if since is not None and not is_simultaneous:
        variable, code = f"time since adoption of {name}", writer.since_adoption(treatment)
        clocks.append(clock(variable, since, code, "with the time since adoption"))
    return [one for one in clocks if np.ptp(one.values[is_on])]


def _period_numbers(periods: Labels, language: str) -> Array:
    """Number the distinct periods from 1, in the order in which a formula would sort them."""
    codes, levels = pd.factorize(periods.values, sort=language == "R")
    if language == "R":
        return codes + 1.0
    try:
        return pd.Series(levels).rank().to_numpy(dtype=float)[codes]
    except TypeError:  # Labels of several types have no order but that of their text.
        return pd.Series(levels).astype(str).rank().to_numpy(dtype=float)[codes]


def _time_since_adoption(is_on: Mask, units: Groups, periods: Array) -> Array | None:
    """Count the periods from each unit's first treated one, which counts as 1.

    Return None unless some unit adopts the treatment, and none gives it up.
    """
    first = np.full(units.count, np.inf)
    np.minimum.at(first, units.codes[is_on], periods[is_on])
    since = np.maximum(periods + 1 - first[units.codes], 0)
    adopts = np.isfinite(first[units.codes[~is_on]]).any()
    return since if adopts and np.array_equal(since > 0, is_on) else None
