"""The size and the power of `spec_test` for mixed models, on the designs of real studies.

    python validation/mixed.py [size] [limits] [blocks] [power] [glmer] [--report]

It resumes where it stopped. The variance parameters are estimated by
validation/mixed_fitter.py. The study "glmer" gives the same samples to lme4 and the R package.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from corrections import switched_off
from mixed_designs import cell, simulate
from mixed_fitter import fit_mixed
from scorecard import Cell, draw_sample
from scorecard_designs import Kind, Sampler
from study import run_from_command_line
from survival import LEVEL, Row, _rates, _run

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked

SEED = 2812  # It took no part in tuning.
N_BOOT = 39
REPLICATIONS = {"size": 1000, "limits": 200, "blocks": 100, "power": 1000, "glmer": 25}

SIZE = {
    "2 rows, binary, sd 2": cell("pairs", "binomial", sd=2),
    "2 rows, counts, sd 1.5, skewed": cell("pairs", "poisson", "skewed", sd=1.5),
    "4 rows, counts, skewed, overdispersed": cell("epil", "poisson", "skewed overdispersed"),
    "15 herds, trials, overdispersed": cell("cbpp", "binomial", "overdispersed"),
    "22 rows, counts, omitted slope": cell("owls", "poisson", "omitted"),
    "50 rows, binary, skewed, omitted slope": cell("schools", "binomial", "skewed omitted"),
    "25 by 24 crossed, binary, omitted slope": cell("aggression", "binomial", "omitted"),
    "25 by 24 crossed, normal, skewed, omitted slope": cell(
        "aggression", "gaussian", "skewed omitted"
    ),
    "crossed with 7 levels, overdispersed": cell("salamanders", "poisson", "overdispersed"),
    "6 groups, counts, overdispersed": cell("six nests", "poisson", "overdispersed"),
    "5 groups, binary, skewed": cell("five classes", "binomial", "skewed", sd=1),
    "4 rows, binary, random slope": cell("bacteria", "binomial", "slope"),
    "nested, counts": cell("ticks", "poisson"),
}
# The mean is not quite right in the first, and the second breaks what the result says it supposes.
LIMITS = {
    "a slope that bends the mean": cell("owls", "poisson", "omitted bent"),
    "6 groups, omitted slope": cell("six nests", "poisson", "omitted"),
}
MANY_ROWS = {
    "crossed, binary, omitted slope": cell("more aggression", "binomial", "omitted"),
    "6 groups, counts, overdispersed": cell("departments", "poisson", "overdispersed"),
}
POWER = {
    "2 rows, binary": cell("pairs", "binomial", sd=1),
    "4 rows, counts": cell("epil", "poisson"),
    "22 rows, counts": cell("owls", "poisson"),
    "crossed, binary": cell("aggression", "binomial"),
    "6 groups, counts": cell("six nests", "poisson"),
}
BESIDE_GLMER = [
    "2 rows, binary, sd 2",
    "4 rows, counts, skewed, overdispersed",
    "15 herds, trials, overdispersed",
    "25 by 24 crossed, binary, omitted slope",
]

_GLMER = """arguments <- commandArgs(TRUE)
all <- read.csv(arguments[1])
for (data in split(all, all$replication)) {
  fit <- lme4::glmer(as.formula(arguments[2]), data, arguments[3], weights = trials)
  test <- try(wrtest::spec_test(fit, n_boot = 99, seed = data$replication[1], n_jobs = 1))
  deviation <- sqrt(lme4::VarCorr(fit)[[arguments[4]]][1])
  cat("result", deviation, if (is.list(test)) test$p.value else "nan", "\\n")
}"""


def _ours(count: int, one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    for number in range(numbers.start, min(numbers.stop, count)):
        try:
            sample = draw_sample(one, Cell(name, "real", rate), SEED, number)
            result = wr.spec_test(**sample, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False)
        except ValueError as refusal:
            yield {"replication": number, "refusal": str(refusal).partition(":")[0][:40]}
        else:
            yield {"replication": number, "pvalue": result.pvalue}


def _study(name: str, rate: str, kinds: dict[str, Kind], simulate: bool) -> pd.DataFrame:
    work = partial(_ours, REPLICATIONS[name])
    with switched_off("none"):  # That skips the diagnosis.
        return _rates(_run(rate, kinds, work, simulate, f"mixed-{name}")).reset_index()


def _beside_glmer() -> Iterator[dict[str, object]]:
    """Compare the first standard deviation of the random effects, and the p-value."""
    for name in BESIDE_GLMER:
        ours, tables = [], []
        for number in range(REPLICATIONS["glmer"]):
            sampler = Sampler(SEED, True, False, np.random.default_rng([SEED, number]))
            sample = simulate(sampler, **SIZE[name].generate.keywords)
            given = (sample.data[column].to_numpy(float) for column in ("y", "trials", "offset"))
            estimates = fit_mixed(sample.family, *given, sample.design, sample.terms)
            result = wr.spec_test(sample.model(estimates), n_boot=99, rng=number, n_jobs=1)
            ours.append([abs(estimates.roots[0][0, 0]), result.pvalue])
            tables.append(sample.data.assign(replication=number))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "samples.csv"
            pd.concat(tables).to_csv(path, index=False)
            arguments = [str(path), sample.formula, sample.family, sample.groups[0]]
            command = ["Rscript", "-e", _GLMER, *arguments]
            output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        lines = [line.split()[1:] for line in output.splitlines() if line.startswith("result")]
        theirs = np.array(lines, dtype=float)
        gaps = np.abs(theirs - ours)
        yield {
            "design": name,
            "tested": int(np.isfinite(theirs[:, 1]).sum()),
            "size with glmer": np.mean(theirs[:, 1] <= LEVEL),
            "size with ours": np.mean(np.array(ours)[:, 1] <= LEVEL),
            "median gap in sd": np.median(gaps[:, 0]),
            "largest gap in sd": gaps[:, 0].max(),
            "mean gap in p": np.nanmean(gaps[:, 1]),
        }


def main() -> None:
    studies = {
        "size": partial(_study, "size", "size", SIZE),
        "limits": partial(_study, "limits", "size", LIMITS),
        "blocks": partial(_study, "blocks", "size", MANY_ROWS),
        "power": partial(_study, "power", "power", POWER),
        "glmer": lambda _: pd.DataFrame(_beside_glmer()),
    }
    run_from_command_line("mixed", __doc__, studies, influence_unchecked, impact_unmeasured)


if __name__ == "__main__":
    main()
