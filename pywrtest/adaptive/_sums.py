"""Each weight's product with a few thousand sparse columns, the cells, outside the model.

The model is projected out of the products, since no weight is held for all the rows.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pywrtest._linalg import blocks, gram_matrix, scale_rows, sparse_product, squared_norms
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices
from pywrtest.adaptive._along_fit import WIDTH
from pywrtest.adaptive._pilot import Pilot
from pywrtest.adaptive._search import SIZE_POWER, Search
from pywrtest.adaptive._sweep import sweep
from pywrtest.models._effects import Effects

# To learn the model's part of a weight on this many rows for each parameter overstates the
# variance of a score by one part in as many.
ROWS_PER_PARAMETER = 400
_HIGH_LEVERAGE = 4  # times the mean
_MIN_EFFECTIVE_ROWS = 1000


def block_sums(
    search: Search,
    cells: sparse.csr_array,
    order: Indices,
    pilots: Sequence[Pilot],
    workers: Workers,
    independent: bool = False,
) -> tuple[Array, Array]:
    """The products with each cell of the weights along the fit, and of those of the covariates.

    `order` lists the rows block by block, and each cell lies in one block. With `independent`,
    the cells hold the marks of rows that are so, in blocks that were drawn at random.
    """
    null, drift = search.null, _drift(search)
    drifting = np.empty((null.n, 0)) if drift is None else scale_rows(null.basis, drift)

    def along_with(pilot: Pilot) -> Array:
        weights = pilot.weights(search)
        return np.hstack([[cells.T @ weight for weight in weights], weights @ drifting])

    along, along_on_drift = np.hsplit(np.sum([*map(along_with, pilots)], axis=0), [cells.shape[1]])
    if independent and drift is None and _may_learn_on_some(search, cells.data):
        return along, _independent_products(search, cells, order, workers)
    sums, on_drift = weight_products(search, cells, drifting, order, workers)
    sums = np.vstack([along, sums])
    if drift is not None:
        residuals = sparse.csr_array((null.residuals, cells.indices, cells.indptr), cells.shape)
        sums -= np.vstack([along_on_drift, on_drift]) @ sparse_product(residuals.T, null.basis).T
    sums[squared_norms(sums) < 1e-14] = 0  # a weight that the fixed effects hold
    return sums[:WIDTH], sums[WIDTH:]


def weight_products(
    search: Search, cells: sparse.csr_array, further: Array, order: Indices, workers: Workers
) -> tuple[Array, Array]:
    """The products of the covariates' weights, outside the model, with `cells` and `further`."""
    effects, nuisance = search.null.effects, search.target.nuisance
    overlap = _overlap(effects, cells)
    levels = [effects.columns] if effects and overlap is not None else []
    inside, sums, on_further, *on_levels = sweep(
        search, [nuisance, cells, further, *levels], order, workers
    )
    sums -= inside @ sparse_product(cells.T, nuisance).T
    if further.shape[1]:
        on_further -= inside @ (nuisance.T @ further)
    if effects and overlap is not None:
        for part in blocks(len(sums), on_levels[0].shape[1], 2**22):
            sums[part] -= (overlap @ effects.solve(on_levels[0][part].T)).T
    return sums, on_further


def _may_learn_on_some(search: Search, marks: Array) -> bool:
    """Whether that saves work, and the scores rest on so many rows that its errors average out.

    Where one outlier rules them, every draw gives almost the same statistic, and the least error
    in a variance would set the data apart from them all.
    """
    squares, parameters = marks**2, search.target.nuisance.shape[1]
    spread_out = squares.sum() ** 2 > _MIN_EFFECTIVE_ROWS * squared_norms(squares)
    return bool(spread_out) and len(marks) > 3 * ROWS_PER_PARAMETER * parameters


def _independent_products(
    search: Search, cells: sparse.csr_array, order: Indices, workers: Workers
) -> Array:
    """The same, with the model's part of each weight learnt on some of the rows.

    That part is most of the work, and no score depends on it: the marks are orthogonal to the
    model. Every row of high leverage is used, and the first of the others stand for the rest.
    """
    nuisance = search.target.nuisance
    leverage = squared_norms(nuisance)[order]
    high = leverage > _HIGH_LEVERAGE * leverage.mean()
    others = order[~high][: ROWS_PER_PARAMETER * nuisance.shape[1]]
    rows, counts = np.append(order[high], others), np.ones(len(order))
    counts[others] = np.sum(~high) / len(others)
    (products,) = sweep(search, [scale_rows(nuisance, counts)], rows, workers)
    inside = np.linalg.solve(gram_matrix(scale_rows(nuisance, np.sqrt(counts)), rows), products.T)
    (sums,) = sweep(search, [cells], order, workers)
    sums -= inside.T @ sparse_product(cells.T, nuisance).T
    return sums


def _overlap(effects: Effects | None, cells: sparse.csr_array) -> sparse.csr_array | None:
    """The cells' products with the levels; None where every level lies within one cell."""
    overlap = cells.T @ effects.columns if effects else None
    return overlap if overlap is not None and abs(overlap).max() > 1e-9 else None


def _drift(search: Search) -> Array | None:
    """How far the expected size of each residual falls when its fitted mean rises by one sd."""
    null = search.null
    if not search.target.of_sizes:
        return None
    sizes = np.abs(null.residuals)
    drift = np.full(
        null.n, SIZE_POWER * np.mean(np.sign(null.residuals) * sizes ** (SIZE_POWER - 1))
    )
    if null.variance is not None:  # the variance may be a function of the mean
        theta, step = null.coordinates[None], 1e-6 * null.sd
        above, below = (
            null.variance.log_variance(theta, (null.fitted + s)[None])[0] for s in (step, -step)
        )
        drift += SIZE_POWER / 2 * np.mean(sizes**SIZE_POWER) * (above - below) / 2e-6
    return drift
