"""The default test from start to finish, for any `Problem`."""

from dataclasses import replace

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.blocks._layout import needs_blocks
from pywrtest.adaptive.blocks._scorers import block_scorer
from pywrtest.adaptive.diagnosis._report import diagnose
from pywrtest.adaptive.statistic._evidence import Statistics
from pywrtest.adaptive.statistic._scorer import RowScorer, Scorer
from pywrtest.adaptive.statistic._screen import Screen
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreBatch
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._pictures import SIGNIFICANT
from pywrtest.results._result import SpecResult

_ROUNDING = 1e-5  # what single precision may leave between two equal statistics


def run_test(
    problem: Problem, bootstrap: Bootstrap, level: float = SIGNIFICANT
) -> tuple[SpecResult, Change | None]:
    """Return the result, and the change to suggest, which the caller may put into words.

    The data and the draws are scored alike. The same draws calibrate the statistic and adjust the
    p-values of the diagnosis, which names departures that are significant at `level`.
    """
    if needs_blocks(problem):
        scorer = block_scorer(problem, bootstrap.workers)
    else:
        scorer = RowScorer(problem)
    screen = Screen(*problem.screened, scorer.search) if problem.screened else None

    def summarise(batch: ScoreBatch, statistics: Statistics) -> Array:
        """Return a row for each draw, with S and the largest log evidence of a component."""
        summary = scorer.search.evidence.summarise(statistics)
        return screen.add_evidence(summary, batch) if screen else summary

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, None]:
        batch = scorer.draw(generator, size)
        return summarise(batch, scorer.statistics(batch)), None

    data = scorer.observed()
    observed = scorer.statistics(data)
    summary = summarise(data, observed)[0]
    draws = bootstrap.run(replicate, data.scores.shape[1], scorer.min_batch)
    # A draw can repeat discrete data exactly, and must then count as equal in any precision.
    is_equal = np.abs(draws.values - summary) < _ROUNDING
    draws = replace(draws, values=np.where(is_equal, summary, draws.values))
    calibration = draws.calibrate(summary[0])

    if screen:
        scorer.search, observed = screen.add_strongest(data, observed)
    null_maxima = draws.values[:, 1]
    diagnosis = diagnose(problem, scorer, observed, null_maxima, calibration["pvalue"], level)
    result = SpecResult(
        method=f"Adaptive specification test of the {problem.model.target}",
        statistic_name="S",
        variant=_variant(problem, scorer),
        **calibration,
        **diagnosis.fields,
        **problem.summary.result_fields(problem.model),
    )
    return result, diagnosis.change


def _variant(problem: Problem, scorer: Scorer) -> str:
    """Say in words how the test was calibrated, and what was done to the model for it."""
    parts = [scorer.bootstrap_name, *problem.model.adjustments]
    if weighting := scorer.search.weighting:
        parts.append(f"weighted by a variance that follows {' and '.join(weighting.names)}")
    if note := scorer.search.dictionary.note:
        parts.append(note)
    return "; ".join(parts)
