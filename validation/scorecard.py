"""Give `spec_test` the samples of the stored run, and print what moved by more than chance.

Each kind of model has four cells: a true and a wrong model, on simulated and on real covariates.
Both runs see the same samples, so only the samples on which they disagree count (McNemar's test).
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple

import additive_designs
import categories_designs
import dispersion_designs
import instruments_designs
import joblib
import mixed_designs
import numpy as np
import pandas as pd
import predictions_designs
import robust_designs
import scorecard_designs
import survival_designs
import trap_designs
import weights_designs
import zeros_designs
from scipy import stats
from scorecard_designs import Arguments, Kind, Sampler
from study import markdown
from tqdm import tqdm

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs.checks._independence import independence_unchecked

KINDS = (
    scorecard_designs.KINDS
    | trap_designs.KINDS
    | weights_designs.KINDS
    | survival_designs.KINDS
    | zeros_designs.KINDS
)
KINDS |= predictions_designs.KINDS
KINDS |= instruments_designs.KINDS
KINDS |= robust_designs.KINDS
KINDS |= categories_designs.KINDS
KINDS |= mixed_designs.KINDS
KINDS |= additive_designs.KINDS
KINDS |= dispersion_designs.KINDS
STORED = Path(__file__).resolve().parent / "results" / "scorecard.csv"
SEED, LEVEL, N_BOOT = 2050, 0.05, 99
REPLICATIONS = {"size": 500, "power": 200}
# The chance that one comparison is reported although nothing changed. About 340 are made.
CHANCE = 0.001
_CHUNK = 50


class Cell(NamedTuple):
    kind: str
    covariates: str  # "simulated" or "real"
    rate: str  # "size" or "power"


def cells_of(kinds: Iterable[str], rates: Iterable[str] = ("size", "power")) -> list[Cell]:
    sources = ("simulated", "real")
    return [Cell(kind, source, rate) for kind in kinds for rate in rates for source in sources]


def draw_sample(kind: Kind, cell: Cell, seed: int, replication: int) -> Arguments:
    rng = np.random.default_rng([seed, zlib.crc32(" ".join(cell).encode()), replication])
    return kind.generate(Sampler(seed, cell.covariates == "real", cell.rate == "power", rng))


def _run_chunk(
    kind: Kind,
    cell: Cell,
    seed: int,
    replications: range,
    context: Callable[[], AbstractContextManager],
) -> tuple[str, float]:
    """Return a verdict for each sample (1 if rejected, 0 if not, x if refused), and a checksum."""
    verdicts, checksum = "", 0.0
    influence = nullcontext() if kind.has_wild_rows else influence_unchecked()
    with (
        warnings.catch_warnings(),
        influence,
        independence_unchecked(),
        impact_unmeasured(),
        context(),
    ):
        warnings.simplefilter("ignore")
        for replication in replications:
            try:
                sample = draw_sample(kind, cell, seed, replication)
                checksum += _checksum(sample)
                result = wr.spec_test(
                    **sample, n_boot=N_BOOT, rng=replication, n_jobs=1, progress=False
                )
                pvalue = next(iter(result.influential_rows.pvalue), result.pvalue)
                verdicts += "1" if pvalue <= LEVEL else "0"
            except ValueError:
                verdicts += "x"
    return verdicts, checksum


def _checksum(sample: Arguments) -> float:
    model = sample["model"]
    if isinstance(model, str):
        return float(sample["data"].y.mean())
    if isinstance(model, wr.Model):
        return float(np.mean(model.response))
    if isinstance(sample.get("data"), tuple):  # the X and y of a fit from scikit-learn
        return float(np.mean(sample["data"][1]))
    inner = model.model  # of statsmodels, or else of linearmodels
    return float(np.mean(inner.endog if hasattr(inner, "endog") else inner.dependent.values2d))


def run(
    cells: list[Cell],
    seed: int = SEED,
    kinds: Mapping[str, Kind] = KINDS,
    scale: float = 1,
    context: Callable[[], AbstractContextManager] = nullcontext,
    jobs: int = -1,
) -> pd.DataFrame:
    """Run the cells within `context`, with `scale` times their usual replications."""
    chunks = []
    for cell in cells:
        count = round(scale * kinds[cell.kind].share * REPLICATIONS[cell.rate])
        chunks += [(cell, range(count)[at : at + _CHUNK]) for at in range(0, count, _CHUNK)]
    work = joblib.Parallel(jobs, return_as="generator")(
        joblib.delayed(_run_chunk)(kinds[cell.kind], cell, seed, replications, context)
        for cell, replications in chunks
    )
    rows = [
        (*cell, *outcome)
        for outcome, (cell, _) in zip(
            tqdm(work, total=len(chunks), disable=None), chunks, strict=True
        )
    ]
    table = pd.DataFrame(rows, columns=[*Cell._fields, "verdicts", "checksum"])
    return table.groupby(list(Cell._fields), sort=False).sum().round(4).reset_index()


def rejection_rate(verdicts: str) -> float:
    """Return the share of rejections among the samples that were tested."""
    return verdicts.count("1") / max(len(verdicts) - verdicts.count("x"), 1)


def chance_of_change(before: str, after: str, verdict: str = "1") -> float:
    """Return McNemar's exact p-value for a change in how often a verdict is given."""
    pairs = list(zip(before, after, strict=True))
    gained = sum(old != verdict and new == verdict for old, new in pairs)
    lost = sum(old == verdict and new != verdict for old, new in pairs)
    return float(stats.binomtest(gained, gained + lost).pvalue) if gained + lost else 1.0


