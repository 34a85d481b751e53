"""A kernel estimate of f'/f, the derivative of the log density of the errors.

The martingale transform needs it to undo the shift in U that estimating the model causes. The
residuals are binned first, so the cost is O(n).
"""

import numpy as np
from scipy.fft import next_fast_len

from pywrtest._types import Array

# Bandwidths are in units of n^(-1/5). The constants were chosen to match the paper's tables.
CANDIDATES = 0.2 * 1.25 ** np.arange(12)  # the bandwidths that cross-validation compares
_MIN_CANDIDATE = 0.7  # by default, only the candidates above this are compared
_MIN_BANDWIDTH = 0.45  # heavy tails never narrow the default bandwidth beyond this
_TAIL_POWER = 5  # how strongly heavy tails narrow it

_BINS_PER_BANDWIDTH = 64
_MAX_BINS = 2**17


class BinnedSample:
    """Sorted points, linearly bin_means, from which Gaussian kernel estimates are made by the FFT.

    The bins suit any bandwidth from `low` to `high`.
    """

    def __init__(self, points: Array, low: float, high: float) -> None:
        self.n = len(points)
        # The kernel is negligible at this distance, so longer gaps can be shortened to it.
        reach = 9 * high
        places = np.cumsum(np.minimum(np.diff(points, prepend=points[0]), reach))
        self.width = max(low / _BINS_PER_BANDWIDTH, (places[-1] + reach) / _MAX_BINS)
        self.bins = next_fast_len(int((places[-1] + reach) / self.width) + 2, real=True)
        self.places = places / self.width
        left = self.places.astype(np.intp)
        share = self.places - left
        counts = np.bincount(left, 1 - share, self.bins) + np.bincount(left + 1, share, self.bins)
        self.transform = np.fft.rfft(counts)
        self.frequencies = 2 * np.pi * np.fft.rfftfreq(self.bins, self.width)

    def density(self, bandwidth: float, derivative: int = 0) -> Array:
        """Return the kernel estimate of the density, or of its derivative, at each point."""
        kernel = self._kernel(bandwidth) * (1j * self.frequencies) ** derivative
        grid = np.fft.irfft(self.transform * kernel, self.bins) / (self.n * self.width)
        return np.interp(self.places, np.arange(self.bins), grid)

    def cross_validation_loss(self, bandwidth: float) -> float:
        """Return the integral of the squared estimate, minus twice its leave-one-out mean."""
        n = self.n
        power = 2 * np.abs(self.transform) ** 2
        power[0] /= 2
        kernel = self._kernel(bandwidth)
        squared, pairs = np.array([power @ kernel**2, power @ kernel]) / (self.bins * self.width)
        distinct_pairs = pairs - n / (bandwidth * np.sqrt(2 * np.pi))
        return float(squared / n**2 - 2 * distinct_pairs / (n * (n - 1)))

    def _kernel(self, bandwidth: float) -> Array:
        return np.exp(-0.5 * (self.frequencies * bandwidth) ** 2)


def cross_validation_bandwidth(points: Array, floor: float = 0) -> float:
    """Return the bandwidth that least-squares cross-validation chooses.

    The points must be sorted, and have unit variance. Only the candidates above `floor` are
    compared.
    """
    candidates = CANDIDATES[floor < CANDIDATES] * len(points) ** -0.2
    sample = BinnedSample(points, candidates[0], candidates[-1])
    return float(min(candidates, key=sample.cross_validation_loss))


def default_bandwidth(points: Array) -> float:
    """Return a cross-validated bandwidth, made narrower the heavier the tails are.

    Small candidates are left out, because cross-validation is erratic among them. The test has
    power only as far as the estimate of f'/f differs from a straight line, and a wide kernel
    smooths away the curvature that a wrong mean causes.
    """
    # The mean absolute deviation from the median, relative to that of a normal distribution.
    spread = np.abs(points - points[(len(points) - 1) // 2]).mean() * np.sqrt(np.pi / 2)
    narrowed = cross_validation_bandwidth(points, _MIN_CANDIDATE) * min(spread, 1) ** _TAIL_POWER
    return float(max(narrowed, _MIN_BANDWIDTH * len(points) ** -0.2))


def density_score(points: Array, bandwidth: float) -> Array:
    """Return the estimate f' / max(f, n^-2) at each of the sorted points."""
    sample = BinnedSample(points, bandwidth, bandwidth)
    return sample.density(bandwidth, 1) / np.maximum(sample.density(bandwidth), len(points) ** -2.0)
