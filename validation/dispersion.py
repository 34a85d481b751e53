"""The tests of the variance and of zeros, in count models and in clustered and mixed fits.

    python validation/dispersion.py [size] [names] [dharma] [--report]

"size" has true models. "names" counts how often the first findings are the right ones. "dharma"
tests the samples for which results/dharma-pvalues.csv holds the p-values of DHARMa 0.4.7. It
resumes where it stopped.
"""

import json
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from corrections import switched_off
from dispersion_designs import COMPARED, fitted, mixed_kind, plain_kind
from scorecard import Cell, draw_sample
from scorecard_designs import Kind
from study import HERE, run_from_command_line

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs.checks._independence import independence_unchecked

SEED, LEVEL = 3108, 0.05  # The seed took no part in tuning.
N_BOOT = {"size": 39, "names": 99, "dharma": 199}
REPLICATIONS = {"size": 1000, "names": 50}
_CHUNK = 50

# The random effects are exponential, and the errors of a Gaussian response too.
SIZE = {
    "plain, Poisson": plain_kind(100, "poisson", 3),
    "plain, binomial": plain_kind(100, "binomial", 0.3),
    "plain, negative binomial": plain_kind(150, "negative_binomial", 3),
    "12 clusters, Gaussian": plain_kind(180, "gaussian", rows=15, errors="skewed"),
    "40 clusters, Gaussian": plain_kind(160, "gaussian", rows=4, dependence="scale"),
    "two-way clusters, Gaussian": plain_kind(180, "gaussian", rows=12, dependence="two-way"),
    "12 clusters, binomial": plain_kind(120, "binomial", 0.3, rows=10),
    "20 series, Poisson": plain_kind(200, "poisson", 3, rows=10, dependence="serial"),
    "2 rows, Gaussian": mixed_kind("pairs", "gaussian", errors="skewed"),
    "nested, Gaussian": mixed_kind("ticks", "gaussian", errors="skewed"),
    "2 rows, Poisson": mixed_kind("pairs", "poisson", 1),
    "2 rows, negative binomial": mixed_kind("pairs", "negative_binomial", 4),
    "15 herds, binomial": mixed_kind("cbpp", "binomial", 0.2),
    "50 rows, Poisson": mixed_kind("schools", "poisson", 1),
    "4 rows and a slope, Poisson": mixed_kind("epil", "poisson", 2, slope=True),
    "crossed, Poisson": mixed_kind("salamanders", "poisson", 1),
}
_FAULTS = {
    "overdispersed": "overdispersion",
    "lognormal": "overdispersion",
    "zeros": "excess zeros",
    "both": "excess zeros, overdispersion",
}
_NAMED = {
    "plain, mean 0.7": (partial(plain_kind, 300, "poisson", 0.7), 0.6, 0.3),
    "plain, mean 3": (partial(plain_kind, 150, "poisson", 3), 0.3, 0.15),
    "plain, binomial": (partial(plain_kind, 100, "binomial", 0.3), 0.15, 0.15),
    "2 rows, mean 3": (partial(mixed_kind, "pairs", "poisson", 3), 0.3, 0.15),
}
NAMES = {
    f"{name}; {fault}": make(fault=fault, size=share if fault == "zeros" else variance)
    for name, (make, variance, share) in _NAMED.items()
    for fault in _FAULTS
    if fault != "lognormal" or name == "plain, mean 3"
}

Row = dict[str, object]


def _test(study: str, sample: Callable[[], dict], number: int) -> Row:
    try:
        result = wr.spec_test(
            **sample(), n_boot=N_BOOT[study], rng=number, n_jobs=1, progress=False
        )
    except ValueError:
        return {"replication": number}
    if study != "names":
        return {"replication": number, "pvalue": result.pvalue}
    found = result.components.query("finding > 0 and kind in ('constant', 'zeros')").component
    return {"replication": number, "pvalue": result.pvalue, "named": ", ".join(sorted(found))}


