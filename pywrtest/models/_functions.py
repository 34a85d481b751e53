"""Helpers that call and differentiate a user's function of the covariates and parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pywrtest._types import Array, Indices

# The exceptions that a function raises when an optimiser leaves its domain.
_DOMAIN_ERRORS = (ArithmeticError, ValueError)


def call(function: Callable[..., Any], name: str, shape: tuple[int, ...], *args: Any) -> Array:
    """Call a user's function, and return its values as a float array of the given shape.

    A scalar is repeated for every row, and a complex value becomes NaN. `name` is for error
    messages.
    """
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
    """Call a user's function as `call` does, but return NaN outside the function's domain."""
    try:
        return call(function, name, shape, *args)
    except _DOMAIN_ERRORS:
        return np.full(shape, np.nan)


def differentiate(function: Callable[[Array], Array], params: Array) -> Array:
    """Return the Jacobian by central differences, with a step that suits each parameter's scale."""
    centre = function(params)
    return np.column_stack([_derivative(function, params, j, centre) for j in range(len(params))])


def _derivative(function: Callable[[Array], Array], params: Array, j: int, centre: Array) -> Array:
    """Return the derivative in parameter j. `centre` is the function's value at `params`.

    The size of a parameter is a poor guide to the step if it is near zero, or is a location. So the
    step shrinks while the function is curved across it, and grows while the change in the function
    is lost in rounding error.
    """
    step = 1e-5 * (abs(params[j]) or 1.0)
    shift = np.eye(len(params))[j]
    rounding = 1e-16 * np.abs(centre).max()
    last_move = 0  # -1 if the step last shrank, and 1 if it last grew
    precise = centre
    with np.errstate(all="ignore"):
        for _ in range(16):
            above, below = function(params + step * shift), function(params - step * shift)
            slope = (above - below) / (2 * step)
            change = np.abs(above - below).max()
            curvature = np.abs(above - 2 * centre + below).max()
            if not curvature <= 1e-4 * change + 100 * rounding:  # this is true of NaN too
                move = -1
            elif change <= 1e9 * rounding:
                move = 1
            else:
                move = 0
            if move == 1 and last_move == -1 and change <= 1e6 * rounding:
                # No step removes the curvature at a kink, so use the mean of the two slopes.
                return precise
            if move in (0, -last_move):
                break
            if change > 1e9 * rounding or not last_move:
                precise = slope
            step = step * 30.0**move
            last_move = move
    return slope


@dataclass(frozen=True, eq=False)
class InRows:
    """A function that calls `function`, and keeps only `rows` of the `n` rows that it returns."""

    function: Callable[..., Any]
    n: int
    rows: Indices

    @property
    def main_thread_only(self) -> bool:
        return getattr(self.function, "main_thread_only", False)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        values = np.asarray(self.function(*args, **kwargs))
        return values[self.rows] if values.shape[:1] == (self.n,) else values
