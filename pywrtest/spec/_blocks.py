"""Blocks of rows as the units, so that the cost of a draw does not depend on n.

One pass sums each score within each block, and a draw gives each block one sign. What refitting
would do to a score is subtracted to first order, which is exact for the mean of a linear model.
"""

import numpy as np

from pywrtest._linalg import blocks, factorize, squared_norms
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices
from pywrtest.models._problem import Problem
from pywrtest.resampling._rows import signs
from pywrtest.spec._along_fit import WIDTH, along_fit
from pywrtest.spec._scores import Batch
from pywrtest.spec._search import SIZE_POWER, Search

MAX_ROWS_DRAWN_SINGLY = 10_000
N_BLOCKS = 2000
PILOT_SHARE = 0.1

_CHUNK_ROWS, _CHUNK_BLOCKS = 4096, 64


def shuffled_rows(n: int) -> Indices:
    """The same shuffle on every call, so that sorted data are spread over the blocks."""
    return np.random.default_rng(0).permutation(n)


class BlockUnits:
    """A block's weight is its sum of weights times marks, and its mark is its sign."""

    light_tails = False

    def __init__(self, problem: Problem, workers: Workers) -> None:
        order = shuffled_rows(problem.null.n)
        self.search = Search.plan(problem, order[:MAX_ROWS_DRAWN_SINGLY])
        self.variant = f"wild bootstrap of {N_BLOCKS:,} blocks of rows"
        sums, last_pull = block_sums(self.search, order, workers)
        self.along, self.weights = _unit_rows(sums[:WIDTH]), np.ascontiguousarray(sums[WIDTH:])
        self.constant = None if self.search.constant is None else last_pull

    def observed(self) -> Batch:
        return self._batch(np.ones((1, N_BLOCKS)))

    def draw(self, generator: np.random.Generator, size: int) -> Batch:
        return self._batch(signs(generator, size, N_BLOCKS).astype(float))

    def _batch(self, marks: Array) -> Batch:
        return Batch(marks, np.ones((1, 1)), self.along @ marks.T)


def block_sums(search: Search, order: Indices, workers: Workers) -> tuple[Array, Array]:
    """Each weight's score within each block, and that of the last nuisance column."""
    null, nuisance = search.null, search.target.nuisance
    marks, drift = search.marks(null.residuals), _drift(search)
    along, rank = _pilot_weights(search, order), nuisance.shape[1]
    edges = np.arange(N_BLOCKS + 1) * null.n // N_BLOCKS

    def work(chunk: slice) -> tuple[Array, Array, Array]:
        """Products of the weights, and of the nuisance columns, with what corrects them and
        with each block's marks; and each block's pull on the fit."""
        bounds = edges[chunk.start : chunk.stop + 1]
        rows = order[bounds[0] : bounds[-1]]
        member = np.eye(len(bounds) - 1).repeat(np.diff(bounds), axis=0)
        drifting = [] if drift is None else [null.basis[rows] * drift[rows, None]]
        columns = np.hstack([nuisance[rows], *drifting, member * marks[rows, None]])
        raw = search.dictionary.features(rows) @ (columns * search.target.multiplier[rows, None])
        products = np.vstack(
            [
                along[rows].T @ columns,
                search.dictionary.rotation @ raw,
                columns[:, :rank].T @ columns,
            ]
        )
        basis = columns[:, :rank] if drift is None else null.basis[rows]
        pulls = basis.T @ (member * null.residuals[rows, None])
        return products[:, : -member.shape[1]], products[:, -member.shape[1] :].copy(), pulls

    chunks = blocks(N_BLOCKS, 1, min(_CHUNK_BLOCKS, _CHUNK_ROWS * N_BLOCKS // null.n))
    totals, within, pulls = np.zeros((1, 1)), [], []
    for shared, own, pull in workers.map(work, chunks, "scores"):
        totals = totals + shared
        within.append(own)
        pulls.append(pull)
    products = np.hstack([totals[:, rank:], *within])
    projected = products[:-rank] - totals[:-rank, :rank] @ products[-rank:]
    on_drift, sums = np.hsplit(projected, [-N_BLOCKS])
    if drift is not None:
        sums = sums - on_drift @ np.hstack(pulls)
    return sums, np.hstack(pulls)[-1]


def _unit_rows(values: Array) -> Array:
    return values / np.sqrt(squared_norms(values) + 1e-300)[..., None]


def _pilot_weights(search: Search, order: Indices) -> Array:
    """Weights along a fit to a tenth of the rows, which are zero in those rows; (n, WIDTH).

    The full fit depends on the errors that it would be tested against. Draws of single rows
    reproduce that by refitting; blocks cannot, so they use a fit that is independent of them.
    """
    null, nuisance = search.null, search.target.nuisance
    pilot = order[: int(PILOT_SHARE * null.n)]
    factors = factorize(null.basis[pilot], 1e-7)
    step = np.zeros(null.basis.shape[1])
    step[factors.kept] = np.linalg.solve(factors.r, null.residuals[pilot] @ factors.q)
    index = null.observed.index + null.sd * (null.basis @ step)
    weights = along_fit(index)[:, 0].T * search.target.multiplier[:, None]
    weights[pilot] = 0
    gram = np.eye(nuisance.shape[1]) - nuisance[pilot].T @ nuisance[pilot]
    weights -= nuisance @ (np.linalg.pinv(gram, 1e-10, hermitian=True) @ (nuisance.T @ weights))
    weights[pilot] = 0
    # Rounding error, studentised, would look like a score.
    weights[:, np.einsum("ik,ik->k", weights, weights) < 1e-10 * null.n] = 0
    return weights


def _drift(search: Search) -> Array | None:
    """How far the expected size of each residual falls when its fitted mean rises by one sd."""
    null = search.null
    if search.target.name == "mean":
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