def _run(study: str, counts: Mapping[str, int], sample: Callable, simulate: bool) -> pd.DataFrame:
    """Run the chunks that the checkpoint lacks, one of each design in turn. Return all the rows."""
    path = HERE / "checkpoints" / f"dispersion-{study}.jsonl"
    path.parent.mkdir(exist_ok=True)
    path.touch()
    done = {(c["design"], c["start"]) for c in map(json.loads, path.read_text().splitlines())}
    for start in range(0, max(counts.values()) * simulate, _CHUNK):
        for name, count in counts.items():
            if (name, start) not in done and start < count:
                numbers = range(start, min(start + _CHUNK, count))
                rows = [_test(study, partial(sample, name, k), k) for k in numbers]
                with path.open("a") as file:
                    print(json.dumps({"design": name, "start": start, "rows": rows}), file=file)
    chunks = map(json.loads, path.read_text().splitlines())
    rows = pd.DataFrame([{"design": c["design"], **row} for c in chunks for row in c["rows"]])
    return rows.dropna(subset="pvalue").assign(rejected=lambda rows: rows.pvalue <= LEVEL)


def _of_kinds(study: str, kinds: dict[str, Kind], rate: str, simulate: bool) -> pd.DataFrame:
    def sample(name: str, number: int) -> dict:
        return draw_sample(kinds[name], Cell(name, "real", rate), SEED, number)

    return _run(study, dict.fromkeys(kinds, REPLICATIONS[study]), sample, simulate)


def size(simulate: bool) -> pd.DataFrame:
    with switched_off("none"):  # That skips the diagnosis.
        rows = _of_kinds("size", SIZE, "size", simulate)
    return rows.groupby("design", sort=False).rejected.agg(tested="size", size="mean")


def names(simulate: bool) -> pd.DataFrame:
    """Of the rejections, these shares name the true faults, only one of two, or the other fault."""
    rows = _of_kinds("names", NAMES, "power", simulate)
    table = rows.groupby("design", sort=False).rejected.agg(tested="size", power="mean")
    rows = rows[rows.rejected]
    truth = rows.design.str.partition("; ")[2].map(_FAULTS)
    verdicts = np.select(
        [
            rows.named == truth,
            rows.named == "",
            truth.str.contains(","),
            rows.named.str.contains(","),
        ],
        ["right", "neither", "one of two", "both"],
        "wrong",
    )
    return table.join(pd.crosstab(rows.design, verdicts, normalize="index"))


def dharma(simulate: bool) -> pd.DataFrame:
    """For the mean, DHARMa's quantile tests along the fit and the covariates are joined by
    Bonferroni's correction; `other` takes their smallest p-value as it stands. For the dispersion
    and the zeros, `other` draws given the random effects, which is not DHARMa's default."""
    theirs = pd.read_csv(HERE / "results" / "dharma-pvalues.csv")

    def sample(name: str, number: int) -> dict:
        fault, _, design = name.partition(": ")
        drawn = draw_sample(
            Kind(COMPARED[fault][design]), Cell(name, "real", "power"), SEED, number
        )
        stored = theirs.query("design == @name and replication == @number").mean_response
        if not np.allclose(stored, drawn.data.y.mean(), atol=1e-4):
            raise RuntimeError(f"The samples of {name} are no longer those that DHARMa was given.")
        return {"model": fitted(drawn), "target": "mean" if "mean" in fault else "variance"}

    counts = (theirs.groupby("design", sort=False).replication.max() + 1).to_dict()
    with switched_off("none"):
        rows = _run("dharma", counts, sample, simulate).merge(theirs).dropna(subset="DHARMa")
    pvalues = rows.set_index("design").rename(columns={"pvalue": "spec_test"})
    pvalues = pvalues[["spec_test", "DHARMa", "other"]]
    groups = (pvalues <= LEVEL).where(pvalues.notna()).astype(float).groupby("design", sort=False)
    return pd.concat([groups.size().rename("samples"), groups.mean()], axis=1)


def main() -> None:
    studies = {"size": size, "names": names, "dharma": dharma}
    run_from_command_line(
        "dispersion",
        __doc__,
        studies,
        influence_unchecked,
        impact_unmeasured,
        independence_unchecked,
    )


if __name__ == "__main__":
    main()
