"""The task of one worker: a chunk of consecutive replications of one design."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import ExitStack
from numbers import Real
from typing import Any, TypedDict

import numpy as np

from pywrtest._parallel import single_blas_thread
from pywrtest.adaptive._spec import spec_test
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs.checks._independence import independence_unchecked
from pywrtest.inputs.fitting._arrays import linear_model
from pywrtest.simulation._design import Generate
from pywrtest.simulation._tests import StudyTest

# The outcome of one test in one replication: its p-value, or the reason why it failed.
PValueOrReason = float | str


class Chunk(TypedDict):
    """Each test's outcomes in replications start, start + 1, ... of one design."""

    design: str
    start: int
    outcomes: dict[str, list[PValueOrReason]]


def run_chunk(
    seed: str, design: str, generate: Generate, tests: Mapping[str, StudyTest], replications: range
) -> Chunk:
    """Generate each replication's data once, and give it to every test."""
    data_stream = _stream_seed(seed, design)
    streams = {label: _stream_seed(seed, design, label) for label in tests}
    outcomes: dict[str, list[PValueOrReason]] = {label: [] for label in tests}
    with single_blas_thread(), independence_unchecked():
        for replication in replications:
            try:
                model = _as_model(generate(_generator(data_stream, replication)))
            except Exception as error:
                for column in outcomes.values():
                    column.append(f"generating the data: {_describe_error(error)}")
                continue
            for label, test in tests.items():
                outcomes[label].append(_run_test(test, model, streams[label], replication))
    return {"design": design, "start": replications.start, "outcomes": outcomes}


def _stream_seed(*names: str) -> int:
    """Return the seed of the random stream that these names identify."""
    # Unlike hash(), SHA-256 is the same in every process.
    return int.from_bytes(hashlib.sha256(json.dumps(names).encode()).digest()[:16], "big")


def _generator(stream: int, replication: int) -> np.random.Generator:
    """Return the random generator of one replication in a stream."""
    return np.random.default_rng(np.random.SeedSequence(stream, spawn_key=(replication,)))


def _as_model(data: Any) -> Any:
    """Fit a linear model to a pair ``(X, y)``; anything else is taken to be a model already."""
    if type(data) in (tuple, list) and len(data) == 2:
        return linear_model(*data)
    return data


def _run_test(test: StudyTest, model: Any, stream: int, replication: int) -> PValueOrReason:
    """Return the p-value of one test in one replication, or the reason why it failed."""
    options = {"rng": _generator(stream, replication)} if test.takes_rng else {}
    try:
        # Only the p-value is kept. A function of the user's may read more of a result.
        with ExitStack() as skipped:
            if test.call.func is spec_test:
                skipped.enter_context(influence_unchecked())
                skipped.enter_context(impact_unmeasured())
            result = test.call(model, **options)
        return _check_pvalue(getattr(result, "pvalue", result))
    except Exception as error:
        return _describe_error(error)


def _check_pvalue(value: Any) -> float:
    """Check that a test returned a p-value, and return it as a float."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    # A test that returns True means "reject", but True would be read as the p-value 1.
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(
            f"the test returned {type(value).__name__}, not a p-value or a result with .pvalue"
        )
    if not 0 <= float(value) <= 1:
        raise ValueError(f"the test returned the p-value {value}")
    return float(value)


def _describe_error(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
