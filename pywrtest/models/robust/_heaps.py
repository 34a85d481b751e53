"""How far heaps of tied responses bend a quantile that would otherwise be straight.

A heap is a value that is far more common than its neighbours, such as a round number or a limit.
A quantile stays flat while it passes through one. So too few rows lie below a straight fit just
before the heap, and too many just after it. Even rounding and counts make no heaps.
"""

import numpy as np
from scipy import special, stats

from pywrtest._types import Array

_CHANCE = 2.5  # A heap exceeds its neighbours by more than so many standard deviations.
_MIN_ROWS_AT_LIMIT = 5
_REACH = 3.5  # A heap is taken to draw its rows from within so many median absolute deviations.
# The edges of bins of the fit, as shares of the rows. The test sees little of a finer ripple.
_EDGES = special.ndtr(np.linspace(-2.4, 2.4, 25))


def excess_shares(values: Array, counts: Array) -> Array:
    """Return the share of the rows at each of the sorted `values` that are there as a heap.

    A smooth distribution has no more than the larger neighbour, except at a peak. There it has no
    more than the rise from either side would reach, if it went on at the same rate. It also thins
    out at its ends, so any pile there is a limit, unless it is the zero at which counts begin.
    """
    padded = np.pad(counts.astype(float), 2, constant_values=np.nan)
    before, after = padded[1:-3], padded[3:-1]
    neighbour = np.fmax(before, after)
    smooth = np.fmax(neighbour, np.fmin(before**2 / padded[:-4], after**2 / padded[4:]))
    excess = counts - smooth
    shares = np.where(excess > _CHANCE * np.sqrt(counts + smooth), excess / counts, 0)
    for end in [-1] if values[0] == 0 and values[1] == 1 else [0, -1]:
        shares[end] = counts[end] > neighbour[end] and counts[end] >= _MIN_ROWS_AT_LIMIT
    return shares


def heap_shifts(
    response: Array, widths: Array, residuals: Array, weights: Array, quantile: float
) -> tuple[Array, float]:
    """Return what the heaps add to each row's chance of lying below its fit, and the worst heap.

    The `residuals` are those of a fit in which the ties are spread over their `widths`.
    """
    values, rows, counts = np.unique(response, return_index=True, return_counts=True)
    shares, fitted = excess_shares(values, counts), response - residuals
    deviation = np.median(np.abs(residuals - np.median(residuals)))
    total, worst, largest = np.zeros(len(response)), np.nan, 0.0
    for k in np.flatnonzero(shares * widths[rows]):
        gaps, width = fitted - values[k], widths[rows[k]]
        if k == 0:  # No row lies below a fit that is under the floor.
            shift = -quantile * (-2 * gaps / width).clip(0, 1)
        elif k == len(values) - 1:
            shift = (1 - quantile) * (2 * gaps / width).clip(0, 1)
        else:
            near = weights * np.maximum(1 - np.abs(gaps) / max(deviation, width), 0)
            # One more row in the divisor keeps a few rows from standing for a large chance.
            chance = shares[k] * (near @ (response == values[k])) / (near.sum() + 1)
            source = max(2 * _REACH * deviation, width)
            shift = chance * ((gaps / width).clip(-0.5, 0.5) - (gaps / source).clip(-0.5, 0.5))
        total += shift
        if shift @ shift > largest:
            worst, largest = values[k], shift @ shift
    return total, float(worst)


def noncentrality(
    shifts: Array, fitted: Array, is_inside: Array, basis: Array, quantile: float
) -> float:
    """Return what the `shifts` add to a chi-squared statistic for the rows below the fit, in bins.

    The fit moves along its `basis` to balance them. That changes the chances only in the rows
    where it `is_inside` the range of the response.
    """
    inside = basis * is_inside[:, None]
    left = shifts - inside @ np.linalg.lstsq(inside.T @ inside, shifts @ basis, 1e-10)[0]
    bins = np.searchsorted(_EDGES, (stats.rankdata(fitted) - 0.5) / len(fitted))
    squares = np.bincount(bins, left) ** 2 / np.bincount(bins).clip(1)
    return float(squares.sum() / (quantile * (1 - quantile)))
