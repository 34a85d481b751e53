"""How often `influential_rows` names planted rows, and what it finds and costs in clean samples."""

import argparse
import time
import warnings
import zlib
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from influence_designs import CLEAN, PLANTED
from study import markdown

import pywrtest as wr
from pywrtest.adaptive.influence import _search

SEED, N_BOOT = 77, 199


def generator(name: str, replication: int) -> np.random.Generator:
    return np.random.default_rng([SEED, zlib.crc32(name.encode()), replication])


def timed_test(arguments: dict[str, Any], seed: int) -> tuple[wr.SpecResult, float]:
    start = time.process_time()
    result = wr.spec_test(**arguments, n_boot=N_BOOT, rng=seed, n_jobs=1)
    return result, time.process_time() - start


def planted_rates(name: str, replications: int) -> dict[str, Any]:
    """Count a sample as misled if it passes a wrong model, or rejects a true one."""
    outcomes = []
    for replication in range(replications):
        try:
            arguments, rows = PLANTED[name](generator(name, replication))
        except ValueError:  # The wild rows have kept the fit from converging.
            continue
        result, _ = timed_test(arguments, replication)
        named = result.influential_rows["row"].tolist()
        is_misled = (result.pvalue <= 0.05) == name.startswith("true")
        outcomes.append((is_misled, bool(named) and set(named) <= set(rows), named == rows))
    misled, some, exact = np.array(outcomes).T
    return {
        "design": name,
        "samples": len(outcomes),
        "misled": misled.sum(),
        "of those, only planted rows named": (misled & some).sum(),
        "exactly the planted rows": (misled & exact).sum(),
    }


def clean_rates(name: str, wrong: bool, replications: int) -> dict[str, Any]:
    """Time the search within each call, and compare that with the rest of the call."""
    run, searching = _search.InfluenceSearch.run, []

    def timed_run(search: _search.InfluenceSearch, pvalue: float) -> Any:
        start = time.process_time()
        influence = run(search, pvalue)
        searching.append((time.process_time() - start, bool(search._results), bool(influence)))
        return influence

    total = 0.0
    with mock.patch.object(_search.InfluenceSearch, "run", timed_run):
        for replication in range(replications):
            model = CLEAN[name](generator(name, replication), wrong)
            total += timed_test({"model": model}, replication)[1]
    extra, tested_again, named = np.mean(searching, axis=0)
    return {
        "design": name,
        "model": "wrong" if wrong else "true",
        "second test": tested_again,
        "rows named": named,
        "extra time": extra / (total / replications - extra),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--planted", type=int, default=50, help="replications of each design")
    parser.add_argument("--clean", type=int, default=400, help="replications of each design")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(markdown(pd.DataFrame([planted_rates(name, options.planted) for name in PLANTED])))
    rates = [clean_rates(name, wrong, options.clean) for name in CLEAN for wrong in (False, True)]
    print(markdown(pd.DataFrame(rates)))


if __name__ == "__main__":
    main()
