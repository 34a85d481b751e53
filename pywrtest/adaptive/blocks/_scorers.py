"""Bootstrap draws for many rows, whose cost does not depend on the number of rows.

A block holds independent rows, whole clusters, or a stretch of a series. One pass over the data
reduces each test function to a few numbers for each block, and the draws work on those alone.
"""

import numpy as np
from scipy import sparse

from pywrtest._linalg import factorize, project_out, sparse_product, squared_norms
from pywrtest._parallel import Workers
from pywrtest._random import signs
from pywrtest._types import Array, Indices, Mask, precision_for
from pywrtest.adaptive.blocks import _layout
from pywrtest.adaptive.blocks._layout import Layout
from pywrtest.adaptive.blocks._pilot import choose_pilots
from pywrtest.adaptive.blocks._products import cell_products
from pywrtest.adaptive.statistic._scorer import Scorer
from pywrtest.adaptive.statistic._search import Search, plan_searches
from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models._groups import Groups
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreBatch, ScoreModel
from pywrtest.models.interface._units import Clusters

# Groups are many, and none of them pulls the fit much, if each has less than one part in this many.
_MANY_GROUPS = 200
_MAX_CROSSINGS = 6400  # of the blocks of two-way clusters
_MIN_BATCH = 250
_NO_INDEX = np.empty(0)  # The functions along the fit stay as the pilot made them.


def block_scorers(problem: Problem, workers: Workers) -> list[Scorer]:
    """Return a scorer for each search. They all have the same blocks."""
    layout = Layout(problem)
    searches = plan_searches(problem, layout.training_rows)
    return [_block_scorer(search, layout, workers) for search in searches]


