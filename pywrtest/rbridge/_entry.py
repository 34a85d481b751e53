"""The one function that R calls, through reticulate or through rpy2."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from pywrtest._compare import TESTS, compare_tests
from pywrtest._suggest import suggest_model
from pywrtest._version import __version__
from pywrtest.inputs.adapters.r._message import Callback, read
from pywrtest.inputs.adapters.r._wire import encode
from pywrtest.rbridge import _predictions, _simulation
from pywrtest.rbridge._tests import lasso_model, run_test
from pywrtest.simulation import paper_tables

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "version": lambda: __version__,
    **{f"{name}_test": partial(run_test, test) for name, test in TESTS.items()},
    "compare_tests": partial(run_test, compare_tests),
    "suggest_model": partial(run_test, suggest_model),
    "lasso_model": lasso_model,
    "prediction_model": _predictions.prediction_model,
    "recalibration_table": _predictions.recalibration_table,
    "paper_design": _simulation.paper_design,
    "paper_designs": _simulation.paper_designs,
    "paper_tables": paper_tables,
    "power_layout": _simulation.power_layout,
    "run_study": _simulation.run_study,
}

# Patterns in Python's messages, and their wording for R. Each matches a whole phrase, so that the
# name of a user's column, such as None or rng, is left as it is.
_R_WORDING = {
    r"True, False or None": "TRUE, FALSE or NULL",
    r"True or False": "TRUE or FALSE",
    r"got True\.$": "got TRUE.",
    r"got False\.$": "got FALSE.",
    r"got None\.$": "got NULL.",
    r"got nan\.$": "got NA.",
    r"got \[(.*)\]\.$": r"got c(\1).",
    r"missing \(NaN\)": "missing (NA)",
    r'such as "(~ [^"]*)"': r"such as \1",
    r"`predict_proba`": '`predict` with type "response" or "prob"',
    r"`rng`": "`seed`",
    r"\brng has changed": "seed has changed",
    r"^(generating the data: )?(Value|Type)Error: ": r"\1",
}


def serve(message: Any, callback: Callback) -> bytearray:
    """Run the operation that R asks for, and encode ``{value, warnings, error, interrupt}``.

    R signals the last three itself. Otherwise a warning would only reach stderr, and reticulate and
    rpy2 would each treat an exception in their own way.
    """
    reply: dict[str, Any] = {"value": None, "error": None, "interrupt": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            request = read(message, callback)
            reply["value"] = _OPERATIONS[request["operation"]](**(request["arguments"] or {}))
        except KeyboardInterrupt:
            reply["interrupt"] = True
        except (ValueError, TypeError, OSError, ImportError) as error:
            reply["error"] = _reword_for_r(str(error))
        except Exception as error:
            reply["error"] = f"pywrtest failed with {type(error).__name__}: {error}"
    reply["warnings"] = tuple(dict.fromkeys(_reword_for_r(str(item.message)) for item in caught))
    return encode(reply)


def _reword_for_r(message: str) -> str:
    """Replace Python's spelling of values and options in a message by R's."""
    for pattern, replacement in _R_WORDING.items():
        message = re.sub(pattern, replacement, message)
    return message
