"""Scorers whose batches hold the sums themselves, each over its standard deviation in the data.

The fitted index is not ranked again in each draw, as it is for least squares. The likelihood makes
its error nearly independent of the sums.
"""

from typing import Any

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._parallel import Workers
from pywrtest._random import signs
from pywrtest._types import FAST, Array
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT
from pywrtest.adaptive.blocks._layout import N_BLOCKS, Layout
from pywrtest.adaptive.equations._functions import FunctionGroup, function_groups
from pywrtest.adaptive.statistic._evidence import Statistics
from pywrtest.adaptive.statistic._scorer import Scorer
from pywrtest.adaptive.statistic._search import Search, plan_searches
from pywrtest.models._groups import Groups
from pywrtest.models.interface._equations import Equations
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreBatch

_MANY_STRATA = 200  # So many can be dealt out whole to the blocks.
_POOLED_SHARE = 0.5
_NOTHING = np.empty(0)
TUNE = {"mult": "signs", "pool": 0.5, "factor": 0.0, "bend": 1, "a": 1, "cap": 0.5}


def equation_scorers(problem: Problem, equations: Equations, workers: Workers) -> list[Scorer]:
    """Draw from the model if it can, and the rows are independent and few enough to hold."""
    layout = Layout(problem)
    scorers: list[Scorer] = []
    for search in plan_searches(problem, layout.training_rows):
        groups = function_groups(search, workers)
        if equations.can_draw and search.dictionary.has_every_row and not search.model.units.ways:
            scorers.append(ModelScorer(search, equations, groups))
        else:
            scorers.append(MultiplierScorer(search, equations, groups, layout))
    return scorers


class _SumScorer(Scorer):
    """`sums` and `variances` are those of every test function in the data."""

    min_batch = 100
    variances: Array

    def __init__(self, search: Search, sums: Array, variances: Array, bends: Array) -> None:
        # The strata may absorb a function, and rounding error must not pass for evidence.
        is_left = variances > 1e-9 * np.median(variances[variances > 0])
        super().__init__(search.restricted_to(is_left), _NOTHING, None)
        self.variances = np.where(is_left, variances, np.inf)
        self._scales = self.variances**-0.5
        self._bends = bends / np.where(is_left, self._scales, 1) * TUNE["bend"]
        self._data = _straightened(sums * self._scales, self._bends)

    def observed(self) -> ScoreBatch:
        return ScoreBatch(self._data[None], _NOTHING, _NOTHING)

    def along_fit(self, batch: ScoreBatch) -> Array:
        return batch.scores.T[:N_ALONG_FIT]

    def statistics(self, batch: ScoreBatch) -> Statistics:
        values = batch.scores.T
        mean_squares = self.search.evidence.mean_squares(values, np.ones((len(values), 1)))
        return Statistics(values, mean_squares, None)


class ModelScorer(_SumScorer):
    """The model draws new scores, and its information gives the variances."""

    def __init__(self, search: Search, equations: Equations, groups: list[FunctionGroup]) -> None:
        self.equations = equations
        self.bootstrap_name = search.model.bootstrap_name
        values: list[Any] = [group.values for group in groups]
        slopes = np.vstack([v @ equations.slopes(k) for k, v in enumerate(values)])
        sums = np.concatenate([v @ equations.scores(k) for k, v in enumerate(values)])
        variances = _model_variances(equations, groups, slopes)
        super().__init__(search, sums, variances, _bends(search, equations, groups, variances))
        self._factor = (
            1 - slopes.shape[1] / (search.model.residual_df + slopes.shape[1])
        ) ** -TUNE["factor"]
        scales = np.split(self._scales[:, None], np.cumsum([len(v) for v in values])[:-1])
        self._values = [(v * scale).astype(FAST) for v, scale in zip(values, scales, strict=True)]
        self._slopes = (slopes * self._scales[:, None]).astype(FAST)

    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        scores, steps = self.equations.draw(generator, size)
        sums = np.vstack([v @ s.astype(FAST).T for v, s in zip(self._values, scores, strict=True)])
        sums -= self._slopes @ steps.astype(FAST).T
        return ScoreBatch(
            _straightened(sums.T * FAST(self._factor), self._bends.astype(FAST)), _NOTHING, _NOTHING
        )


