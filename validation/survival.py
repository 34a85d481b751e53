"""The size and the power of `spec_test` for survival models, on real covariates.

    python validation/survival.py [size] [power] [--report]

It resumes where it stopped. The power is beside that of survival's `cox.zph` and of the
cumulative-residual tests of mets, which needs the R package mets (Debian: r-cran-mets).
"""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from corrections import switched_off
from scorecard import Cell, draw_sample
from scorecard_designs import Kind, kind
from study import HERE, run_from_command_line
from survival_designs import FORMS, KINDS, survival

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked

SEED = 2712  # It took no part in tuning.
N_BOOT, LEVEL = 99, 0.05
SIZE = {name: one for name, one in KINDS.items() if name != "Cox, fading"}
POWER = {
    shape: kind(survival, events=150, censored=0.4, shape=shape, t=4)
    for shape in (*FORMS, "fading")
}
REPLICATIONS = {"size": 1000, "power": 1000, "rivals": 250}
CHUNKS = {"size": 50, "power": 50, "rivals": 250}
METS_REPLICATIONS = 40  # of each wrong form. It is slow.

# mets tests the form of each covariate as its gofZ.phreg does, but with fewer draws. Bonferroni's
# correction joins those tests.
_RIVALS = """library(survival)
all <- read.csv(commandArgs(TRUE)[1])
if (min(all$replication) < as.numeric(commandArgs(TRUE)[2])) suppressMessages(library(mets))
formula <- Surv(y, event) ~ x0 + x1 + x2 + x3
numbers <- function(data) Filter(function(x) length(unique(x)) > 2, data[paste0("x", 0:3)])
form <- function(x, data) {
  steps <- cumContr(x, breaks = 50, equi = FALSE)
  gofM.phreg(formula, data, modelmatrix = steps, n.sim = 200)$pval.last
}
for (data in split(all, all$replication)) {
  set.seed(number <- data$replication[1])
  zph <- tryCatch(cox.zph(coxph(formula, data))$table["GLOBAL", "p"], error = function(e) NA)
  forms <- NA
  if (number < as.numeric(commandArgs(TRUE)[2])) try(forms <- sapply(numbers(data), form, data))
  if (!length(forms)) forms <- NA
  cat("result", number, zph, min(length(forms) * forms, 1), "\\n")
}"""

Row = dict[str, object]


def _samples(one: Kind, name: str, rate: str, numbers: range) -> Iterator[tuple[int, dict]]:
    for number in numbers:
        try:
            yield number, draw_sample(one, Cell(name, "real", rate), SEED, number)
        except ValueError:  # The covariates leave no room for the departure.
            continue


def _ours(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    for number, sample in _samples(one, name, rate, numbers):
        try:
            result = wr.spec_test(**sample, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False)
        except ValueError as refusal:
            yield {"replication": number, "refusal": str(refusal).partition(":")[0][:40]}
        else:
            first = result.components.kind[0] if rate == "power" and result.pvalue <= LEVEL else ""
            yield {"replication": number, "pvalue": result.pvalue, "first": first}


def _rivals(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    tables = [s["data"].assign(replication=k) for k, s in _samples(one, name, "power", numbers)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "samples.csv"
        pd.concat(tables).astype({"event": int}).to_csv(path, index=False)
        command = ["Rscript", "-e", _RIVALS, str(path), str(METS_REPLICATIONS * (name != "fading"))]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    for line in output.splitlines():
        if line.startswith("result"):
            number, zph, mets = (float(word.replace("NA", "nan")) for word in line.split()[1:])
            yield {"replication": int(number), "cox.zph": zph, "mets": mets}


def _run(
    study: str,
    kinds: dict[str, Kind],
    work: Callable[..., Iterator[Row]],
    simulate: bool,
    models: str = "survival",
) -> pd.DataFrame:
    """Run the chunks that the checkpoint lacks, a few of each design in turn. Return all rows."""
    path = HERE / "checkpoints" / f"{models}-{study}.jsonl"
    path.parent.mkdir(exist_ok=True)
    path.touch()
    done = {(c["design"], c["start"]) for c in map(json.loads, path.read_text().splitlines())}
    for start in range(0, REPLICATIONS[study] * simulate, CHUNKS[study]):
        for name, one in kinds.items():
            if (name, start) not in done:
                rows = list(work(one, name, study, range(start, start + CHUNKS[study])))
                with path.open("a") as file:
                    print(json.dumps({"design": name, "start": start, "rows": rows}), file=file)
    chunks = map(json.loads, path.read_text().splitlines())
    return pd.DataFrame([{"design": c["design"], **row} for c in chunks for row in c["rows"]])


def _rates(rows: pd.DataFrame) -> pd.DataFrame:
    """Count a sample only if it was tested. Most of the others have a monotone likelihood."""
    groups = rows.assign(rejected=(rows.pvalue <= LEVEL).where(rows.pvalue.notna())).groupby(
        "design", sort=False
    )
    tested = groups.pvalue.count()
    rates = groups.rejected.mean().astype(float)
    return pd.DataFrame({"tested": tested, "refused": groups.size() - tested, "spec_test": rates})


def size(simulate: bool) -> pd.DataFrame:
    with switched_off("none"):  # That skips the diagnosis, which takes as long as the test.
        return _rates(_run("size", SIZE, _ours, simulate))


def power(simulate: bool) -> pd.DataFrame:
    """The last columns compare the tests on the first samples, which the rivals were given too."""
    rivals = _run("rivals", POWER, _rivals, simulate)
    with patch("pywrtest.adaptive.diagnosis._report.suggest_change", return_value=None):
        rows = _run("power", POWER, _ours, simulate)
    table = _rates(rows)
    rejected = rows[rows.pvalue <= LEVEL]
    is_right = (rejected["first"] == "time") == (rejected.design == "fading")
    table["right kind"] = is_right.groupby(rejected.design).mean()
    for rival in ("cox.zph", "mets"):
        paired = rows.merge(rivals).set_index("design")[["pvalue", rival]].dropna()
        groups = (paired <= LEVEL).groupby("design")
        table[f"samples for {rival}"] = groups.size()
        table[[f"ours beside {rival}", rival]] = groups.mean()
    return table


def main() -> None:
    studies = {"size": size, "power": power}
    run_from_command_line("survival", __doc__, studies, influence_unchecked, impact_unmeasured)


if __name__ == "__main__":
    main()
