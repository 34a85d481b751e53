"""How the errors depend on each other, and which wrappers allow for that."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._clusters import Clustered
from pywrtest.models.dependence._crossed import Crossed
from pywrtest.models.dependence._differences import Differenced, Differences
from pywrtest.models.dependence._feedback import Filtered
from pywrtest.models.dependence._random_effects import arrange, is_within
from pywrtest.models.dependence._series import Timeline, fit_autoregression
from pywrtest.models.dependence._whitening import Whitened
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.interface._units import Clusters

# With fewer, the few patterns of signs cannot stand for the law of a search over many functions.
MIN_CLUSTERS = 10
MIN_PERIODS = 25


@dataclass(frozen=True, eq=False)
class Dependence:
    """The dependence that the user or the fit declares.

    Attributes
    ----------
    clusters
        One or two groupings. Errors are independent if their rows share no cluster.
    times
        The name of the time, and its value in each row. Each cluster is then a series.
    random
        Columns A and groups. The errors of a mixed model's group, times the roots of their
        weights, have the covariance I + A A' up to a constant. In a generalized model, A over the
        roots of the weights multiplies effects whose variance is the dispersion.
    differences
        Those in which a panel is fitted, if it is not fitted in levels.
    other_random
        Further random effects, in the same form, whose groups are not those of `random`.
    smallest
        The grouping of the random effects that has the most levels.
    """

    clusters: tuple[Groups, ...] = ()
    times: tuple[str, Array] | None = None
    random: tuple[Array, Groups] | None = None
    differences: Differences | None = None
    other_random: tuple[tuple[Array, Groups], ...] = ()
    smallest: Groups | None = None

    @classmethod
    def of_random_effects(cls, terms: Sequence[tuple[Array, Groups]]) -> "Dependence":
        """Return that of a mixed model. Its clusters are those of its groupings that can serve."""
        (first, *others), clusters = arrange(terms, MIN_CLUSTERS)
        smallest = max((groups for _, groups in terms), key=lambda one: (one.count, one.name))
        return cls(clusters, random=first, other_random=tuple(others), smallest=smallest)

    def __bool__(self) -> bool:
        return bool(self.clusters or self.times or self.random)

    @property
    def random_terms(self) -> tuple[tuple[Array, Groups], ...]:
        """All the random effects."""
        return (self.random, *self.other_random) if self.random else ()

    @property
    def trusted(self) -> tuple[Groups, ...]:
        """The groupings that no clusters hold, so that only their random effects allow for them."""
        groupings = (groups for _, groups in self.random_terms if groups.count < len(groups.codes))
        return tuple(groups for groups in groupings if not is_within(groups, self.clusters))

    def take(self, rows: Indices) -> "Dependence":
        """Return the dependence among some of the rows."""
        return Dependence(
            tuple(groups.take(rows) for groups in self.clusters),
            self.times and (self.times[0], self.times[1][rows]),
            self.random and (self.random[0][rows], self.random[1].take(rows)),
            self.differences and self.differences.take(rows),
            tuple((columns[rows], groups.take(rows)) for columns, groups in self.other_random),
            self.smallest and self.smallest.take(rows),
        )


def with_dependence(
    model: ScoreModel,
    dependence: Dependence,
    covariates: Array,
    add_random: Callable[..., ScoreModel] | None = None,
) -> ScoreModel:
    """Whiten the model as far as the dependence is modelled, and cluster what is left of it.

    The `covariates` are those in which a departure will be sought. A mixed model also needs
    `add_random`, which is `mixed_scores` of `models/mixed/`.
    """
    ways = _distinct_ways(model, dependence)
    if dependence.differences:
        model = Differenced(model, dependence.differences)
    if dependence.random:
        are_clustered = len(ways) == 1 and not dependence.trusted
        assert add_random is not None
        model = add_random(model, dependence.random_terms, are_clustered)
        names = _listed(groups for _, groups in dependence.random_terms)
        model.adjustments += (f"whitened by the random effects of {names}",)
    if dependence.times:
        series = ways[0] if ways else None
        timeline = Timeline.of(*dependence.times, series)
        if series is not None and (series.count >= MIN_CLUSTERS or dependence.random):
            model = _filtered(model, covariates, timeline, series)
        else:  # The series are too few to be clusters, so the filter must leave no dependence.
            _check_periods(model, series)
            # Each may have a mean of its own, which no autoregression would describe.
            model = _filtered(model, covariates, timeline, series, absorb=series)
            ways = ()
    for groups in ways:
        _check_clusters(groups, dependence)
    if any(groups.count < model.n for groups in ways):  # Clusters of one row are no clusters.
        kind = Crossed if dependence.random and len(ways) == 2 else Clustered
        model = kind(model, Clusters(ways))
    if trusted := dependence.trusted:
        model.assumption = (
            f"supposing that the random effects of {_listed(trusted)} are modelled rightly, with "
            "no slope left out"
        )
    return model


def _listed(groupings: Iterable[Groups]) -> str:
    *others, last = dict.fromkeys(groups.name for groups in groupings)
    return f"{', '.join(others)} and {last}" if others else last


def _filtered(
    model: ScoreModel,
    covariates: Array,
    timeline: Timeline,
    series: Groups | None,
    absorb: Groups | None = None,
) -> Whitened:
    step, lags = fit_autoregression(model, timeline, absorb, covariates)
    filtered = Filtered(model, step, timeline, absorb)
    filtered.units = replace(model.units, time_order=timeline.order)
    filtered.assumption = "whatever the variance, with serially correlated errors"
    within = f" within each {series.name}" if series else ""
    if lags[-1] == len(lags):
        autoregression = f"an autoregression of order {len(lags)}"
    else:
        autoregression = f"an autoregression on the lags {', '.join(map(str, lags))}"
    filtered.adjustments += (
        f"time order of {timeline.name}{within}, filtered by {autoregression}",
    )
    return filtered


def _distinct_ways(model: ScoreModel, dependence: Dependence) -> tuple[Groups, ...]:
    """Drop a grouping that is nested in the other, and number the clusters by their values."""
    ways = sorted(dependence.clusters, key=lambda groups: (groups.count, groups.name))
    if len(ways) == 2 and ways[1].nested_in(ways[0]).all():
        ways.pop()
    return tuple(groups.ranked_by(_sort_keys(model, dependence)) for groups in ways)


def _sort_keys(model: ScoreModel, dependence: Dependence) -> Iterator[np.ndarray]:
    """Yield values whose means tell clusters apart. With a discrete response many are needed."""
    scores, index = model.scores, model.index / model.sd.mean()
    yield scores**2
    yield from (index, scores, index * scores)
    if dependence.times:
        yield np.sin(scores + 3 * standardise(dependence.times[1]))


def _check_clusters(groups: Groups, dependence: Dependence) -> None:
    if groups.count >= MIN_CLUSTERS:
        return
    if dependence.random:
        remedy = "Test a least-squares fit with these groups as fixed effects."
    elif dependence.differences:
        remedy = "Test the fit in levels, with a fixed effect for each unit."
    else:
        remedy = (
            "Cluster by a finer grouping, absorb these as fixed effects, or, "
            "if each is a long series, give `time` too."
        )
    raise ValueError(
        f"Too few clusters: {groups.name} has {groups.count}, and a valid test needs at least "
        f"{MIN_CLUSTERS}, because each cluster is only one independent observation. {remedy}"
    )


def _check_periods(model: ScoreModel, series: Groups | None) -> None:
    count = series.count if series else 1
    parameters = model.basis.shape[1] + (model.effects.rank if model.effects else 0)
    needed = max(MIN_PERIODS * count, 2 * parameters + 15)
    if model.n < needed:
        raise ValueError(
            f"Too few rows to estimate the serial correlation: there are {model.n}, and {count} "
            f"series with {parameters} parameters need {needed}. A series needs at least "
            f"{MIN_PERIODS} periods, and at least 2p + 15 for a model with p parameters. Use more "
            f"periods, or at least {MIN_CLUSTERS} series."
        )
