"""How the errors depend on each other, and what that does to the null model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Blockwise, Groups
from pywrtest.models.dependence._lagged import dynamic, lags_of_response
from pywrtest.models.dependence._series import Timeline, filtered
from pywrtest.models.dependence._whitening import whitened
from pywrtest.models.least_squares._null import NullModel

# With fewer, the few patterns of signs cannot stand for the law of a search over many weights.
MIN_CLUSTERS = 10
MIN_PERIODS = 25


@dataclass(frozen=True, eq=False)
class Dependence:
    """Errors in different `clusters` are independent; with two ways, if they share neither.

    Attributes
    ----------
    times
        The name and the value of each row's time. Each cluster is then a series.
    random
        Columns A for which the errors of a mixed model's group, times the roots of their weights,
        have the covariance I + A A' up to a constant; and those groups.
    """

    clusters: tuple[Groups, ...] = ()
    times: tuple[str, Array] | None = None
    random: tuple[Array, Groups] | None = None

    def __bool__(self) -> bool:
        return bool(self.clusters or self.times)

    def take(self, rows: Indices) -> "Dependence":
        return Dependence(
            tuple(groups.take(rows) for groups in self.clusters),
            self.times and (self.times[0], self.times[1][rows]),
            self.random and (self.random[0][rows], self.random[1].take(rows)),
        )


@dataclass(frozen=True, eq=False)
class Structure:
    """The independent units that are left after whitening, and what was done, in words."""

    clusters: tuple[Groups, ...] = ()  # the way with fewer first; none if the units are rows
    order: Indices | None = None  # of the rows in time
    words: tuple[str, ...] = ()


def allow_for(null: NullModel, dependence: Dependence) -> tuple[NullModel, Structure]:
    """Whiten the null model as far as the dependence is modelled."""
    words, order = [], None
    clusters = _ways(dependence, null)
    if null.effects:
        names = (f"{groups.name} ({groups.count:,} levels)" for groups in null.effects.groups)
        words.append(f"fixed effects of {' and '.join(names)} absorbed")
    if dependence.random:
        columns, groups = dependence.random
        null = whitened(null, Blockwise.of(columns, groups, lambda v: (1 + v) ** -0.5))
        words.append(f"whitened by the random effects of {groups.name}")
    if dependence.times:
        series = clusters[0] if clusters else None
        few = series is not None and series.count < MIN_CLUSTERS and not dependence.random
        timeline = Timeline.of(*dependence.times, series)
        if few or series is None:
            _check_periods(null, series)
        # A few series may each have a mean of their own, which no autoregression would catch.
        null, lags = filtered(null, timeline, series if few else None)
        if (few or series is None) and (own := lags_of_response(null.fit, timeline)):
            null = dynamic(null, own)
        within = f" within each {series.name}" if series else ""
        words.append(f"time order of {timeline.name}{within}, filtered by {_autoregression(lags)}")
        clusters, order = () if few else clusters, timeline.order
    for groups in clusters:
        _check_count(groups, dependence)
    return null, Structure(clusters, order, tuple(words))


def _ways(dependence: Dependence, null: NullModel) -> tuple[Groups, ...]:
    """A way of clustering that is nested in the other adds nothing."""
    ways = sorted(dependence.clusters, key=lambda groups: (groups.count, groups.name))
    if len(ways) == 2 and ways[1].inside(ways[0]).all():
        ways.pop()
    return tuple(groups.ranked_by(_keys(null, dependence)) for groups in ways)


def _keys(null: NullModel, dependence: Dependence) -> Iterator[np.ndarray]:
    """Values whose means tell clusters apart. With a discrete response many are needed."""
    residuals, index = null.residuals, null.observed.index[0] / null.sd.mean()
    yield residuals**2
    yield from (index, residuals, index * residuals)
    if dependence.times:
        yield np.sin(residuals + 3 * standardise(dependence.times[1]))


def _autoregression(lags: tuple[int, ...]) -> str:
    if lags[-1] == len(lags):
        return f"an autoregression of order {len(lags)}"
    return f"an autoregression on the lags {', '.join(map(str, lags))}"


def _check_count(groups: Groups, dependence: Dependence) -> None:
    if groups.count >= MIN_CLUSTERS:
        return
    remedy = (
        "Cluster by a finer grouping, absorb these as fixed effects, or, "
        "if each is a long series, give `time` too."
    )
    if dependence.random:
        remedy = "Test a least-squares fit with these groups as fixed effects."
    raise ValueError(
        f"Too few clusters: {groups.name} has {groups.count}, and a valid test needs at least "
        f"{MIN_CLUSTERS}, because each cluster is only one independent observation. {remedy}"
    )


def _check_periods(null: NullModel, series: Groups | None) -> None:
    count, parameters = series.count if series else 1, null.fit.n_parameters
    needed = max(MIN_PERIODS * count, 2 * parameters + 15)
    if null.n < needed:
        raise ValueError(
            f"Too few rows to estimate the serial correlation: {null.n}, where {count} series and "
            f"{parameters} parameters need {needed}. Use more periods, "
            f"or {MIN_CLUSTERS} series or more."
        )
