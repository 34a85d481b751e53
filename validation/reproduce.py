"""Run the designs of the paper's Tables 1-5, and set our rejection rates beside the paper's.

Models are fitted with no intercept. The null (a = 0) is one design for H11, H12, H21 and H22, so
it is simulated once, as H11; the column `simulated_as` says so. An interrupted run resumes from
its checkpoints, which know pywrtest's version but not its code: delete a test's checkpoint after
changing that test.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pywrtest import pcvm_test, zheng_test
from pywrtest.simulation import Design, paper_designs, paper_tables, run_study

ROOT = Path(__file__).resolve().parents[1]
SEED = 1
N_REP, N_BOOT = 1000, 500
N_REP_FROM_400_ROWS = {"pcvm": 100, "dcov": 50, "zheng": 200}
NAMES = {"cvm": "CvM", "tcvm": "TCvM", "pcvm": "PCvM", "zheng": "Zheng", "dcov": "dCov"}
# The paper names no kernel or bandwidth for Zheng's test; these reproduce its tables.
OPTIONS = {"zheng": partial(zheng_test, kernel="quartic")}
FAR = 0.15
CELL = ["covariance", "a", "n", "p", "test"]


def simulated_as(model: str, a: float) -> str:
    return "H11" if a == 0 and model != "H23" else model


def replications(test: str, most: int, design: Design) -> int:
    large = float(design.labels["n"]) >= 400
    return min(most, N_REP_FROM_400_ROWS.get(test, most)) if large else most


def study(test: str, designs: list[Design], tests: Any, name: str, options: Any) -> pd.DataFrame:
    return run_study(
        designs,
        tests,
        n_rep=partial(replications, test, options.replications),
        n_boot=None if test == "tcvm" else N_BOOT,
        rng=SEED,
        n_jobs=options.jobs,
        checkpoint=options.output / "validation" / "checkpoints" / f"{name}.jsonl",
    )


def on_common_covariates(designs: list[Design], rng: Any) -> dict[str, Any]:
    seed = rng.integers(2**63)
    return {repr(design): design.generate(np.random.default_rng(seed)) for design in designs}


def pcvm_of(key: str, models: dict[str, Any], rng: Any, n_boot: int) -> float:
    return pcvm_test(models[key], n_boot=n_boot, rng=rng, n_jobs=1, progress=False).pvalue


def study_pcvm(designs: list[Design], options: argparse.Namespace) -> pd.DataFrame:
    """Designs of one size and covariance share their draws, and so PCvM's costly matrix."""
    groups: dict[tuple[Any, ...], list[Design]] = {}
    for design in designs:
        groups.setdefault(tuple(design.labels[k] for k in ("covariance", "n", "p")), []).append(
            design
        )
    tables = []
    for (covariance, n, p), members in groups.items():
        common = Design(
            "all", partial(on_common_covariates, members), covariance=covariance, n=n, p=p
        )
        tests = {repr(design): partial(pcvm_of, repr(design)) for design in members}
        table = study("pcvm", [common], tests, f"pcvm-{covariance}-{n}-{p}", options)
        names, sizes = zip(*((design.name, design.labels["a"]) for design in members), strict=True)
        tables.append(table.assign(design=names, a=sizes, test="pcvm"))
    return pd.concat(tables)


def simulate(test: str, options: argparse.Namespace) -> pd.DataFrame:
    """One test's 128 rows of the paper's tables, with ours beside them."""
    n_boot = None if test == "tcvm" else N_BOOT
    designs = [d for d in paper_designs() if simulated_as(d.name, float(d.labels["a"])) == d.name]
    ours = (
        study_pcvm(designs, options)
        if test == "pcvm"
        else study(test, designs, {test: OPTIONS.get(test, test)}, test, options)
    )
    for row in ours[ours["failed"] > 0].itertuples():
        print(f"{row.failed} failed, {row.design} at n={row.n}: {row.error}", file=sys.stderr)
    paper = paper_tables().rename(columns={"rejection_rate": "paper"})
    paper["simulated_as"] = list(map(simulated_as, paper["model"], paper["a"]))
    ours = ours.rename(columns={"design": "simulated_as", "rejection_rate": "ours"})
    both = paper.merge(ours, on=["simulated_as", *CELL], validate="many_to_one")
    columns = ["model", *CELL, "paper", "ours", "mc_se", "replications", "failed", "simulated_as"]
    return both[columns].assign(n_boot=n_boot or 0).round(4)


