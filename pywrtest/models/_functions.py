"""Calling and differentiating a user's function of (X, parameters)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pywrtest._types import Array, Indices

# What a function raises when an optimiser strays outside its domain.
_DOMAIN_ERRORS = (ArithmeticError, ValueError)


def call(function: Callable[..., Any], name: str, shape: tuple[int, ...], *args: Any) -> Array:
    """Call a user's function, whose result must have `shape`; a scalar serves for every row."""
    with np.errstate(all="ignore"):
        returned = function(*args)
    if returned is None:
        raise TypeError(f"`{name}` returned None; it must return its values.")
    result = np.asarray(returned)
    if result.dtype.kind == "c":
        result = np.where(result.imag == 0, result.real, np.nan)
    if result.shape != shape:
        if result.size == 1 and len(shape) == 1:
            result = np.full(shape, result.item())
        elif result.squeeze().shape == tuple(size for size in shape if size != 1):
            result = result.reshape(shape)
        else:
            raise TypeError(
                f"`{name}` must return an array of shape {shape}, one row for each observation; "
                f"it returned shape {result.shape}."
            )
    return result.astype(np.float64)


def call_or_nan(
    function: Callable[..., Any], name: str, shape: tuple[int, ...], *args: Any
) -> Array:
    """As `call`, but NaN outside the function's domain."""
    try:
        return call(function, name, shape, *args)
    except _DOMAIN_ERRORS:
        return np.full(shape, np.nan)


def differentiate(function: Callable[[Array], Array], params: Array) -> Array:
    """The Jacobian by central differences, with steps that follow each parameter's own scale."""
    centre = function(params)
    return np.column_stack([_derivative(function, params, j, centre) for j in range(len(params))])


def _derivative(function: Callable[[Array], Array], params: Array, j: int, centre: Array) -> Array:
    # The size of a parameter says little when it is near zero or a location, so the step
    # shrinks while the function bends across it and grows while the change drowns in rounding.
    step, shift = 1e-5 * (abs(params[j]) or 1.0), np.eye(len(params))[j]
    rounding, direction = 1e-16 * np.abs(centre).max(), 0
    precise = centre
    with np.errstate(all="ignore"):
        for _ in range(16):
            above, below = function(params + step * shift), function(params - step * shift)
            slope = (above - below) / (2 * step)
            change, bend = np.abs(above - below).max(), np.abs(above - 2 * centre + below).max()
            if not bend <= 1e-4 * change + 100 * rounding:
                wanted = -1
            else:
                wanted = int(change <= 1e9 * rounding)
            if wanted == 1 and direction == -1 and change <= 1e6 * rounding:
                return precise  # at a kink the bend never goes, and the mean of both slopes will do
            if wanted in (0, -direction):
                break
            if change > 1e9 * rounding or not direction:
                precise = slope
            step, direction = step * 30.0**wanted, wanted
    return slope


@dataclass(frozen=True, eq=False)
class InRows:
    """Some of the `n` rows of what a function returns."""

    function: Callable[..., Any]
    n: int
    rows: Indices

    @property
    def main_thread_only(self) -> bool:
        return getattr(self.function, "main_thread_only", False)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        values = np.asarray(self.function(*args, **kwargs))
        return values[self.rows] if values.shape[:1] == (self.n,) else values
