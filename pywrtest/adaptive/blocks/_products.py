"""The products of the test functions with a few thousand sparse columns, called *cells*.

Each cell is zero outside one block. In the simplest case a block has one cell, which holds its
scores, and a product is then the block's sum of the scores times a function. No function is ever
held for all the rows, so the model is projected out of the products afterwards.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import chunk_slices, gram_matrix, scale_rows, sparse_product, squared_norms
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT
from pywrtest.adaptive.blocks._pilot import Pilot
from pywrtest.adaptive.blocks._sweep import sweep
from pywrtest.adaptive.statistic._search import Search
from pywrtest.models._effects import Effects

# Learning the projection on this many rows for each parameter overstates the variance of a sum by
# about one part in as many. Learning it on all of a million rows adds a sixth to a test's time.
ROWS_PER_PARAMETER = 400
_HIGH_LEVERAGE = 4  # times the mean
_MIN_EFFECTIVE_ROWS = 1000
# So few levels, such as the years of a panel, get a dense column each. Multiplying by the columns
# of all its firms too would double the time of a million rows.
_MAX_CROSSING_LEVELS = 30


def cell_products(
    search: Search,
    cells: sparse.csr_array,
    rows: Indices,
    pilots: Sequence[Pilot],
    workers: Workers,
) -> tuple[Array, Array]:
    """Return the products with the cells of the functions along the fit, and of the dictionary's.

    `rows` lists one block after another.
    """
    model, drift = search.model, search.model.drift
    mean = model.mean_model
    # How the expected scores move with each parameter of the mean, beyond what `nuisance` spans.
    drifts = np.empty((model.n, 0)) if drift is None else scale_rows(mean.basis, drift)

    def with_cells_and_drifts(pilot: Pilot) -> Array:
        functions = pilot.functions(model)
        return np.hstack([[cells.T @ function for function in functions], functions @ drifts])

    both = np.sum([with_cells_and_drifts(pilot) for pilot in pilots], axis=0)
    along, along_with_drifts = np.hsplit(both, [cells.shape[1]])
    if model.has_plain_rows and drift is None and _can_project_on_subsample(search, cells.data):
        return along, approximate_products(search, cells, rows, workers)
    products, with_drifts = exact_products(search, cells, drifts, rows, workers)
    products = np.vstack([along, products])
    if drift is not None:  # Subtract what each block does to the sums by moving the fitted mean.
        mean_cells = sparse.csr_array((mean.scores, cells.indices, cells.indptr), cells.shape)
        moves = sparse_product(mean_cells.T, mean.basis)
        products -= np.vstack([along_with_drifts, with_drifts]) @ moves.T
    products[squared_norms(products) < 1e-14] = 0  # The fixed effects span these functions.
    return products[:N_ALONG_FIT], products[N_ALONG_FIT:]


def exact_products(
    search: Search, cells: sparse.csr_array, others: Array, rows: Indices, workers: Workers
) -> tuple[Array, Array]:
    """Return the products of the residualized functions with `cells`, and with `others`."""
    effects, nuisance = search.model.effects, search.model.nuisance
    regressors = search.model.regressors
    matrices = [nuisance if regressors is None else regressors, cells, others]
    # Only the levels that are not orthogonal to the cells matter. Those within one block are.
    overlap: Any = cells.T @ effects.columns if effects else None
    crossing: Any = np.flatnonzero(abs(overlap).max(axis=0).toarray() > 1e-9) if effects else []
    are_few = len(crossing) <= _MAX_CROSSING_LEVELS and bool(effects and effects.is_factorized)
    if effects and len(crossing):
        matrices.append(_dual_columns(effects, crossing) if are_few else effects.columns)
    with_nuisance, products, with_others, *with_levels = sweep(search, matrices, rows, workers)
    products -= with_nuisance @ sparse_product(cells.T, nuisance).T
    if others.shape[1]:
        with_others -= with_nuisance @ (nuisance.T @ others)
    if with_levels and are_few:
        products -= (overlap[:, crossing] @ with_levels[0].T).T
    elif effects and with_levels:
        for part in chunk_slices(len(products), effects.columns.shape[1], 2**22):
            products[part] -= (overlap @ effects.solve(with_levels[0][part].T)).T
    return products, with_others


def _dual_columns(effects: Effects, levels: Any) -> Array:
    """Return columns whose products with a vector are its coefficients on these `levels`."""
    units = np.zeros((effects.columns.shape[1], len(levels)))
    units[levels, np.arange(len(levels))] = 1
    return np.asarray(effects.columns @ effects.solve(units))


def _can_project_on_subsample(search: Search, scores: Array) -> bool:
    """Say whether that saves work, and whether its errors would average out.

    If one outlier dominates the scores, every draw gives almost the same statistic. The least error
    in a variance would then set the data apart from all the draws, and reject a true model.
    """
    squares = scores**2
    is_spread_out = squares.sum() ** 2 > _MIN_EFFECTIVE_ROWS * squared_norms(squares)
    is_tall = len(scores) > 3 * ROWS_PER_PARAMETER * search.model.nuisance.shape[1]
    return bool(is_spread_out) and is_tall and search.model.regressors is None


def approximate_products(
    search: Search, cells: sparse.csr_array, rows: Indices, workers: Workers
) -> Array:
    """Return the products with `cells`, with the projection off the model learnt on a subsample.

    The scores are orthogonal to the model, so the projection changes no sum, but only its variance.
    Every row of high leverage is used, and the first of the others stand for the rest.
    """
    nuisance = search.model.nuisance
    leverage = squared_norms(nuisance)[rows]
    is_high = leverage > _HIGH_LEVERAGE * leverage.mean()
    ordinary = rows[~is_high][: ROWS_PER_PARAMETER * nuisance.shape[1]]
    subsample = np.append(rows[is_high], ordinary)
    weights = np.ones(len(rows))
    weights[ordinary] = np.sum(~is_high) / len(ordinary)
    (with_nuisance,) = sweep(search, [scale_rows(nuisance, weights)], subsample, workers)
    gram = gram_matrix(scale_rows(nuisance, np.sqrt(weights)), subsample)
    coefficients = np.linalg.solve(gram, with_nuisance.T)
    (products,) = sweep(search, [cells], rows, workers)
    products -= coefficients.T @ sparse_product(cells.T, nuisance).T
    return products
