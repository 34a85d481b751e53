"""Blocks as the units, so that the cost of a draw does not depend on n.

A block holds rows, whole clusters, or a stretch of a series. One pass sums each score within each
block, and a draw gives each block one sign. What refitting would do to a score is subtracted to
first order, which is exact for the mean of a linear model.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices, Mask
from pywrtest.models._groups import Groups
from pywrtest.models._null import NullModel
from pywrtest.models._problem import Problem
from pywrtest.resampling._clusters import Clusters
from pywrtest.resampling._rows import signs
from pywrtest.spec._clusters import describe_clusters
from pywrtest.spec._scores import Batch
from pywrtest.spec._search import Search
from pywrtest.spec._sums import block_sums

MAX_ROWS_DRAWN_SINGLY = 10_000
N_BLOCKS = 2000
PILOT_SHARE = 0.1

# A cluster with more than one in this many parts of the leverage pulls the fit enough to matter.
_MANY = 200
_MAX_CROSSINGS = 6400


def shuffled_rows(n: int) -> Indices:
    """The same shuffle on every call, so that sorted data are spread over the blocks."""
    return np.random.default_rng(0).permutation(n)


class BlockUnits:
    """A block's weight is its sum of weights times marks, and its mark is its sign."""

    light_tails, trust = False, 1.0
    clusters: Clusters | None = None

    def __init__(self, problem: Problem, blocks_of_rows: Groups, workers: Workers) -> None:
        sample = shuffled_rows(problem.null.n)[:MAX_ROWS_DRAWN_SINGLY]
        self.search = search = Search.plan(problem, sample, problem.target.name == "mean")
        null = search.null
        self.variant = _variant(problem.structure.clusters, blocks_of_rows)
        cells = blocks_of_rows.apart(search.marks(null.residuals)[:, None])
        along, self.weights = block_sums(
            search, cells, blocks_of_rows, _pilot(blocks_of_rows), workers
        )
        self.along = along / np.sqrt(squared_norms(along) + 1e-300)[:, None]
        self.constant = None
        if search.constant is not None:
            self.constant = blocks_of_rows.sums(search.constant * null.residuals)
        self.inflation = _inflation(null, blocks_of_rows)

    def observed(self) -> Batch:
        return self._batch(np.ones((1, self.weights.shape[1])))

    def draw(self, generator: np.random.Generator, size: int) -> Batch:
        return self._batch(signs(generator, size, self.weights.shape[1]) * self.inflation)

    def _batch(self, marks: Array) -> Batch:
        return Batch(marks, np.ones((1, 1)), self.along @ marks.T)


class CellUnits:
    """Clusters that are few or crossed, drawn as in `_clusters`, on a few cells each.

    Every draw of a cluster's residuals is a combination of those residuals and its rows of the
    Jacobian. So coordinates in their span, the cells, stand in for its rows with no loss.
    """

    light_tails, trust = False, 1.0

    def __init__(self, problem: Problem, ways: tuple[Groups, ...], workers: Workers) -> None:
        null = problem.null
        self.search = search = Search.plan(problem, shuffled_rows(null.n)[:MAX_ROWS_DRAWN_SINGLY])
        self.variant = _variant(problem.structure.clusters, ways[-1])
        self.inflation = _inflation(null, ways[0])
        blocks_of_rows = ways[0] if len(ways) == 1 else ways[0].crossed(ways[1])
        heavy = _heavy(null, ways[0]) if len(ways) == 1 else np.zeros(blocks_of_rows.count, bool)
        cells, rows = _cells(null.residuals, search.target.nuisance, blocks_of_rows, heavy)
        self.along, self.weights = block_sums(
            search, cells, blocks_of_rows, _pilot(ways[-1]), workers
        )
        self.clusters: Any = Clusters(tuple(way.take(rows) for way in ways))
        self.residuals, self.nuisance = cells.T @ null.residuals, cells.T @ search.target.nuisance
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


def units_in_blocks(problem: Problem, workers: Workers) -> BlockUnits | CellUnits:
    """Cut the rows into blocks that are independent of each other."""
    null, ways, order = problem.null, problem.structure.clusters, problem.structure.order
    if len(ways) == 2:
        first = _merged(ways[0], int(np.sqrt(_MAX_CROSSINGS)))
        return CellUnits(problem, (first, _merged(ways[1], _MAX_CROSSINGS // first.count)), workers)
    if ways and _heavy(null, merged := _merged(ways[0], N_BLOCKS)).any():
        return CellUnits(problem, (merged,), workers)
    # Demeaning ties a level's residuals to each other, so small levels are kept whole.
    effects = (
        [groups for groups in null.effects.groups if groups.count >= _MANY] if null.effects else []
    )
    if ways or effects:
        whole = ways[0] if ways else max(effects, key=lambda groups: groups.count)
        return BlockUnits(problem, _merged(whole.ranked_by(null.residuals**2), N_BLOCKS), workers)
    codes = np.empty(null.n, dtype=np.intp)
    sizes = np.diff(np.arange(N_BLOCKS + 1) * null.n // N_BLOCKS)
    codes[shuffled_rows(null.n) if order is None else order] = np.arange(N_BLOCKS).repeat(sizes)
    runs = Groups("rows", codes)
    return BlockUnits(problem, runs if order is None else _merged(runs, N_BLOCKS), workers)


def _merged(groups: Groups, most: int) -> Groups:
    """At most `most` blocks of whole groups, in shuffled order."""
    return Groups(groups.name, (shuffled_rows(groups.count) % most)[groups.codes])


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


def _inflation(null: NullModel, blocks_of_rows: Groups) -> float:
    """Effects that run across the blocks take a share of each sum, which a draw must put back."""
    inside = (
        [groups.inside(blocks_of_rows) for groups in null.effects.groups] if null.effects else []
    )
    across, within = (
        sum((~own).sum() for own in inside),
        max((own.sum() for own in inside), default=0),
    )
    return float(max(1 - across / (null.n - within), 0.1) ** -0.5)


def _pilot(blocks_of_rows: Groups) -> Indices:
    """The rows of the first blocks, about a tenth of all; a very large block is spared."""
    sizes, wanted = blocks_of_rows.sizes, int(PILOT_SHARE * len(blocks_of_rows.codes))
    small = sizes <= 2 * wanted
    return np.flatnonzero(
        (small & (np.cumsum(sizes * small) - sizes < wanted))[blocks_of_rows.codes]
    )
