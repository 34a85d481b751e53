"""Scorers whose batches hold the sums themselves, each over its standard deviation in the data.

The fitted index is not ranked again in each draw, as it is for least squares. The likelihood makes
its error nearly independent of the sums.
"""

from typing import Any

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest._linalg import squared_norms
from pywrtest._parallel import Workers
from pywrtest._random import signs
from pywrtest._types import Array, precision_for
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT
from pywrtest.adaptive.blocks._layout import N_BLOCKS, Layout
from pywrtest.adaptive.equations._functions import FunctionGroup, function_groups
from pywrtest.adaptive.equations._information import Information, straightened
from pywrtest.adaptive.statistic._evidence import Statistics
from pywrtest.adaptive.statistic._scorer import Scorer
from pywrtest.adaptive.statistic._search import Search, plan_searches
from pywrtest.models._groups import Groups
from pywrtest.models.interface._equations import Equations
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreBatch

_MANY_STRATA = 200  # So many can be dealt out whole to the blocks.
# The share of a sum's variance that comes from the information, as it does in `Clustered`.
_POOLED_SHARE = 0.5
_MAX_LEVERAGE = 0.5  # A larger correction would let one row rule the draws.
_NOTHING = np.empty(0)


def equation_scorers(problem: Problem, workers: Workers, layout: Layout) -> list[Scorer]:
    """Draw from the model if it can, and the rows are independent and few enough to hold."""
    equations = problem.model.equations
    assert equations is not None
    scorers: list[Scorer] = []
    for search in plan_searches(problem, layout.training_rows):
        groups = function_groups(search, workers)
        if equations.can_draw and search.dictionary.has_every_row and not search.model.units.ways:
            scorers.append(ModelScorer(search, equations, groups))
        else:
            scorers.append(MultiplierScorer(search, equations, groups, layout))
    return scorers


def part_scorers(problem: Problem, workers: Workers) -> list[tuple[Problem, Scorer]]:
    """Return the scorer of each part that has anything to test. They share the blocks of rows."""
    layout, scorers = Layout(problem), []
    for part in problem.parts or (problem,):
        try:
            scorers += [(part, scorer) for scorer in equation_scorers(part, workers, layout)]
        except NothingToTest:
            if not scorers and (not problem.parts or part is problem.parts[-1]):
                raise
    return scorers


class _SumScorer(Scorer):
    """`sums` and `variances` are those of every test function. `Information` explains `bends`."""

    min_batch = 50
    variances: Array

    def __init__(self, search: Search, sums: Array, variances: Array, bends: Array) -> None:
        # The strata may absorb a function, and rounding error must not pass for evidence.
        is_left = variances > 1e-12
        super().__init__(search.restricted_to(is_left), _NOTHING, None)
        self.variances = np.where(is_left, variances, np.inf)
        self._scales = self.variances**-0.5
        self._bends = bends * np.sqrt(variances * is_left)
        self._data = straightened(sums * self._scales, self._bends)

    def observed(self) -> ScoreBatch:
        return ScoreBatch(self._data[None], _NOTHING, _NOTHING)

    def along_fit(self, batch: ScoreBatch) -> Array:
        return batch.scores.T[:N_ALONG_FIT]

    def statistics(self, batch: ScoreBatch) -> Statistics:
        values = batch.scores.T
        ones = np.ones((len(values), 1), values.dtype)
        return Statistics(values, self.search.evidence.mean_squares(values, ones), None)


class ModelScorer(_SumScorer):
    """The model draws new scores, and its information gives the variances."""

    def __init__(self, search: Search, equations: Equations, groups: list[FunctionGroup]) -> None:
        values: list[Any] = [group.values for group in groups]
        sums = np.concatenate([v @ equations.scores(k) for k, v in enumerate(values)])
        super().__init__(search, sums, *Information.of(search, equations, values))
        self.equations = equations
        self.bootstrap_name = search.model.bootstrap_name
        self._dtype = dtype = precision_for()
        scales = np.split(self._scales[:, None], np.cumsum([len(v) for v in values])[:-1])
        values = [v * scale for v, scale in zip(values, scales, strict=True)]
        self._values = [v.astype(dtype) for v in values]
        slopes = [v @ equations.slopes(k) for k, v in enumerate(values)]
        self._slopes = np.vstack(slopes, dtype=dtype)

    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        dtype, (scores, steps) = self._dtype, self.equations.draw(generator, size)
        sums = np.vstack([v @ s.astype(dtype).T for v, s in zip(self._values, scores, strict=True)])
        sums -= self._slopes @ steps.astype(dtype).T
        return ScoreBatch(straightened(sums.T, self._bends.astype(dtype)), _NOTHING, _NOTHING)


