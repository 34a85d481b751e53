"""One pass over many rows that leaves each weight's product with a few thousand sparse columns.

No weight is ever held for all the rows. So whatever is done to a weight is done, transposed, to
those columns, and the model is projected out of the products afterwards.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pywrtest._linalg import blocks, diagonal, factorize, project_out, squared_norms
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices
from pywrtest.models._effects import Effects
from pywrtest.models._groups import Groups
from pywrtest.models._null import NullModel
from pywrtest.spec._along_fit import WIDTH, along_fit
from pywrtest.spec._search import SIZE_POWER, Search

_CHUNK_ROWS, _CHUNK_BLOCKS = 4096, 64


def weight_products(
    search: Search,
    cells: sparse.csr_array,
    further: Array,
    blocks_of_rows: Groups,
    workers: Workers,
) -> tuple[Array, Array]:
    """The products of the covariates' weights, outside the model, with `cells` and `further`.

    Each cell lies in one block, so a run of blocks meets few cells.
    """
    null, dictionary, nuisance = search.null, search.dictionary, search.target.nuisance
    overlap = _overlap(null.effects, cells)
    dense = np.hstack([nuisance, further]) if further.size else nuisance
    back, own = _transposed(null, dense), sparse.csr_array(_transposed(null, cells))
    levels = (
        None
        if overlap is None or not null.effects
        else sparse.csr_array(_transposed(null, null.effects.columns))
    )

    def work(rows: Indices) -> list[tuple[Indices, Array]]:
        features, scale = dictionary.features(rows), search.target.multiplier[rows, None]
        met, piece = _met(own[rows])
        products = dictionary.rotation @ (
            features @ (np.hstack([back[rows], piece.toarray()]) * scale)
        )
        found = [(np.append(np.arange(width), width + met), products.T)]
        if levels is not None:
            met, piece = _met(diagonal(scale[:, 0]) @ levels[rows])
            found.append((end + met, (dictionary.rotation @ (piece.T @ features.T).T).T))
        return found

    width, order = dense.shape[1], blocks_of_rows.codes.argsort(kind="stable")
    end, step = (
        width + cells.shape[1],
        min(_CHUNK_ROWS, _CHUNK_BLOCKS * null.n // blocks_of_rows.count),
    )
    totals = np.zeros((end + (0 if levels is None else levels.shape[1]), len(dictionary.weights)))
    for found in workers.map(work, [order[rows] for rows in blocks(null.n, 1, step)], "scores"):
        for places, products in found:
            totals[places] += products
    rank = nuisance.shape[1]
    inside = np.vstack([further.T @ nuisance, cells.T @ nuisance])
    outside = totals[rank:end] - inside @ totals[:rank]
    if overlap is not None and null.effects:
        for part in blocks(totals.shape[1], len(totals), 2**22):
            outside[width - rank :, part] -= overlap @ null.effects.solve(totals[end:, part])
    return outside[width - rank :].T, outside[: width - rank].T


def _transposed(null: NullModel, columns: Any) -> Any:
    for step in reversed(null.whitening):
        columns = step.T @ columns
    return columns


def _overlap(effects: Effects | None, cells: sparse.csr_array) -> sparse.csr_array | None:
    """The cells' products with the levels; None where every level lies within one cell."""
    overlap = cells.T @ effects.columns if effects else None
    return overlap if overlap is not None and abs(overlap).max() > 1e-9 else None


def _met(piece: sparse.csr_array) -> tuple[Indices, sparse.csr_array]:
    """The columns that are not empty, and the matrix of those alone."""
    met, places = np.unique(piece.indices, return_inverse=True)
    return met, sparse.csr_array((piece.data, places, piece.indptr), (piece.shape[0], len(met)))


def block_sums(
    search: Search,
    cells: sparse.csr_array,
    blocks_of_rows: Groups,
    pilot: Indices,
    workers: Workers,
) -> tuple[Array, Array]:
    """The products with each cell of the weights along the fit, and of those of the covariates."""
    null, drift = search.null, _drift(search)
    drifting = np.empty((null.n, 0)) if drift is None else null.basis * drift[:, None]
    along = _pilot_weights(search, pilot)
    sums, on_drift = weight_products(search, cells, drifting, blocks_of_rows, workers)
    sums = np.vstack([(cells.T @ along).T, sums])
    if drift is not None:
        pulls = blocks_of_rows.apart(null.residuals[:, None]).T @ null.basis
        sums -= np.vstack([along.T @ drifting, on_drift]) @ pulls.T
    sums[squared_norms(sums) < 1e-14] = 0  # a weight that the fixed effects hold
    return sums[:WIDTH], sums[WIDTH:]


def _pilot_weights(search: Search, pilot: Indices) -> Array:
    """Weights along a fit to the rows `pilot`, which are zero in those rows; (n, WIDTH).

    The full fit depends on the errors that it would be tested against. Draws of single rows
    reproduce that by refitting; blocks cannot, so they use a fit that is independent of them.
    """
    null, nuisance = search.null, search.target.nuisance
    factors = factorize(null.basis[pilot], 1e-7)
    step = np.zeros(null.basis.shape[1])
    step[factors.kept] = np.linalg.solve(factors.r, null.residuals[pilot] @ factors.q)
    weights = search.target.effect(along_fit(null.observed.index + null.slopes @ step)[:, 0]).T
    weights[pilot] = 0
    gram = np.eye(nuisance.shape[1]) - nuisance[pilot].T @ nuisance[pilot]
    weights -= nuisance @ (np.linalg.pinv(gram, 1e-10, hermitian=True) @ (nuisance.T @ weights))
    weights[pilot] = 0
    if null.effects:
        weights = project_out(null.effects.remove(weights.T), nuisance).T
    # Rounding error, studentised, would look like a score.
    weights[:, np.einsum("ik,ik->k", weights, weights) < 1e-10 * null.n] = 0
    return weights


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
