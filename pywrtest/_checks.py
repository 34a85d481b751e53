"""Checks of scalar options, and the way the package warns and refuses."""

import contextlib
import numbers
import os
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

_INSIDE = (os.path.dirname(__file__) + os.sep, contextlib.__file__)  # it wraps each test


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Return `value`, which must be one of the strings `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(f'"{option}"' for option in allowed)
        raise ValueError(f"`{name}` must be one of {listed}; got {value!r}.")
    return value


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, which must lie in [low, high]."""
    if not _is_number(value) or not low <= value <= high or value != int(value):
        raise ValueError(f"`{name}` must be a whole number from {low} to {high:,}; got {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, which must be finite and above zero."""
    if not _is_number(value) or not 0 < value < float("inf"):
        raise ValueError(f"`{name}` must be a positive number; got {value!r}.")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def caller() -> tuple[FrameType, int]:
    """The innermost frame outside the package, and how far it is above the calling function."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    warnings.warn(message, UserWarning, stacklevel=caller()[1] + 1)


class NothingToTest(ValueError):
    """The model holds every departure that a test could look for."""
