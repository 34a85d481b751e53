"""Second tests without the suspect rows, to find the fewest that change the verdict."""

from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pywrtest._checks import silenced, switched_off
from pywrtest.adaptive._run import run_test
from pywrtest.adaptive.influence._outliers import suspects
from pywrtest.models.interface._problem import Problem
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.results._influence import Influence
from pywrtest.results._pictures import SIGNIFICANT
from pywrtest.results._result import SpecResult

# The p-value must cross the level, and change by this factor. To drop the most extreme rows of any
# sample moves it a little.
_CLEAR_FACTOR = 5

Positions = tuple[int, ...]  # the places of some rows in the user's data

_checks_influence = ContextVar("checks_influence", default=True)


def influence_unchecked() -> AbstractContextManager[None]:
    """Skip the search within a `with` block, for a caller that reads only the p-value."""
    return switched_off(_checks_influence)


class Sample(Protocol):
    """The user's data behind a problem."""

    def positions(self, rows: list[int]) -> Positions:
        """Return the distinct positions of some rows of the problem."""

    def labels(self, positions: Positions) -> tuple[Any, ...] | None:
        """Return what the user calls those rows, or None if they have no labels."""

    def problem_without(self, positions: Positions) -> Problem:
        """Fit the model to the other rows, and return its problem."""


class InfluenceSearch:
    """It looks for the rows that decide the verdict on `problem`.

    Make it before `bootstrap` has drawn. Each second test then starts from the same seed as the
    first, and the caller's generator is left as the first test leaves it.
    """

    def __init__(
        self, problem: Problem, sample: Sample, bootstrap: Bootstrap, level: float = SIGNIFICANT
    ) -> None:
        self.problem = problem
        self.sample = sample
        self.level = level
        # A bar that was asked for belongs to the first test. A slow second one still shows its own.
        progress = False if bootstrap.workers.progress is False else None
        workers = replace(bootstrap.workers, progress=progress)
        self._bootstrap = Bootstrap(bootstrap.n_boot, deepcopy(bootstrap.generator), workers)
        self._results: dict[Positions, SpecResult | None] = {}

    def run(self, pvalue: float) -> Influence | None:
        """Return the rows without which the verdict of `pvalue` clearly changes, if there are any.

        All the suspects are left out first, and most searches end there. So a p-value that differs
        by chance has only one opportunity to do so.
        """
        if not _checks_influence.get():
            return None
        with np.errstate(all="ignore"):
            left_out = self.sample.positions(suspects(self.problem, pvalue, self.level))
        while left_out and self._test_without(left_out) is None:
            left_out = left_out[:-1]
        if not left_out or not self._changes_verdict(left_out, pvalue):
            return None
        return self._describe(self._fewest(left_out, pvalue))

    def _fewest(self, left_out: Positions, pvalue: float) -> Positions:
        """Put back the rows that the change of verdict does not need, the tamest first.

        With a wild row put back, one test in twenty would still reject by chance. So a row that is
        wilder than one that stays out must also leave the p-value much as it was.
        """
        for row in reversed(left_out):
            fewer = tuple(other for other in left_out if other != row)
            if fewer and self._changes_verdict(fewer, pvalue):
                is_idle = not _far_apart(self._pvalue(fewer), self._pvalue(left_out))
                if row == left_out[-1] or is_idle:
                    left_out = fewer
        return left_out

    def _changes_verdict(self, left_out: Positions, pvalue: float) -> bool:
        second = self._pvalue(left_out)
        return (second <= self.level) != (pvalue <= self.level) and _far_apart(second, pvalue)

    def _pvalue(self, left_out: Positions) -> float:
        second = self._test_without(left_out)
        return np.nan if second is None else second.pvalue

    def _test_without(self, left_out: Positions) -> SpecResult | None:
        """Return the result without those rows, or None if the rest cannot be fitted or tested."""
        if left_out not in self._results:
            bootstrap = replace(self._bootstrap, generator=deepcopy(self._bootstrap.generator))
            self._results[left_out] = None
            # A user's function may raise anything here, and the first result still stands.
            with suppress(Exception), silenced(), np.errstate(all="ignore"):
                problem = self.sample.problem_without(left_out)
                self._results[left_out] = run_test(problem, bootstrap, self.level)[0]
        return self._results[left_out]

    def _describe(self, left_out: Positions) -> Influence:
        second: Any = self._test_without(left_out)
        hides = second.pvalue <= self.level
        components = second.components
        first_finding = components["component"][components["finding"] == 1].tolist()
        positions = tuple(sorted(left_out))
        labels = self.sample.labels(positions)
        return Influence(
            rows=positions if labels is None else labels,
            are_positions=labels is None,
            pvalue=second.pvalue,
            hides=hides,
            finding=first_finding[0] if hides and first_finding else "",
        )


def _far_apart(first: float, second: float) -> bool:
    """Say whether two p-values clearly differ. This is false if one is NaN."""
    return round(first / second, 9) >= _CLEAR_FACTOR or round(second / first, 9) >= _CLEAR_FACTOR
