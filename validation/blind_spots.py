"""Look for blind spots and false alarms of `spec_test`, on covariates that nobody chose.

plain    A square, a hinge or a product with an own t statistic of 7, in each data set.
growth   The same departures, at several multiples of that size.
steps    Pairs of tests that differ by one row, cluster or idle covariate, or in their spelling.
alarms   True models that are easily rejected too often.

A study that was stopped resumes. After a change, delete validation/checkpoints/blind-spots.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from itertools import product
from typing import Any

import joblib
import numpy as np
import pandas as pd
from plain_designs import MAX_SHIFT, SETTINGS, SHAPES, plant
from random_data import numeric_columns, own_covariates, pool
from scorecard_designs import Arguments, Sampler
from step_designs import PAIRS
from study import HERE, markdown
from trap_designs import ALARMS

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs.checks._independence import independence_unchecked

SEED, LEVEL, N_BOOT = 2071, 0.05, 99
DATA_SETS = 20
MULTIPLES = (0.5, 1, 2, 8, 40)

Row = dict[str, Any]


def _generator(*labels: object) -> np.random.Generator:
    return np.random.default_rng([SEED, zlib.crc32(repr(labels).encode())])


def rejects(sample: Callable[[], Arguments], rng: np.random.Generator) -> float:
    """Return 1 or 0 for the verdict, or NaN if the model cannot be fitted or is refused."""
    with (
        warnings.catch_warnings(),
        influence_unchecked(),
        independence_unchecked(),
        impact_unmeasured(),
    ):
        warnings.simplefilter("ignore")
        try:
            result = wr.spec_test(**sample(), n_boot=N_BOOT, rng=rng, n_jobs=1, progress=False)
        except ValueError:
            return np.nan
    return float(result.pvalue <= LEVEL)


def verdicts(kind: str, number: int, replication: int, multiples: tuple[float, ...]) -> list[float]:
    """Plant one departure in one data set, and test each multiple of it with the same errors."""
    setting, rng = SETTINGS[kind], _generator(kind, number, replication, multiples)
    values = numeric_columns(*pool(SEED, max(setting.n, 600))[number])
    X = own_covariates(values, setting.n, 6, rng, consecutive=bool(setting.dependence))
    planted = plant(setting, X, SHAPES[replication % len(SHAPES)], rng)
    if planted is None:
        return [np.nan] * len(multiples)
    amounts = planted.amount_for(7) * np.array(multiples)
    if setting.has_link:
        amounts = np.minimum(amounts, MAX_SHIFT / np.abs(planted.term).max())
    seed = rng.integers(2**32)
    return [
        rejects(lambda a=amount: planted.sample(a, np.random.default_rng(seed)), rng)
        for amount in amounts
    ]


def plain(kind: str, number: int) -> Row:
    count = 12 if SETTINGS[kind].is_slow else 60
    found = pd.Series([verdicts(kind, number, k, (1,))[0] for k in range(count)])
    name = "::".join(pool(SEED, max(SETTINGS[kind].n, 600))[number])
    return {"kind": kind, "data": name, "samples": found.count(), "found": int(found.sum())}


def growth(kind: str) -> Row:
    cells = product(range(DATA_SETS), range(3 if SETTINGS[kind].is_slow else 6))
    found = pd.DataFrame([verdicts(kind, *cell, MULTIPLES) for cell in cells])
    rates = {f"times {multiple:g}": found[k].mean() for k, multiple in enumerate(MULTIPLES)}
    return {
        "kind": kind,
        "samples": found[1].count(),
        "at the largest": found.iloc[:, -1].count(),
    } | rates


def steps(name: str, count: int = 200) -> Row:
    found = []
    for k in range(count):
        rng = _generator(name, k)
        try:
            pair = PAIRS[name](Sampler(SEED, k % 2 == 1, True, rng))
        except ValueError:  # A few dummies may leave no room for a departure.
            continue
        found.append([rejects(sample.copy, np.random.default_rng(k)) for sample in pair])
    both = pd.DataFrame(found).dropna()
    return {"pair": name, "samples": len(both), "first": both[0].mean(), "second": both[1].mean()}


def alarms(name: str, count: int = 2000) -> Row:
    generate, is_real = ALARMS[name]
    generators = (_generator(name, k) for k in range(count))
    found = pd.Series(
        [
            rejects(lambda r=rng: generate(Sampler(SEED, is_real, False, r)), rng)
            for rng in generators
        ]
    )
    return {"true model": name, "samples": found.count(), "size": found.mean()}


STUDIES: dict[str, tuple[Callable[..., Row], list[tuple[Any, ...]]]] = {
    "plain": (plain, list(product(SETTINGS, range(DATA_SETS)))),
    "growth": (growth, [(kind,) for kind in SETTINGS]),
    "steps": (steps, [(name,) for name in PAIRS]),
    "alarms": (alarms, [(name,) for name in ALARMS]),
}


def _by_kind(table: pd.DataFrame) -> pd.DataFrame:
    """Sum up the data sets of each kind of model."""
    table = table[table.samples > 0].assign(rate=table.found / table.samples)
    rows = [
        {
            "kind": kind,
            "samples": own.samples.sum(),
            "power": own.found.sum() / own.samples.sum(),
            "least": own.rate.min(),
            "in": own.data[own.rate.idxmin()],
            "data sets below 0.9": f"{(own.rate < 0.9).sum()} of {len(own)}",
        }
        for kind, own in table.groupby("kind", sort=False)
    ]
    return pd.DataFrame(rows)


def _saved(name: str, labels: tuple[Any, ...]) -> Row:
    """Run one cell, unless it was saved."""
    path = HERE / "checkpoints" / "blind-spots" / f"{name}; {'; '.join(map(str, labels))}.csv"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame([STUDIES[name][0](*labels)]).to_csv(path, index=False)
    return pd.read_csv(path).to_dict("records")[0]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the studies to run (default: all)")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--report", action="store_true", help="print the saved results only")
    options = parser.parse_args()
    if unknown := set(options.names) - set(STUDIES):
        parser.error(f"no study is named {', '.join(sorted(unknown))}")
    for name in options.names or STUDIES:
        path = HERE / "results" / f"blind-spots-{name}.csv"
        if not options.report:
            work = (joblib.delayed(_saved)(name, labels) for labels in STUDIES[name][1])
            pd.DataFrame(joblib.Parallel(options.jobs)(work)).round(4).to_csv(path, index=False)
        table = pd.read_csv(path)
        print(f"## {name}\n\n{markdown(_by_kind(table) if name == 'plain' else table)}\n")


if __name__ == "__main__":
    main()
