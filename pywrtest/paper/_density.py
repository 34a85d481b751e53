"""The score f'/f of the errors, which tells the transform how estimation has shifted U.

It is a kernel estimate on binned residuals, so its cost is O(n).
"""

import numpy as np
from scipy.fft import next_fast_len

from pywrtest._types import Array

# Bandwidths are in units of n^(-1/5). The constants were chosen to match the paper's tables.
CANDIDATES = 0.2 * 1.25 ** np.arange(12)
FLOOR, NARROWEST, TAIL_POWER = 0.7, 0.45, 5
_BINS_PER_BANDWIDTH = 64
_MAX_BINS = 2**17


class BinnedSample:
    """The Fourier transform of linearly binned points, for bandwidths from `low` to `high`."""

    def __init__(self, points: Array, low: float, high: float) -> None:
        self.n = len(points)
        # Points further apart than this do not see each other, so longer gaps can be closed.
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
        """The Gaussian kernel estimate, or its derivative, at each point."""
        kernel = self._kernel(bandwidth) * (1j * self.frequencies) ** derivative
        grid = np.fft.irfft(self.transform * kernel, self.bins) / (self.n * self.width)
        return np.interp(self.places, np.arange(self.bins), grid)

    def cross_validation_loss(self, bandwidth: float) -> float:
        """The integral of the squared estimate, less twice its leave-one-out mean."""
        n, power = self.n, 2 * np.abs(self.transform) ** 2
        power[0] /= 2
        kernel = self._kernel(bandwidth)
        squared, pairs = np.array([power @ kernel**2, power @ kernel]) / (self.bins * self.width)
        others = pairs - n / (bandwidth * np.sqrt(2 * np.pi))
        return float(squared / n**2 - 2 * others / (n * (n - 1)))

    def _kernel(self, bandwidth: float) -> Array:
        return np.exp(-0.5 * (self.frequencies * bandwidth) ** 2)


def cross_validated(points: Array, floor: float = 0) -> float:
    """The bandwidth of least-squares cross-validation, for sorted points of unit variance."""
    candidates = CANDIDATES[floor < CANDIDATES] * len(points) ** -0.2
    sample = BinnedSample(points, candidates[0], candidates[-1])
    return float(min(candidates, key=sample.cross_validation_loss))


def default_bandwidth(points: Array) -> float:
    """Cross-validated, but for its erratic small values; and narrower the heavier the tails.

    The test has power only as far as the estimated score differs from a line, and a wide kernel
    irons out the bends that a wrong mean makes.
    """
    spread = np.abs(points - points[(len(points) - 1) // 2]).mean() * np.sqrt(np.pi / 2)
    narrowed = cross_validated(points, FLOOR) * min(spread, 1) ** TAIL_POWER
    return float(max(narrowed, NARROWEST * len(points) ** -0.2))


def density_score(points: Array, bandwidth: float) -> Array:
    """f' / max(f, n^-2) at sorted points."""
    sample = BinnedSample(points, bandwidth, bandwidth)
    return sample.density(bandwidth, 1) / np.maximum(sample.density(bandwidth), len(points) ** -2.0)
