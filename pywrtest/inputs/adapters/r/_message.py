"""Messages from R: plain values, in which a number stands for each R function."""

import threading
from collections.abc import Callable
from typing import Any

from pywrtest.inputs.adapters.r._wire import decode, encode

# Takes the bytes of a call to one of a message's functions, and returns the bytes of the reply.
Callback = Callable[[bytearray], Any]


class RFunction:
    """An R function. Its errors are `ValueError`s, which the bootstrap counts as failed refits."""

    main_thread_only = True

    def __init__(self, callback: Callback, number: int) -> None:
        self._callback, self._number, self._thread = callback, number, threading.get_ident()

    def __call__(self, *arguments: Any) -> Any:
        if threading.get_ident() != self._thread:  # R would abort or hang
            raise RuntimeError("An R function can only be called from the thread that runs R.")
        reply = read(self._callback(encode([self._number, list(arguments)])), self._callback)
        if "interrupt" in reply:
            raise KeyboardInterrupt
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply["value"]


def read(message: Any, callback: Callback) -> Any:
    """Decode a message, and make its functions callable."""

    def revive(value: Any) -> Any:
        if isinstance(value, list):
            return [revive(item) for item in value]
        if not isinstance(value, dict):
            return value
        if ".function" in value:
            return RFunction(callback, value[".function"])
        return {name: revive(item) for name, item in value.items()}

    return revive(decode(message))


def plain(value: Any) -> Any:
    """An option as a Python user would write it: R has no scalars, and its 999 is a float."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return [plain(item) for item in value]
    whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if whole else value
