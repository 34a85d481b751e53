"""The one bootstrap loop, so that seeds, threads and failed refits mean the same in every test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pywrtest._checks import warn, whole_number
from pywrtest._parallel import Threading, Workers
from pywrtest._types import Array, Seed

MIN_DRAWS, MAX_DRAWS = 19, 1_000_000
MAX_FAILED_SHARE = 0.1
_BATCH_ELEMENTS = 80_000  # large enough to outweigh the interpreter, small enough for the cache
_MAX_BATCH_ELEMENTS = 4_000_000

# Takes a generator, the number of draws, and the number of the first of them. Returns one row
# for each draw that succeeded, with the statistic first, and anything else worth keeping.
Replicate = Callable[[np.random.Generator, int, int], tuple[Array, Any]]


@dataclass(frozen=True)
class Draws:
    """The rows that the replicates gave, and the extras of each batch."""

    values: Array
    extras: list[Any]
    n_failed: int

    def calibrate(self, statistic: float) -> dict[str, Any]:
        """The fields of a result that come from the bootstrap."""
        return {
            "statistic": float(statistic),
            "pvalue": float(bootstrap_pvalue(statistic, self.values[:, 0])),
            "null_distribution": self.values[:, 0],
            "n_boot": len(self.values) + self.n_failed,
            "n_failed": self.n_failed,
        }


@dataclass(frozen=True)
class Bootstrap:
    """Checked bootstrap options."""

    n_boot: int
    generator: np.random.Generator
    workers: Workers

    @classmethod
    def from_options(
        cls, n_boot: Any, rng: Seed, n_jobs: Any, progress: Any, threading: Threading
    ) -> "Bootstrap":
        """The draws stay on one thread where `threading` says that the model's functions must."""
        workers = Workers.from_options(n_jobs, progress)
        if threading is Threading.MAIN_THREAD and n_jobs and workers.threads > 1:
            warn("`n_jobs` has no effect here: R functions can only run on one thread.")
        if threading is Threading.MAIN_THREAD or (threading is Threading.ON_REQUEST and not n_jobs):
            workers = replace(workers, threads=1)
        count = whole_number("n_boot", n_boot, MIN_DRAWS, MAX_DRAWS)
        try:
            return cls(count, np.random.default_rng(rng), workers)
        except (TypeError, ValueError):
            raise ValueError(
                f"`rng` must be a non-negative integer, a NumPy Generator or None; got {rng!r}."
            ) from None

    def run(self, replicate: Replicate, length: int, min_batch: int = 16) -> Draws:
        """Run the replicates, whose draws have `length` numbers each, in batches.

        Each batch has its own stream and a size that does not depend on the workers, so they
        cannot change a result. `min_batch` draws share each pass over the model's matrices.
        """
        entropy = self.generator.integers(2**63, size=2).tolist()

        def work(batch: slice) -> tuple[Array, Any, int]:
            stream = np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(batch.start,)))
            size = batch.stop - batch.start
            return *replicate(np.random.Generator(stream), size, batch.start), size

        batches = _batches(self.n_boot, length, min_batch)
        values, extras, failed = [], [], 0
        for rows, extra, size in self.workers.map(work, batches, "bootstrap"):
            values.append(rows[np.isfinite(rows).all(axis=1)])
            extras.append(extra)
            failed += size - len(values[-1])
            if failed > MAX_FAILED_SHARE * self.n_boot:
                raise ValueError(
                    f"Too many bootstrap refits failed to converge: {failed} so far, of "
                    f"{self.n_boot} draws. The model is barely identified by these data; simplify "
                    "its mean or variance function, or parametrise it another way."
                )
        return Draws(np.concatenate(values), extras, failed)


def _batches(draws: int, length: int, min_batch: int) -> list[slice]:
    """Batches of one size; an even number of them, so that two workers finish together."""
    elements = min(max(_BATCH_ELEMENTS, min_batch * length), _MAX_BATCH_ELEMENTS)
    count = -(-draws // max(1, elements // length))
    count = min(count + count % 2 * (count > 1), draws)
    return [slice(k * draws // count, (k + 1) * draws // count) for k in range(count)]


def bootstrap_pvalue(observed: Any, draws: Array) -> Any:
    """(1 + draws at least as large) / (1 + draws); a draw equal up to rounding counts."""
    threshold = observed - 1e-10 * np.abs(observed)
    return (1 + len(draws) - np.searchsorted(np.sort(draws), threshold)) / (1 + len(draws))
