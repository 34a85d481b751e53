"""Worker threads, their progress bar, and a BLAS limit that prevents oversubscription."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pywrtest._checks import whole_number

T = TypeVar("T")
R = TypeVar("R")

_BAR_DELAY = 2.0  # by default, a progress bar appears after this many seconds
_MAX_DEFAULT_THREADS = 8  # further threads would only wait for the interpreter lock


@cache
def _cores() -> int:
    return joblib.cpu_count()


@cache
def _blas() -> ThreadpoolController:
    """Return the controller of the BLAS libraries, and prepare the allocator on the first call."""
    # Once it has freed one large block, glibc keeps the memory of smaller ones. Otherwise it
    # returns each batch's arrays to the system, and page faults take a tenth of the time.
    np.empty(3 * 2**20)
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """A context manager and decorator that limits BLAS to one thread while any test runs.

    Tests may overlap, so the last one to finish restores the original limits.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _blas().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


single_blas_thread = _BlasLimit()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return the pool of this many threads for the process with this id."""
    # joblib polls for results every 10 ms, which is longer than a whole small test. The
    # process id is in the key because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="pywrtest")


@dataclass(frozen=True)
class Workers:
    """Runs tasks on threads and yields their results in order, with a progress bar.

    Attributes
    ----------
    threads : int
        The number of threads, including the caller's.
    progress : bool or None
        Whether to show a bar. None shows one for slow work, on a terminal or in a notebook.
    """

    threads: int = 1
    progress: bool | None = False

    @classmethod
    def from_options(cls, n_jobs: Any, progress: Any) -> "Workers":
        """Check the public options. As in joblib, -1 is every core and -2 all but one."""
        if progress is not None and not isinstance(progress, bool | np.bool_):
            raise ValueError(f"`progress` must be True, False or None; got {progress!r}.")
        shown = None if progress is None else bool(progress)
        if n_jobs is None:
            return cls(min(_cores(), _MAX_DEFAULT_THREADS), shown)
        jobs = whole_number("n_jobs", n_jobs, -1024, 1024)
        if jobs == 0:
            raise ValueError("`n_jobs` cannot be 0; use 1 for no parallel work, -1 for all cores.")
        return cls(jobs if jobs > 0 else max(1, _cores() + 1 + jobs), shown)

    def map(self, work: Callable[[T], R], tasks: Sequence[T], label: str) -> Iterator[R]:
        """Yield `work(task)` for each task, in order."""
        with single_blas_thread():
            serial = self.threads == 1 or len(tasks) == 1
            results = map(work, tasks) if serial else self._threaded(work, tasks)
            if not self._shows_bar():
                yield from results
                return
            delay = 0 if self.progress else _BAR_DELAY
            keep = bool(self.progress)
            yield from tqdm(results, desc=label, total=len(tasks), delay=delay, leave=keep)

    def _shows_bar(self) -> bool:
        if self.progress is not None:
            return bool(self.progress)
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

    def _threaded(self, work: Callable[[T], R], tasks: Sequence[T]) -> Iterator[R]:
        # A short queue bounds the memory in use, and leaves little to finish after Ctrl-C.
        pool = _pool(self.threads - 1, os.getpid())
        pending: deque[tuple[T, Future[R]]] = deque()
        try:
            for task in tasks:
                pending.append((task, pool.submit(work, task)))
                if len(pending) > 4 * self.threads:
                    yield _first_result(work, pending)
            while pending:
                yield _first_result(work, pending)
        finally:
            for _, future in pending:
                future.cancel()


def _first_result(work: Callable[[T], R], pending: deque[tuple[T, Future[R]]]) -> R:
    """Remove the first pending task from the queue, and return its result.

    The calling thread is a worker too. Until that task is done, it runs tasks that have not
    started.
    """
    for k in range(len(pending)):
        if pending[0][1].done():
            break
        task, future = pending[k]
        if future.cancel():
            finished: Future[R] = Future()
            finished.set_result(work(task))
            pending[k] = (task, finished)
    return pending.popleft()[1].result()


class Threading(IntEnum):
    """The threads on which the functions of a model may run. A larger value is stricter."""

    # The package's own functions may run on any thread.
    FREE = 0
    # A user's Python function holds the interpreter lock and may keep state, so it runs on several
    # threads only if `n_jobs` asks for that.
    ON_REQUEST = 1
    # An R function must run on the thread that runs R.
    MAIN_THREAD = 2


def threading_of(function: Any) -> Threading:
    """Return where a user's function may run, which its attribute `main_thread_only` can limit."""
    only_main = getattr(function, "main_thread_only", False)
    return Threading.MAIN_THREAD if only_main else Threading.ON_REQUEST