def save(rows: pd.DataFrame, path: Path) -> None:
    """Replace one test's rows in the file, and keep those of the others."""
    if path.exists():
        earlier = pd.read_csv(path)
        rows = pd.concat([earlier[~earlier["test"].isin(rows["test"])], rows])
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    paper_tables()[["model", *CELL]].merge(rows).to_csv(draft, index=False)
    draft.replace(path)


def markdown(rows: list[dict[str, object]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def span(values: pd.Series, form: str) -> str:
    return " to ".join(dict.fromkeys(format(x, form) for x in (values.min(), values.max())))


def power_gap(rows: pd.DataFrame) -> float:
    """The mean absolute difference over the alternatives; NaN if any has no rate."""
    return float((rows["ours"] - rows["paper"])[rows["a"] != 0].abs().mean(skipna=False))


def summary(test: str, rows: pd.DataFrame) -> dict[str, object]:
    null = rows[rows["a"] == 0]
    return {
        "test": NAMES[test],
        "mean absolute difference in power": f"{power_gap(rows):.3f}",
        "our sizes": span(null["ours"], ".3f"),
        "the paper's sizes": span(null["paper"], ".3f"),
        "replications": span(rows["replications"], ","),
        "failed": rows.drop_duplicates(["simulated_as", *CELL])["failed"].sum(),
    }


def report(by_test: dict[str, pd.DataFrame]) -> str:
    """The comparison, in Markdown."""
    table = pd.concat(by_test.values())
    far = table[~((table["ours"] - table["paper"]).abs().round(4) <= FAR)]
    cells = far.assign(test=far["test"].map(NAMES))[
        ["test", "model", *CELL[:-1], "paper", "ours", "mc_se", "replications"]
    ]
    paragraphs = [
        markdown([summary(test, rows) for test, rows in by_test.items()]),
        "Differences are over the 64 alternatives. The null is one design for H11, H12, H21 and "
        "H22, and is simulated once. Zheng's test has the quartic kernel.",
        f"Cells off by more than {FAR}: {len(far)}.",
    ]
    if len(far):
        paragraphs.append(markdown(cells.round(3).to_dict("records")))
    return "\n\n".join(paragraphs)


def draw(by_test: dict[str, pd.DataFrame], path: Path) -> None:
    """A panel for each test, of our rate against the paper's."""
    figure = Figure(figsize=(10, 6.8), layout="constrained")
    *panels, corner = figure.subplots(2, 3).flat
    for axes, (test, name) in zip(panels, NAMES.items(), strict=True):
        axes.fill_between([0, 1], [-FAR, 1 - FAR], [FAR, 1 + FAR], color="0.93", label=f"±{FAR}")
        axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal", title=f"{name}: not run")
        axes.set(xlabel="the paper's rejection rate", ylabel="ours")
        if test in by_test:
            rows = by_test[test]
            axes.set_title(f"{name}: mean |difference| {power_gap(rows):.3f}")
            groups = rows.groupby(rows["model"].where(rows["a"] != 0, "null"))
            for (label, cells), marker in zip(groups, "os^Dv.", strict=True):
                axes.scatter(cells["paper"], cells["ours"], s=18, marker=marker, label=label)
            corner.legend(*axes.get_legend_handles_labels(), loc="center", frameon=False)
    corner.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tests", nargs="*", choices=NAMES, default=list(NAMES), help="none: only report")
    add("--jobs", type=int, default=-1, help="workers (default: every core)")
    add("--replications", type=int, default=N_REP, help="fewer, for a trial; needs --output")
    add("--output", type=Path, default=ROOT, help="holds validation/ and docs/ (default: here)")
    options = parser.parse_args()
    if options.replications != N_REP and options.output.resolve() == ROOT:
        parser.error("a trial would overwrite the project's results; give --output as well")
    return options


def main() -> None:
    options = parse_options()
    results = options.output / "validation" / "results" / "paper_tables.csv"
    for test in options.tests:
        start = time.perf_counter()
        save(simulate(test, options), results)
        print(f"{NAMES[test]}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    if not results.exists():
        sys.exit(f"{results} does not exist yet; run at least one test.")
    table = pd.read_csv(results)
    by_test = {test: rows for test in NAMES if len(rows := table[table["test"] == test])}
    print(report(by_test))
    draw(by_test, options.output / "docs" / "images" / "paper_tables.png")


if __name__ == "__main__":
    main()
