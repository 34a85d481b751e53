"""What the size and power scripts share: running a named study, and printing it."""

import argparse
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pywrtest.simulation import Design, run_study

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Study:
    """Designs and tests, and a function that prints what the table of rates comes to."""

    designs: list[Design]
    tests: Mapping[str, Any]
    n_rep: int | Callable[[Design], int]
    n_boot: int | None
    summary: Callable[[pd.DataFrame], None] = lambda rates: None
    seed: int = 2026  # one that took no part in tuning the tests of this study


def markdown(table: pd.DataFrame) -> str:
    cells = table.map(lambda value: f"{value:.3f}" if isinstance(value, float) else str(value))
    lines = [list(table.columns), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def print_means(rates: pd.DataFrame, by: list[str], tests: list[str]) -> None:
    """Each test's mean rate, among the designs that share the labels `by`."""
    print(markdown(rates.groupby(by, sort=False)[tests].mean().reset_index()), end="\n\n")


def print_sizes(rates: pd.DataFrame) -> None:
    """Each test's range, and how many of its rates chance would hardly put so far from 0.05."""
    reach = 2 * (0.05 * 0.95 / rates.attrs["replications"]) ** 0.5
    for test in rates.attrs["tests"]:
        sizes = rates[test]
        print(
            f"- {test}: {sizes.min():.3f} to {sizes.max():.3f}, mean {sizes.mean():.3f}; "
            f"{(abs(sizes - 0.05) > reach).sum()} of {len(sizes)} are more than two standard "
            "errors from 0.05"
        )


def _simulate(name: str, study: Study, jobs: int) -> pd.DataFrame:
    table = run_study(
        study.designs,
        study.tests,
        n_rep=study.n_rep,
        n_boot=study.n_boot,
        rng=study.seed,
        n_jobs=jobs,
        checkpoint=HERE / "checkpoints" / f"{name}.jsonl",
    )
    return table.drop(columns="level").round(4)


def _report(name: str, study: Study, table: pd.DataFrame) -> None:
    labels = list(table.columns[: table.columns.get_loc("test")])
    rates = table.drop_duplicates(labels)[labels].reset_index(drop=True)
    for test, rows in table.groupby("test", sort=False):
        rates[test] = rows["rejection_rate"].to_numpy()
    rates.attrs = {"replications": table["replications"].max(), "tests": list(study.tests)}
    counts = " or ".join(f"{n:,}" for n in sorted(set(table["replications"] + table["failed"])))
    print(f"## {name}: {counts} replications, B = {study.n_boot or 999}\n\n{markdown(rates)}\n")
    for row in table[table["failed"] > 0].to_dict("records"):
        where = ", ".join(str(row[label]) for label in [*labels, "test"])
        print(f"- {row['failed']} failed ({where}): {row['error'][:80]}")
    study.summary(rates)


def main(studies: Mapping[str, Study], description: str | None) -> None:
    """Run studies, or resume them, into results/NAME.csv, and print them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(studies)} (default: all)")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--report", action="store_true", help="print the saved results only")
    options = parser.parse_args()
    if unknown := set(options.names) - set(studies):
        parser.error(f"no study is named {', '.join(sorted(unknown))}")
    for name in options.names or studies:
        path = HERE / "results" / f"{name}.csv"
        if not options.report:
            path.parent.mkdir(exist_ok=True)
            _simulate(name, studies[name], options.jobs).to_csv(path, index=False)
        _report(name, studies[name], pd.read_csv(path))


def run_from_command_line(
    models: str,
    description: str | None,
    studies: Mapping[str, Callable[[bool], pd.DataFrame]],
    *contexts: Callable[[], AbstractContextManager],
) -> None:
    """Run the studies that the command names, and save and print the table of each.

    A study is told whether to simulate what its checkpoint lacks. The `contexts` switch off work
    that it does not read, except in a study of speed.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(studies)} (default: all)")
    parser.add_argument("--report", action="store_true", help="print the saved results only")
    parser.add_argument("--partial", action="store_true", help="save what has been run so far")
    options = parser.parse_args()
    for name in options.names or studies:
        path = HERE / "results" / f"{models}-{name}.csv"
        if not options.report:
            with warnings.catch_warnings(), ExitStack() as stack:
                warnings.simplefilter("ignore")
                for context in contexts if name != "speed" else ():
                    stack.enter_context(context())
                table = studies[name](not options.partial).round(4)
            table.to_csv(path, index=not isinstance(table.index, pd.RangeIndex))
        print(f"## {name}\n\n{markdown(pd.read_csv(path))}\n", flush=True)
