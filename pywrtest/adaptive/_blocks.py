"""Blocks as the units, so that the cost of a draw does not depend on n.

A block holds rows, whole clusters, or a stretch of a series. One pass sums each score within each
block, and a draw gives each block one sign. What refitting would do to a score is subtracted to
first order, which is exact for the mean of a linear model.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import factorize, project_out, sparse_product, squared_norms
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices, Mask, precision_for
from pywrtest.adaptive._clusters import describe_clusters
from pywrtest.adaptive._layout import N_BLOCKS, Layout
from pywrtest.adaptive._pilot import pilots
from pywrtest.adaptive._scores import Batch
from pywrtest.adaptive._sums import block_sums
from pywrtest.models._groups import Groups
from pywrtest.models.least_squares._null import NullModel
from pywrtest.resampling._clusters import Clusters
from pywrtest.resampling._rows import signs

# A cluster with more than one in this many parts of the leverage pulls the fit enough to matter.
_MANY = 200
_MAX_CROSSINGS = 6400


class BlockUnits:
    """A block's weight is its sum of weights times marks, and its mark is its sign."""

    light_tails, trust = False, 1.0
    clusters: Clusters | None = None

    def __init__(self, layout: Layout, blocks_of_rows: Groups, workers: Workers) -> None:
        problem = layout.problem
        self.search = search = layout.plan(reweight=problem.target.name == "mean")
        null = search.null
        self.variant = _variant(problem.structure.clusters, blocks_of_rows)
        cells = blocks_of_rows.apart(search.marks(null.residuals)[:, None])
        fits = pilots(search, blocks_of_rows, layout.in_halves)
        order = layout.by_block(blocks_of_rows)
        along, self.weights = block_sums(search, cells, order, fits, workers, layout.independent)
        self.along = along / np.sqrt(squared_norms(along) + 1e-300)[:, None]
        self.constant = None
        if search.constant is not None:
            self.constant = blocks_of_rows.sums(search.constant * null.residuals)
        self.inflation = _inflation(null, blocks_of_rows, search.target.nuisance.shape[1])

    def observed(self) -> Batch:
        return self._batch(np.ones((1, self.weights.shape[1])))

    def draw(self, generator: np.random.Generator, size: int) -> Batch:
        drawn = signs(generator, size, self.weights.shape[1])
        return self._batch(np.multiply(drawn, self.inflation, dtype=precision_for()))

    def _batch(self, marks: Array) -> Batch:
        return Batch(marks, np.ones((1, 1)), self.along.astype(marks.dtype) @ marks.T)


class CellUnits:
    """Clusters that are few or crossed, drawn as in `_clusters`, on a few cells each.

    Every draw of a cluster's residuals is a combination of those residuals and its rows of the
    Jacobian. So coordinates in their span, the cells, stand in for its rows with no loss.
    """

    light_tails, trust = False, 1.0

    def __init__(self, layout: Layout, ways: tuple[Groups, ...], workers: Workers) -> None:
        problem, null = layout.problem, layout.null
        self.search = search = layout.plan(reweight=False)
        self.variant = _variant(problem.structure.clusters, ways[-1])
        self.inflation = _inflation(null, ways[0], 0)
        blocks_of_rows = ways[0] if len(ways) == 1 else ways[0].crossed(ways[1])
        heavy = _heavy(null, ways[0]) if len(ways) == 1 else np.zeros(blocks_of_rows.count, bool)
        cells, rows = _cells(null.residuals, search.target.nuisance, blocks_of_rows, heavy)
        self.along, self.weights = block_sums(
            search, cells, layout.by_block(blocks_of_rows), pilots(search, ways[-1], False), workers
        )
        self.clusters: Any = Clusters(tuple(way.take(rows) for way in ways))
        self.residuals = cells.T @ null.residuals
        self.nuisance = sparse_product(cells.T, search.target.nuisance)
        self.constant = None if search.constant is None else self.nuisance[:, -1]
        basis = self.nuisance[:, : null.basis.shape[1]]
        products = (self.along * self.residuals, self.weights * self.residuals)
        self.search = search.among(self.clusters.ways[0], *products)
        self.errors = self.clusters.errors(self.residuals, basis)

    def observed(self) -> Batch:
        return self._batch(self.residuals[None], 1)

    def draw(self, generator: np.random.Generator, size: int) -> Batch:
        return self._batch(self.errors(generator, size), self.inflation * self.clusters.allowance)

    def _batch(self, errors: Array, inflation: float) -> Batch:
        marks, spreads = errors * inflation, project_out(errors, self.nuisance)
        variances = self.clusters.variances_of_each(self.along, spreads)
        return Batch(marks, spreads, self.along @ marks.T / np.sqrt(variances + 1e-300))


