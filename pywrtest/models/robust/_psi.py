"""The psi function of an M-estimator, as a table of its values.

Each library has its own dozen of these, and users write more. A table serves them all alike, can be
sent from R, and is fine enough to give the library's estimates to about seven digits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._types import Array, Indices

# The standardised residuals of the table are the hyperbolic sines of an even grid.
_LIMIT, _STEPS = 10.0, 2**16
_STEP = 2 * _LIMIT / _STEPS
GRID = np.sinh(np.linspace(-_LIMIT, _LIMIT, _STEPS + 1))


@dataclass(frozen=True, eq=False)
class Psi:
    """The function with these `values` on `GRID`. It is linear between them, and beyond them."""

    values: Array

    def __post_init__(self) -> None:
        values = self.values
        is_valid = values.shape == GRID.shape and np.isfinite(values).all()
        if not (is_valid and np.all(values * GRID >= -1e-12) and values[_STEPS // 2 + 1] > 0):
            raise ValueError(
                "The psi function of this fit must be finite, and have the sign of the residual. "
                "Fit the model with one of the library's own."
            )

    def __call__(self, z: Array) -> Array:
        cell = _cells(z)
        return self.values[cell] + self._slopes[cell] * (z - GRID[cell])

    @property
    def is_odd(self) -> bool:
        """Whether both signs are treated alike. For an M-quantile they are not."""
        return bool(np.allclose(self.values, -self.values[::-1]))

    def loss(self, z: Array) -> Array:
        """Return the integral of psi from zero."""
        cell = _cells(z)
        rest = z - GRID[cell]
        return self._integrals[cell] + rest * (self.values[cell] + self._slopes[cell] * rest / 2)

    def weight(self, z: Array) -> Array:
        """Return psi(z) / z."""
        z = np.where(np.abs(z) < 1e-6, 1e-6, z)
        return self(z) / z

    def slope(self, z: Array) -> Array:
        return self._slopes[_cells(z)]

    def retained(self, z: Array) -> Array:
        """Return the share of its peak that psi has kept. Before the peak that is one."""
        return self._retained[_cells(z)]

    @cached_property
    def _slopes(self) -> Array:
        slopes = np.diff(self.values) / np.diff(GRID)
        # Rounding error in a flat tail must not be continued to a gross outlier.
        return slopes * (np.abs(slopes) > 1e-12)

    @cached_property
    def _integrals(self) -> Array:
        areas = np.diff(GRID) * (self.values[1:] + self.values[:-1]) / 2
        below, above = np.split(areas, 2)
        return np.concatenate([-below[::-1].cumsum()[::-1], [0], above.cumsum()])

    @cached_property
    def _retained(self) -> Array:
        sizes = np.abs(self.values[1:] + self.values[:-1])
        below, above = np.split(sizes, 2)
        peaks = np.maximum.accumulate(below[::-1])[::-1], np.maximum.accumulate(above)
        return sizes / np.concatenate(peaks)


def _cells(z: Array) -> Indices:
    """Return the number of the interval of `GRID` that holds each value, or that is nearest."""
    return ((np.arcsinh(z) + _LIMIT) / _STEP).clip(0, _STEPS - 1).astype(np.intp)
