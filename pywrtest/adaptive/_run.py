"""The default test from start to finish, for any `Problem`."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest._types import Array
from pywrtest.adaptive._constant import run_constant_test
from pywrtest.adaptive.blocks._layout import needs_blocks
from pywrtest.adaptive.blocks._scorers import block_scorers
from pywrtest.adaptive.diagnosis._extra import with_extra_parameter
from pywrtest.adaptive.diagnosis._parts import Searched, diagnose_parts
from pywrtest.adaptive.diagnosis._report import diagnose
from pywrtest.adaptive.equations._scorers import part_scorers
from pywrtest.adaptive.impact._effects import measure_impact
from pywrtest.adaptive.impact._gaps import with_gaps
from pywrtest.adaptive.statistic._combination import Combined, ConstantPrior, combine, verdict
from pywrtest.adaptive.statistic._evidence import Statistics, Summary
from pywrtest.adaptive.statistic._scorer import RowScorer, Scorer
from pywrtest.adaptive.statistic._screen import Screen
from pywrtest.adaptive.statistic._search import plan_searches
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreBatch
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._pictures import SIGNIFICANT
from pywrtest.results._result import SpecResult

_ROUNDING = 1e-5  # what single precision may leave between two equal statistics


def run_test(
    problem: Problem, bootstrap: Bootstrap, level: float = SIGNIFICANT, with_impact: bool = False
) -> tuple[SpecResult, Change | None]:
    """Return the result, and the change to suggest, which the caller may put into words.

    The data and the draws are scored alike. The same draws calibrate the statistic and adjust the
    p-values of the diagnosis, which names departures that are significant at `level`.
    """
    parts: list[Problem] = []
    try:
        if problem.model.equations:
            paired = part_scorers(problem, bootstrap.workers)
            parts, scorers = [part for part, _ in paired], [scorer for _, scorer in paired]
        elif needs_blocks(problem):
            scorers = block_scorers(problem, bootstrap.workers)
        else:
            scorers = [RowScorer(search) for search in plan_searches(problem, slice(None))]
    except NothingToTest:
        if problem.model.constant is None and problem.model.extra is None:
            raise
        return run_constant_test(problem, bootstrap, level, with_impact)
    searches = [_ScoredSearch(problem, scorer) for scorer in scorers]

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, None]:
        # Every search gets the same random numbers, since they all see the same data.
        generators = [*(deepcopy(generator) for _ in searches[1:]), generator]
        parts = [one.draw(own, size) for one, own in zip(searches, generators, strict=True)]
        succeeded = min(map(len, parts))
        return np.hstack([part[:succeeded] for part in parts]), None

    draws = bootstrap.run(replicate, searches[0].data.scores.shape[1], scorers[0].min_batch)
    columns = np.hsplit(draws.values, len(searches))
    combined = [one.combine(own) for one, own in zip(searches, columns, strict=True)]
    n_parts = len(parts) if problem.parts else 1
    found = verdict(combined, [scorer.search.prior / n_parts for scorer in scorers])
    calibration = replace(draws, values=found.draws[:, None]).calibrate(found.statistic)

    scorer, observed = searches[found.strongest].for_diagnosis()
    if problem.parts:
        order = sorted(range(len(parts)), key=lambda k: k != found.strongest)
        searched = [Searched(parts[k], *searches[k].for_diagnosis(), found.nulls[k]) for k in order]
        diagnosis = diagnose_parts(searched, calibration["pvalue"], level)
    else:
        null = found.nulls[found.strongest]
        diagnosis = diagnose(problem, scorer, observed, null, calibration["pvalue"], level)
    if observed.extra is not None:
        t, maxima = observed.extra.item(), found.nulls[found.strongest].maxima
        diagnosis = with_extra_parameter(
            diagnosis, problem.model, t, maxima, calibration["pvalue"], level
        )
    not_searched = problem.summary.not_searched + scorer.search.dictionary.not_searched
    needs_impact = with_impact and calibration["pvalue"] <= level
    subject = problem.model.subject or problem.model.target
    result = SpecResult(
        method=f"Adaptive specification test of the {subject}",
        statistic_name="S",
        variant=_variant(problem, scorers[-1]),
        not_searched=not_searched,
        _impact=measure_impact(problem, diagnosis) if needs_impact else None,
        **calibration,
        **diagnosis.fields,
        **problem.summary.result_fields(problem.model),
    )
    return with_gaps(result, problem, diagnosis, with_impact), diagnosis.change


class _ScoredSearch:
    """One search, with any screened columns, and what it finds in the data."""

    def __init__(self, problem: Problem, scorer: Scorer) -> None:
        self.scorer = scorer
        self.screen = Screen(*problem.screened, scorer.search) if problem.screened else None
        self.data = scorer.observed()
        self.observed = scorer.statistics(self.data)

    def draw(self, generator: np.random.Generator, size: int) -> Array:
        """Return the `Summary` of a batch of draws, with a row for each."""
        batch = self.scorer.draw(generator, size)
        return self._summarise(batch, self.scorer.statistics(batch))

    def combine(self, draws: Array) -> Combined:
        """Combine the kinds, in the data and in all the draws."""
        data = self._summarise(self.data, self.observed)
        # A draw can repeat discrete data exactly, and must then count as equal in any precision.
        draws = np.where(np.abs(draws - data) < _ROUNDING, data, draws)
        priors = (self.screen or self.scorer.search.evidence).kind_priors
        constant = ConstantPrior.of(self.scorer.search.model)
        has_extra = self.data.extra is not None
        return combine(Summary.from_rows(np.vstack([data, draws])), priors, constant, has_extra)

    def for_diagnosis(self) -> tuple[Scorer, Statistics]:
        """Return the scorer and the statistics of the data, with the strongest screened columns."""
        if self.screen is None:
            return self.scorer, self.observed
        self.scorer.search, observed = self.screen.add_strongest(self.data, self.observed)
        return self.scorer, observed

    def _summarise(self, batch: ScoreBatch, statistics: Statistics) -> Array:
        summary = self.scorer.search.evidence.summarise(statistics)
        if self.screen:
            self.screen.add_evidence(summary, batch)
        return summary.as_rows()


def _variant(problem: Problem, scorer: Scorer) -> str:
    """Say in words how the test was calibrated, and what was done to the model for it."""
    parts = [scorer.bootstrap_name, *problem.model.adjustments]
    if weighting := scorer.search.weighting:
        parts.append(f"also weighted by a variance that follows {' and '.join(weighting.names)}")
    return "; ".join(parts)
