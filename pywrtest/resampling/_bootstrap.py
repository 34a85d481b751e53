"""The bootstrap loop. All tests share it, so they treat seeds, threads and failures alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pywrtest._checks import warn, whole_number
from pywrtest._parallel import Threading, Workers
from pywrtest._types import Array, Seed

MIN_DRAWS = 19  # the fewest with which a p-value can reach 0.05
MAX_DRAWS = 1_000_000
MAX_FAILED_SHARE = 0.1  # it is an error if a larger share of the refits fails
# A batch of this many numbers outweighs the interpreter's overhead, and still fits in the cache.
_BATCH_ELEMENTS = 80_000
_MAX_BATCH_ELEMENTS = 4_000_000

# A function that makes one batch of draws. It takes a generator, the size of the batch, and the
# position of the batch's first draw. It returns a matrix with one row for each draw that succeeded,
# whose first column is the statistic, and any extra output that the test wants to keep.
Replicate = Callable[[np.random.Generator, int, int], tuple[Array, Any]]


@dataclass(frozen=True)
class Draws:
    """The output of a bootstrap.

    Attributes
    ----------
    values : ndarray
        One row for each draw that succeeded. The first column is the statistic.
    extras : list
        The extra output of each batch.
    n_failed : int
        The number of draws that failed, and were left out.
    """

    values: Array
    extras: list[Any]
    n_failed: int

    def calibrate(self, statistic: float) -> dict[str, Any]:
        """Return the p-value of `statistic`, and the other bootstrap fields of a `Result`."""
        return {
            "statistic": float(statistic),
            "pvalue": float(bootstrap_pvalue(statistic, self.values[:, 0])),
            "null_distribution": self.values[:, 0],
            "n_boot": len(self.values) + self.n_failed,
            "n_failed": self.n_failed,
        }


@dataclass(frozen=True)
class Bootstrap:
    """The number of draws, the random generator and the threads of a bootstrap."""

    n_boot: int
    generator: np.random.Generator
    workers: Workers

    @classmethod
    def from_options(
        cls, n_boot: Any, rng: Seed, n_jobs: Any, progress: Any, threading: Threading
    ) -> "Bootstrap":
        """Check the user's options. `threading` says where the model's functions may run."""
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
        """Call `replicate` on batches of draws, each draw being a vector of `length` numbers.

        Each batch has its own random stream, and a size that does not depend on the number of
        threads, so threads cannot change a result. Memory permitting, about `min_batch` draws or
        more share each pass over the model's matrices.
        """
        entropy = self.generator.integers(2**63, size=2).tolist()

        def work(batch: slice) -> tuple[Array, Any, int]:
            stream = np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(batch.start,)))
            size = batch.stop - batch.start
            rows, extra = replicate(np.random.Generator(stream), size, batch.start)
            return rows, extra, size

        batches = _batches(self.n_boot, length, min_batch)
        values = []
        extras = []
        failed = 0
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
    """Split the draws into batches of nearly equal size."""
    elements = min(max(_BATCH_ELEMENTS, min_batch * length), _MAX_BATCH_ELEMENTS)
    count = math.ceil(draws / max(1, elements // length))
    if count > 1 and count % 2 == 1:
        count += 1  # with an even number of batches, two threads finish together
    count = min(count, draws)
    return [slice(k * draws // count, (k + 1) * draws // count) for k in range(count)]


def bootstrap_pvalue(observed: Any, draws: Array) -> Any:
    """Return (1 + the number of draws at least as large) / (1 + the number of draws).

    A draw that equals the observed value up to rounding error counts as at least as large.
    """
    threshold = observed - 1e-10 * np.abs(observed)
    return (1 + len(draws) - np.searchsorted(np.sort(draws), threshold)) / (1 + len(draws))
