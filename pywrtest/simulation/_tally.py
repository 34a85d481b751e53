"""The outcome of each replication of a study, and the table that summarises them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from pywrtest._checks import warn
from pywrtest.simulation._design import RESULT_COLUMNS, Design
from pywrtest.simulation._replicate import Chunk, PValueOrReason

# Replications are sent to workers, and saved, in chunks. A chunk should be long enough to make the
# cost of both negligible, and short enough to keep every worker busy.
_MAX_CHUNK = 50  # the most replications in a chunk
_MIN_CHUNKS = 20  # the fewest chunks for a design, if it has that many replications


class Tally:
    """The outcomes so far, with one slot for each design, test and replication.

    A replication that is added twice fills the same slot, so it cannot be counted twice.
    """

    def __init__(self, n_rep: Mapping[str, int], tests: Iterable[str]) -> None:
        self._n_rep = n_rep
        self._slots: dict[str, dict[str, list[PValueOrReason | None]]] = {
            design: {test: [None] * count for test in tests} for design, count in n_rep.items()
        }

    def accepts(self, chunk: Any) -> bool:
        """Return whether a line that was read from a checkpoint is a valid chunk of this study."""
        try:
            slots = self._slots[chunk["design"]]
            start = chunk["start"]
            outcomes = chunk["outcomes"]
            return (
                isinstance(start, int)
                and outcomes.keys() == slots.keys()
                and all(
                    isinstance(column, list)
                    and 0 <= start <= len(slots[test]) - len(column)
                    and all(isinstance(item, str) or 0 <= item <= 1 for item in column)
                    for test, column in outcomes.items()
                )
            )
        except (AttributeError, KeyError, TypeError):
            return False

    def add(self, chunk: Chunk) -> None:
        """Record the outcomes of a chunk."""
        for test, column in chunk["outcomes"].items():
            start = chunk["start"]
            self._slots[chunk["design"]][test][start : start + len(column)] = column

    def pending(self) -> Iterator[tuple[str, range]]:
        """Yield the design and the replications of each chunk that is still to run."""
        for design, count in self._n_rep.items():
            size = max(1, min(_MAX_CHUNK, count // _MIN_CHUNKS))
            for start in range(0, count, size):
                stop = min(start + size, count)
                if any(None in slots[start:stop] for slots in self._slots[design].values()):
                    yield design, range(start, stop)

    def table(self, designs: Mapping[str, Design], levels: list[float]) -> pd.DataFrame:
        """Return the study's table, with a row for each design, test and level."""
        rows = [
            {"design": design.name, **design.labels, "test": test, **_summary(slots, level)}
            for key, design in designs.items()
            for test, slots in self._slots[key].items()
            for level in levels
        ]
        labels = dict.fromkeys(label for design in designs.values() for label in design.labels)
        return pd.DataFrame(rows, columns=["design", *labels, *RESULT_COLUMNS])


def _summary(outcomes: list[Any], level: float) -> dict[str, Any]:
    """Return the rejection rate at one level, with its standard error and the failures."""
    reasons = [item for item in outcomes if isinstance(item, str)]
    rejected = [item <= level for item in outcomes if not isinstance(item, str)]
    count = len(rejected)
    rate = sum(rejected) / count if count else math.nan
    return {
        "level": level,
        "rejection_rate": rate,
        "mc_se": math.sqrt(rate * (1 - rate) / count) if count else math.nan,
        "replications": count,
        "failed": len(reasons),
        "error": reasons[0] if reasons else "",
    }


def warn_of_empty_cells(table: pd.DataFrame) -> None:
    """Warn if a rejection rate is NaN because every replication failed, and give the reason."""
    empty = table[table["replications"] == 0]
    if len(empty):
        first = empty.iloc[0]
        warn(
            f"Every replication failed in {len(empty)} of {len(table)} rows; see the 'error' "
            f"column. Test {first['test']!r} on design {first['design']!r}: {first['error']}"
        )