class MultiplierScorer(_SumScorer):
    """Each unit's part in the sums gets a random sign. This trusts only their mean."""

    def __init__(
        self, search: Search, equations: Equations, groups: list[FunctionGroup], layout: Layout
    ) -> None:
        units, self.bootstrap_name = _units(search, equations, layout)
        parts = _parts(equations, groups, units)
        sums = parts.sum(axis=1)
        parts *= _restoring_factors(equations, units)
        variances, bends = squared_norms(parts), np.zeros(len(parts))
        if search.dictionary.has_every_row:
            pooled, bends = Information.of(search, equations, [group.values for group in groups])
            if (is_left := pooled > 0).any():
                pooled *= np.mean(variances[is_left] / pooled[is_left])
            variances = is_left * (variances + _POOLED_SHARE * (pooled - variances))
        super().__init__(search, sums, variances, bends)
        self._parts = (parts * self._scales[:, None]).astype(precision_for())

    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        """Signs make a symmetric sum, which needs no straightening."""
        drawn = signs(generator, size, self._parts.shape[1]).astype(self._parts.dtype)
        return ScoreBatch((self._parts @ drawn.T).T, _NOTHING, _NOTHING)


def _parts(equations: Equations, groups: list[FunctionGroup], units: Groups) -> Array:
    """Return each unit's part in each sum, with a row for each test function."""
    rows = units.codes.argsort(kind="stable")
    influence = units.indicators.T @ equations.influence()
    strata, baseline = equations.strata, None
    # A unit that holds whole strata has no influence on their baselines.
    if strata is not None and not strata.nested_in(units).all():
        baseline = units.indicators.T @ equations.baseline_influence()
    all_parts = []
    for group in groups:
        cells = units.split_columns(equations.scores(group.pattern)[:, None])
        parts, slopes = group.products([cells, equations.slopes(group.pattern)], rows)
        parts -= slopes @ influence.T
        if strata is not None and baseline is not None:
            by_stratum = strata.codes.argsort(kind="stable")
            (levels,) = group.products([equations.baseline_slopes(group.pattern)], by_stratum)
            parts -= (baseline @ levels.T).T
        all_parts.append(parts)
    return np.vstack(all_parts)


def _restoring_factors(equations: Equations, units: Groups) -> Array:
    """Give each unit the size that its scores would have in a fit without their own rows.

    A long survivor has both a large score and a large leverage. Without this, a true Weibull model
    of 50 events is rejected about one time in four ("leverage of survivors" in
    validation/corrections.py).
    """
    squares = sum(equations.scores(k) ** 2 for k in range(equations.n_predictors)) + np.array(
        1e-300
    )
    restored = squares / (1 - equations.leverage().clip(0, _MAX_LEVERAGE)) ** (
        2 * equations.restoring_power
    )
    return np.sqrt(units.sums(restored) / units.sums(squares))


def _units(search: Search, equations: Equations, layout: Layout) -> tuple[Groups, str]:
    """Return the groups of rows that share a multiplier, and the name of that bootstrap."""
    model, strata = search.model, equations.strata
    if clusters := model.units.clusters:
        name, units = f"wild bootstrap of {clusters.description}", clusters.ways[0]
        if search.dictionary.has_every_row or units.count <= N_BLOCKS:
            return units, name
        return layout.blocks_of_groups(units, N_BLOCKS), f"{name}, in blocks"
    if search.dictionary.has_every_row:
        return Groups("rows", np.arange(model.n)), "wild bootstrap"
    if strata is not None and strata.count >= _MANY_STRATA:
        units = layout.blocks_of_groups(strata, N_BLOCKS)
    else:
        units = layout.blocks_of_rows()
    return units, f"wild bootstrap of {units.count:,} blocks of rows"
