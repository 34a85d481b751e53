"""Khmaladze's martingale transform, equation (3.4) of the paper.

It removes from U the drift that estimating the model causes, and leaves a Brownian motion. The
"density scores" that span this drift are functions of phi = f'/f, for the error density f.
"""

import numpy as np

from pywrtest._linalg import chunk_slices
from pywrtest._types import Array, Indices

# The integral stops at the 99% quantile, or earlier if fewer points than this lie beyond it. The
# matrix Gamma is estimated from the points beyond, and is singular when only a few are left.
MIN_TAIL = 5


def score_matrix(points: Array, phi: Array, scale_estimated: bool, truncated: bool) -> Array:
    """Return the density scores in columns: 1, phi, and 1 + t phi if a variance was fitted.

    If `truncated`, they are zero from sqrt(log n) beyond the 1% and 99% quantiles, as in the paper.
    That hides the outlying residuals that a wrong mean causes, and gives less power than the
    paper's own tables show.
    """
    columns = [np.ones(len(points)), phi]
    if scale_estimated:
        columns.append(1 + points * phi)
    density_scores = np.column_stack(columns)
    if truncated:
        low, high = np.quantile(points, [0.01, 0.99])
        margin = np.sqrt(np.log(len(points)))
        density_scores[(points < low - margin) | (points > high + margin)] = 0
    return density_scores


def stopping_point(ends: Indices, tail: int) -> int:
    """Return the number of sorted points up to t_0, the upper limit of the integral.

    At least `tail` points lie beyond t_0, and a tie is never split. `ends` gives the last position
    of each point's tie.
    """
    n = len(ends)
    wanted = min(int(np.ceil(0.99 * n)), n - tail)
    whole = np.flatnonzero(ends[:wanted] < wanted)
    return int(ends[whole[-1]]) + 1 if whole.size else 0


def martingale_transform(
    g: Array, density_scores: Array, starts: Indices, ends: Indices, stop: int
) -> Array:
    """Return sqrt(n) TU at the first `stop` sorted points, for any number of density scores.

    Each value of `g` is replaced by its residual from a regression on the density scores over its
    own upper tail. The tail starts at the first point of its tie; `starts` and `ends` give the
    first and last position of each point's tie.
    """
    gamma = _tail_sums(density_scores[:, :, None] * density_scores[:, None, :])
    cross_products = _tail_sums(density_scores * g[:, None])
    innovations = g[:stop].copy()
    for rows in chunk_slices(stop, density_scores.shape[1] ** 2, 2**16):
        tails = starts[rows]
        innovations[rows] -= _bilinear(density_scores[rows], gamma[tails], cross_products[tails])
    return np.cumsum(innovations)[ends[:stop]]


def _tail_sums(values: Array) -> Array:
    """Return the sum from each row to the last one, overwriting `values`."""
    np.cumsum(values[::-1], axis=0, out=values[::-1])
    return values


def _bilinear(left: Array, gamma: Array, right: Array) -> Array:
    """Return left' Gamma^- right for each row, by Gaussian elimination that skips a zero pivot.

    Both vectors lie in the range of Gamma, so every generalised inverse gives this value. `gamma`
    and `right` are overwritten.
    """
    left = left.copy()
    total = np.zeros(len(left))
    floors = 1e-10 * np.einsum("nii->ni", gamma)
    for j in range(left.shape[1]):
        pivot = np.where(gamma[:, j, j] > floors[:, j], gamma[:, j, j], np.inf)
        total += left[:, j] * right[:, j] / pivot
        ratios = gamma[:, j + 1 :, j] / pivot[:, None]
        left[:, j + 1 :] -= ratios * left[:, j, None]
        right[:, j + 1 :] -= ratios * right[:, j, None]
        gamma[:, j + 1 :, j + 1 :] -= ratios[:, :, None] * gamma[:, None, j, j + 1 :]
    return total
