"""`run_study`, which runs tests on many replications of each design."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from pywrtest._checks import whole_number
from pywrtest._parallel import Workers, single_blas_thread
from pywrtest._types import Seed
from pywrtest.simulation import _checkpoint
from pywrtest.simulation._design import Design, resolve_designs
from pywrtest.simulation._replicate import run_chunk
from pywrtest.simulation._tally import Tally, warn_of_empty_cells
from pywrtest.simulation._tests import StudyTest, resolve_tests

_MAX_COUNT = 10**7


def run_study(
    designs: Any,
    tests: Any,
    *,
    n_rep: int | Callable[[Design], int] = 1000,
    level: float | Sequence[float] = 0.05,
    n_boot: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Estimate how often each test rejects under each design.

    Parameters
    ----------
    designs : Design or callable, or a list or dict of them
        A bare callable is a design's ``generate(rng)``. The keys of a dict name the designs.
    tests : str or callable, or a list or dict of them
        Short names ("spec", "cvm", "tcvm", "zheng", "pcvm", "dcov"), or callables that take the
        model and return a p-value or a result with ``.pvalue``. One with an `rng` parameter is
        given a generator. Set options with `functools.partial`. The keys of a dict label the tests.
    n_rep : int or callable, default 1000
        The number of replications of each design, or a function from a `Design` to that number.
    level : float or list of float, default 0.05
        The significance level. A test rejects when its p-value is at most this.
    n_boot : int, optional
        The number of bootstrap draws, for every test with an `n_boot` parameter that
        `functools.partial` has not set. By default each test keeps its own number.
    rng : int or numpy.random.Generator, optional
        A seed, or anything else that `numpy.random.default_rng` accepts. With None, a resumed
        study keeps its first seed.
    n_jobs : int, optional
        The number of workers, or -1 for every core. The default is one, unless
        `joblib.parallel_config` sets another.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on a terminal or in a notebook after
        two seconds.
    checkpoint : str or path, optional
        A file in which results are saved as they arrive. Repeating the call resumes from it.

    Returns
    -------
    pandas.DataFrame
        A row for each design, test and level, with the design's labels and:

        - ``rejection_rate``, among the replications that gave a p-value;
        - ``mc_se``, its binomial standard error;
        - ``replications``, how many gave a p-value, and ``failed``, how many did not;
        - ``error``, the reason for the first failure, or "".

    Raises
    ------
    ValueError
        If `checkpoint` is from different settings, or is some other file. It is left as it was.

    Notes
    -----
    A replication's data depend only on `rng`, the design's name and labels, and the replication's
    number; a test's draws depend on those and its label. So a row of the table depends neither on
    the number of workers nor on what else is in the study.

    Examples
    --------
    >>> from pywrtest.simulation import paper_design, run_study
    >>> design = paper_design("H12", n=100, p=2)
    >>> table = run_study(design, ["cvm", "tcvm"], n_rep=20, n_boot=99, rng=1)
    >>> table[["design", "n", "test", "replications", "failed"]]
      design    n  test  replications  failed
    0    H12  100   cvm            20       0
    1    H12  100  tcvm            20       0
    """
    levels = _check_levels(level)
    Workers.from_options(n_jobs, progress)  # only to check these two options, as every test does
    if n_boot is not None:
        n_boot = whole_number("n_boot", n_boot, 1, _MAX_COUNT)
    designs = resolve_designs(designs)
    tests = resolve_tests(tests, n_boot)
    counts = {
        key: whole_number("n_rep", n_rep(design) if callable(n_rep) else n_rep, 1, _MAX_COUNT)
        for key, design in designs.items()
    }
    if n_jobs is not None:
        n_jobs = int(n_jobs)
    parallel = Parallel(n_jobs=n_jobs, return_as="generator_unordered")
    seed = np.random.default_rng(rng).bytes(16).hex()
    tally = Tally(counts, tests)
    path = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
    if path:
        if rng is None:
            seed = (_checkpoint.read_settings(path) or {}).get("rng", seed)
        settings = _settings(
            seed=seed, levels=levels, n_boot=n_boot, designs=designs, counts=counts, tests=tests
        )
        _checkpoint.start_or_verify(path, settings)
        for chunk in filter(tally.accepts, _checkpoint.read_chunks(path)):
            tally.add(chunk)

    pending = list(tally.pending())
    jobs = (
        delayed(run_chunk)(
            seed=seed, design=key, generate=designs[key].generate, tests=tests, replications=run
        )
        for key, run in pending
    )
    bar = _progress_bar(progress, sum(counts.values()), left=sum(len(run) for _, run in pending))
    # threadpoolctl may ignore a BLAS limit that a worker thread sets, so it is set here too.
    with bar, single_blas_thread():
        for chunk in parallel(jobs):
            if path:
                _checkpoint.append_chunk(path, chunk)
            tally.add(chunk)
            bar.update(max(map(len, chunk["outcomes"].values())))
    table = tally.table(designs, levels)
    warn_of_empty_cells(table)
    return table


def _check_levels(level: Any) -> list[float]:
    """Check the option `level`, and return its distinct values."""
    levels = np.ravel(level)
    if levels.dtype.kind != "f" or not levels.size or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"`level` must be one or more numbers between 0 and 1; got {level!r}.")
    return list(dict.fromkeys(levels.tolist()))


def _settings(
    seed: str,
    levels: list[float],
    n_boot: int | None,
    designs: Mapping[str, Design],
    counts: Mapping[str, int],
    tests: Mapping[str, StudyTest],
) -> dict[str, Any]:
    """Return everything that the table depends on, which a checkpoint must match."""
    return {
        "rng": seed,
        "level": sorted(levels),
        "n_boot": n_boot,
        "tests": {label: test.call for label, test in tests.items()},
        "designs": {
            key: {"n_rep": counts[key], "generate": design.generate}
            for key, design in designs.items()
        },
    }


def _progress_bar(progress: bool | None, total: int, left: int) -> tqdm:
    """Return a bar for `total` replications, of which `left` are still to run."""
    if progress is None:
        return tqdm(total=total, initial=total - left, unit="rep", disable=None, delay=2)
    return tqdm(total=total, initial=total - left, unit="rep", disable=not progress)
