"""Run tests on replicated designs."""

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
    n_rep : int or callable
        Replications of each design, or a function from a `Design` to that number.
    level : float or list of float
        A test rejects when its p-value is at most this.
    n_boot : int, optional
        Bootstrap draws, for every test with an `n_boot` parameter that `functools.partial` has not
        set. By default each test keeps its own.
    rng : optional
        Anything `numpy.random.default_rng` takes. With None, a resumed study keeps its first seed.
    n_jobs : int, optional
        Workers; -1 for every core. The default is one, or what `joblib.parallel_config` says.
    progress : bool, optional
        Show a bar. By default one appears on a terminal or in a notebook after two seconds.
    checkpoint : path, optional
        A file that receives results as they come. The same call resumes from it.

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
    number; a test's draws depend on those and its label. So a row stays the same whatever the
    workers, and whatever else is in the study.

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
    levels = _levels(level)
    Workers.from_options(n_jobs, progress)  # checks both as every test does
    n_boot = None if n_boot is None else whole_number("n_boot", n_boot, 1, _MAX_COUNT)
    designs, tests = resolve_designs(designs), resolve_tests(tests, n_boot)
    counts = {
        key: whole_number("n_rep", n_rep(design) if callable(n_rep) else n_rep, 1, _MAX_COUNT)
        for key, design in designs.items()
    }
    parallel = Parallel(n_jobs=n_jobs and int(n_jobs), return_as="generator_unordered")
    seed = np.random.default_rng(rng).bytes(16).hex()
    tally = Tally(counts, tests)
    path = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
    if path:
        if rng is None:
            seed = (_checkpoint.read_settings(path) or {}).get("rng", seed)
        _checkpoint.start_or_verify(path, _settings(seed, levels, n_boot, designs, counts, tests))
        for chunk in filter(tally.fits, _checkpoint.read_chunks(path)):
            tally.add(chunk)

    pending = list(tally.pending())
    jobs = (
        delayed(run_chunk)(seed, key, designs[key].generate, tests, run) for key, run in pending
    )
    bar = _bar(progress, sum(counts.values()), left=sum(len(run) for _, run in pending))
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


def _levels(level: Any) -> list[float]:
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
    """Everything that the table depends on."""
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


def _bar(progress: bool | None, total: int, left: int) -> tqdm:
    if progress is None:
        return tqdm(total=total, initial=total - left, unit="rep", disable=None, delay=2)
    return tqdm(total=total, initial=total - left, unit="rep", disable=not progress)
