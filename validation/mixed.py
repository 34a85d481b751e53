"""The size and the power of `spec_test` for mixed models, on the designs of real studies.

    python validation/mixed.py [size] [power] [glmer] [--report]

It resumes at the first cell that it has not finished. The variance parameters are estimated by
validation/mixed_fitter.py. The study "glmer" gives the same samples to lme4 and the R package.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scorecard
from corrections import switched_off
from mixed_designs import cell, simulate
from mixed_fitter import fit_mixed
from scorecard_designs import Kind, Sampler
from study import HERE, markdown

import pywrtest as wr

SEED = 2812  # It took no part in tuning.
REPLICATIONS = {"size": 1000, "power": 100, "glmer": 40}

SIZE = {
    "2 rows, binary, sd 2": cell("pairs", "binomial", sd=2),
    "2 rows, counts, sd 1.5, skewed": cell("pairs", "poisson", "skewed", sd=1.5),
    "4 rows, counts, skewed, overdispersed": cell("epil", "poisson", "skewed overdispersed"),
    "4 rows, binary, skewed": cell("bacteria", "binomial", "skewed", sd=1.2),
    "15 herds, trials, overdispersed": cell("cbpp", "binomial", "overdispersed"),
    "22 rows, counts, omitted slope": cell("owls", "poisson", "omitted"),
    "50 rows, binary, skewed, omitted slope": cell("schools", "binomial", "skewed omitted"),
    "crossed, binary, omitted slope": cell("aggression", "binomial", "omitted"),
    "crossed, normal, skewed, omitted slope": cell("aggression", "gaussian", "skewed omitted"),
    "crossed with 7 levels, overdispersed": cell("salamanders", "poisson", "overdispersed"),
    "6 groups, counts, overdispersed": cell("six nests", "poisson", "overdispersed"),
    "5 groups, binary": cell("five classes", "binomial", sd=1),
    "5 groups, normal, skewed": cell("five classes", "gaussian", "skewed"),
    "nested, counts": cell("ticks", "poisson"),
    "4 rows, counts, random slope": cell("epil", "poisson", "slope"),
    # The model of the mean is not quite true in the first, and the second breaks what the result
    # says that it supposes.
    "limit: a slope that bends the mean": cell("owls", "poisson", "omitted bent"),
    "limit: 6 groups, omitted slope": cell("six nests", "poisson", "omitted"),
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
    "crossed, binary, omitted slope",
]

_GLMER = """arguments <- commandArgs(TRUE)
all <- read.csv(arguments[1])
for (data in split(all, all$replication)) {
  fit <- lme4::glmer(as.formula(arguments[2]), data, arguments[3], weights = trials)
  test <- try(wrtest::spec_test(fit, n_boot = 99, seed = data$replication[1], n_jobs = 1))
  deviation <- sqrt(lme4::VarCorr(fit)[[arguments[4]]][1])
  cat("result", deviation, if (is.list(test)) test$p.value else "nan", "\\n")
}"""


def _verdicts(name: str, one: Kind, rate: str) -> str:
    path = HERE / "checkpoints" / "mixed" / f"{rate}; {name.replace(':', ',')}.txt"
    if not path.exists():
        scale = REPLICATIONS[rate] / scorecard.REPLICATIONS[rate] / one.share
        cells, context = [scorecard.Cell(name, "real", rate)], partial(switched_off, "none")
        table = scorecard.run(cells, SEED, {name: one}, scale, context, jobs=1)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(table.verdicts[0])
    return path.read_text()


def _rates(kinds: dict[str, Kind], rate: str) -> Iterator[dict[str, object]]:
    for name, one in kinds.items():
        verdicts = _verdicts(name, one, rate)
        tested = len(verdicts) - verdicts.count("x")
        yield {"design": name, "tested": tested, rate: verdicts.count("1") / tested}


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
            "size with glmer": np.mean(theirs[:, 1] <= scorecard.LEVEL),
            "size with ours": np.mean(np.array(ours)[:, 1] <= scorecard.LEVEL),
            "median gap in sd": np.median(gaps[:, 0]),
            "largest gap in sd": gaps[:, 0].max(),
            "mean gap in p": np.nanmean(gaps[:, 1]),
        }


def main() -> None:
    studies = {
        "size": partial(_rates, SIZE, "size"),
        "power": partial(_rates, POWER, "power"),
        "glmer": _beside_glmer,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="size, power or glmer (default: all)")
    parser.add_argument("--report", action="store_true", help="print the saved results only")
    options = parser.parse_args()
    for name in options.names or studies:
        path = HERE / "results" / f"mixed-{name}.csv"
        if not options.report:
            pd.DataFrame(studies[name]()).round(4).to_csv(path, index=False)
        print(f"## {name}, B = {scorecard.N_BOOT}\n\n{markdown(pd.read_csv(path))}\n")


if __name__ == "__main__":
    main()
