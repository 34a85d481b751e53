"""Another library's fit inside a result, which must pickle even if the fit does not."""

import pickle
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from pywrtest._checks import caller


class StoredFit:
    """A fit, or the reason why there is none.

    In a pickle the fit is kept as bytes, and is opened only when it is asked for. The result
    therefore opens where the fit's library, or a function of its formula, is missing.

    Attributes
    ----------
    note
        Why there is no fit, or else any warning that came with it.
    """

    def __init__(self, fit: Any, note: str = "") -> None:
        self._fit = fit
        self._pickled: bytes | None = None
        self.note = note

    @property
    def exists(self) -> bool:
        return self._fit is not None or self._pickled is not None

    def get(self) -> Any:
        if not self.exists:
            raise ValueError(f"There is no fit, because {self.note}. Fit `formula` yourself.")
        if self._fit is None:
            # statsmodels evaluates its formula again, among the variables of whoever opens it.
            frame = caller()[0]
            names = {**frame.f_globals, **frame.f_locals, "np": np}
            try:
                self._fit = eval("_open(_fit)", names | {"_open": _open, "_fit": self._pickled})
            except Exception as error:
                raise ValueError(
                    f"The stored fit cannot be opened ({type(error).__name__}: {error}). Install "
                    "its library, and define any function that its formula calls."
                ) from None
        return self._fit

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_fit": None}
        if self._fit is not None:
            try:
                state["_pickled"] = _as_bytes(self._fit)
            except Exception as error:
                state["note"] = f"it could not be pickled ({type(error).__name__}: {error})"
        return state


_open = pickle.loads


def _as_bytes(fit: Any) -> bytes:
    """Pickle a fit. One with local functions, as pyfixest's have, needs joblib's cloudpickle."""
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        return pickle.dumps(fit)
    try:
        cloudpickle = import_module("cloudpickle")
    except ImportError:  # Older versions of joblib have a copy of their own.
        cloudpickle = import_module("joblib.externals.cloudpickle")
    return bytes(cloudpickle.dumps(fit))
