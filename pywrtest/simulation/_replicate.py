"""What a worker does: a run of consecutive replications of one design."""

import hashlib
import json
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypedDict

import numpy as np

from pywrtest._parallel import single_blas_thread
from pywrtest.inputs.checks._independence import unguarded
from pywrtest.inputs.fitting._arrays import linear_model
from pywrtest.simulation._design import Generate
from pywrtest.simulation._tests import StudyTest

# A p-value, or the reason why there is none.
Outcome = float | str


class Chunk(TypedDict):
    """Each test's outcomes in replications start, start + 1, ... of one design."""

    design: str
    start: int
    outcomes: dict[str, list[Outcome]]


def run_chunk(
    seed: str, design: str, generate: Generate, tests: Mapping[str, StudyTest], replications: range
) -> Chunk:
    """Generate each replication's data once, and give it to every test."""
    data_stream = _stream(seed, design)
    streams = {label: _stream(seed, design, label) for label in tests}
    outcomes: dict[str, list[Outcome]] = {label: [] for label in tests}
    with single_blas_thread(), unguarded():
        for replication in replications:
            try:
                model = _as_model(generate(_generator(data_stream, replication)))
            except Exception as error:
                for column in outcomes.values():
                    column.append(f"generating the data: {_reason(error)}")
                continue
            for label, test in tests.items():
                outcomes[label].append(_outcome(test, model, streams[label], replication))
    return {"design": design, "start": replications.start, "outcomes": outcomes}


def _stream(*names: str) -> int:
    # Unlike hash(), SHA-256 is the same in every process.
    return int.from_bytes(hashlib.sha256(json.dumps(names).encode()).digest()[:16], "big")


def _generator(stream: int, replication: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(stream, spawn_key=(replication,)))


def _as_model(data: Any) -> Any:
    if type(data) in (tuple, list) and len(data) == 2:
        return linear_model(*data)
    return data


def _outcome(test: StudyTest, model: Any, stream: int, replication: int) -> Outcome:
    options = {"rng": _generator(stream, replication)} if test.takes_rng else {}
    try:
        result = test.call(model, **options)
        return _checked_pvalue(getattr(result, "pvalue", result))
    except Exception as error:
        return _reason(error)


def _checked_pvalue(value: Any) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    # True means "reject" to whoever returns it, and would be read as p = 1.
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(
            f"the test returned {type(value).__name__}, not a p-value or a result with .pvalue"
        )
    if not 0 <= float(value) <= 1:
        raise ValueError(f"the test returned the p-value {value}")
    return float(value)


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
