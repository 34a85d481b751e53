"""The scores of `spec_test` for many rows: one pass sums them within blocks of rows.

A draw then gives each block one sign, so its cost does not depend on n. What refitting would
do to a score is subtracted to first order, which is exact for the mean of a linear model.
"""

from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import blocks, factorize
from pywrtest._parallel import Workers
from pywrtest._types import Array, Indices
from pywrtest.processes._scoring import SIZE_POWER, Scores, Search
from pywrtest.weights._along_fit import along_fit

MAX_ROWS_DRAWN_SINGLY = 10_000
N_BLOCKS = 2000
PILOT_SHARE = 0.1

_CHUNK_ROWS, _CHUNK_BLOCKS = 4096, 64


def shuffled_rows(n: int) -> Indices:
    """The same shuffle on every call, so that sorted data are spread over the blocks."""
    return np.random.default_rng(0).permutation(n)


@dataclass(frozen=True, eq=False)
class BlockScoring:
    """`sums` holds each weight's score within each block; `constant` is the constant's."""

    sums: Array
    variances: Array
    constant: Array | None

    @classmethod
    def gather(cls, search: Search, order: Indices, workers: Workers) -> "BlockScoring":
        null, dictionary, multiplier = search.null, search.dictionary, search.target.multiplier
        marks, drift = search.marks(null.residuals), _drift(search)
        along, nuisance = _pilot_weights(search, order), search.target.nuisance
        edges, rank = np.arange(N_BLOCKS + 1) * null.n // N_BLOCKS, nuisance.shape[1]

        def work(chunk: slice) -> tuple[Array, ...]:
            rows = order[edges[chunk.start] : edges[chunk.stop]]
            member = np.eye(chunk.stop - chunk.start).repeat(
                np.diff(edges[chunk.start : chunk.stop + 1]), axis=0
            )
            right = [nuisance[rows], member * marks[rows, None]]
            if drift is not None:
                right.append(null.basis[rows] * drift[rows, None])
            columns = np.hstack(right)
            scaled = columns * multiplier[rows, None]
            products = np.vstack(
                [
                    along[rows].T @ columns,
                    dictionary.rotation @ (dictionary.features(rows) @ scaled),
                ]
            )
            errors = member * null.residuals[rows, None]
            basis = null.basis if search.constant is None else nuisance
            return products, columns[:, :rank].T @ columns, basis[rows].T @ errors

        chunks = blocks(N_BLOCKS, 1, min(_CHUNK_BLOCKS, _CHUNK_ROWS * N_BLOCKS // null.n))
        within, absorbed, shifts, whole, overlap = [], [], [], 0.0, 0.0
        for products, projections, errors in workers.map(work, chunks, "scores"):
            own = np.arange(rank, rank + errors.shape[1])
            (
                within.append(products[:, own]),
                absorbed.append(projections[:, own]),
                shifts.append(errors),
            )
            whole, overlap = (
                whole + np.delete(products, own, 1),
                overlap + np.delete(projections, own, 1),
            )
        on_nuisance, on_drift = np.hsplit(whole, [rank])
        sums = np.hstack(within) - on_nuisance @ np.hstack(absorbed)
        if drift is not None:
            sums -= (on_drift - on_nuisance @ np.hsplit(overlap, [rank])[1]) @ np.hstack(shifts)
        variances = search.evidence.membership @ (sums * sums).sum(axis=1, keepdims=True)
        return cls(sums, variances, None if search.constant is None else np.hstack(shifts)[-1])

    def __call__(self, signs: Array) -> Scores:
        constant = self.constant
        squared = None if constant is None else (signs @ constant) ** 2 / (constant @ constant)
        return Scores(self.sums @ signs.T, self.variances, squared)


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
