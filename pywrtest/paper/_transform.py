"""The martingale transform, equation (3.4) of the paper.

It removes from U what estimating the model put in, which leaves a Brownian motion.
"""

import numpy as np

from pywrtest._linalg import blocks
from pywrtest._types import Array, Indices

# The statistic stops at the 99% quantile, and earlier if fewer points than this lie beyond:
# Gamma is estimated from those points, and is singular in the last few.
MIN_TAIL = 5


def score_matrix(points: Array, score: Array, scale_estimated: bool, truncated: bool) -> Array:
    """(1, phi), with 1 + t phi if a variance function was fitted.

    The paper sets them to zero from sqrt(log n) beyond the 1% and 99% quantiles. That hides the
    outlying residuals that a wrong mean makes, and falls short of its own tables.
    """
    columns = [np.ones(len(points)), score] + ([1 + points * score] if scale_estimated else [])
    scores = np.column_stack(columns)
    if truncated:
        (low, high), margin = np.quantile(points, [0.01, 0.99]), np.sqrt(np.log(len(points)))
        scores[(points < low - margin) | (points > high + margin)] = 0
    return scores


def stopping_point(ends: Indices, tail: int) -> int:
    """How many of the sorted points lie at or below t_0. It never splits a tie."""
    n = len(ends)
    wanted = min(int(np.ceil(0.99 * n)), n - tail)
    whole = np.flatnonzero(ends[:wanted] < wanted)
    return int(ends[whole[-1]]) + 1 if whole.size else 0


def martingale_transform(
    weights: Array, scores: Array, starts: Indices, ends: Indices, stop: int
) -> Array:
    """sqrt(n) TU at the first `stop` sorted points, for any number of scores.

    Each weight gives way to what is left of it after regression on the scores over its own
    tail, which starts with the first point of its tie.
    """
    gamma = _tail_sums(scores[:, :, None] * scores[:, None, :])
    marked = _tail_sums(scores * weights[:, None])
    innovations = weights[:stop].copy()
    for rows in blocks(stop, scores.shape[1] ** 2, 2**16):
        tails = starts[rows]
        innovations[rows] -= _bilinear(scores[rows], gamma[tails], marked[tails])
    return np.cumsum(innovations)[ends[:stop]]


def _tail_sums(values: Array) -> Array:
    np.cumsum(values[::-1], axis=0, out=values[::-1])
    return values


def _bilinear(left: Array, gamma: Array, right: Array) -> Array:
    """left' Gamma^- right for each row, by elimination that skips a vanishing pivot.

    Both vectors lie in the range of Gamma, so every generalised inverse gives this value.
    """
    left, total = left.copy(), np.zeros(len(left))
    floors = 1e-10 * np.einsum("nii->ni", gamma)
    for j in range(left.shape[1]):
        pivot = np.where(gamma[:, j, j] > floors[:, j], gamma[:, j, j], np.inf)
        total += left[:, j] * right[:, j] / pivot
        ratios = gamma[:, j + 1 :, j] / pivot[:, None]
        left[:, j + 1 :] -= ratios * left[:, j, None]
        right[:, j + 1 :] -= ratios * right[:, j, None]
        gamma[:, j + 1 :, j + 1 :] -= ratios[:, :, None] * gamma[:, None, j, j + 1 :]
    return total
