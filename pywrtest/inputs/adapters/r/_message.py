"""Reading messages from R. They hold plain values, with a number in place of each R function."""

import threading
from collections.abc import Callable
from typing import Any

from pywrtest.inputs.adapters.r._wire import decode, encode

# A callback takes an encoded call to one of a message's functions, and returns the encoded reply.
Callback = Callable[[bytearray], Any]


class RFunction:
    """An R function that can be called from Python.

    An error in R is raised as a `ValueError`, which the bootstrap counts as a failed refit.
    """

    main_thread_only = True

    def __init__(self, callback: Callback, number: int) -> None:
        self._callback = callback
        self._number = number
        self._thread = threading.get_ident()

    def __call__(self, *arguments: Any) -> Any:
        if threading.get_ident() != self._thread:  # R would abort or hang.
            raise RuntimeError("An R function can only be called from the thread that runs R.")
        reply = read(self._callback(encode([self._number, list(arguments)])), self._callback)
        if "interrupt" in reply:
            raise KeyboardInterrupt
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply["value"]


def read(message: Any, callback: Callback) -> Any:
    """Decode a message, and make its functions callable."""

    def restore_functions(value: Any) -> Any:
        if isinstance(value, list):
            return [restore_functions(item) for item in value]
        if not isinstance(value, dict):
            return value
        if ".function" in value:
            return RFunction(callback, value[".function"])
        return {name: restore_functions(item) for name, item in value.items()}

    return restore_functions(decode(message))


def plain(value: Any) -> Any:
    """Convert an option from R to what a Python user would write.

    R has vectors in place of scalars and lists, and a number such as 999 is a float there.
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list):
        return [plain(item) for item in value]
    is_exact_integer = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if is_exact_integer else value
