"""The score f'/f of the errors, which tells the transform how estimation has shifted U.

It is a kernel estimate on binned residuals, so its cost is O(n).
"""

import numpy as np
from scipy.fft import next_fast_len

from pywrtest._types import Array

_BANDWIDTH_STEPS = 1.2 ** np.arange(6)  # the multiples of the floor that are cross-validated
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


def density_score(points: Array, bandwidth: float | None, floor: float) -> tuple[Array, float]:
    """f' / max(f, n^-2) at sorted points of unit variance, and the bandwidth used.

    Cross-validation suits the density and undersmooths its score, which inflates the size of
    the test. So it searches upwards from ``floor * n^(-1/5)``.
    """
    n = len(points)
    candidates = floor * n**-0.2 * _BANDWIDTH_STEPS if bandwidth is None else np.array([bandwidth])
    sample = BinnedSample(points, candidates[0], candidates[-1])
    best = float(min(candidates, key=sample.cross_validation_loss))
    return sample.density(best, 1) / np.maximum(sample.density(best), n**-2.0), best