def units_in_blocks(layout: Layout, workers: Workers) -> BlockUnits | CellUnits:
    """Cut the rows into blocks that are independent of each other."""
    null, ways = layout.null, layout.problem.structure.clusters
    if len(ways) == 2:
        first = layout.merged(ways[0], int(np.sqrt(_MAX_CROSSINGS)))
        second = layout.merged(ways[1], _MAX_CROSSINGS // first.count)
        return CellUnits(layout, (first, second), workers)
    if ways:
        merged = layout.merged(ways[0], N_BLOCKS)
        if _heavy(null, merged).any():
            return CellUnits(layout, (merged,), workers)
        return BlockUnits(layout, merged, workers)
    # Demeaning ties a level's residuals to each other, so small levels are kept whole.
    effects = [g for g in null.effects.groups if g.count >= _MANY] if null.effects else []
    if effects:
        whole = max(effects, key=lambda groups: groups.count)
        return BlockUnits(layout, layout.merged(whole, N_BLOCKS), workers)
    return BlockUnits(layout, layout.runs(), workers)


def _variant(ways: tuple[Groups, ...], blocks_of_rows: Groups) -> str:
    if not ways:
        return f"wild bootstrap of {blocks_of_rows.count:,} blocks of rows"
    return f"wild bootstrap of {describe_clusters(ways)}" + ", in blocks" * (
        blocks_of_rows.count < ways[-1].count
    )


def _heavy(null: NullModel, clusters: Groups) -> Mask:
    leverage = np.bincount(clusters.codes, squared_norms(null.basis) + 1 / null.n)
    return leverage > leverage.sum() / _MANY


def _cells(
    residuals: Array, nuisance: Array, blocks_of_rows: Groups, heavy: Mask
) -> tuple[sparse.csr_array, Indices]:
    """Orthonormal columns that span each block's residuals, and a heavy one's nuisance too; and a
    row of each column's block."""
    values, places, widths, first = [], [], [], []
    for rows in np.split(
        blocks_of_rows.codes.argsort(kind="stable"), blocks_of_rows.sizes.cumsum()[:-1]
    ):
        spanned = residuals[rows, None]
        if heavy[blocks_of_rows.codes[rows[0]]]:
            basis = factorize(np.hstack([spanned, nuisance[rows]]), 1e-9).q
        else:
            basis = spanned / (np.linalg.norm(spanned) + 1e-300)
        values.append(basis.T.ravel())
        places.append(np.tile(rows, basis.shape[1]))
        widths += [len(rows)] * basis.shape[1]
        first += [rows[0]] * basis.shape[1]
    parts = (np.concatenate(values), np.concatenate(places), np.cumsum([0, *widths]))
    return sparse.csr_array(sparse.csc_array(parts, (len(residuals), len(first)))), np.array(first)


def _inflation(null: NullModel, blocks_of_rows: Groups, parameters: int) -> float:
    """Parameters, and effects that run across the blocks, take a share of each sum, which a draw
    must put back."""
    inside = (
        [groups.inside(blocks_of_rows) for groups in null.effects.groups] if null.effects else []
    )
    across, within = (
        sum((~own).sum() for own in inside),
        max((own.sum() for own in inside), default=0),
    )
    return float(max(1 - (across + parameters) / (null.n - within), 0.1) ** -0.5)