def _block_scorer(search: Search, layout: Layout, workers: Workers) -> Scorer:
    """Cut the rows into blocks that are independent of each other, and choose how to draw them."""
    model = layout.model
    ways = model.units.ways
    if len(ways) == 2:
        first = layout.blocks_of_groups(ways[0], int(np.sqrt(_MAX_CROSSINGS)))
        second = layout.blocks_of_groups(ways[1], _MAX_CROSSINGS // first.count)
        return CellScorer(search, layout, (first, second), workers)
    if ways:
        blocks = layout.blocks_of_groups(ways[0], _layout.N_BLOCKS)
        if _pulls_the_fit(model, blocks).any():
            return CellScorer(search, layout, (blocks,), workers)
        return BlockScorer(search, layout, blocks, workers)
    # Demeaning makes the scores of a level depend on each other, so small levels are kept whole.
    finest = max(model.effects.groups, key=lambda groups: groups.count) if model.effects else None
    if finest is not None and finest.count >= _MANY_GROUPS:
        return BlockScorer(
            search, layout, layout.blocks_of_groups(finest, _layout.N_BLOCKS), workers
        )
    return BlockScorer(search, layout, layout.blocks_of_rows(), workers)


class BlockScorer(Scorer):
    """A draw gives each block a random sign.

    The block's sums of scores times functions take the place of the functions' values, and its sign
    takes the place of a score. The data have the sign +1 in every block.
    """

    min_batch = _MIN_BATCH

    def __init__(self, search: Search, layout: Layout, blocks: Groups, workers: Workers) -> None:
        model = search.model
        cells = blocks.split_columns(model.without_constant(model.scores)[:, None])
        pilots = choose_pilots(model, blocks)
        along, functions = cell_products(
            search, cells, layout.rows_by_block(blocks), pilots, workers
        )
        search = search.restricted_to(np.append(along.any(axis=1), functions.any(axis=1)))
        constant = None if model.constant is None else blocks.sums(model.constant * model.scores)
        super().__init__(search, functions, constant)
        self.bootstrap_name = _bootstrap_name(model, blocks)
        self._along = Summer(along)
        self._factor = _small_sample_factor(model, blocks, model.nuisance.shape[1])
        self._extra = model.extra.totals(blocks) if model.extra else None

    def observed(self) -> ScoreBatch:
        return self._as_batch(np.ones((1, self.functions.shape[1])))

    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        drawn = signs(generator, size, self.functions.shape[1])
        return self._as_batch(np.multiply(drawn, self._factor, dtype=precision_for()))

    def _as_batch(self, scores: Array) -> ScoreBatch:
        extra = None if self._extra is None else scores @ self._extra
        return ScoreBatch(scores, np.ones((1, 1), scores.dtype), _NO_INDEX, extra)

    def along_fit(self, batch: ScoreBatch) -> Array:
        return self._along(batch.scores, batch.spreads).standardised()


class CellScorer(Scorer):
    """The wild cluster bootstrap with a refit, for clusters that are few or two-way.

    Any draw of a cluster's scores is a combination of those scores and the cluster's rows of the
    design. The cells are an orthonormal basis of their span, and coordinates in it replace the rows
    without any loss. Plain signs on a few clusters would reject true models far too often
    ("cells" in validation/corrections.py).
    """

    min_batch = _MIN_BATCH

    def __init__(
        self, search: Search, layout: Layout, ways: tuple[Groups, ...], workers: Workers
    ) -> None:
        model = search.model
        if len(ways) == 1:
            blocks, is_refitted = ways[0], _pulls_the_fit(model, ways[0])
        else:
            blocks = ways[0].crossed(ways[1])
            is_refitted = np.zeros(blocks.count, bool)
        cells, row_of_cell = cells_of(model.scores, model.nuisance, blocks, is_refitted)
        pilots = choose_pilots(model, ways[-1])
        along, functions = cell_products(
            search, cells, layout.rows_by_block(blocks), pilots, workers
        )
        search = search.restricted_to(np.append(along.any(axis=1), functions.any(axis=1)))
        clusters = Clusters(tuple(way.take(row_of_cell) for way in ways))
        self._scores = scores = cells.T @ model.scores
        self._nuisance = nuisance = sparse_product(cells.T, model.nuisance)
        constant = None if model.constant is None else nuisance[:, -1]
        super().__init__(search, functions, constant, clusters)
        self.bootstrap_name = _bootstrap_name(model, ways[-1])
        self._along = Summer(along, clusters)
        self._sampler = clusters.wild_errors(scores, nuisance[:, : model.basis.shape[1]])
        self._factor = _small_sample_factor(model, ways[0], 0) * clusters.small_sample_factor
        self._extra = model.extra.totals(ways[0]) if model.extra else None

    def observed(self) -> ScoreBatch:
        scores = self._scores[None]
        extra = None if self._extra is None else self._extra.sum(keepdims=True)
        return ScoreBatch(scores, project_out(scores, self._nuisance), _NO_INDEX, extra)

    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        errors = self._sampler(generator, size)
        spreads, extra = project_out(errors, self._nuisance), None
        if self._extra is not None:  # It has signs of its own, which can only lower the size.
            extra = signs(generator, size, len(self._extra)) @ self._extra
        return ScoreBatch(errors * self._factor, spreads, _NO_INDEX, extra)

    def along_fit(self, batch: ScoreBatch) -> Array:
        return self._along(batch.scores, batch.spreads).standardised()


def cells_of(
    scores: Array, nuisance: Array, blocks: Groups, is_refitted: Mask
) -> tuple[sparse.csr_array, Indices]:
    """Return orthonormal columns that span each block's scores, and one row of each column's block.

    In a block that `is_refitted`, they span its rows of `nuisance` too.
    """
    values, positions, lengths, row_of_cell = [], [], [], []
    for rows in np.split(blocks.codes.argsort(kind="stable"), blocks.sizes.cumsum()[:-1]):
        own = scores[rows, None]
        if is_refitted[blocks.codes[rows[0]]]:
            basis = factorize(np.hstack([own, nuisance[rows]]), 1e-9).q
        else:
            basis = own / (np.linalg.norm(own) + 1e-300)
        values.append(basis.T.ravel())
        positions.append(np.tile(rows, basis.shape[1]))
        lengths += [len(rows)] * basis.shape[1]
        row_of_cell += [rows[0]] * basis.shape[1]
    stored = (np.concatenate(values), np.concatenate(positions), np.cumsum([0, *lengths]))
    cells = sparse.csc_array(stored, (len(scores), len(row_of_cell)))
    return sparse.csr_array(cells), np.array(row_of_cell)


def _pulls_the_fit(model: ScoreModel, blocks: Groups) -> Mask:
    leverage = np.bincount(blocks.codes, squared_norms(model.basis) + 1 / model.n)
    return leverage > leverage.sum() / _MANY_GROUPS


def _small_sample_factor(model: ScoreModel, blocks: Groups, parameters: int) -> float:
    """Return the factor by which a draw gives back what was taken from each block's sum.

    The parameters take a share of it, and so do fixed effects whose levels run across the blocks.
    Without the factor, models with crossed effects are rejected too often ("block factor" in
    validation/corrections.py).
    """
    across, within = 0, 0
    for groups in model.effects.groups if model.effects else ():
        is_inside = groups.nested_in(blocks)
        across += int(np.sum(~is_inside))
        within = max(within, int(is_inside.sum()))
    return float(max(1 - (across + parameters) / (model.n - within), 0.1) ** -0.5)


def _bootstrap_name(model: ScoreModel, blocks: Groups) -> str:
    clusters = model.units.clusters
    if clusters is None:
        return f"wild bootstrap of {blocks.count:,} blocks of rows"
    if blocks.count < clusters.ways[-1].count:
        return f"wild bootstrap of {clusters.description}, in blocks"
    return f"wild bootstrap of {clusters.description}"
