"""Finding the units and the periods of a panel among the factors of a model."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import permutations, product
from typing import NamedTuple

import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._alignment import frame_of
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.tables._dates import is_date
from pywrtest.inputs.tables._frames import decode_arrow_dictionary
from pywrtest.inputs.tables._labels import Labels
from pywrtest.inputs.tables._periods import Ordering, orderings
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.interface._score_model import ScoreModel

_NAME_OF_A_TIME = re.compile(r"(?i)year|yr|time|period|date|quarter|qtr|month|week|day|wave|^t$")
_NAME_OF_A_SEASON = re.compile(r"(?i)quarter|qtr|month|week|day|half|semester|^[qm]$")
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\(([^(),]*)\)")


@dataclass(frozen=True, eq=False)
class Factor:
    """A variable of the data, or the combinations of several, such as a year and a quarter."""

    parts: tuple[Labels, ...]
    language: str

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    @cached_property
    def groups(self) -> Groups:
        return reduce(Groups.crossed, (part.groups() for part in self.parts))

    @cached_property
    def orders(self) -> list[tuple[Ordering, ...]]:
        """Each way in which its levels could follow one another in time."""
        return list(product(*(orderings(part, self.language) for part in self.parts)))


class Panel(NamedTuple):
    """Two factors as units and periods.

    `has_periods` says that the periods are surely a time, and are a part of the model.
    """

    units: Factor
    periods: Factor
    has_periods: bool


def _is_time(labels: Labels) -> bool:
    return bool(_NAME_OF_A_TIME.search(labels.name)) or is_date(labels.values)


class PanelFinder:
    """Says which factors may be the units and the time, by their names and by the clusters.

    The treatment cannot always tell: if the units are numbered in their order of adoption, it also
    switches on once along the units of each period.
    """

    def __init__(self, model: Model, tested: ScoreModel, covariates: Columns) -> None:
        self.model = model
        self.ways = tested.units.ways if tested.units.clusters else ()
        self.frame, self.rows = frame_of(model)
        effects = model._fit.effects
        self.effects = [self._names_in(groups.name) for groups in effects.groups] if effects else []
        self.absorbed = {name for names in self.effects for name in names}
        self.own = self.absorbed | set(filter(None, covariates.factors))
        # The index of a panel names its time, even if the model has only the effects of its units.
        index = model._source.panel if effects else ()
        terms = [*self.effects, *((name,) for name in covariates.factors if name)]
        names = dict.fromkeys([*(name for term in terms for name in term), *index])
        self.labels = {name: found for name in names if (found := self._read(name))}
        self.times = {name for name, x in self.labels.items() if name in index[1:] or _is_time(x)}
        # A whole effect is a likelier unit than a part of one, such as the region of region:year.
        self.units = self._factors([*terms, *((name,) for name in self.labels)])

    def looks_like_panel(self) -> bool:
        """Say whether the model has fixed effects, or clusters and dummies for them or a time."""
        return bool(self.effects) or any(
            self._is_clustered(factor) or (self.ways and factor.names[0] in self.times)
            for factor in self.units
        )

    def likeliest(self) -> list[Panel]:
        """Return the panels that are equally likely, in the order in which to try them."""
        is_differenced = self.model._metadata.dependence.differences is not None
        times = self._factors(list(self._times()))
        is_clustered = {factor: self._is_clustered(factor) for factor in (*self.units, *times)}
        scored = []
        for units, periods in product(self.units, times):
            is_time = periods.names[0] in self.times
            is_absorbed = {*units.names, *periods.names} <= self.absorbed
            is_possible = is_time or is_absorbed or is_clustered[units]
            if is_possible and set(units.names).isdisjoint(periods.names):
                has_periods = is_time and (is_differenced or set(periods.names) <= self.own)
                score = (is_time, is_clustered[units] - is_clustered[periods])
                scored.append((score, Panel(units, periods, has_periods)))
        best = max((score for score, _ in scored), default=None)
        return [panel for score, panel in scored if score == best]

    def _times(self) -> Iterator[tuple[str, ...]]:
        """Yield what could be the time: a year with its seasons, one variable, or another pair."""
        pairs = [pair for pair in permutations(self.labels, 2) if pair[0] in self.times]
        crossed = [pair for pair in pairs if any(set(pair) <= set(term) for term in self.effects)]
        seasonal = [pair for pair in pairs if _NAME_OF_A_SEASON.search(pair[1])]
        yield from (
            pair for pair in crossed if pair in seasonal and not _NAME_OF_A_SEASON.search(pair[0])
        )
        yield from ((name,) for name in self.labels)
        yield from (*seasonal, *crossed)

    def _factors(self, terms: list[tuple[str, ...]]) -> list[Factor]:
        return [
            Factor(tuple(self.labels[name] for name in term), self.model._source.language)
            for term in dict.fromkeys(terms)
            if set(term) <= set(self.labels)
        ]

    def _is_clustered(self, factor: Factor) -> bool:
        return any(factor.groups.nested_in(way).all() for way in self.ways)

    def _names_in(self, effect: str) -> tuple[str, ...]:
        """Return the variables of a fixed effect, which may be a:b for their pairs."""
        if effect in self.frame.columns or effect in self.frame.index.names:
            return (effect,)
        parts = split_outside_brackets(effect, ":")
        return tuple(
            (coded[1] if (coded := _AS_FACTOR.fullmatch(part)) else part).replace("`", "")
            for part in parts
        )

    def _read(self, name: str) -> Labels | None:
        """Return a variable of the data in the rows of the model, or None if there is none."""
        if name in self.frame.index.names:
            values = pd.Series(self.frame.index.get_level_values(name))
        elif list(self.frame.columns).count(name) == 1:
            values = decode_arrow_dictionary(self.frame[name])
        else:
            return None
        labels = Labels(name, values).take(self.rows)
        return None if labels.missing.any() else labels