def compare(before: pd.DataFrame, after: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Pool the cells that share the labels `by`, and compare the two runs in each pool."""
    paired = before.merge(after, on=list(Cell._fields), suffixes=("_before", "_after"))
    pools = paired.groupby(by, sort=False)[["verdicts_before", "verdicts_after"]].sum()
    rows = [
        {
            "samples": len(old),
            "before": rejection_rate(old),
            "after": rejection_rate(new),
            "p": chance_of_change(old, new),
            "refused before": old.count("x"),
            "refused after": new.count("x"),
            "p of refusals": chance_of_change(old, new, "x"),
        }
        for old, new in pools.itertuples(index=False)
    ]
    return pd.DataFrame(rows, pools.index).reset_index()


def report(stored: pd.DataFrame, new: pd.DataFrame) -> None:
    if unknown := sorted(set(new.kind) - set(stored.kind)):
        print(f"The stored run lacks {'; '.join(unknown)}. Add them with --store.\n")
    both = stored.merge(new, on=list(Cell._fields), suffixes=("", "_new"))
    if both.empty:
        return
    for row in both[(both.checksum - both.checksum_new).abs() > 1e-3].itertuples():
        print(f"The samples of {row.kind} ({row.covariates}, {row.rate}) are not the stored ones.")
    by_kind = compare(stored, new, ["kind", "rate"])
    columns = ["kind", "samples", "before", "after"]
    size, power = (by_kind[by_kind.rate == rate] for rate in REPLICATIONS)
    table = size[columns].merge(power[columns], on="kind", suffixes=(" (size)", " (power)"))
    print(markdown(table), end="\n\n")
    for name in ("before", "after"):
        print(
            f"{name.capitalize()}: mean size {size[name].mean():.4f}, mean distance from {LEVEL} "
            f"{(size[name] - LEVEL).abs().mean():.4f}, mean power {power[name].mean():.4f}."
        )
    pools = [
        compare(stored, new, list(Cell._fields)),
        by_kind.assign(covariates="both"),
        compare(stored, new, ["rate"]).assign(kind="all", covariates="both"),
    ]
    moved = pd.concat(pools).query("p < @CHANCE or `p of refusals` < @CHANCE")
    if moved.empty:
        print("\nNothing moved by more than chance.")
    else:
        print(f"\nThese moved by more than chance:\n\n{markdown(moved)}")


def read_stored() -> pd.DataFrame:
    return pd.read_csv(STORED, dtype={"verdicts": str})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="run only the kinds that begin with these")
    parser.add_argument("--store", action="store_true", help="store this run of those kinds")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    options = parser.parse_args()
    kinds = [kind for kind in KINDS if kind.startswith(tuple(options.prefixes or [""]))]
    if not kinds:
        parser.error(f"no kind begins so; they are {'; '.join(KINDS)}")
    new = run(cells_of(kinds), jobs=options.jobs).assign(version=wr.__version__)
    stored = read_stored() if STORED.exists() else new
    report(stored, new)
    if options.store:
        pd.concat([stored[~stored.kind.isin(kinds)], new]).to_csv(STORED, index=False)


if __name__ == "__main__":
    main()
