"""Checks of scalar options, and the package's warnings and exceptions."""

import contextlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from types import FrameType
from typing import Any

# contextlib counts as part of the package, because a decorator from it wraps each test.
_PACKAGE_PATHS = (os.path.dirname(__file__) + os.sep, contextlib.__file__)

_warns = ContextVar("warns", default=True)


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
    """Return the innermost frame outside the package, and how many calls above our caller it is."""
    frame = sys._getframe(1)
    depth = 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_PATHS):
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the line of the user's own code."""
    if _warns.get():
        warnings.warn(message, UserWarning, stacklevel=caller()[1] + 1)


def silenced() -> contextlib.AbstractContextManager[None]:
    """Switch `warn` off within a `with` block. Unlike a filter, this leaves other threads alone."""
    return switched_off(_warns)


@contextlib.contextmanager
def switched_off(switch: ContextVar[bool]) -> Iterator[None]:
    """Set `switch` to False within a `with` block."""
    token = switch.set(False)
    try:
        yield
    finally:
        switch.reset(token)


class NothingToTest(ValueError):
    """Raised when the model already spans every departure that the test could look for."""