class MultiplierScorer(_SumScorer):
    """Each unit's part in the sums gets a random multiplier. This trusts only their mean."""

    def __init__(
        self, search: Search, equations: Equations, groups: list[FunctionGroup], layout: Layout
    ) -> None:
        units, self.bootstrap_name = _units(search, equations, layout)
        rows = units.codes.argsort(kind="stable")
        influence = units.indicators.T @ equations.influence()
        baseline = equations.baseline_influence()
        if baseline is not None:
            baseline = units.indicators.T @ baseline
            if abs(baseline).max() < 1e-9:  # The units hold whole strata.
                baseline = None
        all_parts, all_slopes = [], []
        for group in groups:
            cells = units.split_columns(equations.scores(group.pattern)[:, None])
            parts, slopes = group.products([cells, equations.slopes(group.pattern)], rows)
            parts -= slopes @ influence.T
            if baseline is not None and equations.strata is not None:
                by_stratum = equations.strata.codes.argsort(kind="stable")
                (levels,) = group.products([equations.baseline_slopes(group.pattern)], by_stratum)
                parts -= (baseline @ levels.T).T
            all_parts.append(parts)
            all_slopes.append(slopes)
        parts = np.vstack(all_parts)
        sums = parts.sum(axis=1)
        squares = equations.scores(0) ** 2 + 1e-300
        restored = squares / (1 - equations.leverage().clip(0, TUNE["cap"])) ** (2 * TUNE["a"])
        parts *= np.sqrt(units.sums(restored) / units.sums(squares))
        variances = squared_norms(parts)
        bends = np.zeros(len(parts))
        if search.dictionary.has_every_row:
            pooled = _model_variances(equations, groups, np.vstack(all_slopes))
            bends = _bends(search, equations, groups, pooled)
            is_left = pooled > 0
            if not TUNE.get("raw"):
                pooled *= np.mean(variances[is_left] / pooled[is_left])
            variances = is_left * (variances + TUNE["pool"] * (pooled - variances))
        super().__init__(search, sums, variances, bends)
        if TUNE.get("unit"):
            parts = parts * np.sqrt(variances / (squared_norms(parts) + 1e-300))[:, None]
        factor = (
            1 - influence.shape[1] / min(units.count, search.model.residual_df + influence.shape[1])
        ) ** -TUNE["factor"]
        self._parts = (parts * self._scales[:, None] * factor).astype(FAST)

    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        count = self._parts.shape[1]
        if TUNE["mult"] == "signs":
            drawn = signs(generator, size, count)
        elif TUNE["mult"] == "normal":
            drawn = generator.standard_normal((size, count))
        else:
            from pywrtest.models.sampling._scores import skewed_multipliers

            drawn = skewed_multipliers(generator, size, count)
        return ScoreBatch((self._parts @ drawn.astype(FAST).T).T, _NOTHING, _NOTHING)


def _straightened(t: Array, bends: Array) -> Array:
    return t / np.sqrt(1 + np.maximum(t * bends, -1) / 3)


def _bends(
    search: Search, equations: Equations, groups: list[FunctionGroup], information: Array
) -> Array:
    model, values = search.model, groups[0].values
    assert values is not None
    new = np.vstack([model.residualize(values[:N_ALONG_FIT]), search.dictionary.values])
    third = np.zeros(len(information))
    third[: len(new)] = (new * new * new) @ (equations.information_slopes() / model.sensitivity**3)
    return third / np.where(information > 0, information, np.inf) ** 2


def _model_variances(equations: Equations, groups: list[FunctionGroup], slopes: Array) -> Array:
    """Return the information of each function, less what the estimates take; or zero for none."""
    values: list[Any] = [group.values for group in groups]
    known, left = np.hstack([equations.information(v, k) for k, v in enumerate(values)])
    return np.where(left > 1e-6 * known.clip(0), left, 0)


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
